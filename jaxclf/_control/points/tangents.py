"""The wall and the piece of M over a state, from the dual solution of M's linear program."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._base.arrays import constant
from ..._geometry.simplex.basis import times
from ..._geometry.simplex.search import big_m, optimal_basis
from .law import PointLaw

# So many searches run at once, which bounds their memory.
BATCH = 32


class Tangent(NamedTuple):
    """slope x + offset. It has no derivative in the state at which it was taken."""

    slope: Float[Array, " nx"]
    offset: Float[Array, ""]


def _tangent(law: PointLaw, x: Array, total: float) -> Tangent:
    """To the program's least cost, when the points' weights may sum to `total` for free."""
    law, x = constant((law, x))
    nx = len(x)
    target = law.target(x)
    query = law.query(target, None)
    target = target.at[nx].set(total)
    search = optimal_basis(law.program, nx, query._replace(target=target))
    combination = law.read(target, search)
    plane = combination.basis.plane
    unit = big_m(x.dtype)
    used = combination.weights.sum()
    level = used * unit
    if total == 1:
        uses_slack = (combination.basis.members == len(combination.basis.signs)).any()
        level = law.value(combination) / law.values.max() + unit * uses_slack * jnp.maximum(
            used - 1, 0
        )
    slope = times(law.frame, plane[:nx])
    # The target of a far state is drawn in, so the tangent is taken there.
    offset = level - times(plane[:nx], target[:nx]) - times(slope, law.origin)
    return Tangent(slope, jnp.where(search.confirmed, offset, jnp.inf))


def wall_at(law: PointLaw, x: Float[Array, " nx"], least: float = 0.0) -> Tangent:
    """To the gauge, which is 1 on the boundary and 0 on the target; at least `least`."""
    return Tangent(*(part / big_m(x.dtype) for part in _tangent(law, x, least)))


def piece_at(law: PointLaw, x: Float[Array, " nx"]) -> Tangent:
    """To M, which rises steeply beyond the domain."""
    return Tangent(*(part * law.values.max() for part in _tangent(law, x, 1)))
