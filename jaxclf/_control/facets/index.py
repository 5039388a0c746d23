"""A polar grid for point location, and its lists of candidates for one or two states.

A cell is a direction on the surface of a cube, and a radius. Many regions meet at the set-point,
and a Cartesian cell there would hold them all.
"""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._base import tolerances
from ..._base.arrays import Numeric, blocks, dot
from ..._base.record import Record
from ..._geometry.hull import whitening
from .barycentric import BarycentricMaps

# Cells overlap by more than float32 can err, so rounding never loses a candidate.
OVERLAP = 2 * tolerances.SINGLE

# The grid is refined until it has so many cells for each simplex, or so many entries in its lists.
_CELLS_A_SIMPLEX = 256
_MAX_PAIRS = 400_000


def onto_cube(points: Float[np.ndarray, "v nx"]) -> Float[np.ndarray, "nx nx"]:
    """It puts their hull well inside the cube."""
    return whitening(points) / (1 + OVERLAP)


class Patches(NamedTuple):
    """Patches on the surface of the cube."""

    centres: Float[np.ndarray, "k nx"]
    half_widths: Float[np.ndarray, "k nx"]


def patches(face: np.ndarray, steps: np.ndarray, shape: np.ndarray) -> Patches:
    axis = face // 2
    sign = 1.0 - 2 * (face % 2)
    along = [(2 * steps[:, k] + 1) / count - 1 for k, count in enumerate(shape)]

    def placed(across: list, on_axis: np.ndarray | float) -> np.ndarray:
        padded = [0.0, *across, 0.0]
        columns = (np.where(axis > k, padded[k + 1], padded[k]) for k in range(len(shape) + 1))
        return np.array([np.where(axis == k, on_axis, part) for k, part in enumerate(columns)]).T

    return Patches(placed(along, sign), placed(list(1 / shape), 0.0) + OVERLAP)


def step_of(share: Array, count: int) -> Int[Array, ""]:
    """Which of `count` equal steps of [0, 1] holds `share`. NaN gives the first."""
    return jnp.minimum(jnp.where(share > 0, share * count, 0), count - 1).astype(jnp.int32)


class Ray(NamedTuple):
    direction: Int[Array, ""]
    radius: Float[Array, ""]


def ray_of(to_cube: Float[Array, "nx nx"], shape: Sequence[int], x: Sequence[Array]) -> Ray:
    """For a state that is measured from the centre, with so many steps across each face."""
    s = [dot(list(row), jax.lax.stop_gradient(x)) for row in jax.lax.stop_gradient(to_cube)]
    axis = jnp.int32(0)
    peak = s[0]
    for k in range(1, len(s)):
        larger = jnp.abs(s[k]) > jnp.abs(peak)
        axis = jnp.where(larger, k, axis)
        peak = jnp.where(larger, s[k], peak)
    direction = 2 * axis + (peak < 0)
    radius = jnp.abs(peak)
    span = 2 * jnp.maximum(radius, jnp.finfo(radius.dtype).tiny)
    for k, count in enumerate(shape):
        across = jnp.where(axis <= k, s[k + 1], s[k])
        direction = direction * count + step_of(across / span + 0.5, count)
    return Ray(direction, radius)


class Index(Record):
    """Cell (face, direction..., level) holds the states with s = to_cube @ x such that
    max|s| = r, s / r is in that patch of that face of the cube, and √r is in that level."""

    to_cube: Float[Numeric, "nx nx"]
    # The list of each cell, and the simplices on each list; short lists repeat an entry.
    lists: Int[Numeric, " cells"]
    simplices: Int[Numeric, "longest lists"]
    # For each direction, the walls through which a ray in it may leave the domain.
    walls: Int[Numeric, "most directions"]
    # The number of steps in each coordinate of the direction, and then in the radius.
    shape: tuple[int, ...] = eqx.field(static=True)


def _may_meet(
    sides: np.ndarray, boxes: np.ndarray, pairs: np.ndarray, shape: np.ndarray
) -> np.ndarray:
    """For rows (simplex, face, direction..., level): False if the cell misses the simplex."""
    # The pairs go on the last axis, where NumPy's loops are long.
    centres, widths = (part.T for part in patches(pairs[:, 1], pairs[:, 2:-1], shape[:-1]))
    near = (pairs[:, -1] / shape[-1]) ** 2 * (1 - OVERLAP)
    far = ((pairs[:, -1] + 1) / shape[-1]) ** 2 * (1 + OVERLAP)
    own = sides.take(pairs[:, 0], -1)
    low, high = boxes.take(pairs[:, 0], -1)
    rise = (own[:, :-1] * centres + np.abs(own[:, :-1]) * widths).sum(1)

    def most(slope: np.ndarray) -> np.ndarray:
        return np.maximum(slope * far, slope * near)

    # Away from the origin a cell must have the direction, not just the point, of a simplex.
    inside = (most(rise) + own[:, -1] >= 0) & ((rise >= 0) | (own[:, -1] > tolerances.INCIDENCE))
    overlaps = (most(centres + widths) >= low) & (most(widths - centres) >= -high)
    return inside.all(0) & overlaps.all(0)


