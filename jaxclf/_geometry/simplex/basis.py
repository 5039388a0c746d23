"""A basis of M's linear program, and solving with it in either precision."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._base.arrays import Numeric, dot

# A member that is no column. It holds the plane level along one axis, and its weight must be 0.
PLACEHOLDER = -1
# Up to this many terms, XLA's CPU code for a sum of products beats that for a matrix product.
_SMALL_PRODUCT = 1024


class Columns(NamedTuple):
    """A vector is a state, and then a 1 in the row that sums the weights of its kind."""

    vectors: Float[Numeric, "m k"]
    costs: Float[Numeric, " k"]
    # The largest entry of each state.
    sizes: Float[Numeric, " k"]

    def take(self, chosen: Numeric) -> "Columns":
        return Columns(*(part[..., chosen] for part in self))


class Basis(NamedTuple):
    # The places of its columns in the list, in which the generators come first.
    members: Int[Array, " m"]
    vectors: Float[Array, "m m"]
    costs: Float[Array, " m"]
    inverse: Float[Array, "m m"]
    # The ξ of each generator: ±1, or 0 while it is a member.
    signs: Float[Array, " g"]

    @property
    def plane(self) -> Float[Array, " m"]:
        """The value of a column's vector on the plane through the members is `plane @ vector`."""
        return left_solved(self, self.costs)


def times(matrix: Array, vector: Array) -> Array:
    """In full precision on any device."""
    if matrix.size <= _SMALL_PRODUCT:
        return jnp.sum(matrix * vector, axis=-1)
    return jnp.matmul(matrix, vector, precision="highest")


def total(terms: Array) -> Array:
    return times(terms, jnp.ones(terms.shape[-1], terms.dtype))


def left_solved(basis: Basis, right: Float[Array, " m"]) -> Float[Array, " m"]:
    # The inverse has the rounding of every pivot in it, so each use of it is refined once.
    rough = times(basis.inverse.T, right)
    return rough + times(basis.inverse.T, right - times(basis.vectors.T, rough))


def weights_of(basis: Basis, right: Float[Array, " m"]) -> Float[Array, " m"]:
    rough = times(basis.inverse, right)
    return rough + times(basis.inverse, right - times(basis.vectors, rough))


def inverted(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """By Gauss and Jordan's method. LAPACK would need a call out of the compiled loop."""
    size = len(matrix)
    places = jnp.arange(size)

    def eliminated(k: Array, both: Array) -> Array:
        column = jax.lax.dynamic_index_in_dim(both, k, 1, False)
        best = jnp.where(places >= k, jnp.abs(column), -1).argmax()
        row = jax.lax.dynamic_index_in_dim(both, best, 0, False) / column[best]
        cleared = both - column[:, None] * row
        swapped = jnp.where((places == best)[:, None], cleared[k], cleared)
        return jnp.where((places == k)[:, None], row, swapped)

    both = jnp.concatenate([matrix, jnp.eye(size, dtype=matrix.dtype)], axis=1)
    return jax.lax.fori_loop(0, size, eliminated, both)[:, size:]


def refreshed(inverse: Float[Array, "m m"], matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """A step of Newton's method. In float32, one sliver on the way would spoil the inverse."""
    if inverse.dtype != jnp.float32:
        return inverse

    def product(left: Array, right: Array) -> Array:
        return dot([column[:, None] for column in left.T], list(right))

    error = jnp.eye(len(matrix), dtype=matrix.dtype) - product(inverse, matrix)
    return inverse + product(error, inverse)


def rounding_of(row: Float[Array, " m"], sizes: Array, basis: Basis, nx: int) -> Array:
    """That of `row @ vector` for columns of these sizes, for a row solved from the basis."""
    own = jnp.abs(basis.vectors[:nx]).max()
    terms = sum(jnp.abs(row[:nx])) * jnp.maximum(sizes, own) + sum(jnp.abs(row[nx:]))
    return float(jnp.finfo(row.dtype).eps) * terms + float(jnp.finfo(row.dtype).tiny) ** 0.5


def flatness(basis: Basis, nx: int) -> Float[Array, ""]:
    """Below 1 if each member is farther from the opposite side than rounding can move it."""
    steepness = total(jnp.abs(basis.inverse[:, :nx]))
    sizes = jnp.abs(basis.vectors[:nx]).max(0)
    return float(jnp.finfo(sizes.dtype).eps) * (steepness * sizes).max()


def leverages(basis: Basis, target: Float[Array, " m"], nx: int) -> Float[Array, " m"]:
    """How far clipping each member's weight by 1 moves the state.

    Clipping a point's weight also raises their sum, and scaling that back moves the whole state.
    """
    whole = jnp.abs(target[:nx]).max() * jnp.abs(basis.vectors[nx])
    return jnp.abs(basis.vectors[:nx]).max(0) + whole
