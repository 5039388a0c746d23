"""The plans from the starts, and the clearance that they allow."""

import itertools
from typing import NamedTuple

import numpy as np

from ...._base import tolerances
from ...._invariance.gains import spectral_radius
from ...optimal.condensed import Plan
from ...optimal.guide import patient_plan, planner_for
from ...optimal.planner import Planner
from ...scope import START_CLEARANCES, Scope, start_plans
from ..point_set import PointSet
from .closure import trajectories_into

# The clearance is less than usual where it would add up to this share over a trajectory.
_CLEARANCE_IN_ALL = 3e-3
# The starts join in batches, since later ones often lie inside the earlier ones' hull.
_AT_ONCE = 16
# A start's trajectory is followed for far longer than others, and ends where M is this tight.
_LONGEST = 10_000
_SLACK = 0.2


class StartPlans(NamedTuple):
    """Plans whose starts the domain must hold, and the planner that made them."""

    planner: Planner
    plans: list[Plan]
    clearance: float


def _usual_clearance(exact: Planner, scope: Scope) -> float:
    """The share of the domain by which every successor is to stay inside it."""
    settling = 1 / (1 - spectral_radius(exact.regulator.loop))
    return min(tolerances.CLEARANCE, _CLEARANCE_IN_ALL / max(settling / 3, scope.spread))


def plans_for_starts(scope: Scope, contraction: float = 1.0) -> list[StartPlans] | None:
    """Plans for the starts, each with the most clearance that it allows; None if one has none."""
    exact = planner_for(scope.problem, contraction)
    clearance = _usual_clearance(exact, scope)
    if any(plan is None for plan in start_plans(scope.problem, exact, scope.starts)):
        return None
    groups = []
    waiting = list(scope.starts)
    for own in [clearance, *(less for less in START_CLEARANCES if less < clearance)]:
        planner = planner_for(scope.problem, contraction * (1 - own))
        plans = [patient_plan(planner, start) for start in waiting]
        waiting = [x for x, plan in zip(waiting, plans, strict=True) if not isinstance(plan, Plan)]
        if not groups:
            # The trajectory with less clearance then ends as soon as it comes near this one.
            plans += [patient_plan(planner, (1 - _CLEARANCE_IN_ALL) * x) for x in waiting]
        groups.append(StartPlans(planner, [plan for plan in plans if isinstance(plan, Plan)], own))
        if not waiting:
            return groups
    return None


def holding(points: PointSet, starts: StartPlans) -> PointSet | None:
    """The points grown to hold the start of every plan; None if a trajectory never gets to them."""
    moving = (plan for plan in starts.plans if plan.states[0].any())
    waiting = sorted(moving, key=lambda plan: -plan.costs[0])
    while waiting:
        batch = waiting[:_AT_ONCE]
        waiting = waiting[_AT_ONCE:]
        found = trajectories_into(starts.planner, points, batch, _SLACK, _LONGEST)
        if len(found) < len(batch):
            return None
        points = points.extended(found)
        if waiting:
            inside = points.locator.locate(np.array([plan.states[0] for plan in waiting])).inside
            waiting = list(itertools.compress(waiting, ~inside))
    return points
