"""Barycentric coordinates on a triangulation in which many simplices may be flat."""

import functools
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import Numeric, namespace
from .._base.record import Record, freeze

# Coordinates more sensitive than this to rounding belong to a flat simplex.
FLAT_SENSITIVITY = 1e13


def _fixed(array: Numeric) -> Numeric:
    return array if isinstance(array, np.ndarray) else jax.lax.stop_gradient(array)


class Charts(Record):
    """For each simplex, the affine map from a state to its barycentric coordinates.

    The simplex comes last in each array, so that a look-up is a load from a flat table.
    """

    # The first corner is the lowest, so near the set-point the coordinates keep all their digits.
    origins: Float[Numeric, "nx s"]
    maps: Float[Numeric, "nx nx s"]
    # The error in the coordinates for a relative error of 1 in the offset from the centre.
    sensitivity: Float[Numeric, " s"]

    def __init__(
        self,
        points: Float[Numeric, "v nx"],
        simplices: Int[Numeric, "s n"],
        centre: Float[Numeric, " nx"],
    ) -> None:
        xp = namespace(points, simplices)
        corners = xp.asarray(points)[simplices]
        edges = (corners[:, 1:] - corners[:, :1]).mT
        identity = xp.eye(points.shape[1])
        singular = ~(xp.abs(xp.linalg.det(_fixed(edges))) > 0)
        trial = xp.linalg.inv(xp.where(singular[:, None, None], identity, _fixed(edges)))
        sensitivity = xp.sum(
            xp.abs(trial) * xp.abs(_fixed(corners - centre)).max(1)[:, None], axis=(1, 2)
        )
        flat = singular | ~(sensitivity < FLAT_SENSITIVITY)
        # A flat simplex is never chosen. The identity in its place keeps gradients finite.
        maps = xp.linalg.inv(xp.where(flat[:, None, None], identity, edges))
        self.origins = freeze(corners[:, 0].T.copy())
        self.maps = freeze(xp.moveaxis(maps, 0, -1).copy())
        self.sensitivity = freeze(xp.where(flat, xp.inf, sensitivity))

    def coordinates(self, x: Sequence[Numeric], simplex: Numeric) -> list[Numeric]:
        """The coordinates of the state with components `x` in the given simplices."""
        offsets = [part - take(row, simplex) for part, row in zip(x, self.origins, strict=True)]
        others = [
            sum(take(entry, simplex) * offset for entry, offset in zip(row, offsets, strict=True))
            for row in self.maps
        ]
        return [1 - sum(others), *others]

    def score(self, x: Sequence[Numeric], simplex: Numeric) -> Numeric:
        """How surely the state is in each simplex. Slivers lose what rounding could give them."""
        depth = functools.reduce(namespace(x, self).minimum, self.coordinates(x, simplex))
        return depth - float(np.finfo(depth.dtype).eps) * take(self.sensitivity, simplex)


def take(table: Numeric, index: Numeric) -> Numeric:
    """`table[index]`, without JAX's checks on the index. `None` takes it all."""
    if index is None:
        return table
    if isinstance(table, np.ndarray):
        return table[index]
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
