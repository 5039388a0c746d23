"""A controller in vertex form: the problem that its points solve, and their certificate.

The points list the disturbance's corners, or leave it to a tube and keep the limits that it leaves.
"""

import contextlib
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from ..._base import tolerances
from ..._base.messages import SynthesisError, log
from ..._base.record import replace
from ..._control.certificate import Certificate, Points
from ..._control.controller import Controller
from ..._control.points.controller import make_point_controller
from ..._control.verification import passing_report
from ..._geometry.combinations import Combinations
from ..._geometry.transforms import in_units
from ..._invariance.gains import require_recoverable
from ..._invariance.target_cost import TargetCost
from ..._problem.costs import QuadraticCost, gain_of, has_target, joint_weight, target_of
from ..._problem.equilibrium import listed
from ..._problem.limits import feedback_limits, polytopic
from ..._problem.problem import Problem, Statement, posed
from ..._problem.successors import distinct_models, is_additive, is_nominal
from ..._problem.system import limit_rows, rest_of
from ..._problem.uncertainty import (
    has_few_corners,
    listed_uncertainty,
    tube_cost,
    tube_of,
    tube_uncertainty,
    within_tube,
)
from ..._problem.units import centred_system
from ..coverage import WORTH_A_WARNING, Designed, Domain, covered_share
from ..optimal.condensed import Failure, Plan, long_plan
from ..optimal.planner import planner_for
from ..quadratic import in_outer_units
from ..request import find_scope
from ..scope import Scope
from ..survey import share_held
from .certification import REMEDY, along_axes, certified_points, proven_rate, refined, stored
from .locator import Locator
from .loop import DEFAULT_POINTS, Budget
from .proposer import Proposer, TooFewPoints
from .settings import POINTS, TREES
from .sizing import GrowthRequest, sized
from .trajectories import Trajectories
from .trees import Trees

# A tube that takes no more than this share of any limit costs less than listing would.
_THIN_TUBE = 0.15
# The domain reaches this share beyond each start where it can, which a `VertexLayer` needs.
_START_ROOM = 0.01
# A listed target needs a budget of so many points for each of its own, and this many are ample.
_POINTS_A_VERTEX = 2
_AMPLE_POINTS_A_VERTEX = 8


def require_suitable(stated: Statement, contraction: float) -> None:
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


def _vertices_to_list(stated: Statement, contraction: float) -> float:
    """The target's, if a tube would take much of a limit and the cases are few; or else `inf`."""
    system, cost = stated
    target = target_of(cost)
    if target is None or contraction < 1 or not is_additive(system):
        return np.inf
    if not has_few_corners(system) or listed_uncertainty(system).cases.size > tolerances.MAX_CASES:
        return np.inf
    centred = polytopic(centred_system(replace(system, disturbance=None)))
    rows, bounds = feedback_limits(centred, gain_of(cost))
    is_thick = (tube_of(system, cost).support(rows) > _THIN_TUBE * bounds).any()
    return len(target.vertices) if is_thick else np.inf


def points_problem(stated: Statement, lists_corners: bool) -> Problem:
    own = stated
    if not lists_corners:
        uncertainty = tube_uncertainty(*stated).distinct()
        own = Statement(within_tube(stated.system, uncertainty), tube_cost(stated.cost))
    system = own.system
    rest = rest_of(system)
    rows, bounds = limit_rows(system)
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

    def has_plan(x: np.ndarray) -> bool:
        return isinstance(planner.plan(problem.units.inner_states(x)), Plan)

    for number, start in enumerate(starts):
        if has_plan(found[number]):
            continue
        # A tracker's starts are at rest, with just enough room for the tube around them.
        if has_plan(start) and stated.cost.target.contains(np.zeros(len(start))):
            found[number] = start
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


def _controller(
    stated: Statement, problem: Problem, found: Certificate, contraction: float, rate: float
) -> Controller:
    """It is verified, but not indexed. With a tube, `problem` is the one that the tube leaves."""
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

    axes = along_axes(locator, x)
    inputs = points.inputs * problem.units.input + stated.system.setpoint_input
    points = Points(problem.units.outer_states(points.states), inputs, values)
    quadratic = found.quadratic and in_outer_units(found.quadratic, problem.units)
    certificate = Certificate(points, refined(successors, later, as_stored, axes), quadratic)
    is_listed = has_target(problem.cost)
    controller = make_point_controller(stated, contraction, certificate, axes, is_listed)
    passing_report(controller, REMEDY)
    return controller


class Wishes(NamedTuple):
    """The arguments of `design` that say which controller is wanted."""

    points: int
    tolerance: float | None
    region: Any
    starts: Float[np.ndarray, "k nx"]
    contraction: float
    # None unless it is one of a tracker's controllers.
    member: "GridMember | None" = None


class GridMember(NamedTuple):
    """A tracker's M is interpolated whole, and all its controllers treat the target alike."""

    # Its share of the tracker's default budget, which growth never passes.
    usual: int
    lists_corners: bool


