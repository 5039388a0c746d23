"""Find the optimal basis among all the columns, by rounds of pivots on a short list of them.

A round lists the columns that lie lowest beside the last plane, solves the program on those, and
then checks its plane against all. So an answer is confirmed, whatever led to it.
"""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base import tolerances
from .._base.arrays import Numeric, dot, either, namespace
from .._base.kernels import searched
from .._base.record import cast
from .._base.tracing import varying_like
from .pivoting import (
    PLACEHOLDER,
    Basis,
    Columns,
    bits_of,
    flatness,
    inverted,
    marked,
    pivot_towards,
    places_in,
    rounding_of,
    times,
)

# The columns are dealt into so many partitions, and the lowest of each is listed.
PARTITIONS = 32
# They are passed over in blocks of so many. Sorted by value, a block is a shell of the domain.
BLOCK = 128
# A block's radius is raised by more than float32 can err.
_RADIUS_ROOM = 1 + tolerances.SINGLE
# The cost of the columns that fill up, which are never used.
_UNUSED = 1e12

# A list keeps between so many columns from the rounds before.
_LEAST_KEPT = 32
_MOST_KEPT = 192
# A search that gets stuck begins again with more care, for so many attempts.
ATTEMPTS = 4
# Each attempt raises the care by the rounding to this power: 90 times in float64, and 7 in float32.
CARE_POWER = -1 / 8
# A column is below a plane only by more than so many roundings. With more, float32 would take for
# a tie what is none, and the input would depend on where the search began.
PLANE_ROUNDINGS = 2
# A round that changes nothing ends the search, if none is below by more than so many.
STALLED_ROUNDINGS = 4096
# What the sum of the points' weights costs beyond 1, where M is at most 1: as much as each
# precision resolves. A state is then outside only if no combination of the points gives it.
_BIG_M_64 = 1e9
_BIG_M_32 = 1e6
# The artificial variables cost this multiple of that, and so never stay in a basis.
_ARTIFICIAL_COST = 1e3
# With more generators, a pivot has products too large for one compiled function.
_FEW_GENERATORS = 6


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

    def filled(rows: Numeric, value: float = 0.0) -> Numeric:
        return xp.concatenate([rows, xp.full((*rows.shape[:-1], spare), value, rows.dtype)], -1)

    states = vectors[:, :nx]
    costs = filled(costs, _UNUSED)
    return PricedColumns(
        Columns(filled(vectors.T), costs, filled(xp.abs(states).max(1))),
        floors=costs.reshape(-1, BLOCK).min(1),
        radii=_RADIUS_ROOM * xp.sqrt(filled((states**2).sum(1)).reshape(-1, BLOCK).max(1)),
    )


def lowest_beside(
    priced: PricedColumns, nx: int, plane: Float[Array, " m"], barred: Int[Array, ""] | None = None
) -> Lowest:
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
        if barred is not None:
            gaps = jnp.where(jnp.arange(BLOCK) == barred - block * BLOCK, _UNUSED, gaps)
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


class LinearProgram(NamedTuple):
    """The columns of M's linear program, in a frame in which the domain is round and of size 1.

    They are numbered in this order: the generators of a zonotope, the big-M slack, the artificial
    variables, and then the priced ones, which are the points and any vertices of a target.
    """

    generators: Columns
    priced: PricedColumns
    # The members of a basis whose plane is level at value 0, and so below every column.
    level: Int[Numeric, " m"]
    # The most that a column of the target costs.
    tie_cost: Float[Numeric, ""]

    @property
    def fits_one_function(self) -> bool:
        return len(self.generators.costs) <= _FEW_GENERATORS

    def fixed(self, nx: int) -> Columns:
        """The columns that every list has. Artificial ones along each axis make it feasible."""
        rows = len(self.level)
        dtype = self.priced.floors.dtype
        vectors = np.c_[-np.eye(rows)[nx], np.eye(rows, nx), -np.eye(rows, nx)]
        costs = big_m(dtype) * np.r_[1.0, np.full(2 * nx, _ARTIFICIAL_COST)]
        extra = Columns(vectors, costs, np.r_[0.0, np.ones(2 * nx)])
        return self.generators.before(cast(extra, dtype))


def rounds_an_attempt(nx: int) -> int:
    """Most searches take two rounds, and one from a poor start about one for each state."""
    return 8 + nx


def list_length(nx: int) -> int:
    """How many priced columns a round lists, beside those of its bases."""
    return min(max((nx + 1) ** 2, _LEAST_KEPT), _MOST_KEPT) + PARTITIONS


def big_m(dtype: np.dtype) -> float:
    return _BIG_M_64 if dtype == np.float64 else _BIG_M_32


def fixed_count(nx: int, generators: int) -> int:
    """The number of the first priced column."""
    return generators + 1 + 2 * nx


def level_members(nx: int, free_of_cost: list[int]) -> Int[np.ndarray, " m"]:
    """Given a column of no cost for each row that sums weights."""
    return np.array([PLACEHOLDER] * nx + free_of_cost, np.int32)


class _SearchState(NamedTuple):
    """The state of a search between rounds. Members are numbered as in the program."""

    # Its plane is below every column, unless it came from a bad hint.
    start: Basis
    basis: Basis
    # The priced columns for the next list: the newest first.
    listed: Int[Array, " k"]
    finished: Bool[Array, ""]
    confirmed: Bool[Array, ""]
    rounds: Int[Array, ""]
    attempt: Int[Array, ""]


