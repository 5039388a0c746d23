"""The problem that the points solve: no disturbance, and the limits that the target leaves."""

import numpy as np

from ..._base.record import replace
from ..._geometry import tolerances
from ..._geometry.polytope import refreshed
from ..._geometry.transforms import in_units
from ..._invariance.target_cost import TargetCost
from ..._problem.equilibrium import listed
from ..._problem.polytopic import limit_rows, polytopic
from ..._problem.problem import Problem, posed
from ..._problem.statement import Statement
from ..._problem.system import models_of
from ..._problem.tube import tightened_limits, tube_cost, tube_of
from ..._problem.uncertainty import has_several_models, is_additive
from ..optimal.condensed import Plan
from ..optimal.guide import planner_for
from ..optimal.long_plan import long_plan


def _require_suitable(stated: Statement, contraction: float) -> None:
    system, cost = stated
    facets = f"with up to {tolerances.MAX_FACET_STATES} states, pass facets in place of points"
    if has_several_models(system):
        raise ValueError(
            "system has several models, and the vertex form supports only one. Cover their spread "
            f"by a disturbance, or, {facets}."
        )
    has_target = getattr(cost, "target", None) is not None
    if (has_target or is_additive(system)) and not isinstance(cost, TargetCost):
        raise ValueError(
            f"cost is a {type(cost).__name__}, but with a disturbance or a target the vertex form "
            f"needs a TargetCost. Use TargetCost.for_system(system, Q, R), or, {facets}."
        )
    if not contraction:
        raise ValueError(f"contraction must be above 0 in vertex form. Raise it, or, {facets}.")


def undisturbed_problem(stated: Statement, contraction: float) -> Problem:
    _require_suitable(stated, contraction)
    system, cost = stated
    if isinstance(cost, TargetCost):
        plain = polytopic(replace(system, disturbance=None))
        limits = tightened_limits(plain, tube_of(system, cost))
        system = replace(plain, **{name: refreshed(region) for name, region in limits.items()})
        cost = tube_cost(cost)
    models = models_of(system)
    system = replace(system, A=models.A[0], B=models.B[0], disturbance=None, internal=None)
    rest = np.r_[system.setpoint, system.setpoint_input]
    rows, bounds = limit_rows(polytopic(system))
    if not (bounds - rows @ rest > tolerances.ROUNDING * np.abs(rows) @ np.abs(rest)).all():
        raise ValueError(
            "The set-point, with any target around it, touches a limit, and the vertex form needs "
            "room on every side. Move setpoint or setpoint_input inside the limits, or, with up "
            f"to {tolerances.MAX_FACET_STATES} states, pass facets in place of points."
        )
    return posed(Statement(system, cost))


def undisturbed_starts(stated: Statement, problem: Problem, starts: np.ndarray) -> np.ndarray:
    """For each start, a state that differs from it by one of the target's, and has a plan."""
    if not isinstance(stated.cost, TargetCost):
        return starts
    target = in_units(stated.cost.target, problem.units.state)
    tube = tube_of(*stated)
    middle = tube.corners.mean(0) if len(tube.corners) else tube.centre
    planner = planner_for(problem, 1 - tolerances.CLEARANCE)
    found = starts - middle
    for number, start in enumerate(starts):
        if isinstance(planner.plan(problem.units.inner_states(found[number])), Plan):
            continue
        plan = long_plan(planner.shortest, problem.units.inner_states(start), target)
        if not isinstance(plan, Plan):
            raise ValueError(
                f"starts[{number}] = {listed(start)} is infeasible once the limits leave room for "
                "the disturbance. Drop it, move it inwards, or widen the limits."
            )
        found[number] = problem.units.outer_states(plan.states[0])
    return found
