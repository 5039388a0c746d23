"""Which of all the columns lie lowest beside a plane."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._base import tolerances
from ..._base.arrays import Numeric, dot, namespace
from ..._base.meshes import varying_like
from .basis import Columns
from .marks import bits_of, marked, places_in

# The columns are dealt into so many partitions, and the lowest of each is listed.
PARTITIONS = 32
# They are passed over in blocks of so many. Sorted by value, a block is a shell of the domain.
BLOCK = 128
# A block's radius is raised by more than float32 can err.
_RADIUS_ROOM = 1 + tolerances.SINGLE
# The cost of the columns that fill up, which are never used.
_UNUSED = 1e12


class Lowest(NamedTuple):
    places: Int[Array, " partitions"]
    gaps: Float[Array, " partitions"]


class PricedColumns(NamedTuple):
    columns: Columns
    # The least cost and the longest state of each block.
    floors: Float[Numeric, " blocks"]
    radii: Float[Numeric, " blocks"]


def priced_columns(
    vectors: Float[Numeric, "k m"], costs: Numeric, nx: int, room: int = 0
) -> PricedColumns:
    """With at least `room` columns, in whole blocks."""
    xp = namespace(vectors, costs)
    spare = BLOCK * math.ceil(max(len(costs), room) / BLOCK) - len(costs)
    vectors = xp.pad(vectors, ((0, spare), (0, 0)))
    costs = xp.pad(costs, (0, spare), constant_values=_UNUSED)
    states = vectors[:, :nx]
    return PricedColumns(
        Columns(vectors.T, costs, xp.abs(states).max(1)),
        floors=costs.reshape(-1, BLOCK).min(1),
        radii=_RADIUS_ROOM * xp.sqrt((states**2).sum(1).reshape(-1, BLOCK).max(1)),
    )


def lowest_beside(priced: PricedColumns, nx: int, plane: Float[Array, " m"]) -> Lowest:
    """The lowest column of each partition, of the blocks that the plane may reach."""
    columns = priced.columns
    count = len(columns.costs)
    blocks = jnp.arange(count // BLOCK, dtype=jnp.int32)
    slope = jnp.sqrt(jnp.sum(plane[:nx] ** 2))
    reached = priced.floors <= plane[nx:].max() + slope * priced.radii
    first = jnp.where(reached, blocks, len(blocks)).min()
    last = jnp.where(reached, blocks, 0).max()

    def with_block(gaps: Array, block: Array) -> Array:
        return jax.lax.bitcast_convert_type(marked(gaps, block, len(blocks)), gaps.dtype)

    def lowered(block: Array, least: Array) -> Array:
        def part(row: Array) -> Array:
            return jax.lax.dynamic_slice_in_dim(
                row, block * BLOCK, BLOCK, allow_negative_indices=False
            )

        gaps = part(columns.costs) - dot(list(plane), [part(row) for row in columns.vectors])
        # A gap of 0 would become subnormal with its mark, and be flushed.
        gaps += jnp.finfo(gaps.dtype).tiny
        return jnp.minimum(least, with_block(gaps, block))

    unseen = with_block(jnp.full(BLOCK, _UNUSED, plane.dtype), blocks[0])
    least = jax.lax.fori_loop(first, last + 1, lowered, varying_like(unseen, plane))
    in_block = places_in(bits_of(least), len(blocks)).reshape(-1, PARTITIONS)
    least = least.reshape(-1, PARTITIONS)
    partitions = jnp.arange(PARTITIONS, dtype=jnp.int32)
    found = Lowest(in_block[0] * BLOCK + partitions, least[0])
    for layer in range(1, len(least)):
        places = in_block[layer] * BLOCK + layer * PARTITIONS + partitions
        places = jnp.where(least[layer] < found.gaps, places, found.places)
        found = Lowest(places, jnp.minimum(least[layer], found.gaps))
    return found
