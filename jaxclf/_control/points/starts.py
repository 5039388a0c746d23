"""Where the law's search begins. The higher a basis's plane is at the state, the nearer its end."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._base.arrays import dot, either
from ..._base.tracing import computed_once
from ..._geometry.pivoting import Basis, times
from ..._geometry.simplex import LinearProgram, OptimalBasis, Query, fixed_count, search_for

# A single call starts from the highest of about so many planes.
COLD_STARTS = 512
# The offset of a plane that is no start. It is never the highest.
NO_START = -1e30


class Hint(NamedTuple):
    """A basis whose plane is below M: a closed loop's last, or one that the certificate names."""

    members: Int[Array, " m"]
    # Its height above a framed state and a 1.
    plane: Float[Array, " nx+1"]


class Starts(NamedTuple):
    """The simplex of each point's successor, and its plane: likely starts for a search."""

    simplices: Int[Array, "p n"]
    planes: Float[Array, "p n"]

    def highest(self, program: LinearProgram, target: Array, points: Array, other: Hint) -> Hint:
        """Of these points' starts and one other, that whose plane is highest at the target."""
        count, width = self.planes.shape
        nx = width - 1
        first = fixed_count(nx, len(program.generators.costs))
        heights = dot(list(target[:width]), list(self.planes[points].T))
        best = computed_once(points[heights.argmax()], heights[0])
        members = first + self.simplices[best].astype(jnp.int32)
        if len(target) > width:
            # Only the vertices of a tube have a 1 in the last row, and one of those is a member.
            vectors = program.priced.columns.vectors[:, count:]
            on_plane = dot(list(self.planes[best, :nx]), list(vectors[:nx]))
            corner = jnp.where(vectors[-1] > 0, on_plane, -jnp.inf).argmax()
            members = jnp.append(members, first + count + corner.astype(jnp.int32))
        is_higher = heights.max() > times(other.plane, target[:width])
        chosen = Hint(members, self.planes[best])
        return either(is_higher, chosen, other)


def cold_hint(program: LinearProgram, starts: Starts, target: Float[Array, " m"]) -> Hint:
    count, width = starts.planes.shape
    points = jnp.arange(0, count, math.ceil(count / COLD_STARTS))
    # The level basis is taken only if no other is a start.
    level = Hint(program.level, jnp.zeros(width, target.dtype).at[-1].set(NO_START / 2))
    return starts.highest(program, target, points, level)


def hint_of(program: LinearProgram, nx: int, basis: Basis) -> Hint:
    plane = times(basis.inverse.T, basis.costs)
    generators = program.generators
    on_bounds = times(generators.costs - times(generators.vectors.T, plane), basis.signs)
    return Hint(basis.members, jnp.append(plane[:nx], plane[nx:].sum() + on_bounds))


def search_from(
    nx: int, tables: tuple[LinearProgram, Starts], row: tuple[Float[Array, " m"], Hint]
) -> OptimalBasis:
    """The state lies between the last basis's successors, and so among their simplices' corners."""
    program, starts = tables
    target, hint = row
    count = len(starts.planes)
    points = (hint.members - fixed_count(nx, len(program.generators.costs))).clip(0, count - 1)
    members = starts.highest(program, target, points, hint).members
    likely = starts.simplices[points].T.ravel().astype(jnp.int32)
    return search_for(nx, program, Query(target, members, likely))
