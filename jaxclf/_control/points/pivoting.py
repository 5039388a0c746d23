"""The dual simplex method on a short list of columns.

It minimises costs λ subject to vectors λ + generators ξ = target, with λ >= 0 and |ξ| <= 1. A basis
is a plane below every column. Each pivot tilts it about a side of its simplex towards the target.
"""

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


class _Leaving(NamedTuple):
    """The member that is farthest beyond its bound."""

    slot: Int[Array, ""]
    breach: Float[Array, ""]
    # 1 if it is below its bound, and -1 if above.
    side: Float[Array, ""]
    needed: Bool[Array, ""]


class _Progress(NamedTuple):
    basis: Basis
    leaving: _Leaving
    pivots: Int[Array, ""]


def times(matrix: Array, vector: Array) -> Array:
    """In full precision on any device. XLA's CPU code is twice as fast as for a sum of products."""
    return jnp.matmul(matrix, vector, precision="highest")


def _total(terms: Array) -> Array:
    return times(terms, jnp.ones(terms.shape[-1], terms.dtype))


class Lowest(NamedTuple):
    places: Int[Array, "..."]
    values: Float[Array, "..."]


def lowest(values: Float[Array, "k ..."]) -> Lowest:
    """XLA's argmin is several times slower than its min, so the place rides in the last bits."""
    count = len(values)
    limits = jnp.finfo(values.dtype)
    whole = jnp.dtype(f"int{limits.bits}")
    mask = (1 << count.bit_length()) - 1
    bits = jax.lax.bitcast_convert_type(jnp.minimum(values, limits.max), whole)
    # A value of 0 would become subnormal with them, and be flushed.
    bits = jnp.where(jnp.abs(values) < limits.tiny, 1 << limits.nmant, bits)
    marked = (bits & ~mask) | jax.lax.broadcasted_iota(whole, values.shape, 0)
    least = jax.lax.bitcast_convert_type(marked, values.dtype).min(0)
    places = (jax.lax.bitcast_convert_type(least, whole) & mask).clip(max=count - 1)
    return Lowest(places.astype(jnp.int32), least)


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
    return _Leaving(slot, breaches[slot], -jnp.sign(weights[slot]), distances[slot] > 0)


def _passed(ratios: Float[Array, " g"], rates: Float[Array, " g"], breach: Array) -> Array:
    """The generators that can change sign, in the order of their ratios, and leave a breach."""
    relief = times(ratios[None] <= ratios[:, None], 2 * jnp.abs(rates))
    return jnp.isfinite(ratios) & (relief < breach)


def _pivoted(listed: Columns, nx: int, basis: Basis, leaving: _Leaving) -> Basis:
    count = len(basis.signs)
    slots = jnp.arange(len(basis.members)) == leaving.slot
    row = leaving.side * _left_solved(basis, slots.astype(basis.costs.dtype))
    # A generator at its upper bound can only fall, so it counts with the opposite sign.
    senses = jnp.ones_like(listed.costs).at[:count].set(-basis.signs)
    rates = -senses * dot(list(row), list(listed.vectors))
    gaps = senses * (listed.costs - dot(list(basis.plane), list(listed.vectors)))
    beyond = rates > SIDE_ROUNDINGS * rounding_of(row, listed.sizes, basis, nx)
    ratios = jnp.where(beyond, jnp.maximum(gaps, 0) / rates, jnp.inf)

    signs = basis.signs
    if count:
        own = ratios[:count]
        passed = _passed(own, rates[:count], leaving.breach)
        ratios = ratios.at[:count].set(jnp.where(passed, jnp.inf, own))
        entering = lowest(ratios).places
        signs = jnp.where(passed & (own < ratios[entering]), -signs, signs)
        places = jnp.arange(count)
        signs = jnp.where(places == basis.members[leaving.slot], -leaving.side, signs)
        signs = jnp.where(places == entering, 0, signs)
    else:
        entering = lowest(ratios).places

    vector = listed.vectors[:, entering]
    along = weights_of(basis, vector)
    pivot_row = row / times(row, vector)
    return Basis(
        members=jnp.where(slots, entering.astype(basis.members.dtype), basis.members),
        vectors=jnp.where(slots, vector[:, None], basis.vectors),
        costs=jnp.where(slots, listed.costs[entering], basis.costs),
        inverse=jnp.where(slots[:, None], pivot_row, basis.inverse - along[:, None] * pivot_row),
        signs=signs,
    )


def pivot_towards(listed: Columns, nx: int, target: Float[Array, " m"], basis: Basis) -> Pivoted:
    """From a basis whose plane is below all the listed columns. NaN stops the search at once."""

    def step(progress: _Progress) -> _Progress:
        after = _pivoted(listed, nx, progress.basis, progress.leaving)
        return _Progress(after, _leaving(listed, nx, target, after), progress.pivots + 1)

    def unfinished(progress: _Progress) -> Array:
        return progress.leaving.needed & (progress.pivots < PIVOTS_A_ROW * len(target))

    first = _Progress(basis, _leaving(listed, nx, target, basis), jnp.int32(0))
    end = jax.lax.while_loop(unfinished, step, varying_like(first, target))
    return Pivoted(end.basis, ~end.leaving.needed)
