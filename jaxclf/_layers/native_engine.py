"""The native engine, in pure JAX: an interior-point method on a working set of rows.

A vertex couples with the others only through z. So each Newton step eliminates every vertex's own
unknowns (u, y and its nearest target point), and factors one matrix of the size of z.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float, Int

from .._base import tolerances
from .._base.arrays import constant, dot
from .._geometry.polytope import Polytope
from .._invariance.target_cost import TargetCost
from .._problem.costs import Cost, WeightedCost, has_plain_weights, has_target, joint_weight
from .._problem.system import SET_NAMES, Limit, System, limited, models_of
from .._synthesis.setting import Coefficients, Setting
from .._templates.template import Solution
from .interior_point import CentralPoint, Rows, central_point, unstarted, with_derivative
from .layer_program import (
    INPUT_WEIGHT,
    Z_WEIGHT,
    EngineResult,
    LayerProgram,
    WarmStart,
    nearest_rows,
    rewards,
    row_excess,
)

# The search starts where slack × dual, summed over the vertices, is this.
_FIRST_LEVEL = 0.5
# The first working set nearly always holds. It is renewed up to so many times.
_MOST_ROUNDS = 5
# A renewal keeps the rows whose dual is above this share of their vertex's largest.
_BINDING = 1e-2


class Point(NamedTuple):
    z: Float[Array, " f"]
    # Each moving vertex's (u, y, ξ).
    own: Float[Array, "v own"]


class Unknowns(NamedTuple):
    z: Float[Array, " f"]
    q: Float[Array, "v q"]


class Factors(NamedTuple):
    own_inverse: Float[Array, "v own own"]
    # With the entries of z that each vertex touches.
    coupling: Float[Array, "v own touched"]
    cholesky: Float[Array, "f f"]


def _times(left: Float[Array, "v a b"], right: Float[Array, "v b c"]) -> Float[Array, "v a c"]:
    """A batched product written out, which is faster than a call for such small matrices."""
    columns = [left[:, :, k, None] for k in range(left.shape[2])]
    return dot(columns, list(right.swapaxes(0, 1)[:, :, None]))


def _added(matrix: Array, places: Int[Array, "k m"], blocks: Float[Array, "k m m"]) -> Array:
    flat = (places[:, :, None] * len(matrix) + places[:, None]).ravel()
    entries = matrix.ravel().at[flat]
    summed = entries.add(blocks.ravel(), mode="promise_in_bounds", wrap_negative_indices=False)
    return summed.reshape(matrix.shape)


class Structured(NamedTuple):
    """Each moving vertex has the unknowns q = (x, M, u, y, ξ), and its own few rows."""

    inverses: Float[Array, "v n n"]
    bases: Int[Array, "v n"]
    # rows q + offsets <= factors z[facets]: first for the successors, and then for the limits.
    rows: Float[Array, "v m q"]
    offsets: Float[Array, "v m"]
    factors: Float[Array, "v successors"]
    facets: Int[Array, "v successors"]
    # edges z[edge_facets] <= 0.
    edges: Float[Array, "e n+1"]
    edge_facets: Int[Array, "e n+1"]
    # L + y - M = qᵀ quadratic q + linear q.
    quadratic: Float[Array, "q q"]
    linear: Float[Array, " q"]
    rewards: Float[Array, " f"]
    own_weights: Float[Array, " own"]
    reference: Float[Array, " f"]
    free: Bool[Array, " f"]
    pinned_z: Float[Array, " f"]

    @property
    def touched(self) -> Int[Array, "v touched"]:
        return jnp.concatenate([self.bases, self.facets], axis=1)

    def unknowns(self, point: Point) -> Unknowns:
        z = jnp.where(self.free, point.z, self.pinned_z)
        vertices = jnp.sum(self.inverses * z[self.bases][:, None], axis=2)
        return Unknowns(z, jnp.concatenate([vertices, point.own], axis=1))

    def objective(self, point: Point) -> Float[Array, ""]:
        z = jnp.where(self.free, point.z, 0.0)
        pull = Z_WEIGHT * jnp.mean(self.free * (z - self.reference) ** 2)
        return pull + jnp.sum(self.own_weights * point.own**2) - self.rewards @ z

    def constraints(self, point: Point) -> Rows:
        z, q = self.unknowns(point)
        limits = self.offsets.shape[1] - self.facets.shape[1]
        bounds = jnp.pad(self.factors * z[self.facets], ((0, 0), (0, limits)))
        own = _times(self.rows, q[:, :, None])[..., 0] + self.offsets - bounds
        descent = jnp.sum((q @ self.quadratic + self.linear) * q, axis=1)
        edges = jnp.sum(self.edges * z[self.edge_facets], axis=1)
        # Rows are relaxed by far less than verification allows, so there is always an interior.
        return jnp.concatenate([own.ravel(), descent, edges]) - tolerances.NEGLIGIBLE

    def factor(self, point: Point, duals: Rows, weights: Rows) -> Factors:
        """Factor the Lagrangian's Hessian plus Jᵀ diag(weights) J."""
        count, n = self.bases.shape
        successors = self.facets.shape[1]
        ends = [self.offsets.size, self.offsets.size + count]
        on_rows, on_descent, on_edges = jnp.split(weights, ends)
        weighted = on_rows.reshape(count, -1, 1) * self.rows

        # Each vertex's Hessian in q, and between q and the z of its rows.
        slopes = 2 * self.unknowns(point).q @ self.quadratic + self.linear
        local = weighted.mT @ self.rows
        local += on_descent[:, None, None] * slopes[:, :, None] * slopes[:, None]
        local += 2 * duals[ends[0] : ends[1], None, None] * self.quadratic
        cross = -(weighted[:, :successors] * self.factors[..., None]).mT

        # The same in the z that it touches, once its own unknowns are eliminated.
        through = jnp.concatenate([_times(local[:, :, :n], self.inverses), cross], axis=2)
        coupling = through[:, n:] * self.free[self.touched][:, None]
        own_inverse = jnp.linalg.inv(local[:, n:, n:] + jnp.diag(2 * self.own_weights))
        blocks = -_times(coupling.mT, _times(own_inverse, coupling))
        # The factorisation symmetrises its input, which splits the doubled cross term.
        doubled = jnp.where(jnp.arange(n + successors) < n, 1, 2)
        on_bases = _times(self.inverses.mT, through[:, :n] * doubled)
        blocks += jnp.pad(on_bases, ((0, 0), (0, successors), (0, 0)))

        size = len(self.free)
        on_facets = on_rows.reshape(count, -1)[:, :successors] * self.factors**2
        diagonal = jnp.full(size, 2 * Z_WEIGHT / size).at[self.facets].add(on_facets)
        schur = _added(jnp.diag(diagonal), self.touched, blocks)
        bends = on_edges[:, None, None] * self.edges[:, :, None] * self.edges[:, None]
        schur = _added(schur, self.edge_facets, bends) * self.free * self.free[:, None]
        schur += jnp.diag(tolerances.ROUNDING * jnp.diag(schur) + ~self.free)
        return Factors(own_inverse, coupling, jnp.linalg.cholesky(schur))

    def solve(self, factors: Factors, right: Point) -> Point:
        own = _times(factors.own_inverse, right.own[..., None])
        pushed = right.z.at[self.touched].add(-_times(factors.coupling.mT, own)[..., 0])
        z = cho_solve((factors.cholesky, True), pushed)
        pulled = jnp.sum(factors.coupling * z[self.touched][:, None], axis=2, keepdims=True)
        return Point(z, (own - _times(factors.own_inverse, pulled))[..., 0])


