"""Point location and interpolation for one state, by the index, a walk or a plain scan.

Interpolating the vertices' inputs is the vertex control of Gutman and Cwikel (1986).
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._base import tolerances
from ..._base.arrays import computed_once, constant, dot, largest
from ..form import Action, Law, drawing_passes, without_overflow
from .backstop import MOST_WEIGHT, Backstop
from .barycentric import BarycentricMaps, take
from .index import Index
from .polar import Ray, ray_of, step_of
from .walk import GAUGE_ROUNDINGS, Terrain, Walk, place_of

# XLA turns a short list, written out, into one tight loop over the batch.
UNROLLED = 16


class Located(NamedTuple):
    gauge: Float[Array, ""]
    # Outside, the boundary point on the way to the centre.
    state: list[Array]
    simplex: Int[Array, ""]


class _Inputs(NamedTuple):
    """Outside the domain: the boundary's input, and that input scaled as the state is."""

    own: Float[Array, " nu"]
    scaled: Float[Array, " nu"]
    gauge: Float[Array, ""]


class FacetLaw(Law):
    """The tables of an explicit feedback, as JAX arrays of one precision."""

    # The walls and the index measure the state from here. The domain is then {normals x <= 1}.
    centre: Float[Array, " nx"]
    centre_input: Float[Array, " nu"]
    normals: Float[Array, "nx walls"]
    corner_inputs: Float[Array, "nu n s"]
    barycentric: BarycentricMaps
    index: Index | Walk | None
    backstop: Backstop | None

    def __call__(self, x: Float[Array, " nx"], hint: None = None) -> Action:
        x = without_overflow(x)
        found = self._interpolated(x) if self.backstop is None else self._held(x, self.backstop)
        return Action(self.applied(x, found.gauge, found.own, found.scaled), found.gauge)

    def _held(self, x: Float[Array, " nx"], stop: Backstop) -> _Inputs:
        offset = x - stop.setpoint
        beyond = largest(jnp.sum(stop.normals * offset, axis=1))
        weight = jnp.where(beyond > 0, jnp.minimum(beyond, MOST_WEIGHT), 0)
        inner = (offset - weight * (stop.state - stop.setpoint)) / (1 - weight)
        found = self._interpolated(stop.setpoint + inner)
        own, scaled = (u + weight * (stop.input - u) for u in (found.own, found.scaled))
        return _Inputs(own, scaled, self.located(x).gauge)

    def located(self, x: Float[Array, " nx"]) -> Located:
        index = self.index
        parts = list(x - self.centre)
        if isinstance(index, Walk):
            simplex, wall = place_of(Terrain(index, self.barycentric, self.centre, self.normals), x)
            gauge = self._reach(parts, wall)
            return Located(gauge, self._in_domain(x, gauge), simplex)
        ray = index and ray_of(index.to_cube, index.shape[:-1], parts)
        gauge = self._gauge(parts, index, ray)
        state = self._in_domain(x, gauge)
        score = functools.partial(constant(self.barycentric).score, constant(state))
        if index is None or ray is None:
            simplex = score(None).argmax()
        else:
            radius = ray.radius / jnp.maximum(jax.lax.stop_gradient(gauge), 1)
            simplex = _best_listed(index, ray._replace(radius=radius), score)
        return Located(gauge, state, computed_once(simplex, gauge))

    def _in_domain(self, x: Float[Array, " nx"], gauge: Float[Array, ""]) -> list[Array]:
        outside = gauge > 1 + GAUGE_ROUNDINGS * float(jnp.finfo(x.dtype).eps)
        shrink = 1 / jnp.where(outside, gauge, 1.0)
        pairs = zip(self.centre, x, strict=True)
        return [jnp.where(outside, middle + (own - middle) * shrink, own) for middle, own in pairs]

    def _interpolated(self, x: Float[Array, " nx"]) -> _Inputs:
        gauge, state, simplex = self.located(x)
        weights = self._weights(state, simplex)
        inputs = [dot([take(row, simplex) for row in rows], weights) for rows in self.corner_inputs]
        own = jnp.stack(inputs) / sum(weights)
        scaled = self.centre_input + jnp.maximum(gauge, 1) * (own - self.centre_input)
        return _Inputs(own, scaled, gauge)

    def _weights(self, x: Sequence[Array], simplex: Int[Array, ""]) -> list[Array]:
        weights = self.barycentric.coordinates(x, simplex)
        barycentric, fixed = jax.lax.stop_gradient((self.barycentric, weights))
        drawn = fixed
        for _ in range(drawing_passes(len(x), x[0].dtype)):
            drawn = barycentric.drawn_in(drawn, simplex)
        if drawn is not fixed:
            # These are the values of `drawn`, with the derivatives of `weights`.
            weights = [d + (w - f) for d, w, f in zip(drawn, weights, fixed, strict=True)]
        return [_non_negative(weight) for weight in weights]

    def _reach(self, offset: Sequence[Array], wall: Array | None) -> Array:
        return dot([take(row, wall) for row in self.normals], offset)

    def _gauge(self, offset: Sequence[Array], index: Index | None, ray: Ray | None) -> Array:
        if self.normals.shape[1] <= UNROLLED:
            reaches = (dot(list(wall), offset) for wall in self.normals.T)
        elif index is None or ray is None:
            return largest(self._reach(offset, None))
        else:
            reaches = (self._reach(offset, take(row, ray.direction)) for row in index.walls)
        return functools.reduce(jnp.maximum, reaches)


def _best_listed(index: Index, ray: Ray, score: Callable) -> Int[Array, ""]:
    levels = index.shape[-1]
    level = step_of(jnp.sqrt(ray.radius), levels)
    # XLA would compute the cell inside the look-up, where it cannot vectorise: a quarter of a
    # step's time. It keeps a quotient with two users apart, so the cell is made one.
    cell = (ray.direction * levels + level) / jnp.where(ray.radius >= 0, 1 + 0 * ray.radius, 1)
    row = take(index.lists, cell.astype(jnp.int32))
    best = take(index.simplices[0], row)
    record = score(best) + 0 * cell
    for entries in index.simplices[1:]:
        candidate = take(entries, row)
        value = score(candidate) + 0 * cell
        best = jnp.where(value > record, candidate, best)
        record = jnp.maximum(value, record)
    return best


@jax.custom_jvp
def _non_negative(weight: Array) -> Array:
    return jnp.maximum(weight, 0)


@_non_negative.defjvp
def _non_negative_jvp(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    # On a region's boundary, rounding must not switch off a part of the derivative.
    kept = primals[0] > -tolerances.boundary(primals[0].dtype)
    return _non_negative(*primals), jnp.where(kept, tangents[0], 0)
