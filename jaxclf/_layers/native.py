"""The program's structure for the interior-point method, in pure JAX.

A vertex couples with the others only through z. So each Newton step eliminates every vertex's own
unknowns (u, y and its nearest target point), and factors one matrix of the size of z.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax.scipy.linalg import cho_solve
from jaxtyping import Array, Bool, Float, Int

from .._geometry import tolerances
from .._geometry.polytope import Polytope
from .._invariance.target_cost import TargetCost
from .._problem.costs import Cost, QuadraticCost
from .._problem.system import System, limited, models_of
from .._problem.weights import joint_weight
from .._synthesis.setting import Coefficients, Setting, coefficients, own_point
from .._templates.solution import Solution
from .interior_point import Rows, central_point
from .layer_objective import INPUT_WEIGHT, Z_WEIGHT, Attempt, rewards

# Rows are relaxed by far less than verification allows, so that there is always an interior.
_RELAXATION = 1e-9

# The barrier on a successor row falls off with its distance beyond that of the nearest few, which
# counts as at least the second figure, down to the third.
_NEAREST_ROWS = 8
_LEAST_ROOM = 1e-4
_LEAST_RELEVANCE = 1e-3
# The search starts where slack × dual, summed over the vertices, is this.
_FIRST_LEVEL = 0.5


class Point(NamedTuple):
    z: Float[Array, " f"]
    # Each moving vertex's (u, y, ξ).
    own: Float[Array, "v own"]


class Unknowns(NamedTuple):
    z: Float[Array, " f"]
    q: Float[Array, "v q"]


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
        slopes = 2 * self.unknowns(point).q @ self.quadratic + self.linear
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
        schur += jnp.diag(tolerances.ROUNDING * jnp.diag(schur) + ~self.free)
        # The factorisation symmetrises its input, which splits the doubled cross term.
        return Factors(own_inverse, coupling, jnp.linalg.cholesky(schur))

    def solve(self, factors: Factors, right: Point) -> Point:
        own = jnp.sum(factors.own_inverse * right.own[:, None], axis=2)
        coupling = factors.coupling.reshape(own.size, -1)
        z = cho_solve((factors.cholesky, True), right.z - own.ravel() @ coupling)
        pulled = (coupling @ z).reshape(len(own), 1, -1)
        return Point(z, own - jnp.sum(factors.own_inverse * pulled, axis=2))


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
    successors = F[:, :-1] @ (models_of(system).A @ x + models_of(system).B @ u) + F[:, -1:] @ y
    rows = [successors.reshape(-1, x.shape[1])]
    offsets = [data.offsets.ravel()]
    for _, region, picked in limited(system, x.T, u.T):
        assert isinstance(region, Polytope)
        rows.append(region.H @ picked.T)
        offsets.append(-region.h)
    errors = jnp.concatenate([x, u])
    if isinstance(cost, TargetCost):
        rows = [*rows, cost.target.H @ xi]
        offsets = [*offsets, -cost.target.h]
        errors = jnp.concatenate([x - xi, u - cost.gain @ x])
    inverses = jnp.linalg.inv(F[template.internal.bases])
    vertex, facet = template.internal.edges.T
    edges = _dense(F[facet][:, None] @ inverses[vertex], template.internal.bases[vertex], len(F))[
        :, 0
    ]
    edges -= jax.nn.one_hot(facet, len(F))
    count = len(inverses) - fixed
    return Structured(
        inverses=inverses[fixed:],
        bases=template.internal.bases[fixed:],
        rows=jnp.concatenate(rows),
        offsets=jnp.concatenate(offsets),
        factors=jnp.tile(data.factors, (models_of(system).size, 1)),
        edges=edges / jax.lax.stop_gradient(jnp.linalg.norm(edges, axis=1, keepdims=True)),
        quadratic=errors.T @ joint_weight(cost) @ errors,
        linear=(y - height)[0],
        rewards=rewards(setting),
        own_weights=jnp.pad(jnp.full(nu, INPUT_WEIGHT / count), (0, 1 + nearest)),
        reference=template.z,
        free=jnp.ones(len(F), bool).at[setting.pinned].set(False),
        pinned_z=jnp.zeros(len(F)).at[setting.pinned].set(data.pinned_z),
    )


def _relevance(setting: Setting) -> Float[Array, "v successors"]:
    """Near 1 for the successor rows that are tight at the template's own point; else small.

    A full barrier on all v × f rows would push M up. These weights do not depend on F or λ.
    """
    system = setting.system
    template = setting.template
    fixed = len(setting.anchors)
    data = coefficients(setting, template.F, 1.0)
    z, vertices, u = own_point(setting)
    drifts = models_of(system).drifts(vertices[fixed:, :-1], u[fixed:])
    excess = (drifts @ template.F[:, :-1].T + data.offsets[:, None] - z).transpose(1, 0, 2)
    pieces = excess[..., template.walls :]
    room = pieces.max((1, 2), keepdims=True) - pieces
    nearest = jnp.sort(room.reshape(len(room), -1))[:, :_NEAREST_ROWS].max(1)[:, None, None]
    room /= nearest + _LEAST_ROOM
    weights = jnp.concatenate([jnp.ones_like(excess[..., : template.walls]), 1 / (1 + room**2)], 2)
    return weights.reshape(len(weights), -1).clip(_LEAST_RELEVANCE)


def solve_native(setting: Setting, data: Coefficients, smoothing: Float[Array, ""]) -> Attempt:
    """The point of the central path at μ = smoothing / vertices, and whether it was reached."""
    program = _structured(setting, data)
    template = setting.template
    fixed = len(setting.anchors)
    n = template.F.shape[1]
    nu = setting.system.nu
    own = jnp.zeros((len(program.bases), len(program.own_weights)))
    own = own.at[:, nu].set(template.internal.vertices[fixed:, -1] / 2)
    own = own.at[:, :nu].set(own_point(setting).inputs[fixed:])
    weights = _relevance(setting)
    limits = len(program.rows) - weights.shape[1]
    others = len(own) + len(program.edges)
    weights = jnp.pad(weights, ((0, 0), (0, limits)), constant_values=1).ravel()
    barriers = jnp.pad(weights, (0, others), constant_values=1) * smoothing / len(own)
    start = Point(template.z, own)
    point, converged = central_point(program, start, barriers, _FIRST_LEVEL / len(own))
    z, q = program.unknowns(point)
    vertices = jnp.concatenate([setting.anchors, q[:, :n]])
    inputs = jnp.concatenate([setting.anchor_inputs, q[:, n : n + nu]])
    return Attempt(Solution(z, vertices, inputs), converged)
