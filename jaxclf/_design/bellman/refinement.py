"""Grow a function by the points with the largest Bellman residuals, until its facets run out.

This is the inner approximation of dual dynamic programming (Philpott, de Matos and Finardi, 2013).
"""

import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import splu
from tqdm import tqdm

from ..._base import tolerances
from ..._base.arguments import as_contraction
from ..._base.arrays import blocks, joined
from ..._base.messages import SynthesisError, log, progress_bar
from ..._control.certificate import Points
from ..._control.controller import Controller
from ..._control.facets.form import own_controller
from ..._geometry.combinations import sparse_rows
from ..._geometry.convex_set import ConvexSet
from ..._geometry.epigraph import locate, lower_hull
from ..._geometry.hull import convex_hull
from ..._geometry.polytope import Polytope
from ..._problem.costs import Cost, ZeroCost, cost_values
from ..._problem.problem import admit
from ..._problem.system import System
from ..._synthesis.synthesize import solve_program
from ..._templates.template import Template, checked_facets, configure, in_user_units
from ..request import find_scope
from ..scope import Scope
from .first_function import CHEAP_FACETS, WIDE, Function, TooFewFacets, first_function
from .policy import PolicyIteration, Surface, lattice, surface_of

# The power of the estimated error that weights a state: high, since the largest error counts.
_FOCUS = 8
# With fewer vertices the estimate of the error is too coarse to beat the plain residual.
ESTIMATE_FROM = 64
# A residual counts for relative accuracy from this share of the stage cost.
_LEAST_OF_STAGE = 1e-4
# A point is taken if it has this share of the best score, in either measure.
_NEAR_BEST = 0.25
_NEAR_BEST_RELATIVE = 0.1
# And if the points before it have left it this share of its gain.
_GAIN_LEFT = 0.7
# Relative accuracy is sought down to this share of LQR's reach.
_FINEST = 0.05
# Where L vanishes, this share of M stands in for it.
_SHARE_OF_M = 1e-3
# Scores that agree to so many digits keep their order, whatever the rounding.
_TIE_DIGITS = 12

# So many times, this share of the inner vertices is given up and placed anew.
_EXCHANGES = 2
_EXCHANGED = 0.2
# Up to so many facets that takes a second, and is done twice as often.
_QUICK_FACETS = 1000
# Each point changes where the next should go. So a turn adds at most these shares of the points
# that the facets have room for, and of those that there are.
_OF_ROOM = 0.6
_OF_VERTICES = 1 / 8
_MOST_TURNS = 2000
# Where relative accuracy counts, one turn in so many still goes to the largest error, far out.
_ABSOLUTE_EVERY = 3

# The default facets, by the number of states. With two they give an error of a few per cent, and
# with more they keep a design within a minute.
_USUAL_FACETS = {1: 40, 2: 200, 3: 1500, 4: 3000, 5: 6000}
_MOST_FACETS = 12_000
# A wide domain is refined from the inside out, in steps of this ratio.
_DECADE = 10.0


class _Candidates(NamedTuple):
    # Their convex weights on the vertices.
    weights: csr_array
    points: Points
    residuals: Float[np.ndarray, " k"]


def _candidates(policy: PolicyIteration, surface: Surface) -> _Candidates:
    weights = lattice(surface)
    # Interpolated inputs are admissible, so every candidate has a finite value.
    x, u, values = (weights @ part for part in surface.points)
    points = policy.improved(surface.epigraph, x, u)
    return _Candidates(weights, points, values - points.values)


def _best_first(scores: Float[np.ndarray, " k"]) -> Int[np.ndarray, " k"]:
    return np.argsort(-scores.round(_TIE_DIGITS), kind="stable")


class _Flow(NamedTuple):
    """The worst closed loop among the vertices."""

    successors: Float[np.ndarray, "v nx"]
    # The factors of I less its transition matrix.
    visits: Any
    # The residuals that add up along it, from each candidate: an estimate of M's error there.
    errors: Float[np.ndarray, " k"]


