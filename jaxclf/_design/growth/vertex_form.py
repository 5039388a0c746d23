"""A controller in vertex form: the grown points, and the certificate of their successors."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from ..._control.controller import Controller
from ..._control.points.assembly import make_point_controller
from ..._control.points.point_controller import Proof
from ..._control.verification import certified
from ..._geometry.combinations import Combinations
from ..._problem.problem import Problem, posed
from ..._problem.statement import Statement
from ..._problem.uncertainty import is_nominal
from ..coverage import WORTH_A_WARNING, Designed, covered_share
from ..rays import Domain
from ..request import find_scope
from ..scope import Scope
from ..survey import share_held
from .certification import REMEDY, Certified, certified_points, refined, stored, successors_of
from .locator import Locator
from .loop import DEFAULT_POINTS, Budget, grow
from .proposer import Proposer, TooFewPoints
from .settings import POINTS, TREES
from .trajectories.proposer import Trajectories
from .trees.proposer import Trees
from .tube_problem import has_tube, lists_corners, points_problem, starts_of_points

# The certificate's states along the axes lie this share of the way to the boundary.
_ALONG_AXES = 0.999


def _along_axes(locator: Locator, states: Float[np.ndarray, "p nx"]) -> Combinations:
    far = 2 * np.diag(np.abs(states).max(0))
    far = np.r_[far, -far]
    gauges = np.nan_to_num(locator.search(far).gauges, nan=np.inf)
    corners, weights = locator.locate(_ALONG_AXES * far / gauges[:, None]).combinations
    return Combinations(corners.astype(np.int32), weights * (corners > 0))


def point_controller(
    stated: Statement, problem: Problem, found: Certified, contraction: float
) -> Controller:
    """With a tube, `problem` is the one that the tube leaves."""
    # The law passes over fewer points if they are in the order of their values.
    order = np.argsort(found.points.values, kind="stable")
    points = found.points.take(order)
    as_stored = stored(problem, points)
    corners = np.argsort(order)[found.successors.corners[:, order]]
    weights = found.successors.weights[:, order]

    # The law starts its searches from the first case's simplices, so they should be M's own.
    locator = Locator(as_stored.states, as_stored.values, jitter=0.0)
    later = successors_of(problem, as_stored)
    own, inside = locator.locate(later[:1] / found.rate)
    inside &= later[:1].any(2)
    corners[:1][inside] = own.corners[inside]
    weights[:1][inside] = own.weights[inside]

    successors = Combinations(corners.astype(np.int32), found.rate * weights * (corners > 0))
    axes = _along_axes(locator, as_stored.states)
    proof = Proof(refined(successors, later, as_stored, axes), axes)
    vertices = np.c_[problem.units.outer_states(points.states), as_stored.values]
    inputs = points.inputs * problem.units.input + stated.system.setpoint_input
    return certified(make_point_controller(stated, contraction, vertices, inputs, proof), REMEDY)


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
        if enough and lists_corners(stated, contraction, enough) and as_stated is not None:
            enough = max(enough, _enough_points(prepared(enough).proposer) or 0)
        raise TooFewPoints(points, enough) from None
    grown = growth.stages[-1]
    found = certified_points(aim.problem, proposer, grown, contraction)
    controller = point_controller(stated, aim.problem, found, contraction)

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
