"""The plans from the starts, and the clearance that they allow."""

import itertools
from collections.abc import Callable
from typing import NamedTuple, Protocol, TypeVar

import numpy as np

from ..._geometry import tolerances
from ..._invariance.gains import spectral_radius
from ..optimal.condensed import Plan
from ..optimal.guide import patient_plan, planner_for
from ..optimal.planner import Planner
from ..points import Points
from ..scope import START_CLEARANCES, Scope, start_plans
from .chains import Locating, chains_into

# The clearance is less than usual where it would add up to this share over a trajectory.
_CLEARANCE_IN_ALL = 3e-3
# The starts' chains join in batches, since later starts often lie inside the earlier ones' hull.
STARTS_AT_ONCE = 16


class _Searchable(Protocol):
    @property
    def points(self) -> Points: ...

    @property
    def locator(self) -> Locating: ...


Hull = TypeVar("Hull", bound=_Searchable)


class Routes(NamedTuple):
    """Plans whose starts the domain must hold, and the planner that made them."""

    planner: Planner
    plans: list[Plan]
    clearance: float


def _usual_clearance(exact: Planner, scope: Scope) -> float:
    """The share of the domain by which every successor is to stay inside it."""
    settling = 1 / (1 - spectral_radius(exact.regulator.loop))
    return min(tolerances.CLEARANCE, _CLEARANCE_IN_ALL / max(settling / 3, scope.spread))


def find_routes(scope: Scope, contraction: float = 1.0) -> list[Routes] | None:
    """Plans for the starts, each with the most clearance that it allows; None if one has none."""
    exact = planner_for(scope.problem, contraction)
    clearance = _usual_clearance(exact, scope)
    if any(plan is None for plan in start_plans(scope.problem, exact, scope.starts)):
        return None
    routes = []
    waiting = list(scope.starts)
    for own in [clearance, *(less for less in START_CLEARANCES if less < clearance)]:
        planner = planner_for(scope.problem, contraction * (1 - own))
        plans = [patient_plan(planner, start) for start in waiting]
        waiting = [x for x, plan in zip(waiting, plans, strict=True) if not isinstance(plan, Plan)]
        if not routes:
            # The chain with less clearance then ends as soon as it comes near this one.
            plans += [patient_plan(planner, (1 - _CLEARANCE_IN_ALL) * x) for x in waiting]
        routes.append(Routes(planner, [plan for plan in plans if isinstance(plan, Plan)], own))
        if not waiting:
            return routes
    return None


def holding(
    routes: Routes, hull: Hull, extended: Callable[[Hull, list[Points]], Hull | None]
) -> Hull | None:
    """The hull grown to hold the start of every plan; None if a chain fails, or `extended` does."""
    moving = (plan for plan in routes.plans if plan.states[0].any())
    waiting = sorted(moving, key=lambda plan: -plan.costs[0])
    while waiting:
        batch = waiting[:STARTS_AT_ONCE]
        waiting = waiting[STARTS_AT_ONCE:]
        chains = chains_into(routes.planner, hull.locator, hull.points, batch, patient=True)
        larger = extended(hull, chains) if len(chains) == len(batch) else None
        if larger is None:
            return None
        hull = larger
        if waiting:
            inside = hull.locator.locate(np.array([plan.states[0] for plan in waiting])).inside
            waiting = list(itertools.compress(waiting, ~inside))
    return hull
