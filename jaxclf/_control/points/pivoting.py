"""The dual simplex method on a short list of columns.

It minimises costs λ subject to vectors λ + generators ξ = target, with λ >= 0 and |ξ| <= 1. A basis
is a plane below every column. Each pivot tilts it about a side of its simplex towards the target.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._base.arrays import Numeric, dot
from ..._base.meshes import varying_like

# A weight is negative, and a column is off a side, only by more than so many roundings.
WEIGHT_ROUNDINGS = 4
SIDE_ROUNDINGS = 16
# A weight below this power of the rounding is 0, even beside a state that is 0 itself.
NEGLIGIBLE_POWER = 1.5
# A search may take so many pivots for each row. Most take two or three.
PIVOTS_A_ROW = 30
# A member that is no column. It holds the plane level along one axis, and its weight must be 0.
PLACEHOLDER = -1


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
        """The height of a column's vector on the plane through the members is `plane @ vector`."""
        return _left_solved(self, self.costs)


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
    # The most that a breach moves the state, whether or not rounding explains it.
    error: Float[Array, ""]


class _Exchange(NamedTuple):
    basis: Basis
    entering: Int[Array, ""]
    # Whether the entering column is beyond the side by more than rounding.
    is_clear: Bool[Array, ""]


class _Progress(NamedTuple):
    basis: Basis
    leaving: _Leaving
    # The listed columns that have turned out to lie on the leaving member's side.
    barred: Bool[Array, " k"]
    # It halves with each of those, so that some column is taken in the end.
    care: Float[Array, ""]
    pivots: Int[Array, ""]


def times(matrix: Array, vector: Array) -> Array:
    """In full precision on any device."""
    return jnp.matmul(matrix, vector, precision="highest")


def _total(terms: Array) -> Array:
    return times(terms, jnp.ones(terms.shape[-1], terms.dtype))


def bits_of(values: Float[Array, "..."]) -> Int[Array, "..."]:
    return jax.lax.bitcast_convert_type(values, jnp.dtype(f"int{8 * values.itemsize}"))


def marked(values: Array, places: Array, count: int) -> Int[Array, "..."]:
    """The values' bits, with places below `count` in the last, so that a minimum says where it is.

    XLA's argmin is several times slower than its min.
    """
    bits = bits_of(values)
    return (bits & -(1 << count.bit_length())) | places.astype(bits.dtype)


def places_in(bits: Int[Array, "..."], count: int) -> Int[Array, "..."]:
    return (bits & ((1 << count.bit_length()) - 1)).clip(max=count - 1).astype(jnp.int32)


def _place_of_least(values: Float[Array, " k"]) -> Int[Array, ""]:
    """Numbers that are not negative are in the order of their bits."""
    count = len(values)
    return places_in(marked(values, jnp.arange(count), count).min(), count)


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


def _refreshed(inverse: Float[Array, "m m"], matrix: Float[Array, "m m"]) -> Float[Array, "m m"]:
    """A step of Newton's method. In float32, one sliver on the way would spoil the inverse."""
    if inverse.dtype != jnp.float32:
        return inverse

    def product(left: Array, right: Array) -> Array:
        return dot([column[:, None] for column in left.T], list(right))

    error = jnp.eye(len(matrix), dtype=matrix.dtype) - product(inverse, matrix)
    return inverse + product(error, inverse)


def _left_solved(basis: Basis, right: Float[Array, " m"]) -> Float[Array, " m"]:
    # The inverse has the rounding of every pivot in it, so each use of it is refined once.
    rough = times(basis.inverse.T, right)
    return rough + times(basis.inverse.T, right - times(basis.vectors.T, rough))


def weights_of(basis: Basis, right: Float[Array, " m"]) -> Float[Array, " m"]:
    rough = times(basis.inverse, right)
    return rough + times(basis.inverse, right - times(basis.vectors, rough))


def rounding_of(row: Float[Array, " m"], sizes: Array, basis: Basis, nx: int) -> Array:
    """That of `row @ vector` for columns of these sizes, for a row solved from the basis."""
    own = jnp.abs(basis.vectors[:nx]).max()
    terms = sum(jnp.abs(row[:nx])) * jnp.maximum(sizes, own) + sum(jnp.abs(row[nx:]))
    return float(jnp.finfo(row.dtype).eps) * terms + float(jnp.finfo(row.dtype).tiny) ** 0.5


