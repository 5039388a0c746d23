"""Zonotopes, and the distance to one."""

import functools
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import Numeric, constant, float_array, full_precision, namespace, repeating
from .._base.record import cast
from .._base.tracing import varying_like
from .convex_set import ConvexSet, on_host

# Wolfe's method may take so many steps for each coordinate. It needs about ten.
_STEPS_A_COORDINATE = 40
# It ends when no point could lower the squared distance by more than so many roundings.
_ROUNDINGS = 8
# On the host, states are taken in batches of one size, so that little is compiled.
_BATCH = 128


class Invariance(NamedTuple):
    """The proof that each distinct model keeps a zonotope: ξ goes to transition ξ + spread w."""

    transition: Float[Numeric, "models g g"]
    spread: Float[Numeric, "g n"]


class Zonotope(ConvexSet):
    """The set {center + ξ generators : |ξ| <= 1}, as `TargetCost.for_system` finds it."""

    center: Float[Numeric, " n"]
    generators: Float[Numeric, "g n"]
    internal: Invariance

    @property
    def dimension(self) -> int:
        return self.center.shape[-1]

    def excess(self, x: Float[Numeric, "... n"]) -> Float[Numeric, "..."]:
        """The distance, over the set's size. It is 0 all through the inside."""
        xp = namespace(self)
        sizes = xp.abs(self.generators).sum(0)
        sizes = xp.where(sizes > 0, sizes, sizes.max())
        return squared_distance(self, xp.diag(sizes**-2), x) ** 0.5

    @full_precision
    def support_point(self, direction: Float[Numeric, "... n"]) -> Float[Numeric, "... n"]:
        xp = namespace(direction, self)
        return self.center + xp.sign(direction @ self.generators.T) @ self.generators

    def constraints(self, x: Any) -> list[Any]:
        import cvxpy as cp

        shares = cp.Variable((*x.shape[:-1], len(self.generators)))
        centres = np.broadcast_to(self.center, x.shape)
        return [x == centres + shares @ self.generators, shares <= 1, shares >= -1]

    def __repr__(self) -> str:
        return f"Zonotope(dimension={self.dimension}, generators={self.generators.shape[-2]})"


def nearest_transitions(
    zonotope: Zonotope, loops: Float[Numeric, "models n n"]
) -> Float[Numeric, "models g g"]:
    """For each loop, the transition of the proof that explains it best."""
    xp = namespace(zonotope, loops)
    generators = zonotope.generators.T
    transitions = xp.asarray(zonotope.internal.transition)
    misses = xp.abs((loops @ generators)[:, None] - generators @ transitions)
    return transitions[misses.sum((2, 3)).argmin(1)]


class _Corral(NamedTuple):
    """Vertices, and convex weights that give the nearest point so far. A free slot has weight 0."""

    vertices: Float[Array, "n+1 n"]
    weights: Float[Array, " n+1"]
    # Whether that point is the nearest of their affine hull too.
    settled: Bool[Array, ""]
    done: Bool[Array, ""]
    steps: Int[Array, ""]


def _affine_weights(edges: Array, weight: Array, gap: Array, used: Array) -> Float[Array, " n+1"]:
    """Those that sum to 1 over the used rows, and bring `gap + weights @ edges` nearest to 0."""
    edges = edges * used[:, None]
    gram = edges @ weight @ edges.T
    # A lone vertex has an edge of no length, which gives no scale.
    size = jnp.where(used.sum() > 1, jnp.diag(gram).max(), 1)
    gram += size * (used * used[:, None] + jnp.diag(~used))
    right = jnp.stack([-edges @ weight @ gap, used.astype(gap.dtype)], axis=1)
    free, along = jnp.linalg.solve(gram, right).T
    return free + along * (1 - free.sum()) / along.sum()


def _nearest(region: ConvexSet, weight: Float[Array, "n n"], x: Float[Array, " n"]) -> Array:
    """By Wolfe's minimum-norm-point method. Every iterate is a point of the set."""
    eps = float(jnp.finfo(x.dtype).eps)
    slots = jnp.arange(len(x) + 1)

    def step(corral: _Corral) -> _Corral:
        vertices, weights, settled, _, steps = corral
        point = weights @ vertices
        gap = point - x
        slope = weight @ gap
        fresh = region.support_point(-slope)
        noise = _ROUNDINGS * eps * jnp.abs(slope) @ jnp.abs(vertices).max(0)
        done = settled & ((slope @ (point - fresh) <= noise) | (weights > 0).all())
        added = settled & (slots == weights.argmin())
        vertices = jnp.where(added[:, None], fresh, vertices)
        goal = _affine_weights(vertices - point, weight, gap, (weights > 0) | added)
        reaches = jnp.where(goal < 0, weights / (weights - goal), jnp.inf)
        length = jnp.minimum(reaches.min(), 1)
        moved = jnp.where(reaches <= length, 0, weights + length * (goal - weights)).clip(0)
        moved /= moved.sum()
        done |= ~jnp.isfinite(moved).all() | (length <= 0)
        vertices, weights = jax.tree.map(
            functools.partial(jnp.where, done), (corral.vertices, weights), (vertices, moved)
        )
        return _Corral(vertices, weights, length >= 1, done, steps + 1)

    vertices = jnp.tile(region.support_point(weight @ x), (len(slots), 1))
    yes = jnp.asarray(True)
    first = _Corral(vertices, (slots == 0).astype(x.dtype), yes, ~yes, jnp.int32(0))
    end = jax.lax.while_loop(
        lambda corral: ~corral.done & (corral.steps < _STEPS_A_COORDINATE * len(x)),
        step,
        varying_like(first, x),
    )
    return end.weights @ end.vertices


@jax.jit
@full_precision
def _squared_distance(region: ConvexSet, weight: Array, x: Array) -> Array:
    region, weight = cast((region, weight), x.dtype)
    # The nearest point is optimal, so to first order its change does not move the distance.
    nearest = functools.partial(_nearest, *constant((region, weight)))
    gaps = x - jnp.vectorize(nearest, signature="(n)->(n)")(constant(x))
    # It moves along the normal as its whole face does, when the set is scaled or shifted.
    on_face = region.support_point(constant(gaps @ weight))
    gaps -= on_face - constant(on_face)
    return jnp.sum(gaps @ weight * gaps, axis=-1)


def squared_distance(
    region: ConvexSet, weight: Float[Numeric, "n n"], x: Float[Numeric, "... n"]
) -> Float[Numeric, "..."]:
    """In the metric of a semidefinite weight. NumPy arrays are answered in float64."""
    if namespace(region, weight, x) is not np:
        return _squared_distance(region, weight, float_array(x))
    rows = np.reshape(x, (-1, region.dimension)).astype(float)
    batches = rows[repeating(len(rows), _BATCH * math.ceil(len(rows) / _BATCH))]
    distance = functools.partial(_squared_distance, region, weight)
    found = [on_host(distance, batch) for batch in batches.reshape(-1, _BATCH, region.dimension)]
    return np.ravel(found)[: len(rows)].reshape(np.shape(x)[:-1])
