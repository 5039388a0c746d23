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

from ..._base import tolerances
from ..._base.arrays import dot
from ..._base.meshes import varying_like
from .basis import (
    PLACEHOLDER,
    Basis,
    Columns,
    left_solved,
    leverages,
    refreshed,
    times,
    total,
    weights_of,
)
from .marks import place_of_least

# A weight is negative, and a column is off a side, only by more than so many roundings.
WEIGHT_ROUNDINGS = 4
SIDE_ROUNDINGS = 16
# This power of the least number is far below any cost, and can still be divided by a rate.
_TIE_POWER = 0.75
# A weight below this power of the rounding is 0, even beside a state that is 0 itself.
NEGLIGIBLE_POWER = 1.5
# A search may take so many pivots for each row. Most take two or three.
PIVOTS_A_ROW = 30
# During so many of them, it also leaves a simplex that rounding alone has made a poor one.
FUSSY_PIVOTS_A_ROW = 10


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


class _Progress(NamedTuple):
    basis: Basis
    leaving: _Leaving
    # The listed columns that have turned out to lie on the leaving member's side.
    barred: Bool[Array, " k"]
    # It halves with each of those, so that some column is taken in the end.
    care: Float[Array, ""]
    pivots: Int[Array, ""]


def _leaving(listed: Columns, nx: int, target: Array, basis: Basis, pivots: Array) -> _Leaving:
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
    is_early = pivots < FUSSY_PIVOTS_A_ROW * len(target)
    noise = jnp.where(is_early, jnp.minimum(noise, allowed.astype(noise.dtype) / sizes), noise)
    # This is the distance beyond each side, which makes it the steepest-edge rule.
    distances = (breaches - noise) / jnp.sqrt(total(basis.inverse[:, :nx] ** 2) + eps)
    # A placeholder leaves even with a weight of 0, or the basis would have no slope along its axis.
    is_placeholder = basis.members == PLACEHOLDER
    distances = jnp.where(
        is_placeholder & (distances <= 0), jnp.finfo(target.dtype).tiny, distances
    )
    slot = distances.argmax()
    residual = jnp.abs(right - times(basis.vectors, weights))[:nx].max()
    error = jnp.maximum((breaches * sizes).max(), residual)
    side = jnp.where(weights[slot] < 0, 1, -1).astype(target.dtype)
    return _Leaving(slot, breaches[slot], side, distances[slot] > 0, error)


def _passed(ratios: Float[Array, " g"], rates: Float[Array, " g"], breach: Array) -> Array:
    """The generators that can change sign, in the order of their ratios, and leave a breach."""
    relief = times(ratios[None] <= ratios[:, None], 2 * jnp.abs(rates))
    return jnp.isfinite(ratios) & (relief < breach)


def _exchange(listed: Columns, nx: int, progress: _Progress) -> _Exchange:
    basis, leaving, barred, care, _ = progress
    count = len(basis.signs)
    slots = jnp.arange(len(basis.members)) == leaving.slot
    row = leaving.side * left_solved(basis, slots.astype(basis.costs.dtype))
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
        inverse=refreshed(inverse, vectors),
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
        leaving = _leaving(listed, nx, target, after, progress.pivots + 1)
        return _Progress(after, leaving, barred, left, progress.pivots + 1)

    def unfinished(progress: _Progress) -> Array:
        return progress.leaving.needed & (progress.pivots < PIVOTS_A_ROW * len(target))

    none = jnp.int32(0)
    first = _Progress(basis, _leaving(listed, nx, target, basis, none), places < 0, care, none)
    end = jax.lax.while_loop(unfinished, step, varying_like(first, target))
    return Pivoted(end.basis, ~end.leaving.needed, end.leaving.error)
