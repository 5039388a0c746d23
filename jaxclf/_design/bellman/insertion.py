"""Choose the points that lower M the most, by their Bellman residuals."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import splu

from ..._base import tolerances
from ..._base.arrays import blocks
from ..._geometry.epigraph import locate
from ..._problem.cost_operations import cost_values
from ..._problem.uncertainty import extreme_successors
from ..points import Points
from .policy import PolicyIteration
from .surface import Surface, lattice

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
_UNSPOILT = 0.7
# Relative accuracy is sought down to this share of LQR's reach.
_FINEST = 0.05
# Where L vanishes, this share of M stands in for it.
_SHARE_OF_M = 1e-3
# Scores that agree to so many digits keep their order, whatever the rounding.
_TIE_DIGITS = 12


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
    successors = extreme_successors(policy.system, epigraph.states, surface.inputs)
    later = epigraph.values_at(successors.reshape(-1, policy.system.nx))
    worst = successors[later.reshape(-1, count).argmax(0), np.arange(count)]
    transitions = locate(epigraph, surface.cells, worst).matrix(count)
    stepped = policy.improved(epigraph, worst, transitions @ surface.inputs)
    met = epigraph.values_at(worst) - stepped.values
    visits = splu((eye_array(count) - transitions.multiply(moving[:, None])).tocsc())
    errors = candidates.residuals + candidates.weights @ visits.solve(met.clip(0) * moving)
    return _Flow(worst, visits, errors.clip(0))


def estimated_error(policy: PolicyIteration, surface: Surface) -> float:
    return _flow(policy, surface, _candidates(policy, surface)).errors.max()


def _traffic(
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
    traffic = _traffic(policy, surface, candidates)

    def drops(part: np.ndarray) -> Float[np.ndarray, "k pieces"]:
        above = surface.epigraph.pieces_at(points.states[part]) - points.values[part, None]
        return above.clip(0)

    parts = blocks(len(points.values), surface.facets)
    gains = np.concatenate([drops(part) @ traffic for part in parts])
    scores = candidates.residuals[useful]
    if len(surface.inputs) >= ESTIMATE_FROM:
        scores = np.sqrt(scores * gains.clip(0))
    chosen = []
    for k in _best_first(scores):
        if scores[k] < _NEAR_BEST * scores.max() or len(chosen) == count:
            break
        (drop,) = drops(k[None])
        if drop @ traffic >= _UNSPOILT * gains[k]:
            chosen.append(k)
            traffic = np.where(drop > 0, 0.0, traffic)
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