def _flow(policy: PolicyIteration, surface: Surface, candidates: _Candidates) -> _Flow:
    epigraph = surface.epigraph
    count = len(epigraph.vertices)
    moving = epigraph.values > 0
    successors = policy.uncertainty.successors(epigraph.states, surface.inputs)
    later = epigraph.values_at(successors.reshape(-1, policy.system.nx))
    worst = successors[later.reshape(-1, count).argmax(0), np.arange(count)]
    transitions = sparse_rows(*locate(epigraph, surface.cells, worst), count)
    stepped = policy.improved(epigraph, worst, transitions @ surface.inputs)
    met = epigraph.values_at(worst) - stepped.values
    visits = splu((eye_array(count) - transitions.multiply(moving[:, None])).tocsc())
    errors = candidates.residuals + candidates.weights @ visits.solve(met.clip(0) * moving)
    return _Flow(worst, visits, errors.clip(0))


def estimated_error(policy: PolicyIteration, surface: Surface) -> float:
    return _flow(policy, surface, _candidates(policy, surface)).errors.max()


def _visit_counts(
    policy: PolicyIteration, surface: Surface, candidates: _Candidates
) -> Float[np.ndarray, " pieces"]:
    """How often the trajectories on which M is least accurate pass under each facet.

    Residuals add up along a trajectory, so a small one that many meet can outweigh a large one.
    """
    epigraph = surface.epigraph
    flow = _flow(policy, surface, candidates)
    starts = (flow.errors / flow.errors.max()) ** _FOCUS
    passes = flow.visits.solve(candidates.weights.T @ starts, trans="T") * (epigraph.values > 0)
    places = np.r_[candidates.points.states, flow.successors]
    parts = blocks(len(places), surface.facets)
    pieces = np.concatenate([epigraph.pieces_at(places[part]).argmax(1) for part in parts])
    return np.bincount(pieces, np.r_[starts, passes], surface.facets - epigraph.walls)


def best_points(policy: PolicyIteration, surface: Surface, count: int) -> Points:
    """Up to `count` points that lower M the most where it matters, on different facets."""
    candidates = _candidates(policy, surface)
    useful = candidates.residuals > tolerances.COINCIDENT * surface.epigraph.values.max()
    points = candidates.points.take(useful)
    if not useful.any():
        return points
    visits_under = _visit_counts(policy, surface, candidates)

    def drops(part: np.ndarray) -> Float[np.ndarray, "k pieces"]:
        above = surface.epigraph.pieces_at(points.states[part]) - points.values[part, None]
        return above.clip(0)

    parts = blocks(len(points.values), surface.facets)
    gains = np.concatenate([drops(part) @ visits_under for part in parts])
    scores = candidates.residuals[useful]
    if len(surface.inputs) >= ESTIMATE_FROM:
        scores = np.sqrt(scores * gains.clip(0))
    chosen = []
    for k in _best_first(scores):
        if scores[k] < _NEAR_BEST * scores.max() or len(chosen) == count:
            break
        (drop,) = drops(k[None])
        if drop @ visits_under >= _GAIN_LEFT * gains[k]:
            chosen.append(k)
            visits_under = np.where(drop > 0, 0.0, visits_under)
    return points.take(np.array(chosen, int))


def least_accurate(policy: PolicyIteration, surface: Surface, count: int) -> Points:
    """Up to `count` points, on different facets, whose residual is the most stage costs.

    If it is at most ε stage costs everywhere, M is within 1 + ε of the optimum at every scale.
    """
    candidates = _candidates(policy, surface)
    x, u, values = candidates.points
    axes = _FINEST * (policy.lqr_reach or 1.0) * np.eye(policy.system.nx)
    least = cost_values(policy.cost, axes, np.zeros((len(axes), policy.system.nu))).max()
    stage = cost_values(policy.cost, x, u) + policy.extra_cost(x)
    scores = candidates.residuals / (stage + least + _SHARE_OF_M * values + tolerances.TINY)
    threshold = max(_NEAR_BEST_RELATIVE * scores.max(), _LEAST_OF_STAGE)
    chosen = []
    taken = np.zeros(surface.facets - surface.epigraph.walls, bool)
    for k in _best_first(scores):
        if scores[k] < threshold or len(chosen) == count:
            break
        (cut,) = surface.epigraph.pieces_at(x[k, None]) > values[k]
        if not (cut & taken).any():
            chosen.append(k)
            taken |= cut
    return candidates.points.take(np.array(chosen, int))


