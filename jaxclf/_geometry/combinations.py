"""States as convex combinations of a few points each."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.sparse import csr_array

from .._base.arrays import Numeric, namespace


class Combinations(NamedTuple):
    """Weights on a few points each. What they lack of 1 lies on the origin."""

    corners: Int[Numeric, "... n"]
    weights: Float[Numeric, "... n"]

    def of(self, values: Float[Numeric, "p ..."]) -> Numeric:
        """The weighted sums of values that are 0 at the origin."""
        xp = namespace(self, values)
        # One corner at a time, since all at once would take that many times the memory.
        weights = xp.expand_dims(xp.moveaxis(self.weights, -1, 0), tuple(range(1 - values.ndim, 0)))
        corners = xp.moveaxis(self.corners, -1, 0)
        return xp.asarray(sum(w * values[c] for w, c in zip(weights, corners, strict=True)))

    def are_on(self, points: int) -> bool:
        """Whether they name only the first so many points, and no weight is negative."""
        return bool(np.isin(self.corners, np.arange(points)).all() and (self.weights >= 0).all())


def sparse_rows(columns: Int[np.ndarray, "k n"], entries: np.ndarray, width: int) -> csr_array:
    """A matrix with n entries in each row, such as the weights of some combinations."""
    rows = np.repeat(np.arange(len(columns), dtype=np.int32), columns.shape[1])
    places = rows, columns.ravel().astype(np.int32)
    return csr_array((entries.ravel(), places), (len(columns), width))


class Location(NamedTuple):
    """Where some states lie in a hull. The combination means nothing for one not `inside`."""

    combinations: Combinations
    inside: Bool[np.ndarray, "..."]
