"""The points of a design in vertex form, which always make M a control Lyapunov function."""

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array, eye_array, tril, triu
from scipy.sparse.linalg import spsolve_triangular

from ..points import Points, joined
from .locator import Locator

# Heights vary by this share, which parts the ties between mirrored points.
_JITTER = 1e-8
# Most of what the heights can fall, they fall in so many sweeps.
_SWEEPS = 12


def jittered(heights: Float[np.ndarray, " p"], share: float) -> Float[np.ndarray, " p"]:
    return heights * (1 + share * np.random.default_rng(0).random(len(heights)))


def locator_of(states: Float[np.ndarray, "p nx"], heights: Float[np.ndarray, " p"]) -> Locator:
    return Locator(states, jittered(heights, _JITTER))


def swept(heights: np.ndarray, stages: np.ndarray, transitions: csr_array) -> np.ndarray:
    """Gauss-Seidel sweeps on h = stages + transitions h, the lowest points first.

    From heights that are at least the right side, each sweep keeps that true. A factorisation
    would fill in, since a simplex in many dimensions also has corners far above its state.
    """
    order = np.argsort(heights).astype(np.int32)
    ordered = csr_array(transitions[order][:, order])
    lower = csr_array(eye_array(len(order)) - tril(ordered))
    upper = csr_array(triu(ordered, 1))
    found = heights[order]
    for _ in range(_SWEEPS):
        found = spsolve_triangular(lower, stages[order] + upper @ found)
    return found[np.argsort(order)]


def _mirrored(points: Points) -> Points:
    return Points(-points.states[1:], -points.inputs[1:], points.heights[1:])


class Cloud:
    """The first point is the set-point. A symmetric cloud also has each other's mirror image."""

    def __init__(self, own: Points, symmetric: bool) -> None:
        self.own = own
        self.symmetric = symmetric
        self.points = joined([own, _mirrored(own)]) if symmetric else own
        self.locator = locator_of(self.points.states, self.points.heights)

    def __len__(self) -> int:
        return len(self.points.heights)

    def extended(self, chains: list[Points]) -> "Cloud":
        return Cloud(joined([self.own, *chains]), self.symmetric)