def structured(
    setting: Setting, data: Coefficients, chosen: Int[Array, "v successors"]
) -> Structured:
    """The program with the successor rows of `nearest_rows`."""
    system = setting.system
    cost = setting.cost
    tables = setting.template.internal
    models = models_of(system)
    F = data.F
    assert isinstance(cost, WeightedCost)
    nx = system.nx
    nu = system.nu
    fixed = len(setting.anchors)
    count = len(chosen)
    nearest = nx if has_target(cost) else 0
    x, value, u, y, xi = np.split(np.eye(nx + nu + 2 + nearest), np.cumsum([nx, 1, nu, 1]))
    successors = F[:, :-1] @ (models.A @ x + models.B @ u) + F[:, -1:] @ y
    facets, model = jnp.divmod(chosen, models.size)
    limits = limited(system, x.T, u.T)
    errors = jnp.concatenate([x, u])
    if isinstance(cost, TargetCost):
        limits.append(Limit("target", cost.target, xi.T))
        errors = jnp.concatenate([x - xi, u - cost.gain @ x])
    rows = [successors[model, facets]]
    offsets = [data.offsets[model, facets]]
    for _, region, picked in limits:
        assert isinstance(region, Polytope)
        rows.append(jnp.tile(region.H @ picked.T, (count, 1, 1)))
        offsets.append(jnp.tile(-region.h, (count, 1)))
    inverses = jnp.linalg.inv(F[tables.bases])
    vertex, facet = tables.edges.T
    along = _times(F[facet][:, None], inverses[vertex])[:, 0]
    edges = jnp.pad(along, ((0, 0), (0, 1)), constant_values=-1)
    edge_facets = jnp.column_stack([tables.bases[vertex], facet])
    free = jnp.ones(len(F), bool).at[setting.pinned].set(False)
    # Pinned facets that are nearly parallel have huge entries, which would swell the relaxation.
    counted = free[edge_facets] | ~free[edge_facets].any(1, keepdims=True)
    lengths = jnp.linalg.norm(constant(edges) * counted, axis=1, keepdims=True).clip(1)
    return Structured(
        inverses=inverses[fixed:],
        bases=tables.bases[fixed:],
        rows=jnp.concatenate(rows, axis=1),
        offsets=jnp.concatenate(offsets, axis=1),
        factors=data.factors[facets],
        facets=facets,
        edges=edges / lengths,
        edge_facets=edge_facets,
        quadratic=errors.T @ joint_weight(cost) @ errors,
        linear=jnp.asarray(y - value)[0],
        rewards=rewards(setting),
        own_weights=jnp.pad(jnp.full(nu, INPUT_WEIGHT / count), (0, 1 + nearest)),
        reference=setting.template.z,
        free=free,
        pinned_z=jnp.zeros(len(F)).at[setting.pinned].set(data.pinned_z),
    )


