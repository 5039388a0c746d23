"""The dual simplex method on a short list of columns.

It minimises costs λ subject to vectors λ + generators ξ = target, with λ >= 0 and |ξ| <= 1. A basis
is a plane below every column. Each pivot tilts it about a side of its simplex towards the target.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base import tolerances
from .._base.arrays import Numeric, dot, either
from .._base.tracing import varying_like

# A member that is no column. It holds the plane level along one axis, and its weight must be 0.
PLACEHOLDER = -1
# Up to this many terms, XLA's CPU code for a sum of products beats that for a matrix product.
SMALL_PRODUCT = 1024
# For a basis, the matrix product is the quicker from so many rows on.
_MANY_ROWS = 12

# A weight is negative, and a column is off a side, only by more than so many roundings.
WEIGHT_ROUNDINGS = 4
SIDE_ROUNDINGS = 16
# A generator is at the wrong bound only by more than so many, so that noise does not flip it.
SIGN_ROUNDINGS = 4096
# This power of the least number is far below any cost, and can still be divided by a rate.
_TIE_POWER = 0.75
# A weight below this power of the rounding is 0, even beside a state that is 0 itself.
NEGLIGIBLE_POWER = 1.5
# A search may take so many pivots for each row. Most take two or three.
PIVOTS_A_ROW = 30
# During so many of them, it also leaves a simplex that rounding alone has made a poor one.
STRICT_PIVOTS_A_ROW = 10


def bits_of(values: Float[Array, "..."]) -> Int[Array, "..."]:
    return jax.lax.bitcast_convert_type(values, jnp.dtype(f"int{8 * values.itemsize}"))


def marked(values: Array, places: Array, count: int) -> Int[Array, "..."]:
    """The values' bits, with places below `count` in the last of them."""
    bits = bits_of(values)
    return (bits & -(1 << count.bit_length())) | places.astype(bits.dtype)


def places_in(bits: Int[Array, "..."], count: int) -> Int[Array, "..."]:
    return (bits & ((1 << count.bit_length()) - 1)).clip(max=count - 1).astype(jnp.int32)


def place_of_least(values: Float[Array, " k"]) -> Int[Array, ""]:
    """Numbers that are not negative are in the order of their bits."""
    count = len(values)
    return places_in(marked(values, jnp.arange(count), count).min(), count)


class Columns(NamedTuple):
    """A vector is a state, and then a 1 in the row that sums the weights of its kind."""

    vectors: Float[Numeric, "m k"]
    costs: Float[Numeric, " k"]
    # The largest entry of each state.
    sizes: Float[Numeric, " k"]

    def take(self, chosen: Numeric) -> "Columns":
        return Columns(*(part[..., chosen] for part in self))

    def before(self, others: "Columns") -> "Columns":
        return jax.tree.map(lambda *parts: jnp.concatenate(parts, axis=-1), self, others)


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
        return _refined(self.inverse.T, self.vectors.T, self.costs)


def times(matrix: Array, vector: Array) -> Array:
    """In full precision on any device."""
    if matrix.size <= SMALL_PRODUCT:
        return jnp.sum(matrix * vector, axis=-1)
    return jnp.matmul(matrix, vector, precision="highest")


def total(terms: Array) -> Array:
    return times(terms, jnp.ones(terms.shape[-1], terms.dtype))


def _refined(inverse: Array, matrix: Array, right: Array, rough: Array | None = None) -> Array:
    """The inverse has the rounding of every pivot in it, so each use of it is refined once."""
    product = functools.partial(jnp.matmul, precision="highest")
    product = times if len(right) < _MANY_ROWS else product
    rough = product(inverse, right) if rough is None else rough
    return rough + product(inverse, right - product(matrix, rough))


def weights_of(basis: Basis, right: Float[Array, " m"]) -> Float[Array, " m"]:
    return _refined(basis.inverse, basis.vectors, right)


def solved(matrix: Float[Array, "m m"], right: Float[Array, "m k"]) -> Float[Array, "m k"]:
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

    both = jnp.concatenate([matrix, right], axis=1)
    return jax.lax.fori_loop(0, size, eliminated, both)[:, size:]


