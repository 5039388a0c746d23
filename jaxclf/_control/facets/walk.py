"""Point location by a walk from simplex to simplex, which starts from a cell of a polar grid.

A simplex is accepted on its own coordinates, and a walk that finds none ends in a scan of all.
So the tables decide only how long it takes.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._base import tolerances
from ..._base.arrays import Numeric, blocks, dot
from ..._base.kernels import searched
from ..._base.record import Record
from ..._base.tracing import varying_like
from ..._geometry.combinations import sparse_rows
from ..._geometry.epigraph import affine_pieces
from ..._geometry.halfspaces import Halfspaces
from .barycentric import BarycentricMaps, take
from .index import onto_cube, patches, ray_of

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

# The grid is refined until it has so many cells for each simplex. More shorten a walk but little.
_CELLS_A_SIMPLEX = 4
_MOST_CELLS = 2**19
# The radius gets this multiple of the steps across a face, as it spans many scales.
_LEVELS_A_STEP = 2
# A cell's start is this many steps or fewer from that of the coarser cell.
_STEPS_A_REFINEMENT = 12
# The way past flat simplices leads through at most so many.
_MOST_FLAT = 8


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


class WalkTables(NamedTuple):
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


def _start(tables: WalkTables, x: Sequence[Array]) -> Int[Array, ""]:
    walk = tables.walk
    offset = [part - middle for part, middle in zip(x, tables.centre, strict=True)]
    direction, radius = ray_of(walk.to_cube, walk.shape[:-1], offset)
    level = jnp.sum(walk.levels <= radius, dtype=jnp.int32)
    return take(walk.starts, direction * walk.shape[-1] + level)


def _walked(tables: WalkTables, x: Sequence[Array], wanted: Array, along_walls: bool) -> _Walker:
    """Each step crosses the side with the least coordinate, but never goes straight back."""
    eps = float(jnp.finfo(x[0].dtype).eps)

    def step(walker: _Walker) -> _Walker:
        simplex = walker.simplex
        weights = tables.barycentric.coordinates(x, simplex)
        # Beside the first corner all the others are small, and so is their rounding.
        rounding = HOLDING_ROUNDINGS * eps * jnp.minimum(sum(map(jnp.abs, weights[1:])), 1)
        score = weights[0]
        onward = _Best(jnp.int32(NO_NEIGHBOUR), rounding)
        for weight, neighbour in zip(weights, take(tables.walk.neighbours, simplex), strict=True):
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

    start = _start(tables, x)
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


def _reaches(tables: WalkTables, offset: Float[Array, " nx"], walls: Array) -> Array:
    return dot([take(row, walls) for row in tables.normals], list(offset))


def _placed(tables: WalkTables, state: Float[Array, " nx"]) -> Place:
    """The state's simplex: by a walk, by another from the boundary, or else by a scan."""
    barycentric = tables.barycentric
    eps = float(jnp.finfo(state.dtype).eps)
    direct = _walked(tables, list(state), jnp.asarray(True), along_walls=False)
    lost = ~direct.holds & ~jnp.isnan(state).any()

    offset = state - tables.centre
    wall, gauge = _scanned(
        functools.partial(_reaches, tables, offset),
        tables.normals.shape[1],
        _Best(jnp.int32(0), jnp.zeros((), state.dtype)),
        lost,
    )
    x = list(jnp.where(gauge > 1 + GAUGE_ROUNDINGS * eps, tables.centre + offset / gauge, state))
    inner_gauge = 1 - INWARD_ROUNDINGS * eps
    inward = jnp.where(gauge > inner_gauge, tables.centre + offset * (inner_gauge / gauge), state)
    second = _walked(tables, list(inward), lost, along_walls=True)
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


def place_of(tables: WalkTables, x: Float[Array, " nx"]) -> Place:
    return searched(_placed, tables, x)


class PieceQuery(NamedTuple):
    """A state, the row of F that its simplex gives, and whether to look for a higher piece."""

    state: Float[Array, " nx"]
    row: Int[Array, ""]
    is_wanted: Bool[Array, ""]


