"""The certificate of the vertex form: mixes of its points, which a checker multiplies out."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._base.arrays import Numeric


class Mixes(NamedTuple):
    """Weights on a few points each. What they lack of 1 lies on the set-point."""

    corners: Int[Numeric, "... n"]
    weights: Float[Numeric, "... n"]

    def of(self, values: Float[np.ndarray, "p ..."]) -> np.ndarray:
        """The weighted sums of values that are 0 at the set-point."""
        # One corner at a time, since all at once would take that many times the memory.
        weights = np.expand_dims(np.moveaxis(self.weights, -1, 0), tuple(range(1 - values.ndim, 0)))
        corners = np.moveaxis(self.corners, -1, 0)
        return np.asarray(sum(w * values[c] for w, c in zip(weights, corners, strict=True)))


class Proof(NamedTuple):
    # Each point's successor under each distinct model, and with a listed target each corner too.
    successors: Mixes
    # A state along each axis, and then against each. They bound the effect of a small error.
    axes: Mixes
