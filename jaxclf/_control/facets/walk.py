"""Point location by a walk from simplex to simplex, which starts from a cell of a polar grid.

A simplex is accepted on its own coordinates, and a walk that finds none ends in a scan of all.
So the tables decide only how long it takes.
"""

import functools
from collections.abc import Callable, Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from ..._base import tolerances
from ..._base.arrays import Numeric, dot
from ..._base.kernels import searched
from ..._base.meshes import varying_like
from ..._base.record import Record
from ..._geometry.epigraph import affine_pieces
from ..._geometry.linear import Halfspaces
from .barycentric import BarycentricMaps, take
from .polar import ray_of

# Most walks take under five steps. One that rounding has sent round an edge stops at this many.
MOST_STEPS = 200
# A simplex holds a state if no coordinate is below 0 by more than so many roundings.
HOLDING_ROUNDINGS = 16
# A gauge within so many roundings of 1 is not outside.
GAUGE_ROUNDINGS = 4
# A state on the boundary is sought so many roundings further in, clear of the slivers there.
INWARD_ROUNDINGS = 32
# Outside, only the input's limits are promised, so this multiple of `good_enough` will do.
LENIENCE_OUTSIDE = 25
NO_NEIGHBOUR = -1
# A scan takes so many walls or simplices at once.
_BLOCK = 64


class Walk(Record):
    to_cube: Float[Numeric, "nx nx"]
    # The radii at which the levels after the first begin.
    levels: Float[Numeric, " levels-1"]
    # A solid simplex in or near each cell (face, direction..., level).
    starts: Int[Numeric, " cells"]
    # The solid simplex beyond the side that faces each corner.
    neighbours: Int[Numeric, "s n"]
    # The wall that each side lies in, or any wall if it lies in none.
    walls: Int[Numeric, "s n"]
    # The number of steps in each coordinate of the direction, and then in the radius.
    shape: tuple[int, ...] = eqx.field(static=True)


class Terrain(NamedTuple):
    walk: Walk
    barycentric: BarycentricMaps
    centre: Float[Array, " nx"]
    normals: Float[Array, "nx walls"]


class Place(NamedTuple):
    """Outside the domain, the simplex is that of the boundary point on the way to the centre."""

    simplex: Int[Array, ""]
    # The wall that gives the gauge. Well inside the domain it is any.
    wall: Int[Array, ""]


class _Best(NamedTuple):
    place: Int[Array, ""]
    score: Float[Array, ""]


class _Walker(NamedTuple):
    simplex: Int[Array, ""]
    previous: Int[Array, ""]
    best: _Best
    holds: Bool[Array, ""]
    steps_left: Int[Array, ""]


def _better(best: _Best, place: Array, score: Array) -> _Best:
    higher = score > best.score
    return _Best(jnp.where(higher, place, best.place), jnp.where(higher, score, best.score))


def _start(terrain: Terrain, x: Sequence[Array]) -> Int[Array, ""]:
    walk = terrain.walk
    offset = [part - middle for part, middle in zip(x, terrain.centre, strict=True)]
    direction, radius = ray_of(walk.to_cube, walk.shape[:-1], offset)
    level = jnp.sum(walk.levels <= radius, dtype=jnp.int32)
    return take(walk.starts, direction * walk.shape[-1] + level)


def _walked(terrain: Terrain, x: Sequence[Array], wanted: Array, along_walls: bool) -> _Walker:
    """Each step crosses the side with the least coordinate, but never goes straight back."""
    eps = float(jnp.finfo(x[0].dtype).eps)

    def step(walker: _Walker) -> _Walker:
        simplex = walker.simplex
        weights = terrain.barycentric.coordinates(x, simplex)
        # Beside the first corner all the others are small, and so is their rounding.
        rounding = HOLDING_ROUNDINGS * eps * jnp.minimum(sum(map(jnp.abs, weights[1:])), 1)
        score = weights[0]
        onward = _Best(jnp.int32(NO_NEIGHBOUR), rounding)
        for weight, neighbour in zip(weights, take(terrain.walk.neighbours, simplex), strict=True):
            is_open = neighbour != walker.previous
            if along_walls:
                is_open &= neighbour != NO_NEIGHBOUR
            onward = _better(onward, neighbour, jnp.where(is_open, -weight, 0))
            score = jnp.minimum(score, weight)
        return _Walker(
            simplex=onward.place,
            previous=simplex,
            best=_better(walker.best, simplex, score),
            holds=score >= -rounding,
            steps_left=jnp.where(onward.place == NO_NEIGHBOUR, 0, walker.steps_left - 1),
        )

    start = _start(terrain, x)
    unseen = _Best(start, jnp.full_like(x[0], -jnp.inf))
    first = _Walker(start, start, unseen, jnp.asarray(False), wanted * jnp.int32(MOST_STEPS))
    return jax.lax.while_loop(lambda walker: walker.steps_left > 0, step, varying_like(first, x))


