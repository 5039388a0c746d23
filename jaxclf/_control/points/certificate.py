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
        weights = np.expand_dims(self.weights, tuple(range(1 - values.ndim, 0)))
        return np.sum(weights * values[self.corners], axis=self.weights.ndim - 1)


class Proof(NamedTuple):
    # Each model's successor of each point.
    successors: Mixes
    # A state along each axis, and then against each. They bound the effect of a small error.
    axes: Mixes
