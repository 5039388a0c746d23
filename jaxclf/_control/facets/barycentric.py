"""Barycentric coordinates on a triangulation in which many simplices may be flat."""

import functools
from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._base.arrays import Numeric, constant, dot, namespace
from ..._base.record import Record, freeze, replace

# Coordinates more sensitive than this to rounding belong to a flat simplex.
FLAT_SENSITIVITY = 1e13


class BarycentricMaps(Record):
    """For each simplex, the affine map from a state to its barycentric coordinates.

    The map is kept as a QR factorisation. In a sliver, rounding then changes the coordinates only
    as a slightly different state would, where an explicit inverse would mix in a distant one.
    The simplex comes last in each array, so that a look-up is a load from a flat table.
    """

    # The first corner is the lowest, so near the set-point the coordinates keep all their digits.
    origins: Float[Numeric, "nx s"]
    # Coordinate k + 1 is maps[k] (x - origin), less couplings[k, j] times coordinate j + 1 > k + 1.
    maps: Float[Numeric, "nx nx s"]
    couplings: Float[Numeric, "nx nx s"]
    # The error in the coordinates for a relative error of 1 in the state; infinite if it is flat.
    sensitivity: Float[Numeric, " s"]
    # The domain's size in each state.
    sizes: Float[Numeric, " nx"]

    def __init__(
        self,
        points: Float[Numeric, "v nx"],
        simplices: Int[Numeric, "s n"],
        centre: Float[Numeric, " nx"],
    ) -> None:
        xp = namespace(points, simplices)
        identity = xp.eye(points.shape[1])
        sizes = xp.abs(constant(points - centre)).max(0)
        corners = xp.asarray(points)[simplices]
        edges = ((corners[:, 1:] - corners[:, :1]) / sizes).mT
        singular = ~(xp.abs(xp.linalg.det(constant(edges))) > 0)
        inverses = xp.linalg.inv(xp.where(singular[:, None, None], identity, constant(edges)))
        reach = xp.abs(constant(corners - centre)).max(1) / sizes
        sensitivity = xp.sum(xp.abs(inverses) * reach[:, None], axis=(1, 2))
        flat = singular | ~(sensitivity < FLAT_SENSITIVITY)
        # A flat simplex is never chosen. The identity in its place keeps gradients finite.
        turn, triangle = xp.linalg.qr(xp.where(flat[:, None, None], identity, edges))
        pivots = xp.diagonal(triangle, axis1=1, axis2=2)[..., None]
        self.origins = freeze(corners[:, 0].T.copy())
        self.maps = freeze(xp.moveaxis(turn.mT / pivots / sizes, 0, -1).copy())
        self.couplings = freeze(xp.moveaxis(triangle / pivots, 0, -1).copy())
        self.sensitivity = freeze(xp.where(flat, xp.inf, sensitivity))
        self.sizes = freeze(sizes)

    def at(self, simplices: Int[np.ndarray, " k"]) -> "BarycentricMaps":
        """Those of these simplices."""
        names = "origins", "maps", "couplings", "sensitivity"
        return replace(self, **{name: getattr(self, name).take(simplices, -1) for name in names})

    def _substituted(self, turned: list[Numeric], simplex: Numeric, total: float) -> list[Numeric]:
        """The coordinates that sum to `total`, by back substitution."""
        for k in reversed(range(len(turned))):
            for j in range(k + 1, len(turned)):
                turned[k] = turned[k] - take(self.couplings[k, j], simplex) * turned[j]
        return [total - sum(turned), *turned]

    def coordinates(self, x: Sequence[Numeric], simplex: Numeric) -> list[Numeric]:
        """The coordinates of the state with components `x` in the given simplices."""
        offsets = [part - take(row, simplex) for part, row in zip(x, self.origins, strict=True)]
        turned = [dot([take(entry, simplex) for entry in row], offsets) for row in self.maps]
        return self._substituted(turned, simplex, 1.0)

    def gradients(self, simplex: Numeric) -> list[list[Numeric]]:
        """For each state, the derivative of each coordinate."""
        return [
            self._substituted([take(row[k], simplex) for row in self.maps], simplex, 0.0)
            for k in range(len(self.maps))
        ]

    def score(self, x: Sequence[Numeric], simplex: Numeric) -> Numeric:
        """The least coordinate. Clipping it moves the state by that share of the simplex."""
        xp = namespace(x, self)
        depth = functools.reduce(xp.minimum, self.coordinates(x, simplex))
        if simplex is not None:
            return depth
        return xp.where(xp.isfinite(self.sensitivity), depth, -np.inf)

    def drawn_in(self, weights: list[Array], simplex: Array) -> list[Array]:
        """The coordinates of the state moved straight onto the side that it is most beyond.

        A hair beyond a sliver's side, clipping would move it far along the sliver.
        """
        slopes = [
            [slope * size for slope in column]
            for column, size in zip(self.gradients(simplex), self.sizes, strict=True)
        ]
        least = weights[0]
        normal = [column[0] for column in slopes]
        for k, weight in enumerate(weights[1:], 1):
            lower = weight < least
            least = jnp.where(lower, weight, least)
            normal = [jnp.where(lower, s[k], part) for s, part in zip(slopes, normal, strict=True)]
        length = jnp.maximum(-least, 0) / dot(normal, normal)
        steps = [length * dot([s[k] for s in slopes], normal) for k in range(len(weights))]
        moved = [weight + step for weight, step in zip(weights, steps, strict=True)]
        better = functools.reduce(jnp.minimum, moved) > least
        return [jnp.where(better, new, old) for new, old in zip(moved, weights, strict=True)]


def take(table: Numeric, index: Numeric) -> Numeric:
    """`table[index]`, without JAX's checks on the index. `None` takes it all."""
    if index is None:
        return table
    if isinstance(table, np.ndarray):
        return table[index]
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
