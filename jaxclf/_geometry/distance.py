"""The distance to a polytope or a zonotope, by Wolfe's minimum-norm-point method (1976)."""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import (
    Numeric,
    constant,
    dot,
    either,
    float_array,
    full_precision,
    in_batches,
    namespace,
    with_slopes_of,
)
from .._base.kernels import searched
from .._base.record import cast
from .._base.tracing import varying_like
from .convex_set import on_host
from .pivoting import SMALL_PRODUCT, solved, times

# The method may take so many steps for each coordinate. It needs about ten.
_STEPS_A_COORDINATE = 40
# It ends when no point could lower the squared distance by more than so many roundings.
_ROUNDINGS = 8
# On the host, states are taken in batches of one size, so that little is compiled.
_BATCH = 128


class Summands(NamedTuple):
    """The hull of some vertices, plus a segment from -g to g for each generator. One a column."""

    vertices: Float[Numeric, "n v"]
    generators: Float[Numeric, "n g"]

    def support_point(self, direction: Float[Array, " n"]) -> Float[Array, " n"]:
        heights = dot(list(direction), list(self.vertices))
        signs = jnp.sign(dot(list(direction), list(self.generators)))
        # Row by row, the sums stay small enough for one compiled function.
        offsets = jnp.stack([times(row, signs) for row in self.generators])
        return self.vertices[:, heights.argmax()] + offsets


class _Corral(NamedTuple):
    """Vertices, and convex weights that give the nearest point so far. A free slot has weight 0."""

    vertices: Float[Array, "n+1 n"]
    # Each vertex is the support point of one of these.
    directions: Float[Array, "n+1 n"]
    weights: Float[Array, " n+1"]

    def square_to(self, x: Float[Array, " n"], weight: Float[Array, "n n"]) -> Float[Array, ""]:
        gap = times(self.vertices.T, self.weights) - x
        return times(times(weight, gap), gap)


class _Progress(NamedTuple):
    corral: _Corral
    # Whether its point is the nearest of the vertices' affine hull too.
    settled: Bool[Array, ""]
    done: Bool[Array, ""]
    steps: Int[Array, ""]


def _affine_weights(edges: Array, weight: Array, gap: Array, used: Array) -> Float[Array, " n+1"]:
    """Those that sum to 1 over the used rows, and bring `gap + weights @ edges` nearest to 0."""
    edges = edges * used[:, None]
    pulled = dot([column[:, None] for column in edges.T], list(weight))
    gram = dot([column[:, None] for column in pulled.T], list(edges.T))
    # A lone vertex has an edge of no length, which gives no scale.
    size = jnp.where(used.sum() > 1, jnp.sum(pulled * edges, axis=1).max(), 1)
    gram += size * (used * used[:, None] + ~used * jnp.eye(len(used), dtype=bool))
    # Vertices of one face make the matrix singular, and its inverse would then be useless.
    right = jnp.stack([-times(pulled, gap), used.astype(gap.dtype)], axis=1)
    free, along = solved(gram, right).T
    return free + along * (1 - free.sum()) / along.sum()