def unsupported(system: System, cost: Cost) -> str | None:
    """What the native engine cannot handle, by name."""
    for name in SET_NAMES:
        if not isinstance(part := getattr(system, name), Polytope | None):
            return f"{name} of type {type(part).__name__}"
    return None if has_plain_weights(cost) else f"cost of type {type(cost).__name__}"


class _WorkingSetRound(NamedTuple):
    rows: Int[Array, "v successors"]
    search: CentralPoint
    # The working set for the next round, and whether that is needed.
    next_rows: Int[Array, "v successors"]
    again: Bool[Array, ""]
    number: Int[Array, ""]


def _warm_start_at(setting: Setting, program: Structured, point: Point, rows: Array) -> WarmStart:
    z, q = program.unknowns(point)
    n = setting.system.nx + 1
    vertices, inputs, later, nearest = jnp.split(q, np.cumsum([n, setting.system.nu, 1]), axis=1)
    vertices = jnp.concatenate([setting.anchors, vertices])
    inputs = jnp.concatenate([setting.anchor_inputs, inputs])
    nearest = nearest if nearest.size else jnp.zeros((len(q), n - 1))
    return WarmStart(Solution(z, vertices, inputs), later[:, 0], nearest, rows)


def _point_at(setting: Setting, warm_start: WarmStart) -> Point:
    own = [warm_start.solution.inputs[len(setting.anchors) :], warm_start.later]
    own += [warm_start.nearest] * has_target(setting.cost)
    return Point(warm_start.solution.z, jnp.column_stack(own))


def _renewed(
    setting: Setting, data: Coefficients, warm_start: WarmStart, duals: Rows, width: int
) -> tuple[Array, Array]:
    """A working set with the rows that the warm start breaks, and whether it breaks any."""
    walls = setting.template.walls
    excess = row_excess(setting, data, warm_start.solution)
    excess = excess.at[:, walls:].add(-warm_start.later[:, None, None])
    # A row is broken beyond this. Verification measures it against M, which may be very low there.
    broken = excess.max() > tolerances.MERGE
    count, stated = warm_start.rows.shape

    def chosen() -> Array:
        own = duals[: count * width].reshape(count, width)[:, :stated]
        bonus = jnp.where(own > _BINDING * own.max(1, keepdims=True), own, 0.0)
        ranks = excess.reshape(count, -1).at[jnp.arange(count)[:, None], warm_start.rows].add(bonus)
        return nearest_rows(ranks.reshape(excess.shape), walls, setting.system.nx + 1, stated)

    return jax.lax.cond(broken, chosen, lambda: warm_start.rows), broken


def solve_native(
    setting: Setting, data: Coefficients, layer_program: LayerProgram, smoothing: Float[Array, ""]
) -> EngineResult:
    """The point of the central path at μ = smoothing / vertices, and whether it was reached."""
    first = layer_program.warm_start
    count = len(first.rows)
    start = _point_at(setting, first)

    def goals(program: Structured, rows: Array) -> Rows:
        weights = jnp.take_along_axis(layer_program.relevance, rows, axis=1)
        limits = program.offsets.shape[1] - rows.shape[1]
        weights = jnp.pad(weights, ((0, 0), (0, limits)), constant_values=1).ravel()
        others = count + len(program.edges)
        return jnp.pad(weights, (0, others), constant_values=1) * smoothing / count

    fixed_setting, fixed_data = constant((setting, data))

    def next_round(last: _WorkingSetRound) -> _WorkingSetRound:
        rows = last.next_rows
        program = structured(fixed_setting, fixed_data, rows)
        aims = constant(goals(program, rows))
        search = central_point(program, constant(start), aims, _FIRST_LEVEL / count)
        warm_start = _warm_start_at(fixed_setting, program, search.at.point, rows)
        width = program.offsets.shape[1]
        next_rows, broken = _renewed(fixed_setting, fixed_data, warm_start, search.at.duals, width)
        again = search.reached & broken & (last.number < _MOST_ROUNDS)
        return _WorkingSetRound(rows, search, next_rows, again, last.number + 1)

    blank = unstarted(structured(fixed_setting, fixed_data, first.rows), constant(start))
    opening = _WorkingSetRound(first.rows, blank, first.rows, jnp.asarray(True), jnp.asarray(0))
    end = jax.lax.while_loop(lambda last: last.again, next_round, opening)
    program = structured(setting, data, end.rows)
    point = with_derivative(program, end.search, goals(program, end.rows))
    return EngineResult(_warm_start_at(setting, program, point, end.rows), end.search.reached)