def grid_lists_corners(grid: list[Statement], points: int) -> bool:
    """Whether one of these needs its target listed, and so many points are ample for that."""
    return points >= _AMPLE_POINTS_A_VERTEX * min(_vertices_to_list(each, 1.0) for each in grid)


class _Prepared(NamedTuple):
    # Its scope is the part of `scope` that float64 resolves.
    request: GrowthRequest
    scope: Scope
    # With a tube, the scope of the problem as the user stated it.
    as_stated: Scope | None


def _prepared(stated: Statement, wishes: Wishes, lists_corners: bool) -> _Prepared:
    _, tolerance, region, starts, contraction, member = wishes
    problem = points_problem(stated, lists_corners)
    as_stated = None
    if has_tube(stated, problem):
        as_stated = find_scope(posed(stated), region, starts, None)
        starts = starts_of_points(stated, problem, starts)
    scope = find_scope(problem, region, starts, None)
    aim = scope.resolvable()

    settings = POINTS if is_nominal(problem.system) else TREES
    is_quadratic = type(stated.cost) is QuadraticCost and bool(joint_weight(stated.cost).any())
    is_split = is_quadratic and member is None
    settings = settings._replace(tolerance=tolerance or settings.tolerance, keeps_gain=is_split)
    settings = settings if member else settings._replace(start_room=_START_ROOM)

    def proposer() -> Proposer:
        if is_nominal(problem.system):
            return Trajectories(aim, contraction, settings, Locator)
        return Trees(aim, contraction, settings, stated)

    keeps_lqr = member is not None and not member.lists_corners
    request = GrowthRequest(aim, contraction, is_split, proposer, keeps_lqr)
    return _Prepared(request, scope, as_stated)


def _enough_points(trees: Any) -> int | None:
    """Trees tell their size only once they have closed. None if the default is too few as well."""
    try:
        trees.seed(DEFAULT_POINTS)
    except TooFewPoints:
        return None
    return trees.least_budget


def grown_points(stated: Statement, wishes: Wishes, bar: tqdm) -> Designed:
    require_suitable(stated, wishes.contraction)
    vertices = _vertices_to_list(stated, wishes.contraction)
    if wishes.member is not None:
        vertices = 0 if wishes.member.lists_corners else np.inf
    is_ample = wishes.points >= _AMPLE_POINTS_A_VERTEX * vertices
    listed = None
    if wishes.points >= _POINTS_A_VERTEX * vertices and not is_ample:
        # Only the design tells whether the target has left enough of the budget.
        with contextlib.suppress(TooFewPoints, SynthesisError):
            listed = _designed(stated, wishes, _prepared(stated, wishes, True), bar)
        if listed is not None and (listed.share or 0.0) >= WORTH_A_WARNING:
            return listed
        log.info("Listing the target leaves too few points, so it is tried as a tube.")

    prepared = _prepared(stated, wishes, is_ample)
    try:
        found = _designed(stated, wishes, prepared, bar)
    except TooFewPoints as refusal:
        if listed is not None:
            return listed
        enough = refusal.enough or _enough_points(prepared.request.proposer())
        # With more points the disturbance's corners may be listed, which takes more again.
        if enough and not is_ample and enough >= _AMPLE_POINTS_A_VERTEX * vertices:
            trees = _prepared(stated, wishes, True).request.proposer()
            enough = max(enough, _enough_points(trees) or 0)
        raise TooFewPoints(wishes.points, enough) from None
    return max(found, listed or found, key=lambda each: each.share or 0.0)


def _designed(stated: Statement, wishes: Wishes, prepared: _Prepared, bar: tqdm) -> Designed:
    request, scope, as_stated = prepared
    aim = request.scope
    contraction = wishes.contraction
    ceiling = wishes.member.usual if wishes.member else DEFAULT_POINTS
    best = next(sized(request, Budget(wishes.points, "points"), ceiling, bar))
    found = certified_points(aim.problem, best.grown, contraction)
    rate = proven_rate(best.grown.clearance, contraction)
    controller = _controller(stated, aim.problem, found, contraction, rate)
    locator = Locator(found.points.states, found.points.values)

    def holds(x: np.ndarray) -> np.ndarray:
        assert as_stated is not None
        x = as_stated.problem.units.outer_states(x)
        inside = locator.locate(aim.problem.units.inner_states(x)).inside
        # The domain adds the tube, but its search would have to be compiled.
        return inside if inside.mean() >= WORTH_A_WARNING else controller.domain.contains(x)

    if as_stated is None and aim is scope and best.coverage is not None:
        share = best.coverage
    elif as_stated is None:
        domain = Domain(found.points.states, locator.walls_beyond)
        share = covered_share(scope, contraction, aim.problem, domain)
    else:
        share = share_held(as_stated, contraction, holds, WORTH_A_WARNING)
    return Designed(controller, best.spent, share, aim is scope)
