"""The wall and the piece of M over a state, from the dual solution of M's linear program."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base.arrays import constant
from .basis import times
from .law import PointLaw
from .search import optimal_basis, overdraft_cost

# So many searches run at once, which bounds their memory.
BATCH = 32


class Tangent(NamedTuple):
    """slope x + offset. It has no derivative in the state at which it was taken."""

    slope: Float[Array, " nx"]
    offset: Float[Array, ""]


def _tangent(law: PointLaw, x: Array, total: int) -> Tangent:
    """To the program's least cost, when the points' weights may sum to `total` for free."""
    law, x = constant((law, x))
    nx = len(x)
    target = law.target(x)
    query = law.query(target, None)
    target = target.at[nx].set(total)
    search = optimal_basis(law.program, nx, query._replace(target=target))
    mix = law.read(target, search)
    plane = mix.basis.plane
    unit = overdraft_cost(x.dtype)
    used = mix.weights.sum()
    level = used * unit
    if total:
        overdrawn = (mix.basis.members == len(mix.basis.signs)).any()
        level = law.height(mix) / law.heights.max() + unit * overdrawn * jnp.maximum(used - 1, 0)
    slope = times(law.frame, plane[:nx])
    # The target of a far state is drawn in, so the tangent is taken there.
    offset = level - times(plane[:nx], target[:nx]) - times(slope, law.origin)
    return Tangent(slope, jnp.where(search.confirmed, offset, jnp.inf))


def wall_at(law: PointLaw, x: Float[Array, " nx"]) -> Tangent:
    """To the gauge, which is 1 on the boundary and 0 on the target."""
    return Tangent(*(part / overdraft_cost(x.dtype) for part in _tangent(law, x, 0)))


def piece_at(law: PointLaw, x: Float[Array, " nx"]) -> Tangent:
    """To M, which rises steeply beyond the domain."""
    return Tangent(*(part * law.heights.max() for part in _tangent(law, x, 1)))
