"""A controller in vertex form: the problem that its points solve, and their certificate.

The points list the disturbance's corners, or leave it to a tube and keep the limits that it leaves.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from ..._base import tolerances
from ..._base.messages import SynthesisError
from ..._base.record import replace
from ..._control.certificate import Certificate, Points
from ..._control.controller import Controller
from ..._control.points.controller import make_point_controller
from ..._control.verification import certified
from ..._geometry.combinations import Combinations
from ..._geometry.transforms import in_units
from ..._invariance.gains import require_recoverable
from ..._invariance.target_cost import TargetCost
from ..._problem.costs import gain_of, has_target, target_of
from ..._problem.equilibrium import listed
from ..._problem.limits import feedback_limits, limit_rows, polytopic
from ..._problem.problem import Problem, Statement, posed
from ..._problem.successors import distinct_models, is_additive, is_nominal
from ..._problem.uncertainty import (
    has_few_corners,
    listed_uncertainty,
    tube_cost,
    tube_of,
    tube_uncertainty,
    within_tube,
)
from ..._problem.units import own_units, scaled_system
from ..coverage import WORTH_A_WARNING, Designed, Domain, covered_share
from ..optimal.condensed import Failure, Plan, long_plan
from ..optimal.planner import planner_for
from ..request import find_scope
from ..scope import Scope
from ..survey import share_held
from .certification import REMEDY, certified_points, proven_rate, refined, stored
from .locator import Locator
from .loop import DEFAULT_POINTS, Budget, grow
from .proposer import Proposer, TooFewPoints
from .settings import POINTS, TREES
from .trajectories import Trajectories
from .trees import Trees

# A tube that takes no more than this share of any limit costs less than listing would.
_THIN_TUBE = 0.15
# Trees need a budget of so many points for each of a listed target's own.
_POINTS_A_VERTEX = 8

# The certificate's states along the axes lie this share of the way to the boundary.
_ALONG_AXES = 0.999


def _require_suitable(stated: Statement, contraction: float) -> None:
    system, cost = stated
    facets = f"with up to {tolerances.MAX_FACET_STATES} states, pass facets in place of points"
    if (count := distinct_models(system).size) > tolerances.MAX_CASES:
        raise ValueError(
            f"system has {count} models, over the vertex form's limit of {tolerances.MAX_CASES} "
            "for models times corners. Enclose them by fewer, or cover some of their spread by a "
            "disturbance."
        )
    if (has_target(cost) or is_additive(system)) and not isinstance(cost, TargetCost):
        raise ValueError(
            f"cost is a {type(cost).__name__}, but with a disturbance or a target the vertex form "
            f"needs a TargetCost. Use TargetCost.for_system(system, Q, R), or, {facets}."
        )
    if not contraction:
        raise ValueError(f"contraction must be above 0 in vertex form. Raise it, or, {facets}.")


def _lists_corners(stated: Statement, contraction: float, points: int) -> bool:
    """Whether a tube would take much of a limit, and listing the corners is affordable."""
    system, cost = stated
    target = target_of(cost)
    if target is None or contraction < 1 or not is_additive(system):
        return False
    if points < _POINTS_A_VERTEX * len(target.vertices):
        return False
    if not has_few_corners(system) or listed_uncertainty(system).cases.size > tolerances.MAX_CASES:
        return False
    centred = polytopic(scaled_system(replace(system, disturbance=None), own_units(system)))
    rows, bounds = feedback_limits(centred, gain_of(cost))
    return bool((tube_of(system, cost).support(rows) > _THIN_TUBE * bounds).any())


def points_problem(stated: Statement, contraction: float, points: int) -> Problem:
    _require_suitable(stated, contraction)
    own = stated
    if not _lists_corners(stated, contraction, points):
        uncertainty = tube_uncertainty(*stated).distinct()
        own = Statement(within_tube(stated.system, uncertainty), tube_cost(stated.cost))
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
    return has_target(stated.cost) and not has_target(problem.cost)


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


def _along_axes(locator: Locator, states: Float[np.ndarray, "p nx"]) -> Combinations:
    far = 2 * np.diag(np.abs(states).max(0))
    far = np.r_[far, -far]
    gauges = np.nan_to_num(locator.search(far).gauges, nan=np.inf)
    corners, weights = locator.locate(_ALONG_AXES * far / gauges[:, None]).combinations
    return Combinations(corners.astype(np.int32), weights * (corners > 0))


def _controller(
    stated: Statement, problem: Problem, found: Certificate, contraction: float, rate: float
) -> Controller:
    """With a tube, `problem` is the one that the tube leaves."""
    # The law passes over fewer points if they are in the order of their values.
    order = np.argsort(found.points.values, kind="stable")
    points = found.points.take(order)
    x, u, values = as_stored = stored(problem, points)
    corners = np.argsort(order)[found.successors.corners[:, order]]
    weights = found.successors.weights[:, order]

    # The law starts its searches from the first case's simplices, so they should be M's own.
    locator = Locator(x, values, jitter=0.0)
    later = listed_uncertainty(problem.stated.system).distinct().successors(x, u)
    own, inside = locator.locate(later[:1] / rate)
    corners[:1][inside] = own.corners[inside]
    is_moving = later[:1].any(2, keepdims=True)
    weights[:1][inside] = (rate * own.weights * is_moving)[inside]
    successors = Combinations(corners.astype(np.int32), weights * (corners > 0))

    axes = _along_axes(locator, x)
    inputs = points.inputs * problem.units.input + stated.system.setpoint_input
    points = Points(problem.units.outer_states(points.states), inputs, values)
    certificate = Certificate(points, refined(successors, later, as_stored, axes))
    is_listed = has_target(problem.cost)
    return certified(
        make_point_controller(stated, contraction, certificate, axes, is_listed), REMEDY
    )


class _Prepared(NamedTuple):
    proposer: Proposer
    scope: Scope
    # The part of the scope that float64 resolves.
    aim: Scope
    # With a tube, the scope of the problem as the user stated it.
    as_stated: Scope | None


def _prepared(
    stated: Statement,
    points: int,
    tolerance: float | None,
    region: Any,
    starts: Float[np.ndarray, "k nx"],
    contraction: float,
) -> _Prepared:
    problem = points_problem(stated, contraction, points)
    as_stated = None
    if has_tube(stated, problem):
        as_stated = find_scope(posed(stated), region, starts, None)
        starts = starts_of_points(stated, problem, starts)
    scope = find_scope(problem, region, starts, None)
    aim = scope.resolvable()

    settings = POINTS if is_nominal(problem.system) else TREES
    settings = settings._replace(tolerance=tolerance or settings.tolerance)
    if is_nominal(problem.system):
        proposer = Trajectories(aim, contraction, settings, Locator)
    else:
        proposer = Trees(aim, contraction, settings, stated)
    return _Prepared(proposer, scope, aim, as_stated)


def _enough_points(trees: Any) -> int | None:
    """Trees tell their size only once they have closed. None if the default is too few as well."""
    try:
        trees.seed(DEFAULT_POINTS)
    except TooFewPoints:
        return None
    return trees.least_budget


def grown_points(
    stated: Statement,
    points: int,
    tolerance: float | None,
    region: Any,
    starts: Float[np.ndarray, "k nx"],
    contraction: float,
    bar: tqdm,
) -> Designed:
    def prepared(points: int) -> _Prepared:
        return _prepared(stated, points, tolerance, region, starts, contraction)

    proposer, scope, aim, as_stated = prepared(points)
    try:
        growth = grow(proposer, aim.region, Budget(points, "points"), bar)
    except TooFewPoints as refusal:
        enough = refusal.enough or _enough_points(prepared(points).proposer)
        # With more points the disturbance's corners may be listed, which takes more again.
        if enough and _lists_corners(stated, contraction, enough) and as_stated is not None:
            enough = max(enough, _enough_points(prepared(enough).proposer) or 0)
        raise TooFewPoints(points, enough) from None
    grown = growth.stages[-1]
    found = certified_points(aim.problem, proposer, grown, contraction)
    controller = _controller(
        stated, aim.problem, found, contraction, proven_rate(proposer, contraction)
    )

    def holds(x: np.ndarray) -> np.ndarray:
        assert as_stated is not None
        x = as_stated.problem.units.outer_states(x)
        inside = grown.locator.locate(aim.problem.units.inner_states(x)).inside
        # The domain adds the tube, but its search would have to be compiled.
        return inside if inside.mean() >= WORTH_A_WARNING else controller.domain.contains(x)

    if as_stated is None and aim is scope and growth.coverage is not None:
        share = growth.coverage
    elif as_stated is None:
        domain = Domain(grown.points.states, grown.locator.walls_beyond)
        share = covered_share(scope, contraction, aim.problem, domain)
    else:
        share = share_held(as_stated, contraction, holds, WORTH_A_WARNING)
    return Designed(controller, growth.spent, share, aim is scope)
