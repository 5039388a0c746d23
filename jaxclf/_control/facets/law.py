"""Point location and interpolation for one state, by the index or by a plain scan."""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._base.arrays import computed_once, dot, largest
from ..._geometry import tolerances
from ..form import Action, Law, drawing_passes, within_bounds
from .backstop import MOST_WEIGHT, Backstop
from .index import Index
from .interpolation import Charts, take

# XLA turns a short list, written out, into one tight loop over the batch.
_UNROLLED = 16
# A gauge within so many roundings of 1 is not outside.
GAUGE_ROUNDINGS = 4


class _Ray(NamedTuple):
    """A state's place in the index."""

    direction: Int[Array, ""]
    radius: Float[Array, ""]


class FacetLaw(Law):
    """The tables of an explicit feedback, as JAX arrays of one precision."""

    # The walls and the index measure the state from here. The domain is then {normals x <= 1}.
    centre: Float[Array, " nx"]
    normals: Float[Array, "nx walls"]
    corner_inputs: Float[Array, "nu n s"]
    charts: Charts
    index: Index | None
    backstop: Backstop | None
    input_bounds: Float[Array, "2 nu"]

    def __call__(self, x: Float[Array, " nx"], hint: None = None) -> Action:
        limit = float(jnp.finfo(x.dtype).max) ** 0.5
        x = jnp.clip(x, -limit, limit)
        found = self._interpolated(x) if self.backstop is None else self._held(x, self.backstop)
        return found._replace(input=within_bounds(found.input, self.input_bounds))

    def _held(self, x: Float[Array, " nx"], stop: Backstop) -> Action:
        offset = x - stop.setpoint
        beyond = largest(jnp.sum(stop.normals * offset, axis=1))
        weight = jnp.where(beyond > 0, jnp.minimum(beyond, MOST_WEIGHT), 0)
        inner = (offset - weight * (stop.state - stop.setpoint)) / (1 - weight)
        u = self._interpolated(stop.setpoint + inner).input
        parts = list(x - self.centre)
        ray = self.index and _ray(self.index, parts)
        return Action(u + weight * (stop.input - u), self._gauge(parts, ray))

    def _interpolated(self, x: Float[Array, " nx"]) -> Action:
        parts = list(x - self.centre)
        ray = self.index and _ray(self.index, parts)
        gauge = self._gauge(parts, ray)
        # Outside, the input is that of the boundary point on the way to the centre.
        outside = gauge > 1 + GAUGE_ROUNDINGS * float(jnp.finfo(x.dtype).eps)
        shrink = 1 / jnp.where(outside, gauge, 1.0)
        parts = [
            jnp.where(outside, middle + part * shrink, own)
            for middle, part, own in zip(self.centre, parts, x, strict=True)
        ]
        simplex = self._simplex(jax.lax.stop_gradient(parts), ray, shrink)
        simplex = computed_once(simplex, gauge)
        weights = self._weights(parts, simplex)
        inputs = [dot([take(row, simplex) for row in rows], weights) for rows in self.corner_inputs]
        return Action(jnp.stack(inputs) / sum(weights), gauge)

    def _weights(self, x: Sequence[Array], simplex: Int[Array, ""]) -> list[Array]:
        weights = self.charts.coordinates(x, simplex)
        charts, fixed = jax.lax.stop_gradient((self.charts, weights))
        drawn = fixed
        for _ in range(drawing_passes(len(x), x[0].dtype)):
            drawn = charts.drawn_in(drawn, simplex)
        if drawn is not fixed:
            # These are the values of `drawn`, with the derivatives of `weights`.
            weights = [d + (w - f) for d, w, f in zip(drawn, weights, fixed, strict=True)]
        return [_non_negative(weight) for weight in weights]

    def _gauge(self, x: Sequence[Array], ray: _Ray | None) -> Float[Array, ""]:
        def reach(wall: Array | None) -> Array:
            return dot([take(row, wall) for row in self.normals], x)

        if self.normals.shape[1] <= _UNROLLED:
            return functools.reduce(jnp.maximum, (dot(list(wall), x) for wall in self.normals.T))
        if self.index is None or ray is None:
            return largest(reach(None))
        if len(self.index.walls) > _UNROLLED:
            return largest(reach(take(self.index.walls.T, ray.direction)))
        return functools.reduce(
            jnp.maximum, (reach(take(row, ray.direction)) for row in self.index.walls)
        )

    def _simplex(self, x: Sequence[Array], ray: _Ray | None, shrink: Array) -> Int[Array, ""]:
        score = functools.partial(jax.lax.stop_gradient(self.charts).score, x)
        if self.index is None or ray is None:
            return score(None).argmax()
        direction, radius = ray
        levels = self.index.shape[-1]
        level = _step(jnp.sqrt(radius * jax.lax.stop_gradient(shrink)), levels)
        # XLA would compute the cell inside the look-up, where it cannot vectorise: a quarter of a
        # step's time. It keeps a quotient with two users apart, so the cell is made one.
        cell = (direction * levels + level) / jnp.where(radius >= 0, 1 + 0 * radius, 1)
        row = take(self.index.lists, cell.astype(jnp.int32))
        return _best(self.index.simplices, row, lambda simplex: score(simplex) + 0 * cell)


def _step(share: Array, count: int) -> Int[Array, ""]:
    """Which of `count` equal steps of [0, 1] holds `share`. NaN gives the first."""
    return jnp.minimum(jnp.where(share > 0, share * count, 0), count - 1).astype(jnp.int32)


def _ray(index: Index, x: Sequence[Array]) -> _Ray:
    s = [dot(list(row), jax.lax.stop_gradient(x)) for row in jax.lax.stop_gradient(index.rounding)]
    axis = jnp.int32(0)
    peak = s[0]
    for k in range(1, len(s)):
        larger = jnp.abs(s[k]) > jnp.abs(peak)
        axis = jnp.where(larger, k, axis)
        peak = jnp.where(larger, s[k], peak)
    direction = 2 * axis + (peak < 0)
    radius = jnp.abs(peak)
    span = 2 * jnp.maximum(radius, jnp.finfo(radius.dtype).tiny)
    for k, count in enumerate(index.shape[:-1]):
        across = jnp.where(axis <= k, s[k + 1], s[k])
        direction = direction * count + _step(across / span + 0.5, count)
    return _Ray(direction, radius)


def _best(table: Int[Array, "longest lists"], row: Array, score: Callable) -> Int[Array, ""]:
    if len(table) > _UNROLLED:
        candidates = take(table.T, row)
        return take(candidates, score(candidates).argmax())

    best = take(table[0], row)
    record = score(best)
    for entries in table[1:]:
        candidate = take(entries, row)
        value = score(candidate)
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
