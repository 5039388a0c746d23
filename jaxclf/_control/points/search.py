"""Find the optimal basis among all the columns, by rounds of pivots on a short list of them.

A round lists the columns that lie lowest beside the last plane, solves the program on those, and
then checks its plane against all. So an answer is confirmed, whatever led to it.
"""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._base.arrays import Numeric, dot, namespace
from ..._base.meshes import varying_like
from .pivoting import PLACEHOLDER, Basis, Columns, Lowest, lowest, pivot_towards, rounding_of, times

# The columns are dealt into so many piles, and each round lists the lowest of each.
PILES = 64
# Most searches take two to four rounds.
MOST_ROUNDS = 40
# A column is below a plane only by more than so many roundings. A round that changes nothing
# ends the search, and then the second figure must hold.
PLANE_ROUNDINGS = 32
STALLED_ROUNDINGS = 4096
# What the sum of the points' weights costs beyond 1, where M is at most 1: as much as each
# precision resolves. A state is then outside only if no mix of the points gives it.
_OVERDRAFT_64 = 1e9
_OVERDRAFT_32 = 1e6
# The stopgaps cost this multiple of that, and so never stay in a basis.
_STOPGAP = 1e3


class Program(NamedTuple):
    """The columns of M's linear program, in a frame in which the domain is round and of size 1.

    They are numbered in this order: the generators of a zonotope, the overdraft, the stopgaps,
    and then the piled ones, which are the points and any vertices of a target.
    """

    generators: Columns
    piled: Columns
    # The members of a basis whose plane is level at height 0, and so below every column.
    level: Int[Array, " m"]

    def fixed(self, nx: int) -> Columns:
        """The columns that every list has. The stopgaps, along each axis, make it feasible."""
        rows = len(self.piled.vectors)
        dtype = self.piled.costs.dtype
        vectors = np.c_[-np.eye(rows)[nx], np.eye(rows, nx), -np.eye(rows, nx)]
        costs = overdraft_cost(dtype) * np.r_[1.0, np.full(2 * nx, _STOPGAP)]
        extra = Columns(vectors, costs, np.r_[0.0, np.ones(2 * nx)])
        pairs = zip(self.generators, extra, strict=True)
        return Columns(
            *(jnp.concatenate([own, more.astype(dtype)], axis=-1) for own, more in pairs)
        )


def overdraft_cost(dtype: np.dtype) -> float:
    return _OVERDRAFT_64 if dtype == np.float64 else _OVERDRAFT_32


def fixed_count(nx: int, generators: int) -> int:
    """The number of the first piled column."""
    return generators + 1 + 2 * nx


def piled_columns(
    vectors: Float[Numeric, "k m"], costs: Numeric, nx: int, room: int = 0
) -> Columns:
    """With at least `room` columns, in whole piles. Those that fill up are never used."""
    xp = namespace(vectors, costs)
    spare = PILES * math.ceil(max(len(costs), room) / PILES) - len(costs)
    vectors = xp.pad(vectors, ((0, spare), (0, 0)))
    costs = xp.pad(costs, (0, spare), constant_values=_OVERDRAFT_64 * _STOPGAP)
    return Columns(vectors.T, costs, xp.abs(vectors[:, :nx]).max(1))


def level_members(nx: int, free_of_cost: list[int]) -> Int[np.ndarray, " m"]:
    """Given a column of no cost for each row that sums weights."""
    return np.array([PLACEHOLDER] * nx + free_of_cost, np.int32)


class Search(NamedTuple):
    """The state of a search between rounds. Members are numbered as in the program."""

    # Its plane is below every column, unless it came from a bad hint.
    start: Basis
    basis: Basis
    # The piled columns for the next list: the newest first, and then those of the round before.
    listed: Int[Array, " 2*piles"]
    finished: Bool[Array, ""]
    confirmed: Bool[Array, ""]
    rounds: Int[Array, ""]


