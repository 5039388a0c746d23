"""The sparse quadratic program in the points and their inputs, with its derivative.

With the successors' weights W fixed, the paper's conditions are

    A xᵢ + B uᵢ = rate Σₖ Wᵢₖ xₖ,    (xᵢ, uᵢ) within the limits,    vᵢ = L(xᵢ, uᵢ) + rate Σₖ Wᵢₖ vₖ.

It minimises Σᵢ (vᵢ - dᵢ xᵢ + |xᵢ - x̄ᵢ|²) / v̄ᵢ. So each point seeks the place where the optimal cost
has the slope dᵢ, its direction. The unknowns are each (xᵢ, uᵢ) over the size of x̄ᵢ.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float
from scipy.optimize import nnls
from scipy.sparse import csr_array, diags_array, eye_array, kron, vstack

from ..._base import tolerances
from ..._base.arrays import Numeric, namespace
from ..._base.tracing import on_the_host
from ..._geometry.combinations import Combinations
from ..._geometry.halfspaces import Halfspaces
from .barrier import BlockProgram, Iterate, adjoint, central_point
from .skeleton import Skeleton, flow_factors

# A limit counts as at most this many times as far out as a point. It cannot bind there.
_FAR = 1e4


class Data(NamedTuple):
    """What a call brings, in the skeleton's units."""

    # The map from (x, u) to the successor, and the matrix of the stage cost.
    step: Float[Numeric, "nx m"]
    weight: Float[Numeric, "m m"]
    limits: Halfspaces
    rate: Float[Numeric, ""]
    directions: Float[Numeric, "p nx"]
    held: Float[Numeric, "k nx"]


class Solution(NamedTuple):
    at: Iterate
    # 1 for each start whose equations it meets. The others have no multipliers.
    is_held: Float[Numeric, " k"]


class _Objective(NamedTuple):
    hessians: Float[Numeric, "p-1 m m"]
    gradients: Float[Numeric, "p-1 m"]


def _objective(skeleton: Skeleton, data: Data) -> _Objective:
    xp = namespace(skeleton, data)
    nx, width = data.step.shape
    sizes = skeleton.sizes
    shares = sizes / skeleton.costs[1:, None]
    metric = xp.pad(skeleton.metric, (0, width - nx))
    hessians = (skeleton.visits[1:, None] * sizes**2)[..., None] * data.weight
    hessians += (shares * sizes)[..., None] * metric
    pulls = shares * (data.directions[1:] + 2 * skeleton.states[1:] @ skeleton.metric)
    return _Objective(2 * hessians, -xp.pad(pulls, ((0, 0), (0, width - nx))))


def _bounds(skeleton: Skeleton, data: Data) -> Float[Numeric, "p-1 rows"]:
    # They give way by far less than verification allows, since a start may lie on one.
    bounds = (1 + tolerances.INCIDENCE) * data.limits.h / skeleton.sizes
    return namespace(bounds).minimum(bounds, _FAR)


def _lagrangian(skeleton: Skeleton, data: Data, at: Iterate) -> Array:
    sizes = skeleton.sizes
    y = at.unknowns
    hessians, gradients = _objective(skeleton, data)
    objective = jnp.sum((jnp.sum(hessians * y[:, None], axis=2) / 2 + gradients) * y)
    x = skeleton.pairs(y)[:, : len(data.step)]
    moves = y @ data.step.T - data.rate * skeleton.links.successors.of(x)[1:] / sizes
    equations = jnp.concatenate([moves, skeleton.links.holding.of(x) - data.held]).ravel()
    breaches = y @ data.limits.H.T - _bounds(skeleton, data)
    return objective + at.multipliers @ equations + jnp.sum(at.duals * breaches)


def _block_program(skeleton: Skeleton, data: Data, is_held: np.ndarray) -> BlockProgram:
    """The same on the host."""
    nx, width = data.step.shape
    sizes = skeleton.sizes[:, 0]
    count = len(sizes)
    states = csr_array(np.eye(nx, width))
    later = skeleton.links.successors.matrix(count + 1)[1:, 1:] @ diags_array(sizes)
    moves = kron(eye_array(count), csr_array(data.step), "csr")
    moves -= data.rate * kron(diags_array(1 / sizes) @ later, states, "csr")
    holding = diags_array(is_held) @ skeleton.links.holding.matrix(count + 1)[:, 1:]
    held = kron(holding @ diags_array(sizes), states, "csr")
    equations = csr_array(vstack([moves, held]))
    equations.eliminate_zeros()
    right = np.r_[np.zeros(nx * count), (is_held[:, None] * data.held).ravel()]
    limits = data.limits.H, _bounds(skeleton, data)
    groups = np.tile(skeleton.border[:, None], nx)
    gives = np.r_[np.zeros(nx * count), np.full(data.held.size, tolerances.GIVE)]
    return BlockProgram(*_objective(skeleton, data), equations, right, *limits, groups, gives)