def _nearest(tables: tuple[Summands, Array], x: Float[Array, " n"]) -> _Corral:
    """Every iterate is a point of the set."""
    region, weight = tables
    eps = float(jnp.finfo(x.dtype).eps)
    slots = jnp.arange(len(x) + 1)

    def step(progress: _Progress) -> _Progress:
        corral, settled, _, steps = progress
        vertices, directions, weights = corral
        point = times(vertices.T, weights)
        gap = point - x
        slope = times(weight, gap)
        fresh = region.support_point(-slope)
        noise = _ROUNDINGS * eps * times(jnp.abs(slope), jnp.abs(vertices).max(0))
        done = settled & ((times(slope, point - fresh) <= noise) | (weights > 0).all())
        added = settled & (slots == weights.argmin())
        vertices = jnp.where(added[:, None], fresh, vertices)
        directions = jnp.where(added[:, None], -slope, directions)
        goal = _affine_weights(vertices - point, weight, gap, (weights > 0) | added)
        reaches = jnp.where(goal < 0, weights / (weights - goal), jnp.inf)
        length = jnp.minimum(reaches.min(), 1)
        moved = jnp.where(reaches <= length, 0, weights + length * (goal - weights)).clip(0)
        moved /= moved.sum()
        later = _Corral(vertices, directions, moved)
        # Only rounding can lead farther away or to NaN, and then there is nothing left to gain.
        is_no_worse = later.square_to(x, weight) <= times(slope, gap) + noise
        done |= ~is_no_worse | (length <= 0)
        corral = either(done, corral, later)
        return _Progress(corral, length >= 1, done, steps + 1)

    outward = times(weight, x)
    directions = jnp.tile(outward, (len(slots), 1))
    vertices = jnp.tile(region.support_point(outward), (len(slots), 1))
    corral = _Corral(vertices, directions, (slots == 0).astype(x.dtype))
    yes = jnp.asarray(True)
    first = _Progress(corral, yes, ~yes, jnp.int32(0))
    end = jax.lax.while_loop(
        lambda progress: ~progress.done & (progress.steps < _STEPS_A_COORDINATE * len(x)),
        step,
        varying_like(first, x),
    )
    return end.corral


@jax.custom_jvp
def _least_square(region: Summands, weight: Array, x: Array, corral: _Corral) -> Array:
    return corral.square_to(x, weight)


@_least_square.defjvp
def _(primals: Any, tangents: Any) -> tuple[Array, Array]:
    """The weights are optimal, so their change counts only from the second derivative on."""
    region, weight, x, (vertices, directions, weights) = primals

    def moving_vertices(region: Summands) -> Array:
        return with_slopes_of(vertices, jax.vmap(region.support_point)(directions))

    def with_weights(weights: Array, region: Summands, weight: Array, x: Array) -> Array:
        return _Corral(moving_vertices(region), directions, weights).square_to(x, weight)

    point = times(vertices.T, weights)
    best = _affine_weights(moving_vertices(region) - point, weight, point - x, weights > 0)
    square = functools.partial(with_weights, with_slopes_of(weights, best))
    return jax.jvp(square, (region, weight, x), tangents[:-1])


@jax.jit
@full_precision
def _squared_distances(region: Summands, weight: Array, x: Array, is_inside: Array) -> Array:
    region, weight = tables = cast((region, weight), x.dtype)
    as_one = region.generators.shape[1] <= SMALL_PRODUCT

    def one(x: Array, is_inside: Array) -> Array:
        corral = searched(_nearest, tables, x, as_one, is_skipped=is_inside)
        # A skipped search gives zeros. One vertex at x stands in, so that nothing divides by 0.
        stand_in = _Corral(constant(x), 0 * constant(x), jnp.eye(len(x) + 1, dtype=x.dtype)[0])
        corral = either(is_inside, stand_in, corral)
        return jnp.where(is_inside, 0, _least_square(region, weight, x, corral))

    return jnp.vectorize(one, signature="(n),()->()")(x, is_inside)


def squared_distance(
    region: Summands,
    weight: Float[Numeric, "n n"],
    x: Float[Numeric, "... n"],
    is_inside: Bool[Numeric, "..."] = False,
) -> Float[Numeric, "..."]:
    """In the metric of a semidefinite weight. NumPy arrays are answered in float64.

    A state that is known to be inside costs no search.
    """
    if namespace(region, weight, x) is not np:
        return _squared_distances(region, weight, float_array(x), is_inside)
    rows = np.reshape(x, (-1, len(weight))).astype(float)
    flags = np.broadcast_to(is_inside, np.shape(x)[:-1]).ravel()
    distances = functools.partial(on_host, _squared_distances, region, weight)
    return in_batches(distances, _BATCH, rows, flags).reshape(np.shape(x)[:-1])