def columns_of(program: LinearProgram, nx: int, members: Int[Array, " m"]) -> Columns:
    fixed = program.fixed(nx)
    count = len(fixed.costs)
    own = fixed.take(members.clip(max=count - 1))
    priced = program.priced.columns.take((members - count).clip(0))
    found = either(members < count, own, priced)
    held = members == PLACEHOLDER
    axes = jnp.eye(len(members), dtype=found.costs.dtype)
    vectors = jnp.where(held, axes, found.vectors)
    return Columns(vectors, jnp.where(held, 0, found.costs), found.sizes)


def basis_of(program: LinearProgram, nx: int, members: Int[Array, " m"]) -> Basis:
    """With each other generator at the bound that keeps the plane below it."""
    vectors, costs, _ = columns_of(program, nx, members)
    generators = program.generators
    basis = Basis(members, vectors, costs, inverted(vectors), generators.costs)
    gaps = generators.costs - times(generators.vectors.T, basis.plane)
    is_member = (jnp.arange(len(gaps))[:, None] == members).any(1)
    signs = jnp.where(is_member, 0, jnp.where(gaps > 0, -1, 1))
    return basis._replace(signs=signs.astype(costs.dtype))


def level_basis(program: LinearProgram, nx: int) -> Basis:
    vectors, costs, _ = columns_of(program, nx, program.level)
    # The vectors differ from the identity only by a block above the diagonal.
    inverse = 2 * jnp.eye(len(costs), dtype=costs.dtype) - vectors
    return Basis(program.level, vectors, costs, inverse, -jnp.ones_like(program.generators.costs))


def next_round(
    program: LinearProgram, nx: int, query: "Query", search: _SearchState
) -> _SearchState:
    """Each round pivots from the start again: only its plane is known to be below them all."""
    start = search.start
    target = query.target
    fixed = program.fixed(nx)
    count = len(fixed.costs)
    kept = jnp.concatenate([start.members, search.basis.members])
    places = jnp.concatenate([(kept - count).clip(0), search.listed])
    if query.barred is not None:
        places = jnp.where(places == query.barred, 0, places)
    listed = fixed.before(program.priced.columns.take(places))
    numbers = jnp.concatenate([jnp.arange(count, dtype=jnp.int32), count + places])
    slots = count + jnp.arange(len(target), dtype=jnp.int32)
    first = start._replace(members=jnp.where(start.members < count, start.members, slots))
    care = (float(jnp.finfo(target.dtype).eps) ** CARE_POWER) ** search.attempt.astype(target.dtype)
    basis, found, error = pivot_towards(listed, nx, target, first, care)
    members = jnp.where(basis.members < count, basis.members, numbers[basis.members])
    basis = basis._replace(members=members)

    plane = basis.plane
    below = lowest_beside(program.priced, nx, plane, query.barred)
    sizes = program.priced.columns.sizes[below.places]
    depth = jnp.max(-below.gaps / rounding_of(plane, sizes, basis, nx))
    same = (basis.members[:, None] == search.basis.members).any(1).all() & (search.rounds > 0)
    # Rounding can lead into a flat simplex, where the weights' noise hides any breach.
    is_exact = (error <= tolerances.good_enough(target.dtype)) | (search.attempt > 0)
    is_sound = (flatness(basis, nx) < 1) & (is_exact | ~found)
    uses_slack = (basis.members == len(basis.signs)).any()
    # A big-M slack's plane is so steep that any lenience would lose states on the boundary.
    lenience = jnp.where(uses_slack, 1, care)
    is_lowest = depth <= jnp.maximum(PLANE_ROUNDINGS * lenience, STALLED_ROUNDINGS * same)
    # On a target M is 0, and every combination gives the same input.
    on_target = (basis.costs <= program.tie_cost).all()
    confirmed = found & is_sound & (is_lowest | on_target)
    rounds = search.rounds + 1
    is_late = rounds >= rounds_an_attempt(nx) * (search.attempt + 1)
    again = ~confirmed & (same | ~is_sound | is_late)
    attempt = search.attempt + again
    level = level_basis(program, nx)
    return _SearchState(
        start=either(again, level, start),
        basis=basis,
        listed=jnp.concatenate([below.places, search.listed[:-PARTITIONS]]),
        finished=confirmed | (attempt == ATTEMPTS),
        confirmed=confirmed,
        rounds=rounds,
        attempt=attempt,
    )


class Query(NamedTuple):
    target: Float[Numeric, " m"]
    # Those of a basis whose plane is below every column.
    members: Int[Numeric, " m"]
    # Priced columns that the answer is likely to use, if any are known.
    likely: Int[Numeric, " k"] | None = None
    # A priced column that it must not use, other than the first; or -1.
    barred: Int[Numeric, ""] | None = None


class OptimalBasis(NamedTuple):
    basis: Basis
    confirmed: Bool[Array, ""]
    rounds: Int[Array, ""]


# Each level of vmap asks for the search again, and jit traces it only once.
@functools.partial(jax.jit, static_argnums=0)
def search_for(nx: int, program: LinearProgram, query: Query) -> OptimalBasis:
    """If it gets stuck from the query's start, it begins again from the level plane."""
    start = basis_of(program, nx, query.members)
    likely = query.likely
    if likely is None:
        likely = lowest_beside(program.priced, nx, start.plane).places
    no = jnp.asarray(False)
    listed = jnp.resize(likely, (list_length(nx),))
    first = _SearchState(start, start, listed, no, no, jnp.int32(0), jnp.int32(0))
    last = jax.lax.while_loop(
        lambda search: ~search.finished,
        lambda search: next_round(program, nx, query, search),
        varying_like(first, query),
    )
    return OptimalBasis(last.basis, last.confirmed, last.rounds)


def optimal_basis(
    program: LinearProgram, nx: int, query: Query, is_skipped: Any = None
) -> OptimalBasis:
    search = functools.partial(search_for, nx)
    return searched(search, program, query, program.fits_one_function, is_skipped)