def _padded(keys: np.ndarray, values: np.ndarray, count: int) -> Int[np.ndarray, "longest count"]:
    """For each key, a column of its values in rising order, filled up with the first."""
    order = np.lexsort((values, keys))
    keys = keys[order]
    values = values[order]
    starts = np.searchsorted(keys, np.arange(count))
    ranks = np.arange(len(keys)) - starts[keys]
    table = np.tile(values[starts.clip(max=len(keys) - 1)], (ranks.max() + 1, 1))
    table[ranks, keys] = values
    return table.astype(np.int32)


def _wall_lists(normals: Float[np.ndarray, "walls nx"], shape: np.ndarray) -> np.ndarray:
    """A wall is left out of a patch if the wall hit at its centre is nearer all over it."""
    grid = np.indices((2 * normals.shape[1], *shape)).reshape(len(shape) + 1, -1).T
    found = []
    for part in blocks(len(grid), normals.size):
        centres, widths = patches(grid[part, 0], grid[part, 1:], shape)
        gaps = normals - normals[(centres @ normals.T).argmax(1), None]
        lead = np.einsum("kwn,kn->kw", gaps, centres)
        lead += np.einsum("kwn,kn->kw", np.abs(gaps), widths)
        patch, wall = np.nonzero(lead >= 0)
        found.append((part[patch], wall))
    keys, walls = (np.concatenate(column) for column in zip(*found, strict=True))
    return _padded(keys, walls, len(grid))


class _Lists(NamedTuple):
    of_cells: Int[np.ndarray, " cells"]
    simplices: Int[np.ndarray, "longest lists"]


def _shared_lists(pairs: np.ndarray, grid: np.ndarray) -> _Lists:
    """Cells with the same candidates share a list. A sum of random marks tells the lists apart."""
    simplex = pairs[:, 0]
    cells = pairs[:, 1:] @ (grid.prod() // grid.cumprod())
    largest_mark = np.iinfo(np.int64).max
    marks = np.random.default_rng(0).integers(largest_mark, size=simplex.max() + 1, dtype=np.uint64)
    sums = np.zeros(grid.prod(), np.uint64)
    np.add.at(sums, cells, marks[simplex])
    _, first, lists = np.unique(sums, return_index=True, return_inverse=True)
    kept = np.isin(cells, first)
    return _Lists(lists.astype(np.int32), _padded(lists[cells[kept]], simplex[kept], len(first)))


def build_index(
    points: Float[np.ndarray, "v nx"],
    simplices: Int[np.ndarray, "s n"],
    barycentric: BarycentricMaps,
    normals: Float[np.ndarray, "walls nx"],
    max_cells: int = 2**16,
) -> Index:
    """The index of a triangulation of the domain {normals x <= 1}."""
    nx = points.shape[1]
    to_cube = onto_cube(points)
    corners = points[simplices] @ to_cube.T
    back = np.linalg.inv(to_cube)
    # Each barycentric coordinate as an affine function of the rounded state.
    maps = np.transpose(barycentric.gradients(None))[:, 1:]
    others = np.concatenate([maps @ back, -maps @ barycentric.origins.T[..., None]], axis=2)
    sides = np.concatenate([np.eye(nx + 1)[-1] - others.sum(1, keepdims=True), others], axis=1)
    room = tolerances.NEGLIGIBLE
    boxes = np.stack([corners.min(1) - room, corners.max(1) + room])
    solid = np.flatnonzero(np.isfinite(barycentric.sensitivity))
    sides[solid, :, -1] += tolerances.LAST_DIGIT * barycentric.sensitivity[solid, None]
    pairs = np.zeros((2 * nx * len(solid), nx + 2), np.int32)
    pairs[:, 0] = np.repeat(solid, 2 * nx)
    pairs[:, 1] = np.tile(np.arange(2 * nx), len(solid))
    shape = np.ones(nx, int)
    sides = np.moveaxis(sides, 0, -1).copy()
    boxes = boxes.mT.copy()
    while True:
        parts = blocks(len(pairs), (2 * nx + 2) ** 2)
        pairs = pairs[np.concatenate([_may_meet(sides, boxes, pairs[p], shape) for p in parts])]
        cells = 2 * nx * shape.prod()
        if 2 * cells > min(max_cells, _CELLS_A_SIMPLEX * len(solid)) or len(pairs) > _MAX_PAIRS:
            break
        axis = int(np.argmin(shape))
        shape[axis] *= 2
        pairs = np.repeat(pairs, 2, axis=0)
        pairs[:, 2 + axis] = 2 * pairs[:, 2 + axis] + np.arange(len(pairs)) % 2
    lists = _shared_lists(pairs, np.r_[2 * nx, shape])
    walls = _wall_lists(normals @ back, shape[:-1])
    return Index(to_cube, lists.of_cells, lists.simplices, walls, tuple(shape.tolist()))