def _highest_row(walls: int, rows: Halfspaces, query: PieceQuery) -> Int[Array, ""]:
    def heights(places: Array) -> Array:
        slopes, offsets = affine_pieces(*(take(part, walls + places) for part in rows), walls=0)
        return dot(list(slopes.T), list(query.state)) + offsets

    own = _Best(query.row - walls, jnp.asarray(-jnp.inf, query.state.dtype))
    return walls + _scanned(heights, len(rows.h) - walls, own, query.is_wanted).place


def highest_row(walls: int, rows: Halfspaces, query: PieceQuery) -> Int[Array, ""]:
    """That of the epigraph's highest piece at the state, by a scan if one is wanted."""
    return searched(functools.partial(_highest_row, walls), rows, query)


class _Exit(NamedTuple):
    """The wall that a ray meets first, of those that have been seen."""

    wall: _Best
    is_first: Bool[Array, ""]
    is_nearer: Bool[Array, ""]


def _wall_met(least: float, tables: WalkTables, state: Float[Array, " nx"]) -> Int[Array, ""]:
    """It walks to where the ray meets that wall. If a nearer wall stops it, it aims there."""
    offset = state - tables.centre
    inward = 1 - tolerances.good_enough(state.dtype)

    def nearer(seen: _Exit) -> _Exit:
        aim = tables.centre + offset * (inward / seen.wall.score)
        walker = _walked(tables, list(aim), jnp.asarray(True), along_walls=False)
        wall = seen.wall
        for side in take(tables.walk.walls, walker.previous):
            wall = _better(wall, side, _reaches(tables, offset, side))
        return _Exit(wall, walker.holds, wall.score > seen.wall.score)

    unseen = _Best(jnp.int32(0), jnp.asarray(least, state.dtype))
    first = varying_like(_Exit(unseen, jnp.asarray(False), jnp.asarray(True)), state)
    end = jax.lax.while_loop(lambda seen: seen.is_nearer & ~seen.is_first, nearer, first)
    reaches = functools.partial(_reaches, tables, offset)
    return _scanned(reaches, tables.normals.shape[1], end.wall, ~end.is_first).place


def wall_of(tables: WalkTables, x: Float[Array, " nx"], least: float) -> Int[Array, ""]:
    """The wall that gives the state's gauge, if that is above `least`. Otherwise it is any."""
    return searched(functools.partial(_wall_met, least), tables, x)


def _sides(simplices: Int[np.ndarray, "s n"]) -> Int[np.ndarray, "s n n-1"]:
    """The one that faces each corner."""
    n = simplices.shape[1]
    return simplices[:, [np.delete(np.arange(n), corner) for corner in range(n)]]


def _walls_of(sides: Int[np.ndarray, "k nx"], on_walls: Any) -> Int[np.ndarray, " k"]:
    """A wall through all the corners of each side, or else the first."""
    corners = sparse_rows(sides, np.ones(sides.shape), on_walls.shape[0])
    shared = (corners @ on_walls).tocoo()
    is_whole = shared.data == sides.shape[1]
    walls = np.zeros(len(sides), np.int32)
    walls[shared.row[is_whole]] = shared.col[is_whole]
    return walls


def _adjacent(simplices: Int[np.ndarray, "s n"]) -> Int[np.ndarray, "s n"]:
    count, n = simplices.shape
    sides = np.sort(_sides(simplices)).reshape(count * n, n - 1)
    order = np.lexsort(sides.T)
    paired = np.flatnonzero((sides[order[1:]] == sides[order[:-1]]).all(1))
    found = np.full(count * n, NO_NEIGHBOUR, np.int32)
    found[order[paired]] = order[paired + 1] // n
    found[order[paired + 1]] = order[paired] // n
    return found.reshape(count, n)


def _solid_neighbours(
    corners: Float[np.ndarray, "s n nx"], adjacent: np.ndarray, barycentric: BarycentricMaps
) -> Int[np.ndarray, "s n"]:
    """A flat neighbour gives way to the one of its own that best holds the middle of the side."""
    is_flat = np.r_[~np.isfinite(barycentric.sensitivity), False]
    found = adjacent.copy()
    rng = np.random.default_rng(0)
    for _ in range(_MOST_FLAT):
        simplex, corner = np.nonzero(is_flat[found] & ~is_flat[:-1, None])
        middles = (corners[simplex].sum(1) - corners[simplex, corner]) / corners.shape[2]
        onward = adjacent[found[simplex, corner]]
        scores = barycentric.score(list(middles.T[..., None]), onward)
        # Without a solid one, it goes on through any other flat one.
        scores = np.where(is_flat[onward], rng.random(onward.shape) - 2, scores.clip(-1))
        scores[(onward == NO_NEIGHBOUR) | (onward == simplex[:, None])] = -np.inf
        best = onward[np.arange(len(onward)), scores.argmax(1)]
        found[simplex, corner] = np.where(np.isfinite(scores.max(1)), best, NO_NEIGHBOUR)
    return np.where(is_flat[found], NO_NEIGHBOUR, found).astype(np.int32)


