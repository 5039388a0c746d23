"""The heights of points whose successors are known mixes of them: the cost of their own inputs."""

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csc_array, csr_array, eye_array, tril, triu
from scipy.sparse.linalg import splu

from ..._control.points.certificate import Mixes
from ..._geometry.hull import GeometryError

# The worst case of each point is chosen anew after so many sweeps, at most so often.
_SWEEPS = 25
_REVISIONS = 200
# The heights have settled when they miss no stage cost by more than this share.
_SETTLED = 1e-3


def transition_matrix(corners: Int[np.ndarray, "p n"], weights: np.ndarray) -> csr_array:
    count, width = corners.shape
    places = np.repeat(np.arange(count, dtype=np.int32), width), corners.ravel().astype(np.int32)
    return csr_array((weights.ravel(), places), (count, count))


def _swept(heights: np.ndarray, stages: np.ndarray, transitions: csr_array) -> np.ndarray:
    """Gauss-Seidel sweeps on h = stages + transitions h, the lowest points first.

    A whole factorisation would fill in, since a simplex also has corners far above its state.
    """
    order = np.argsort(heights)
    ordered = csr_array(transitions[order][:, order])
    lower = csc_array(eye_array(len(order)) - tril(ordered))
    try:
        forwards = splu(lower, "NATURAL", diag_pivot_thresh=0.0)
    except RuntimeError:
        raise GeometryError("Some points of M lead only to themselves.") from None
    upper = csr_array(triu(ordered, 1))
    found = heights[order]
    for _ in range(_SWEEPS):
        found = forwards.solve(stages[order] + upper @ found)
    return found[np.argsort(order)]


def _paid_shares(heights: np.ndarray, stages: np.ndarray, later: np.ndarray) -> np.ndarray:
    """How much of each stage cost the fall to the worst successor pays for."""
    return (heights - later.max(0))[stages > 0] / stages[stages > 0]


def estimated(
    guess: Float[np.ndarray, " p"],
    stages: Float[np.ndarray, " p"],
    successors: Mixes,
    revisions: int,
) -> Float[np.ndarray, " p"]:
    """The cost to go against the worst case, or nearer to it. It is 0 without a stage cost."""
    weights = successors.weights * (stages > 0)[:, None]
    points = np.arange(len(stages))
    heights = guess * (stages > 0)
    later = successors.of(heights)
    for _ in range(revisions):
        worst = later.argmax(0)
        chosen = transition_matrix(successors.corners[worst, points], weights[worst, points])
        heights = _swept(heights, stages, chosen)
        later = successors.of(heights)
        if np.abs(_paid_shares(heights, stages, later) - 1).max() <= _SETTLED:
            break
    return heights


def evaluated(
    guess: Float[np.ndarray, " p"], stages: Float[np.ndarray, " p"], successors: Mixes
) -> Float[np.ndarray, " p"]:
    """Heights that are certain to exceed that of every successor by the stage cost."""
    heights = estimated(guess, stages, successors, _REVISIONS)
    paid = _paid_shares(heights, stages, successors.of(heights)).min()
    if not paid > 0:
        raise GeometryError("Some points of M lead only to one another.")
    return heights / paid
