"""The program's structure for the interior-point method, in pure JAX.

A vertex couples with the others only through z. So each Newton step eliminates every vertex's own
unknowns (u, y and its nearest target point), and factors one matrix of the size of z.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float, Int

from .._geometry.polytope import Polytope
from .._invariance.target_cost import TargetCost
from .._problem.costs import Cost, QuadraticCost
from .._problem.system import System, limited
from .._problem.weights import joint_weight
from .._synthesis.setting import Coefficients, Setting, Solution, coefficients, reference_solution
from .interior_point import Rows, central_point
from .layer_objective import INPUT_WEIGHT, Z_WEIGHT, rewards

# Rows are relaxed by far less than verification allows, so that there is always an interior.
_RELAXATION = 1e-9

Point = tuple[Float[Array, " f"], Float[Array, "v own"]]


def unsupported(system: System, cost: Cost) -> str | None:
    """What the native engine cannot handle, by name."""
    names = "state_set", "input_set", "joint_set", "disturbance"
    parts = {name: getattr(system, name) for name in names}
    for name, part in parts.items():
        if part is not None and not isinstance(part, Polytope):
            return f"{name} of type {type(part).__name__}"
    return (
        None if type(cost) in (QuadraticCost, TargetCost) else f"cost of type {type(cost).__name__}"
    )


class Factors(NamedTuple):
    own_inverse: Float[Array, "v own own"]
    coupling: Float[Array, "v own f"]
    cholesky: Float[Array, "f f"]


class Structured(NamedTuple):
    """Each moving vertex has the unknowns q = (x, M, u, y, ξ), and all share their rows."""

    inverses: Float[Array, "v n n"]
    bases: Int[Array, "v n"]
    # rows q + offsets <= factors z for the successors, one model after another; then the limits.
    rows: Float[Array, "m q"]
    offsets: Float[Array, " m"]
    factors: Float[Array, "models f"]
    edges: Float[Array, "e f"]
    # L + y - M = qᵀ quadratic q + linear q.
    quadratic: Float[Array, "q q"]
    linear: Float[Array, " q"]
    rewards: Float[Array, " f"]
    own_weights: Float[Array, " own"]
    reference: Float[Array, " f"]
    free: Bool[Array, " f"]
    pinned_z: Float[Array, " f"]

    def unknowns(self, point: Point) -> tuple[Float[Array, " f"], Float[Array, "v q"]]:
        z = jnp.where(self.free, point[0], self.pinned_z)
        vertices = jnp.sum(self.inverses * z[self.bases][:, None], axis=2)
        return z, jnp.concatenate([vertices, point[1]], axis=1)

    def objective(self, point: Point) -> Float[Array, ""]:
        z = jnp.where(self.free, point[0], 0.0)
        pull = Z_WEIGHT * jnp.mean(self.free * (z - self.reference) ** 2)
        return pull + jnp.sum(self.own_weights * point[1] ** 2) - self.rewards @ z

    def constraints(self, point: Point) -> Rows:
        z, q = self.unknowns(point)
        bounds = jnp.pad((self.factors * z).ravel(), (0, len(self.rows) - self.factors.size))
        descent = jnp.sum((q @ self.quadratic + self.linear) * q, axis=1)
        shared = q @ self.rows.T + (self.offsets - bounds)
        return jnp.concatenate([shared.ravel(), descent, self.edges @ z]) - _RELAXATION

    def factor(self, point: Point, duals: Rows, weights: Rows) -> Factors:
        """Factor the Lagrangian's Hessian plus Jᵀ diag(weights) J."""
        count, n = self.bases.shape
        models, f = self.factors.shape
        size = len(self.linear)
        ends = [count * len(self.rows), count * (len(self.rows) + 1)]
        on_rows, on_descent, on_edges = jnp.split(weights, ends)
        on_rows = on_rows.reshape(count, -1)
        slopes = 2 * self.unknowns(point)[1] @ self.quadratic + self.linear
        products = (self.rows[:, :, None] * self.rows[:, None]).reshape(-1, size**2)
        local = (on_rows @ products).reshape(count, size, size)
        local += on_descent[:, None, None] * slopes[:, :, None] * slopes[:, None]
        local += 2 * duals[ends[0] : ends[1], None, None] * self.quadratic
        scaled = on_rows[:, : models * f].reshape(count, models, 1, f) * self.factors[:, None]
        cross = -jnp.sum(scaled * self.rows[: models * f].reshape(models, f, size).mT, axis=1)
        maps = _dense(self.inverses, self.bases, f)
        through = _times(local[:, :, :n], maps)
        coupling = (through[:, n:] + cross[:, n:]) * self.free
        own_inverse = jnp.linalg.inv(local[:, n:, n:] + jnp.diag(2 * self.own_weights))
        left = [maps, -coupling, on_edges[:, None] * self.edges]
        right = [through[:, :n] + 2 * cross[:, :n], _times(own_inverse, coupling), self.edges]
        left, right = (jnp.concatenate([m.reshape(-1, f) for m in side]) for side in (left, right))
        diagonal = jnp.sum(scaled[:, :, 0] * self.factors, axis=(0, 1)) + 2 * Z_WEIGHT / f
        schur = (left.T @ right + jnp.diag(diagonal)) * self.free * self.free[:, None]
        schur += jnp.diag(1e-14 * jnp.diag(schur) + ~self.free)
        # The factorisation symmetrises its input, which splits the doubled cross term.
        return Factors(own_inverse, coupling, jnp.linalg.cholesky(schur))

    def solve(self, factors: Factors, right: Point) -> Point:
        own = jnp.sum(factors.own_inverse * right[1][:, None], axis=2)
        coupling = factors.coupling.reshape(own.size, -1)
        z = cho_solve((factors.cholesky, True), right[0] - own.ravel() @ coupling)
        return z, own - jnp.sum(
            factors.own_inverse * (coupling @ z).reshape(len(own), 1, -1), axis=2
        )