def _towards(
    x: Float[np.ndarray, "k nx"],
    starts: np.ndarray,
    neighbours: np.ndarray,
    barycentric: BarycentricMaps,
) -> Int[np.ndarray, " k"]:
    """On the host, the simplices that a few steps of the walk reach from `starts`."""
    found = starts.copy()
    for going in blocks(len(x), x.shape[1] ** 2):
        for _ in range(_STEPS_A_REFINEMENT):
            weights = np.array(barycentric.coordinates(list(x[going].T), found[going]))
            onward = neighbours[found[going], weights.argmin(0)]
            moves = (weights.min(0) < 0) & (onward != NO_NEIGHBOUR)
            going = going[moves]
            found[going] = onward[moves]
    return found


def _radii_at(radii: Float[np.ndarray, " v"], shares: np.ndarray) -> np.ndarray:
    """The levels follow the vertices, and crowd towards the set-point, where closed loops dwell."""
    return np.quantile(radii, shares**3)


def build_walk(
    points: Float[np.ndarray, "v nx"],
    simplices: Int[np.ndarray, "s n"],
    barycentric: BarycentricMaps,
    on_walls: Any,
    min_cells: int = 0,
    max_cells: int = _MOST_CELLS,
) -> Walk:
    """For points and maps that are measured from the centre, and each point's walls."""
    nx = points.shape[1]
    to_cube = onto_cube(points)
    corners = points[simplices]
    neighbours = _solid_neighbours(corners, _adjacent(simplices), barycentric)
    solid = np.flatnonzero(np.isfinite(barycentric.sensitivity))
    radii = np.abs(points @ to_cube.T).max(1)
    radii = radii[radii > 0]
    shape = np.ones(nx, int)
    starts = np.full((2 * nx, *shape), solid[0], np.int32)
    while 2 * starts.size <= np.clip(_CELLS_A_SIMPLEX * len(solid), min_cells, max_cells):
        axis = int(np.argmin(np.r_[shape[:-1], shape[-1] / _LEVELS_A_STEP]))
        shape[axis] *= 2
        starts = np.repeat(starts, 2, axis=1 + axis)
        cells = np.indices(starts.shape, np.int32).reshape(nx + 1, -1).T
        middles = _radii_at(radii, (np.arange(shape[-1]) + 0.5) / shape[-1])
        rounded = patches(cells[:, 0], cells[:, 1:-1], shape[:-1]).centres * middles[cells[:, -1:]]
        x = rounded @ np.linalg.inv(to_cube).T
        starts = _towards(x, starts.ravel(), neighbours, barycentric).reshape(starts.shape)
    levels = _radii_at(radii, np.arange(1, shape[-1]) / shape[-1])
    walls = np.zeros_like(neighbours)
    is_outer = neighbours == NO_NEIGHBOUR
    walls[is_outer] = _walls_of(_sides(simplices)[is_outer], on_walls)
    return Walk(to_cube, levels, starts.ravel(), neighbours, walls, tuple(shape.tolist()))


def is_sound(walk: Walk, solid: Bool[np.ndarray, " s"], walls: int) -> bool:
    """Whether every walk keeps to the solid simplices. Their coordinates then check its result."""
    named = np.r_[walk.starts, walk.neighbours[walk.neighbours != NO_NEIGHBOUR]]
    nx = len(walk.to_cube)
    return bool(
        walk.neighbours.shape == walk.walls.shape == (len(solid), nx + 1)
        and ((walk.walls >= 0) & (walk.walls < walls)).all()
        and len(walk.starts) == 2 * nx * np.prod(walk.shape)
        and len(walk.levels) == walk.shape[-1] - 1
        and np.isin(named, np.flatnonzero(solid)).all()
    )