def flatness(basis: Basis, nx: int) -> Float[Array, ""]:
    """Below 1 if each member is farther from the opposite side than rounding can move it."""
    steepness = _total(jnp.abs(basis.inverse[:, :nx]))
    sizes = jnp.abs(basis.vectors[:nx]).max(0)
    return float(jnp.finfo(sizes.dtype).eps) * (steepness * sizes).max()


def _leaving(listed: Columns, nx: int, target: Array, basis: Basis) -> _Leaving:
    count = len(basis.signs)
    generators = listed.vectors[:, :count]
    weights = weights_of(basis, target - times(generators, basis.signs))
    breaches = jnp.where(basis.members < count, jnp.abs(weights) - 1, -weights)
    breaches = jnp.where(basis.members == PLACEHOLDER, jnp.abs(weights), breaches)
    eps = float(jnp.finfo(target.dtype).eps)
    terms = times(jnp.abs(basis.vectors), jnp.abs(weights)) + _total(jnp.abs(generators))
    noise = WEIGHT_ROUNDINGS * eps * times(jnp.abs(basis.inverse), terms) + eps**NEGLIGIBLE_POWER
    # This is the distance beyond each side, which makes it the steepest-edge rule.
    distances = (breaches - noise) / jnp.sqrt(_total(basis.inverse[:, :nx] ** 2) + eps)
    slot = distances.argmax()
    error = (breaches * jnp.abs(basis.vectors[:nx]).max(0)).max()
    return _Leaving(slot, breaches[slot], -jnp.sign(weights[slot]), distances[slot] > 0, error)


def _passed(ratios: Float[Array, " g"], rates: Float[Array, " g"], breach: Array) -> Array:
    """The generators that can change sign, in the order of their ratios, and leave a breach."""
    relief = times(ratios[None] <= ratios[:, None], 2 * jnp.abs(rates))
    return jnp.isfinite(ratios) & (relief < breach)


def _exchange(listed: Columns, nx: int, progress: _Progress) -> _Exchange:
    basis, leaving, barred, care, _ = progress
    count = len(basis.signs)
    slots = jnp.arange(len(basis.members)) == leaving.slot
    row = leaving.side * _left_solved(basis, slots.astype(basis.costs.dtype))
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

    beyond = (rates > SIDE_ROUNDINGS * rounding(row)) & ~barred
    # Of columns that tie, this takes the farthest beyond the side, and so avoids slivers.
    gaps = jnp.maximum(gaps, 0) + care * rounding(plane)
    ratios = jnp.where(beyond, gaps / rates, jnp.inf)

    signs = basis.signs
    if count:
        own = ratios[:count]
        passed = _passed(own, rates[:count], leaving.breach)
        ratios = ratios.at[:count].set(jnp.where(passed, jnp.inf, own))
        entering = _place_of_least(ratios)
        signs = jnp.where(passed & (own < ratios[entering]), -signs, signs)
        places = jnp.arange(count)
        signs = jnp.where(places == basis.members[leaving.slot], -leaving.side, signs)
        signs = jnp.where(places == entering, 0, signs)
    else:
        entering = _place_of_least(ratios)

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
        inverse=_refreshed(inverse, vectors),
        signs=signs,
    )
    return _Exchange(after, entering, jnp.abs(rate) > SIDE_ROUNDINGS * care * noise)


def pivot_towards(
    listed: Columns, nx: int, target: Float[Array, " m"], basis: Basis, care: Array
) -> Pivoted:
    """From a basis whose plane is below all the listed columns. NaN stops the search at once.

    A `care` above 1 keeps it that much farther from slivers, and its plane that much rougher.
    """

    places = jnp.arange(len(listed.costs))

    def step(progress: _Progress) -> _Progress:
        after, entering, is_clear = _exchange(listed, nx, progress)
        after = jax.tree.map(functools.partial(jnp.where, is_clear), after, progress.basis)
        barred = ~is_clear & (progress.barred | (places == entering))
        left = jnp.where(is_clear, care, jnp.maximum(progress.care / 2, 1))
        leaving = _leaving(listed, nx, target, after)
        return _Progress(after, leaving, barred, left, progress.pivots + 1)

    def unfinished(progress: _Progress) -> Array:
        return progress.leaving.needed & (progress.pivots < PIVOTS_A_ROW * len(target))

    first = _Progress(basis, _leaving(listed, nx, target, basis), places < 0, care, jnp.int32(0))
    end = jax.lax.while_loop(unfinished, step, varying_like(first, target))
    return Pivoted(end.basis, ~end.leaving.needed, end.leaving.error)
