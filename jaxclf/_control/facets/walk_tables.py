"""The tables of a walk, built once on the host."""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float, Int

from ..._base.arrays import blocks
from ..._geometry.combinations import Combinations
from .barycentric import BarycentricMaps
from .polar import onto_cube, patches
from .walk import NO_NEIGHBOUR, Walk

# The grid is refined until it has so many cells for each simplex. More shorten a walk but little.
_CELLS_A_SIMPLEX = 4
_MOST_CELLS = 2**19
# The radius gets this multiple of the steps across a face, as it spans many scales.
_LEVELS_A_STEP = 2
# A cell's start is this many steps or fewer from that of the coarser cell.
_STEPS_A_REFINEMENT = 12
# The way past flat simplices leads through at most so many.
_MOST_FLAT = 8


def _sides(simplices: Int[np.ndarray, "s n"]) -> Int[np.ndarray, "s n n-1"]:
    """The one that faces each corner."""
    n = simplices.shape[1]
    return simplices[:, [np.delete(np.arange(n), corner) for corner in range(n)]]


def _walls_of(sides: Int[np.ndarray, "k nx"], on_walls: Any) -> Int[np.ndarray, " k"]:
    """A wall through all the corners of each side, or else the first."""
    corners = Combinations(sides, np.ones(sides.shape)).matrix(on_walls.shape[0])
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