def _apart(vertices: Int[np.ndarray, " k"], touching: np.ndarray) -> list[int]:
    """Those of the vertices, in order, that touch none taken before."""
    taken: list[int] = []
    for vertex in vertices:
        if not touching[vertex, taken].any():
            taken.append(vertex)
    return taken


def _pruned(policy: PolicyIteration, surface: Surface) -> Surface | None:
    """The function without the inner vertices that lower it least, no two on one facet."""
    epigraph = surface.epigraph
    x, _, values = surface.points
    incidence = np.ones(len(epigraph.incidence)), epigraph.incidence.T
    on_facets = csr_array(incidence, (len(x), surface.facets))[:, epigraph.walls :]
    touching = (on_facets @ on_facets.T).toarray() > 0
    waiting = values > 0
    waiting[convex_hull(x).vertices] = False
    losses = np.full(len(x), np.inf)
    while waiting.any():
        batch = _apart(np.flatnonzero(waiting), touching)
        rest = lower_hull(np.delete(epigraph.vertices, batch, axis=0)).epigraph
        losses[batch] = rest.values_at(x[batch]) - values[batch]
        waiting[batch] = False
    count = int(_EXCHANGED * np.isfinite(losses).sum())
    dropped = _apart(np.argsort(losses)[:count], touching)
    if not dropped:
        return None
    kept = surface.points.take(np.delete(np.arange(len(x)), dropped))
    pruned = policy.evaluated(surface_of(kept))
    return pruned and policy.settled(pruned)


def _with_most(
    policy: PolicyIteration, surface: Surface, new: Points, facets: int
) -> Surface | None:
    """The function with as many of the first new points as the facets allow; None if with none."""
    count = len(new.values)
    while count:
        grown = policy.settled(surface_of(joined([surface.points, new.take(np.arange(count))])))
        if grown.facets <= facets:
            return grown
        count //= 2
    return None


def _filled(policy: PolicyIteration, surface: Surface, facets: int, bar: tqdm) -> Surface:
    """Insert points while the function has at most `facets` facets."""
    for turn in range(1, _MOST_TURNS if policy.extra else 0):
        bar.update(surface.facets - bar.n)
        if surface.facets == facets:
            break
        vertices = len(surface.inputs)
        room = (facets - surface.facets) * vertices / surface.facets
        count = max(int(min(_OF_ROOM * room, _OF_VERTICES * vertices - 2)), 1)
        relative = policy.lqr_reach is not None and turn % _ABSOLUTE_EVERY != 0
        new = least_accurate(policy, surface, count) if relative else None
        if new is None or not len(new.values):
            new = best_points(policy, surface, count)
        grown = _with_most(policy, surface, new, facets)
        if grown is None and (policy.lqr_reach is None or relative):
            break
        surface = grown or surface
        log.debug("Turn %d of the refinement: %d facets.", turn, surface.facets)
    return surface


def grow_surface(policy: PolicyIteration, surface: Surface, facets: int, bar: tqdm) -> Surface:
    """The function with up to `facets` facets. Points that later ones made idle are reused."""
    surface = _filled(policy, surface, facets, bar)
    if policy.lqr_reach is not None or len(surface.inputs) < ESTIMATE_FROM or not policy.extra:
        return surface
    found = [surface]
    for _ in range(_EXCHANGES * (2 if facets <= _QUICK_FACETS else 1)):
        pruned = _pruned(policy, found[-1])
        if pruned is None or pruned.facets > facets:
            break
        found.append(_filled(policy, pruned, facets, bar))
    return min(found, key=functools.partial(estimated_error, policy))