def _scanned(score_of: Callable[[Array], Array], count: int, best: _Best, wanted: Array) -> _Best:
    """Under `vmap` a branch would always run, and a loop of no turns does not."""

    def turn(block: Array, best: _Best) -> _Best:
        places = jnp.minimum(block * _BLOCK + jnp.arange(_BLOCK, dtype=jnp.int32), count - 1)
        scores = score_of(places)
        highest = scores.argmax()
        return _better(best, places[highest], scores[highest])

    blocks = wanted * jnp.int32(-(-count // _BLOCK))
    return jax.lax.fori_loop(jnp.int32(0), blocks, turn, varying_like(best, wanted))


def _reaches(terrain: Terrain, offset: Float[Array, " nx"], walls: Array) -> Array:
    return dot([take(row, walls) for row in terrain.normals], list(offset))


def _placed(terrain: Terrain, state: Float[Array, " nx"]) -> Place:
    barycentric = terrain.barycentric
    eps = float(jnp.finfo(state.dtype).eps)
    direct = _walked(terrain, list(state), jnp.asarray(True), along_walls=False)
    lost = ~direct.holds & ~jnp.isnan(state).any()

    offset = state - terrain.centre
    wall, gauge = _scanned(
        functools.partial(_reaches, terrain, offset),
        terrain.normals.shape[1],
        _Best(jnp.int32(0), jnp.zeros((), state.dtype)),
        lost,
    )
    x = list(jnp.where(gauge > 1 + GAUGE_ROUNDINGS * eps, terrain.centre + offset / gauge, state))
    inner_gauge = 1 - INWARD_ROUNDINGS * eps
    inward = jnp.where(gauge > inner_gauge, terrain.centre + offset * (inner_gauge / gauge), state)
    second = _walked(terrain, list(inward), lost, along_walls=True)
    best = _Best(second.best.place, barycentric.score(x, second.best.place))

    def score_if_solid(simplices: Array) -> Array:
        is_solid = jnp.isfinite(take(barycentric.sensitivity, simplices))
        return jnp.where(is_solid, barycentric.score(x, simplices), -jnp.inf)

    outside = gauge > 1 + tolerances.boundary(state.dtype)
    least = -tolerances.good_enough(state.dtype) * jnp.where(outside, LENIENCE_OUTSIDE, 1)
    # In a thin simplex rounding spoils the score, and a scan would prefer a neighbour farther off.
    is_doubtful = lost & ~second.holds & (best.score < least)
    best = _scanned(score_if_solid, len(barycentric.sensitivity), best, is_doubtful)
    return Place(jnp.where(lost, best.place, direct.previous), wall)


def place_of(terrain: Terrain, x: Float[Array, " nx"]) -> Place:
    return searched(_placed, terrain, x)


class Doubt(NamedTuple):
    """A state, the row of F that its simplex gives, and whether to look for a higher piece."""

    state: Float[Array, " nx"]
    row: Int[Array, ""]
    is_wanted: Bool[Array, ""]


def _highest_row(walls: int, rows: Halfspaces, doubt: Doubt) -> Int[Array, ""]:
    def heights(places: Array) -> Array:
        slopes, offsets = affine_pieces(*(take(part, walls + places) for part in rows), walls=0)
        return dot(list(slopes.T), list(doubt.state)) + offsets

    own = _Best(doubt.row - walls, jnp.asarray(-jnp.inf, doubt.state.dtype))
    return walls + _scanned(heights, len(rows.h) - walls, own, doubt.is_wanted).place


def highest_row(walls: int, rows: Halfspaces, doubt: Doubt) -> Int[Array, ""]:
    """That of the epigraph's highest piece at the state, by a scan if one is wanted."""
    return searched(functools.partial(_highest_row, walls), rows, doubt)


class _Exit(NamedTuple):
    """The wall that a ray meets first, of those that have been seen."""

    wall: _Best
    is_first: Bool[Array, ""]
    is_nearer: Bool[Array, ""]


def _wall_met(least: float, terrain: Terrain, state: Float[Array, " nx"]) -> Int[Array, ""]:
    """It walks to where the ray meets that wall. If a nearer wall stops it, it aims there."""
    offset = state - terrain.centre
    inward = 1 - tolerances.good_enough(state.dtype)

    def nearer(seen: _Exit) -> _Exit:
        aim = terrain.centre + offset * (inward / seen.wall.score)
        walker = _walked(terrain, list(aim), jnp.asarray(True), along_walls=False)
        wall = seen.wall
        for side in take(terrain.walk.walls, walker.previous):
            wall = _better(wall, side, _reaches(terrain, offset, side))
        return _Exit(wall, walker.holds, wall.score > seen.wall.score)

    unseen = _Best(jnp.int32(0), jnp.asarray(least, state.dtype))
    first = varying_like(_Exit(unseen, jnp.asarray(False), jnp.asarray(True)), state)
    end = jax.lax.while_loop(lambda seen: seen.is_nearer & ~seen.is_first, nearer, first)
    reaches = functools.partial(_reaches, terrain, offset)
    return _scanned(reaches, terrain.normals.shape[1], end.wall, ~end.is_first).place


def wall_of(terrain: Terrain, x: Float[Array, " nx"], least: float) -> Int[Array, ""]:
    """The wall that gives the state's gauge, if that is above `least`. Otherwise it is any."""
    return searched(functools.partial(_wall_met, least), terrain, x)