def _times(small: Float[Array, "v a b"], wide: Float[Array, "v b f"]) -> Float[Array, "v a f"]:
    """A batched product written out, which is faster than a call for such small matrices."""
    return sum(
        (small[:, :, k, None] * wide[:, None, k] for k in range(wide.shape[1])), jnp.zeros(())
    )


def _dense(
    blocks: Float[Array, "v a n"], bases: Int[Array, "v n"], f: int
) -> Float[Array, "v a f"]:
    return _times(blocks, jax.nn.one_hot(bases, f))


def _structured(setting: Setting, data: Coefficients) -> Structured:
    system = setting.system
    cost = setting.cost
    template = setting.template
    F = data.F
    assert isinstance(cost, QuadraticCost | TargetCost)
    nx = system.nx
    nu = system.nu
    fixed = len(setting.anchors)
    nearest = nx if isinstance(cost, TargetCost) else 0
    x, height, u, y, xi = jnp.split(
        jnp.eye(nx + nu + 2 + nearest), [nx, nx + 1, nx + 1 + nu, nx + 2 + nu]
    )
    successors = F[:, :-1] @ (system._As @ x + system._Bs @ u) + F[:, -1:] @ y
    rows = [successors.reshape(-1, x.shape[1])]
    offsets = [data.offsets.ravel()]
    for region, picked in limited(system, x.T, u.T).values():
        assert isinstance(region, Polytope)
        rows.append(region.H @ picked.T)
        offsets.append(-region.h)
    errors = jnp.concatenate([x, u])
    if isinstance(cost, TargetCost):
        rows = [*rows, cost.target.H @ xi]
        offsets = [*offsets, -cost.target.h]
        errors = jnp.concatenate([x - xi, u - cost.gain @ x])
    inverses = jnp.linalg.inv(F[template._bases])
    vertex, facet = template._edges.T
    edges = _dense(F[facet][:, None] @ inverses[vertex], template._bases[vertex], len(F))[:, 0]
    edges -= jax.nn.one_hot(facet, len(F))
    count = len(inverses) - fixed
    return Structured(
        inverses[fixed:],
        template._bases[fixed:],
        jnp.concatenate(rows),
        jnp.concatenate(offsets),
        jnp.tile(data.factors, (len(system._As), 1)),
        edges / jax.lax.stop_gradient(jnp.linalg.norm(edges, axis=1, keepdims=True)),
        errors.T @ joint_weight(cost) @ errors,
        (y - height)[0],
        rewards(setting),
        jnp.pad(jnp.full(nu, INPUT_WEIGHT / count), (0, 1 + nearest)),
        template.z,
        jnp.ones(len(F), bool).at[setting.pinned].set(False),
        jnp.zeros(len(F)).at[setting.pinned].set(data.pinned_z),
    )


def _relevance(setting: Setting) -> Float[Array, "v successors"]:
    """Near 1 for the successor rows that are tight at the template's own point; else small.

    A full barrier on all v × f rows would push M up. These weights do not depend on F or λ.
    """
    system = setting.system
    template = setting.template
    fixed = len(setting.anchors)
    data = coefficients(setting, template.F, 1.0)
    z, vertices, u = reference_solution(setting)
    drifts = vertices[fixed:, :-1] @ system._As.mT + u[fixed:] @ system._Bs.mT
    excess = (drifts @ template.F[:, :-1].T + data.offsets[:, None] - z).transpose(1, 0, 2)
    pieces = excess[..., template.walls :]
    room = pieces.max((1, 2), keepdims=True) - pieces
    room /= jnp.sort(room.reshape(len(room), -1))[:, :8].max(1)[:, None, None] + 1e-4
    weights = jnp.concatenate([jnp.ones_like(excess[..., : template.walls]), 1 / (1 + room**2)], 2)
    return weights.reshape(len(weights), -1).clip(1e-3)


def solve_native(
    setting: Setting, data: Coefficients, smoothing: Float[Array, ""]
) -> tuple[Solution, Bool[Array, ""]]:
    """The point of the central path at μ = smoothing / vertices, and whether it was reached."""
    program = _structured(setting, data)
    template = setting.template
    fixed = len(setting.anchors)
    n = template.F.shape[1]
    nu = setting.system.nu
    own = jnp.zeros((len(program.bases), len(program.own_weights)))
    own = own.at[:, nu].set(template._vertices[fixed:, -1] / 2)
    own = own.at[:, :nu].set(reference_solution(setting).inputs[fixed:])
    weights = _relevance(setting)
    limits = len(program.rows) - weights.shape[1]
    others = len(own) + len(program.edges)
    weights = jnp.pad(weights, ((0, 0), (0, limits)), constant_values=1).ravel()
    barriers = jnp.pad(weights, (0, others), constant_values=1) * smoothing / len(own)
    point, converged = central_point(program, (template.z, own), barriers, 0.5 / len(own))
    z, q = program.unknowns(point)
    vertices = jnp.concatenate([setting.anchors, q[:, :n]])
    inputs = jnp.concatenate([setting.anchor_inputs, q[:, n : n + nu]])
    return Solution(z, vertices, inputs), converged