def columns_of(program: Program, nx: int, members: Int[Array, " m"]) -> Columns:
    fixed = program.fixed(nx)
    count = len(fixed.costs)
    own = fixed.take(members.clip(max=count - 1))
    piled = program.piled.take((members - count).clip(0))
    found = jax.tree.map(lambda a, b: jnp.where(members < count, a, b), own, piled)
    held = members == PLACEHOLDER
    axes = jnp.eye(len(members), dtype=found.costs.dtype)
    return found._replace(
        vectors=jnp.where(held, axes, found.vectors), costs=jnp.where(held, 0, found.costs)
    )


def basis_of(program: Program, nx: int, members: Int[Array, " m"]) -> Basis:
    """With each other generator at the bound that keeps the plane below it."""
    vectors, costs, _ = columns_of(program, nx, members)
    generators = program.generators
    basis = Basis(members, vectors, costs, jnp.linalg.inv(vectors), generators.costs)
    gaps = generators.costs - times(generators.vectors.T, basis.plane)
    is_member = (jnp.arange(len(gaps))[:, None] == members).any(1)
    signs = jnp.where(is_member, 0, jnp.where(gaps > 0, -1, 1))
    return basis._replace(signs=signs.astype(costs.dtype))


def level_basis(program: Program, nx: int) -> Basis:
    vectors, costs, _ = columns_of(program, nx, program.level)
    # The vectors differ from the identity only by a block above the diagonal.
    inverse = 2 * jnp.eye(len(costs), dtype=costs.dtype) - vectors
    return Basis(program.level, vectors, costs, inverse, -jnp.ones_like(program.generators.costs))


def _beside(piled: Columns, plane: Float[Array, " m"]) -> Lowest:
    """The lowest column of each pile."""
    gaps = piled.costs - dot(list(plane), list(piled.vectors))
    depths, values = lowest(gaps.reshape(-1, PILES))
    return Lowest(depths * PILES + jnp.arange(PILES, dtype=jnp.int32), values)


def begun(program: Program, start: Basis) -> Search:
    places = _beside(program.piled, start.plane).places
    no = jnp.asarray(False)
    return Search(start, start, jnp.tile(places, 2), no, no, jnp.int32(0))


def next_round(program: Program, nx: int, target: Array, search: Search) -> Search:
    """Each round pivots from the start again: only its plane is known to be below them all."""
    start = search.start
    fixed = program.fixed(nx)
    count = len(fixed.costs)
    kept = jnp.concatenate([start.members, search.basis.members])
    places = jnp.concatenate([(kept - count).clip(0), search.listed])
    listed = jax.tree.map(
        lambda a, b: jnp.concatenate([a, b], axis=-1), fixed, program.piled.take(places)
    )
    numbers = jnp.concatenate([jnp.arange(count, dtype=jnp.int32), count + places])
    slots = count + jnp.arange(len(target), dtype=jnp.int32)
    first = start._replace(members=jnp.where(start.members < count, start.members, slots))
    basis, found = pivot_towards(listed, nx, target, first)
    basis = basis._replace(
        members=jnp.where(basis.members < count, basis.members, numbers[basis.members])
    )

    plane = basis.plane
    below = _beside(program.piled, plane)
    sizes = program.piled.sizes[below.places]
    depth = jnp.max(-below.values / rounding_of(plane, sizes, basis, nx))
    same = (basis.members[:, None] == search.basis.members).any(1).all() & (search.rounds > 0)
    confirmed = found & (depth <= jnp.where(same, STALLED_ROUNDINGS, PLANE_ROUNDINGS))
    stuck = ~confirmed & (same | jnp.isnan(depth))
    again = stuck & (start.members != program.level).any()
    level = level_basis(program, nx)
    return Search(
        start=jax.tree.map(functools.partial(jnp.where, again), level, start),
        basis=basis,
        listed=jnp.concatenate([below.places, search.listed[:PILES]]),
        finished=confirmed | (stuck & ~again) | (search.rounds + 1 >= MOST_ROUNDS),
        confirmed=confirmed,
        rounds=search.rounds + 1,
    )


def optimal_basis(program: Program, nx: int, target: Float[Array, " m"], start: Basis) -> Search:
    """If it gets stuck from this start, it begins again from the level plane."""
    return jax.lax.while_loop(
        lambda search: ~search.finished,
        lambda search: next_round(program, nx, target, search),
        varying_like(begun(program, start), target),
    )