def _lost_starts(skeleton: Skeleton, data: Data, found: Solution) -> Bool[np.ndarray, " k"]:
    """The free ones that are no convex combination of the points."""
    x = skeleton.pairs(found.at.unknowns)[:, : len(data.step)]
    columns = np.c_[x, np.ones(len(x))].T
    is_lost = np.zeros(len(data.held), bool)
    for k in np.flatnonzero(found.is_held == 0):
        _, miss = nnls(columns, np.r_[data.held[k], 1.0])
        is_lost[k] = miss > tolerances.MERGE
    return is_lost


def solution(skeleton: Skeleton, data: Data) -> Solution:
    """On the host, from the skeleton's own solution. NaN if there is none."""
    is_held = skeleton.links.is_held.astype(float)
    is_posed = all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(data))
    while is_posed and (data.limits.h > 0).all():
        program = _block_program(skeleton, data, is_held)
        at = central_point(program, skeleton.unknowns, skeleton.multipliers)
        if at is None:
            break
        is_lost = _lost_starts(skeleton, data, Solution(at, is_held))
        if not is_lost.any():
            return Solution(at, is_held)
        is_held = is_held + is_lost
    return jax.tree.map(lambda part: np.full(part.shape, np.nan), _like_solution(skeleton, data))


def _like_solution(skeleton: Skeleton, data: Data) -> Solution:
    rows = _bounds(skeleton, data)
    return Solution(Iterate(skeleton.unknowns, skeleton.multipliers, rows, rows), data.held[:, 0])


def _adjoint(skeleton: Skeleton, data: Data, found: Solution, cotangent: np.ndarray) -> Iterate:
    if not np.isfinite(found.at.unknowns + cotangent).all():
        return Iterate(*(np.full(part.shape, np.nan) for part in found.at))
    if not cotangent.any():
        return Iterate(*(np.zeros(part.shape) for part in found.at))
    return adjoint(_block_program(skeleton, data, found.is_held), found.at, cotangent)


def _forward(skeleton: Skeleton, data: Data) -> tuple[Array, Any]:
    found = on_the_host(solution, _like_solution(skeleton, data), skeleton, data)
    return jnp.asarray(found.at.unknowns), (skeleton, data, found)


def _backward(saved: Any, cotangent: Array) -> tuple[None, Data]:
    """By the implicit function theorem."""
    skeleton, data, found = saved
    direction = on_the_host(_adjoint, found.at, skeleton, data, found, cotangent)

    def slope(data: Data) -> Array:
        return jax.jvp(lambda at: _lagrangian(skeleton, data, at), (found.at,), (direction,))[1]

    return None, jax.grad(slope)(data)


@jax.custom_vjp
def _unknowns(skeleton: Skeleton, data: Data) -> Array:
    return _forward(skeleton, data)[0]


_unknowns.defvjp(_forward, _backward)


def optimal_pairs(skeleton: Skeleton, data: Data) -> Float[Array, "p m"]:
    """Each point's (x, u), the set-point's first. NaN if there is no solution."""
    return jnp.asarray(skeleton.pairs(_unknowns(skeleton, data)))


def summed_stages(successors: Combinations, rate: Array, stages: Array) -> Float[Array, " p"]:
    """The values v = stages + rate W v."""

    def solver(trans: str) -> Any:
        def solve(successors: Combinations, rate: np.ndarray, right: np.ndarray) -> np.ndarray:
            return flow_factors(successors, float(rate)).solve(right, trans=trans)

        fixed = jax.lax.stop_gradient(rate)
        return lambda _, right: on_the_host(solve, right, successors, fixed, right)

    def unpaid(values: Array) -> Array:
        return values - rate * successors.of(values)

    return jax.lax.custom_linear_solve(unpaid, stages, solver("N"), solver("T"))