def inverted(matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    return solved(matrix, jnp.eye(len(matrix), dtype=matrix.dtype))


def _refined_inverse(
    inverse: Float[Array, "m m"], matrix: Float[Array, "m m"]
) -> Float[Array, "m m"]:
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


def target_roundings(dtype: np.dtype) -> float:
    """In place of `SIDE_ROUNDINGS` for a listed target, whose sides are only so flat."""
    return max(SIDE_ROUNDINGS, tolerances.INCIDENCE / float(np.finfo(dtype).eps))


def tie_floor(dtype: np.dtype) -> float:
    """A plane on a listed target is 0, and has no rounding by which to rank its ties."""
    return float(np.finfo(dtype).tiny) ** _TIE_POWER


class Pivoted(NamedTuple):
    basis: Basis
    # Whether the basis holds the target.
    found: Bool[Array, ""]
    # How far the state moves if a weight that rounding has left beyond its bounds is clipped.
    error: Float[Array, ""]


class _Leaving(NamedTuple):
    """The member that is farthest beyond its bound."""

    slot: Int[Array, ""]
    breach: Float[Array, ""]
    # 1 if it is below its bound, and -1 if above.
    side: Float[Array, ""]
    needed: Bool[Array, ""]
    # The most by which a breach or a spoilt inverse moves the state, even if rounding explains it.
    error: Float[Array, ""]


class _Exchange(NamedTuple):
    basis: Basis
    entering: Int[Array, ""]
    # Whether the entering column is beyond the side by more than rounding.
    is_clear: Bool[Array, ""]


class _Pivoting(NamedTuple):
    basis: Basis
    leaving: _Leaving
    # The listed columns that have turned out to lie on the leaving member's side.
    barred: Bool[Array, " k"]
    # It halves with each of those, so that some column is taken in the end.
    care: Float[Array, ""]
    pivots: Int[Array, ""]


def _leaving(listed: Columns, nx: int, target: Array, basis: Basis, pivots: Array) -> _Leaving:
    """The member whose weight is the farthest beyond its bounds, by the steepest-edge rule."""
    count = len(basis.signs)
    generators = listed.vectors[:, :count]
    right = target - times(generators, basis.signs)
    weights = weights_of(basis, right)
    breaches = jnp.where(basis.members < count, jnp.abs(weights) - 1, -weights)
    breaches = jnp.where(basis.members == PLACEHOLDER, jnp.abs(weights), breaches)
    eps = float(jnp.finfo(target.dtype).eps)
    terms = times(jnp.abs(basis.vectors), jnp.abs(weights)) + total(jnp.abs(generators))
    noise = WEIGHT_ROUNDINGS * eps * times(jnp.abs(basis.inverse), terms) + eps**NEGLIGIBLE_POWER
    # In a sliver even noise moves the state far, so for a while a better simplex is sought.
    sizes = leverages(basis, target, nx)
    # The moves of all that are clipped add up.
    allowed = tolerances.good_enough(target.dtype) / jnp.maximum(jnp.sum(breaches > 0), 1)
    is_early = pivots < STRICT_PIVOTS_A_ROW * len(target)
    noise = jnp.where(is_early, jnp.minimum(noise, allowed.astype(noise.dtype) / sizes), noise)
    # This is the distance beyond each side, which makes it the steepest-edge rule.
    distances = (breaches - noise) / jnp.sqrt(total(basis.inverse[:, :nx] ** 2) + eps)
    # A placeholder leaves even with a weight of 0, or the basis would have no slope along its axis.
    is_idle = (basis.members == PLACEHOLDER) & (distances <= 0)
    distances = jnp.where(is_idle, jnp.finfo(target.dtype).tiny, distances)
    slot = distances.argmax()
    residual = jnp.abs(right - times(basis.vectors, weights))[:nx].max()
    error = jnp.maximum((breaches * sizes).max(), residual)
    side = jnp.where(weights[slot] < 0, 1, -1).astype(target.dtype)
    return _Leaving(slot, breaches[slot], side, distances[slot] > 0, error)


def _passed(ratios: Float[Array, " g"], rates: Float[Array, " g"], breach: Array) -> Array:
    """The generators that can change sign, in the order of their ratios, and leave a breach."""
    relief = times(ratios[None] <= ratios[:, None], 2 * jnp.abs(rates))
    return jnp.isfinite(ratios) & (relief < breach)


def _exchange(listed: Columns, nx: int, progress: _Pivoting) -> _Exchange:
    """The dual ratio test: the column of the least reduced cost over its rate enters."""
    basis, leaving, barred, care, _ = progress
    count = len(basis.signs)
    slots = jnp.arange(len(basis.members)) == leaving.slot
    row = _refined(basis.inverse.T, basis.vectors.T, slots, basis.inverse[leaving.slot])
    row *= leaving.side
    # A generator at its upper bound can only fall, so it counts with the opposite sign.
    senses = jnp.concatenate([-basis.signs, jnp.ones_like(listed.costs[count:])])
    rates = -senses * dot(list(row), list(listed.vectors))
    plane = basis.plane
    gaps = senses * (listed.costs - dot(list(plane), list(listed.vectors)))

    eps = float(jnp.finfo(row.dtype).eps)
    # A generator is a direction, so its rounding goes by its own length alone.
    is_point = jnp.arange(len(rates)) >= count

    def rounding(row: Array) -> Array:
        return eps * (sum(jnp.abs(row[:nx])) * listed.sizes + sum(jnp.abs(row[nx:])) * is_point)

    roundings = jnp.where(listed.costs == 0, target_roundings(row.dtype), SIDE_ROUNDINGS)
    beyond = (rates > roundings * rounding(row)) & ~barred
    # Of columns that tie, this takes the farthest beyond the side, and so avoids slivers.
    gaps = jnp.maximum(gaps, 0) + care * rounding(plane) + tie_floor(row.dtype)
    ratios = jnp.where(beyond, gaps / rates, jnp.inf)

    signs = basis.signs
    if count:
        own = ratios[:count]
        passed = _passed(own, rates[:count], leaving.breach)
        ratios = jnp.concatenate([jnp.where(passed, jnp.inf, own), ratios[count:]])
        entering = place_of_least(ratios)
        signs = jnp.where(passed & (own < ratios[entering]), -signs, signs)
        places = jnp.arange(count)
        signs = jnp.where(places == basis.members[leaving.slot], -leaving.side, signs)
        signs = jnp.where(places == entering, 0, signs)
    else:
        entering = place_of_least(ratios)

    vector = listed.vectors[:, entering]
    along = weights_of(basis, vector)
    rate = times(row, vector)
    # The row is off at each member, and that carries over by the column's own coordinates.
    misses = jnp.abs(times(basis.vectors.T, row) - leaving.side * slots)
    misses += eps * times(jnp.abs(basis.vectors.T), jnp.abs(row))
    noise = times(misses, jnp.abs(along))
    pivot_row = row / rate
    vectors = jnp.where(slots, vector[:, None], basis.vectors)
    inverse = jnp.where(slots[:, None], pivot_row, basis.inverse - along[:, None] * pivot_row)
    after = Basis(
        members=jnp.where(slots, entering.astype(basis.members.dtype), basis.members),
        vectors=vectors,
        costs=jnp.where(slots, listed.costs[entering], basis.costs),
        inverse=_refined_inverse(inverse, vectors),
        signs=signs,
    )
    return _Exchange(after, entering, jnp.abs(rate) > SIDE_ROUNDINGS * care * noise)


def _with_right_signs(listed: Columns, nx: int, basis: Basis, care: Array) -> Basis:
    """With each generator at the bound that its reduced cost asks for.

    Pivots keep that only from a start whose plane is below every column, and no start is trusted.
    """
    count = len(basis.signs)
    if not count:
        return basis
    vectors, costs, sizes = (part[..., :count] for part in listed)
    plane = basis.plane
    gaps = costs - times(vectors.T, plane)
    # Their own costs only break ties.
    noise = SIGN_ROUNDINGS * care * rounding_of(plane, sizes, basis, nx) + costs.max()
    return basis._replace(signs=jnp.where(basis.signs * gaps > noise, -basis.signs, basis.signs))


def pivot_towards(
    listed: Columns, nx: int, target: Float[Array, " m"], basis: Basis, care: Array
) -> Pivoted:
    """From a basis whose plane is below all the listed columns. NaN stops the search at once.

    A `care` above 1 keeps it that much farther from slivers, and its plane that much rougher.
    """

    places = jnp.arange(len(listed.costs))

    def step(progress: _Pivoting) -> _Pivoting:
        after, entering, is_clear = _exchange(listed, nx, progress)
        after = either(is_clear, after, progress.basis)
        after = _with_right_signs(listed, nx, after, care)
        barred = ~is_clear & (progress.barred | (places == entering))
        left = jnp.where(is_clear, care, jnp.maximum(progress.care / 2, 1))
        leaving = _leaving(listed, nx, target, after, progress.pivots + 1)
        return _Pivoting(after, leaving, barred, left, progress.pivots + 1)

    def unfinished(progress: _Pivoting) -> Array:
        return progress.leaving.needed & (progress.pivots < PIVOTS_A_ROW * len(target))

    none = jnp.int32(0)
    first = _Pivoting(basis, _leaving(listed, nx, target, basis, none), places < 0, care, none)
    end = jax.lax.while_loop(unfinished, step, varying_like(first, target))
    return Pivoted(end.basis, ~end.leaving.needed, end.leaving.error)
