"""Point location and interpolation for one state, by the index, a walk or a plain scan.

Interpolating the vertices' inputs is the vertex control of Gutman and Cwikel (1986).

If the set-point lies on a wall, no successor can keep a distance from that, so rounding will put
the state beyond it. There the law blends in the input of one more vertex, the backstop, which lies
outside and moves inwards, or at least no farther out.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._base import tolerances
from ..._base.arrays import Numeric, constant, dot, largest
from ..._base.record import Record
from ..._base.tracing import also_using, computed_once, kept_apart
from ..._geometry.halfspaces import minimize_linear, unit_rows
from ..._problem.successors import margins
from ..._problem.system import System, limit_rows, models_of
from ..._problem.units import input_sizes, own_units, scaled_system
from ..form import Action, Law, drawing_passes, without_overflow
from .barycentric import BarycentricMaps, take
from .index import Index, Ray, ray_of, step_of
from .walk import GAUGE_ROUNDINGS, Walk, WalkTables, place_of

# The outer vertex gets at most this weight, which keeps the rest of the combination well defined.
MOST_WEIGHT = 0.5

# XLA turns a short list, written out, into one tight loop over the batch.
UNROLLED = 16


class Backstop(Record):
    """The vertex beyond the walls through the set-point."""

    # normals (x - setpoint) is 0 on each of those walls, and 1 at `state`.
    normals: Float[Numeric, "k nx"]
    setpoint: Float[Numeric, " nx"]
    state: Float[Numeric, " nx"]
    input: Float[Numeric, " nu"]


def idle_backstop(system: System) -> Backstop:
    """It has one wall, which nothing is ever beyond."""
    rest = system.setpoint
    return Backstop(0 * rest[None], rest, rest, system.setpoint_input)


def walls_through(
    setpoint: Float[Numeric, " nx"],
    H: Float[Numeric, "walls nx"],
    h: Float[Numeric, " walls"],
    middle: Float[Numeric, " nx"],
) -> Numeric:
    """Which walls of the domain H x <= h pass through the set-point."""
    return h - (H * setpoint).sum(1) <= tolerances.COINCIDENT * (h - (H * middle).sum(1))


def find_backstop(
    system: System,
    H: Float[np.ndarray, "walls nx"],
    h: Float[np.ndarray, " walls"],
    vertices: Float[np.ndarray, "v nx"],
) -> Backstop | None:
    """None if the set-point is on no wall, or no input holds a state beyond them."""
    touching = walls_through(system.setpoint, H, h, vertices.mean(0))
    if not touching.any():
        return None
    size = np.abs(vertices - system.setpoint).max(0)
    units = own_units(system)._replace(state=size, input=input_sizes(system, size))
    scaled = scaled_system(system, units)
    walls = unit_rows(H[touching] * units.state, h[touching]).H
    nx = system.nx
    nu = system.nu

    # The unknowns are (x, u, gain): x is `gain` beyond each wall, and moves back by as much.
    beyond = np.c_[-walls, np.zeros((len(walls), nu))]
    steps = walls @ (models_of(scaled).steps - np.eye(nx, nx + nu))
    gaining = np.r_[beyond, steps.reshape(-1, nx + nu)]
    disturbances = np.r_[np.zeros(len(walls)), margins(scaled, walls).ravel()]
    limits, room = limit_rows(scaled)
    on_inputs = limits[:, nx:].any(1)
    kept = np.r_[limits[on_inputs], np.eye(nx + nu), -np.eye(nx + nu)]
    bounds = np.r_[-disturbances, room[on_inputs], np.ones(2 * (nx + nu))]
    for moving_back in (1.0, 0.0):
        gains = np.where(np.arange(len(gaining)) < len(walls), 1.0, moving_back)
        rows = np.r_[np.c_[gaining, gains], np.c_[kept, np.zeros(len(kept))]]
        best = minimize_linear(-np.eye(nx + nu + 1)[-1], rows, bounds)
        if best.solved and best.point[-1] > tolerances.VERIFICATION:
            break
    else:
        return None
    x = best.point[:nx]
    u = best.point[nx:-1]
    return Backstop(
        normals=walls / (walls @ x)[:, None] / units.state,
        setpoint=system.setpoint,
        state=system.setpoint + x * units.state,
        input=system.setpoint_input + u * units.input,
    )


class SimplexLocation(NamedTuple):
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

    def walk_tables(self) -> WalkTables:
        walk: Any = self.index
        return WalkTables(walk, self.barycentric, self.centre, self.normals)

    def located(self, x: Float[Array, " nx"]) -> SimplexLocation:
        index = self.index
        parts = list(x - self.centre)
        if isinstance(index, Walk):
            simplex, wall = place_of(self.walk_tables(), x)
            gauge = self._reach(parts, wall)
            return SimplexLocation(gauge, self._in_domain(x, gauge), simplex)
        ray = index and ray_of(index.to_cube, index.shape[:-1], parts)
        gauge = self._gauge(parts, index, ray)
        state = self._in_domain(x, gauge)
        score = functools.partial(constant(self.barycentric).score, constant(state))
        if index is None or ray is None:
            simplex = score(None).argmax()
        else:
            radius = ray.radius / jnp.maximum(jax.lax.stop_gradient(gauge), 1)
            simplex = _best_listed(index, ray._replace(radius=radius), score)
        return SimplexLocation(gauge, state, computed_once(simplex, gauge))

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
    # Computed inside the look-up, the cell would take a quarter of a step's time.
    cell = kept_apart(ray.direction * levels + level, ray.radius)
    row = take(index.lists, cell.astype(jnp.int32))
    best = take(index.simplices[0], row)
    record = also_using(score(best), cell)
    for entries in index.simplices[1:]:
        candidate = take(entries, row)
        value = also_using(score(candidate), cell)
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
