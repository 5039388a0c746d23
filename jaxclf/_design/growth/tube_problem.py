"""The problem that the points of the vertex form solve.

They list the disturbance's corners, or leave it to a tube and keep the limits that this leaves.
"""

import numpy as np

from ..._base import tolerances
from ..._base.errors import SynthesisError
from ..._base.record import replace
from ..._geometry.polytope import Polytope, is_unlisted, refreshed
from ..._geometry.transforms import in_units
from ..._invariance.gains import require_recoverable
from ..._problem.equilibrium import listed
from ..._problem.polytopic import feedback_limits, limit_rows, polytopic
from ..._problem.problem import Problem, posed
from ..._problem.scaling import own_units, scaled_system
from ..._problem.statement import Statement
from ..._problem.system import models_of
from ..._problem.target_cost import TargetCost
from ..._problem.terminal import gain_of, target_of
from ..._problem.tube import tightened_limits, tube_cost, tube_of
from ..._problem.uncertainty import distinct_cases, is_additive, setpoint_drifts
from ..optimal.condensed import Failure, Plan
from ..optimal.guide import planner_for
from ..optimal.long_plan import long_plan

# A tube that takes no more than this share of any limit costs less than listing would.
_THIN_TUBE = 0.15
# Trees need a budget of so many points for each of a listed target's own.
_POINTS_A_VERTEX = 8


def _require_suitable(stated: Statement, contraction: float) -> None:
    system, cost = stated
    facets = f"with up to {tolerances.MAX_FACET_STATES} states, pass facets in place of points"
    if (count := distinct_cases(system, disturbed=False).size) > tolerances.MAX_CASES:
        raise ValueError(
            f"system has {count} models, over the vertex form's limit of {tolerances.MAX_CASES} "
            "for models times corners. Enclose them by fewer, or cover some of their spread by a "
            "disturbance."
        )
    has_target = getattr(cost, "target", None) is not None
    if (has_target or is_additive(system)) and not isinstance(cost, TargetCost):
        raise ValueError(
            f"cost is a {type(cost).__name__}, but with a disturbance or a target the vertex form "
            f"needs a TargetCost. Use TargetCost.for_system(system, Q, R), or, {facets}."
        )
    if not contraction:
        raise ValueError(f"contraction must be above 0 in vertex form. Raise it, or, {facets}.")


def lists_corners(stated: Statement, contraction: float, points: int) -> bool:
    """Whether a tube would take much of a limit, and listing the corners is affordable."""
    system, cost = stated
    noise = system.disturbance
    target = target_of(cost)
    if target is None or contraction < 1 or not is_additive(system):
        return False
    if points < _POINTS_A_VERTEX * len(target.vertices):
        return False
    if noise is not None and (not isinstance(noise, Polytope) or is_unlisted(noise)):
        return False
    corners = 1 if noise is None else len(noise.vertices)
    if corners > tolerances.MAX_CORNERS or corners * models_of(system).size > tolerances.MAX_CASES:
        return False
    centred = polytopic(scaled_system(replace(system, disturbance=None), own_units(system)))
    rows, bounds = feedback_limits(centred, gain_of(cost))
    return bool((tube_of(system, cost).support(rows) > _THIN_TUBE * bounds).any())


def _without_disturbance(stated: Statement) -> Statement:
    system, cost = stated
    if isinstance(cost, TargetCost):
        plain = polytopic(replace(system, disturbance=None))
        limits = tightened_limits(plain, tube_of(system, cost))
        system = replace(plain, **{name: refreshed(region) for name, region in limits.items()})
        cost = tube_cost(cost)
    models = distinct_cases(system, disturbed=False)
    if models.size == 1:
        system = replace(system, A=models.A[0], B=models.B[0], disturbance=None, internal=None)
        return Statement(system, cost)
    # The tube also takes up how each model moves the set-point.
    given = system.internal
    assert given is not None
    system = replace(system, disturbance=None, internal=given._replace(models=models))
    models = models._replace(w=-setpoint_drifts(system))
    return Statement(replace(system, internal=given._replace(models=models)), cost)


def points_problem(stated: Statement, contraction: float, points: int) -> Problem:
    _require_suitable(stated, contraction)
    own = stated if lists_corners(stated, contraction, points) else _without_disturbance(stated)
    system = own.system
    rest = np.r_[system.setpoint, system.setpoint_input]
    rows, bounds = limit_rows(polytopic(system))
    if not (bounds - rows @ rest > tolerances.ROUNDING * np.abs(rows) @ np.abs(rest)).all():
        # Facets are no remedy where no controller exists.
        require_recoverable(posed(stated).polytopic)
        raise ValueError(
            "The set-point, with any target around it, touches a limit, and the vertex form needs "
            "room on every side. Move setpoint or setpoint_input inside the limits, or, with up "
            f"to {tolerances.MAX_FACET_STATES} states, pass facets in place of points."
        )
    return posed(own)


def has_tube(stated: Statement, problem: Problem) -> bool:
    return isinstance(stated.cost, TargetCost) and not isinstance(problem.cost, TargetCost)


def starts_of_points(stated: Statement, problem: Problem, starts: np.ndarray) -> np.ndarray:
    """For each start, a state that differs from it by one of the target's, and has a plan."""
    assert isinstance(stated.cost, TargetCost)
    target = in_units(stated.cost.target, problem.units.state)
    tube = tube_of(*stated)
    middle = tube.corners.mean(0) if len(tube.corners) else tube.centre
    planner = planner_for(problem, 1 - tolerances.CLEARANCE)
    found = starts - middle
    for number, start in enumerate(starts):
        if isinstance(planner.plan(problem.units.inner_states(found[number])), Plan):
            continue
        plan = long_plan(planner.shortest, problem.units.inner_states(start), target)
        if plan is Failure.UNFINISHED:
            raise SynthesisError(
                f"The solver found no plan from starts[{number}] = {listed(start)}, which proves "
                "nothing. Move it inwards, or sample the plant more coarsely."
            )
        if not isinstance(plan, Plan):
            raise ValueError(
                f"starts[{number}] = {listed(start)} is infeasible once the limits leave room for "
                "the disturbance. Drop it, move it inwards, or widen the limits."
            )
        found[number] = problem.units.outer_states(plan.states[0])
    return found
