"""The points of a design in vertex form, which always make M a control Lyapunov function."""

import numpy as np
from jaxtyping import Float, Int

from ..points import Points, joined
from .locator import Locator

# Heights vary by this share, which parts the ties between mirrored points.
_JITTER = 1e-8


def jittered(heights: Float[np.ndarray, " p"], share: float) -> Float[np.ndarray, " p"]:
    return heights * (1 + share * np.random.default_rng(0).random(len(heights)))


def locator_of(
    states: Float[np.ndarray, "p nx"], heights: Float[np.ndarray, " p"], jitter: float = _JITTER
) -> Locator:
    return Locator(states, jittered(heights, jitter))


def _mirrored(points: Points) -> Points:
    return Points(-points.states[1:], -points.inputs[1:], points.heights[1:])


class Cloud:
    """The first point is the set-point. A symmetric cloud also has each other's mirror image."""

    def __init__(self, own: Points, symmetric: bool) -> None:
        self.own = own
        self.symmetric = symmetric
        self.points = joined([own, _mirrored(own)]) if symmetric else own
        self.copies = 1 + symmetric
        self._locator: Locator | None = None

    @property
    def locator(self) -> Locator:
        """Built on first use, since a tree passes through many clouds that are never searched."""
        self._locator = self._locator or locator_of(self.points.states, self.points.heights)
        return self._locator

    def originals(self, places: Int[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
        """For places among all the points, those among its own."""
        count = len(self.own.heights)
        return np.where(places < count, places, places - count + 1)

    def __len__(self) -> int:
        return len(self.points.heights)

    def extended(self, chains: list[Points]) -> "Cloud":
        return Cloud(joined([self.own, *chains]), self.symmetric)
