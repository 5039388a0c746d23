"""The nearest point of a convex set that is known only by its cuts, in JAX.

It is the dual active-set method of Goldfarb and Idnani, with each cut linearised where it is met.
On a polyhedron it is exact after a few cuts, and on a curved set it converges linearly.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, PyTree

from .pivoting import inverted


class Cut(NamedTuple):
    """The linearised constraint  excess + normal (v - point) <= 0, at the point that was asked."""

    normal: Float[Array, " n"]
    excess: Float[Array, ""]
    # Whether the point is in the set, in which case the rest means nothing.
    met: Bool[Array, ""]
    # Whatever the caller needs to know the constraint again.
    label: PyTree


class Projection(NamedTuple):
    point: Float[Array, " n"]
    # The active cuts, one a slot. An empty slot has a normal and a multiplier of 0.
    normals: Float[Array, "n n"]
    multipliers: Float[Array, " n"]
    labels: PyTree


class Adding(NamedTuple):
    projection: Projection
    excess: Float[Array, ""]
    multiplier: Float[Array, ""]
    done: Bool[Array, ""]
    # Whether the cuts leave no point.
    stuck: Bool[Array, ""]


def with_cut(projection: Projection, cut: Cut) -> Adding:
    """Move onto the cut along the active ones, dropping those whose multiplier falls to 0."""
    eps = jnp.finfo(cut.normal.dtype).eps

    def step(state: Adding) -> Adding:
        point, normals, multipliers, labels = state.projection
        lengths = jnp.linalg.norm(normals, axis=1)
        empty = lengths == 0
        units = normals / jnp.where(empty, 1, lengths)[:, None]
        shares = inverted(units @ units.T + jnp.diag(empty)) @ (units @ cut.normal)
        along = cut.normal - shares @ units
        shares /= jnp.where(empty, 1, lengths)
        independent = empty.any() & (along @ along > eps * (cut.normal @ cut.normal))
        full = jnp.where(independent, state.excess / (along @ along), jnp.inf)
        limits = jnp.where(shares > 0, multipliers / shares, jnp.inf)
        done = independent & (full <= limits.min())
        length = jnp.minimum(full, limits.min())
        stuck = ~jnp.isfinite(length)
        length = jnp.where(stuck, 0, length)
        along = jnp.where(independent, along, 0)
        slot = (jnp.arange(len(point)) == jnp.where(done, empty.argmax(), limits.argmin())) & ~stuck
        multiplier = state.multiplier + length

        def placed(table: Array, entry: Array) -> Array:
            return jnp.where(slot.reshape(-1, *[1] * entry.ndim), done * entry, table)

        moved = Projection(
            point - length * along,
            placed(normals, cut.normal),
            placed(multipliers - length * shares, multiplier),
            jax.tree.map(placed, labels, cut.label),
        )
        return Adding(moved, state.excess - length * along @ along, multiplier, done, stuck)

    first = Adding(projection, cut.excess, 0 * cut.excess, cut.met, cut.met & False)
    return jax.lax.while_loop(lambda state: ~(state.done | state.stuck), step, first)


def uncut(point: Float[Array, " n"], label: PyTree) -> Projection:
    """With empty slots for labels like this one."""
    n = len(point)
    labels = jax.tree.map(lambda part: jnp.zeros((n, *part.shape), part.dtype), label)
    return Projection(point, jnp.zeros((n, n), point.dtype), jnp.zeros_like(point), labels)