class Refined(NamedTuple):
    # In the user's units.
    template: Template
    # Whether M spans so many scales that the convex program would blur the small ones.
    wide: bool


def _decades(spread: float) -> int:
    return int(np.ceil(np.log(spread) / np.log(_DECADE))) if spread > WIDE else 1


def _default_facets(scope: Scope) -> int:
    usual = _USUAL_FACETS.get(scope.problem.system.nx, _MOST_FACETS)
    # Each decade between the domain and LQR's reach needs facets of its own.
    return usual * min(_decades(scope.spread), 1 + CHEAP_FACETS // usual)


def _with_inner_points(
    scope: Scope, function: Function, facets: int, contraction: float, bar: tqdm
) -> Surface:
    """A wide function, lowered to one that is refined on a domain a decade smaller."""
    problem, policy, surface = function
    spread = float((problem.units.over(scope.problem.units).state / scope.lqr_reach).max())
    decades = _decades(spread)
    spare = (facets - surface.facets) * (decades - 1) // decades
    if spare <= 0 or scope.domain is not None or isinstance(problem.cost, ZeroCost):
        return surface
    narrow = scope.narrowed(spread / _DECADE, scope.starts[:0])
    try:
        inner = _refined_function(narrow, spare, contraction, bar)
        units = inner.problem.units.over(problem.units)
        x, u, values = inner.surface.points
        points = Points(x * units.state, u * units.input, values * units.cost)
        nested = policy.with_points(surface, points)
    except (SynthesisError, TooFewFacets) as error:
        log.info("M gets no points of its own near the set-point. %s", error)
        return surface
    return nested if nested.facets <= facets else surface


def _refined_function(scope: Scope, facets: int | None, contraction: float, bar: tqdm) -> Function:
    function, budget = first_function(scope, facets, _default_facets(scope), contraction)
    surface = _with_inner_points(scope, function, budget, contraction, bar)
    bar.reset(budget)
    return function._replace(surface=grow_surface(function.policy, surface, budget, bar))


def refine(scope: Scope, facets: int | None, contraction: float, bar: tqdm) -> Refined:
    problem, policy, surface = _refined_function(scope, facets, contraction, bar)
    template = configure(surface.epigraph, surface.inputs, exact_zeros=True)
    return Refined(in_user_units(template, problem.units), policy.lqr_reach is not None)


def refined_controller(
    scope: Scope, facets: int | None, contraction: float, bar: tqdm
) -> Controller:
    """The convex program's optimum on a refined template, or else that template's own point."""
    refined = refine(scope, facets, contraction, bar)
    # The program would blur the small scales of a wide M, and might let go of a start.
    if not refined.wide and not len(scope.starts):
        try:
            solved = solve_program(scope.problem, refined.template, contraction)
            if solved.kept_share >= tolerances.SHRINKAGE:
                return solved.controller
        except SynthesisError as error:
            log.info("The template's own point is kept, since the program failed. %s", error)
    return own_controller(scope.problem, refined.template, contraction)


def refined_template(
    system: System,
    cost: Cost,
    facets: int | None = None,
    *,
    region: ConvexSet | None = None,
    starts: Any = None,
    contraction: float = 1.0,
    domain: Polytope | None = None,
    progress: bool | None = None,
) -> Template:
    """A template on which the convex program is feasible with the whole of a large domain.

    It holds the facets of a control Lyapunov function: the lower convex hull of points whose
    values come from the Bellman operator, with points added where its residual is largest.
    The arguments are those of `design`. The default `facets` is 40 for one state, 200 for two,
    1,500 for three, 3,000 for four, 6,000 for five and 12,000 beyond, or more if the plant needs
    them.
    """
    problem = admit(system, cost)
    facets = None if facets is None else checked_facets(facets)
    contraction = as_contraction(contraction)
    scope = find_scope(problem, region, starts, domain)
    with progress_bar("facets", facets, progress) as bar:
        return refine(scope.resolvable(), facets, contraction, bar).template
