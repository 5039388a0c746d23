"""Convex hulls and their triangulations. Qhull's answers are validated, and retried if wrong."""

import contextlib
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import coo_array, csgraph
from scipy.spatial import ConvexHull, KDTree, QhullError

from .._base import tolerances
from .._base.arrays import Numeric, namespace
from .._base.messages import SynthesisError, log
from . import exact

# Merge what rounding split; then Qhull's own merging; then joggled input. Q5 skips a check
# of its own, which takes a third of its time.
_QHULL_OPTIONS = (f"C-{tolerances.MERGE} Q12 Q5", "Qx Q12 Q5", "QJ")
# Rational arithmetic takes seconds for this many coordinates, and hours for ten times as many.
_MOST_EXACT = 2000
# On a binary grid this coarse the rationals stay short.
_RATIONAL_GRID = 2.0**40
# Products of all pairs are taken in tiles that stay in the cache.
_TILE_WIDTH = 2048
_TILE_ENTRIES = 16 * _TILE_WIDTH


class Cells(NamedTuple):
    """A triangulation: each simplex's corners, and the facet that it belongs to."""

    simplices: Int[np.ndarray, "s n"]
    facets: Int[np.ndarray, " s"]


def _members(face: int) -> Iterator[int]:
    while face:
        lowest = face & -face
        yield lowest.bit_length() - 1
        face ^= lowest


def pulling_triangulation(pairs: Int[np.ndarray, "pairs 2"], first: int, dimension: int) -> Cells:
    """Split the facets from `first` on, each of this dimension, into simplices.

    `pairs` has each vertex with each facet through it. A face is the cone from its first vertex
    over the subfaces that miss it. That rule depends on the face alone, so neighbours agree.
    """
    vertex, facet = pairs[np.lexsort(pairs.T)].T
    is_simple = np.bincount(facet)[facet] == dimension + 1
    as_it_is = (facet >= first) & is_simple
    to_split = (facet >= first) & ~is_simple
    # Only a facet that is no simplex needs its neighbours. Each is a mask of its vertices.
    is_crowded = np.isin(vertex, vertex[to_split])
    masks: dict[int, int] = {}
    for v, j in np.c_[vertex, facet][np.isin(facet, facet[is_crowded])].tolist():
        masks[j] = masks.get(j, 0) | 1 << v
    around: dict[int, list[int]] = {}
    for v, j in np.c_[vertex, facet][is_crowded].tolist():
        around.setdefault(v, []).append(masks[j])
    known: dict[int, list[tuple[int, ...]]] = {}

    def split(face: int, rank: int, cuts: Sequence[int] | None) -> list[tuple[int, ...]]:
        if face.bit_count() <= rank + 1 or rank == 0:
            return [tuple(_members(face))] if face.bit_count() == rank + 1 else []
        if face not in known:
            if cuts is None:
                cuts = [mask for vertex in _members(face) for mask in around[vertex]]
            proper = {face & cut for cut in cuts} - {face, 0}
            sides: list[int] = []
            for part in sorted(proper, key=lambda part: (-part.bit_count(), part)):
                if all(part & side != part for side in sides):
                    sides.append(part)
            apex = next(_members(face))
            known[face] = [
                (apex, *simplex)
                for side in sides
                if not side >> apex & 1
                for simplex in split(side, rank - 1, sides)
            ]
        return known[face]

    pieces = [
        (*simplex, j)
        for j in np.unique(facet[to_split]).tolist()
        for simplex in split(masks[j], dimension, None)
        if len(simplex) == dimension + 1
    ]
    whole = np.c_[vertex[as_it_is].reshape(-1, dimension + 1), facet[as_it_is][:: dimension + 1]]
    cells = np.r_[whole, np.reshape(pieces, (-1, dimension + 2))].astype(np.int32)
    cells = cells[np.argsort(cells[:, -1], kind="stable")]
    return Cells(cells[:, :-1].copy(), cells[:, -1].copy())


def cone_volumes(edges: Float[Numeric, "... n n"]) -> Float[Numeric, "..."]:
    """The volumes of the simplices with these edges from one corner."""
    xp = namespace(edges)
    determinants = xp.linalg.det(edges)
    # Unlike abs, this has the derivative 0 on a flat simplex.
    return determinants * xp.sign(determinants) / math.factorial(edges.shape[-1])


def simplex_volumes(corners: Float[Numeric, "... n+1 n"]) -> Float[Numeric, "..."]:
    return cone_volumes(corners[..., 1:, :] - corners[..., :1, :])


def uniform_points(
    corners: Float[np.ndarray, "s n+1 n"], count: int, rng: np.random.Generator
) -> Float[np.ndarray, "count n"]:
    """Points drawn evenly from the union of these simplices."""
    volumes = simplex_volumes(corners)
    drawn = corners[rng.choice(len(volumes), count, p=volumes / volumes.sum())]
    weights = rng.dirichlet(np.ones(corners.shape[1]), count)
    return np.einsum("kc,kcn->kn", weights, drawn)


def group(keys: Int[np.ndarray, " k"], values: np.ndarray, count: int) -> list[np.ndarray]:
    """For each key from 0 to count - 1, the values that carry it."""
    order = np.argsort(keys, kind="stable")
    return np.split(values[order], np.searchsorted(keys[order], np.arange(1, count)))


class GeometryError(SynthesisError):
    """An enumeration that floating point could not settle."""


class Hull(NamedTuple):
    """A full-dimensional hull {normals x <= offsets}, with a triangulation of its boundary."""

    normals: Float[np.ndarray, "m n"]
    offsets: Float[np.ndarray, " m"]
    simplices: Int[np.ndarray, "s n"]
    owners: Int[np.ndarray, " s"]
    # Facets that agree to this, in a hull of size 1, are one.
    resolution: float = tolerances.FLAT

    @property
    def vertices(self) -> Int[np.ndarray, " v"]:
        return np.unique(self.simplices)

    def incidence(self) -> Int[np.ndarray, "pairs 2"]:
        """The pairs (point, facet) of each vertex with each facet through it."""
        count = len(self.offsets)
        codes = np.unique(self.simplices.astype(np.int64) * count + self.owners[:, None])
        return np.stack(np.divmod(codes, count), axis=1)

    def cone_volumes(self, points: Float[np.ndarray, "p n"]) -> Float[np.ndarray, " s"]:
        """The volume between the centre and each simplex. They may overlap in a merged facet."""
        return cone_volumes(points[self.simplices] - points[self.vertices].mean(0))


class Frame(NamedTuple):
    """Coordinates in which a cloud of points is round: x = centre + axes @ local."""

    centre: Float[np.ndarray, " n"]
    axes: Float[np.ndarray, "n rank"]
    inverse: Float[np.ndarray, "rank n"]
    flat: Float[np.ndarray, "n-rank n"]

    def local(self, points: Float[np.ndarray, "p n"]) -> Float[np.ndarray, "p rank"]:
        return (points - self.centre) @ self.inverse.T


def coordinate_sizes(points: Float[np.ndarray, "p n"]) -> Float[np.ndarray, " n"]:
    """Each coordinate's largest magnitude, or that of the largest where it is rounding only."""
    size = np.abs(points).max(0)
    return np.where(size > tolerances.LAST_DIGIT * size.max(), size, size.max() or 1.0)


def round_frame(points: Float[np.ndarray, "p n"], centred: bool = True) -> Frame:
    """Whitening, about their mean or else the origin. Each local coordinate reaches 1."""
    centre = points.mean(0) * centred
    size = coordinate_sizes(points)
    cloud = (points - centre) / size
    directions = np.linalg.svd(cloud, full_matrices=len(cloud) < cloud.shape[1]).Vh
    reach = np.abs(cloud @ directions.T).max(0)
    wide = reach > tolerances.FLAT
    kept = directions[wide]
    reach = reach[wide, None]
    return Frame(centre, (kept * reach * size).T, kept / reach / size, directions[~wide] / size)


def whitening(points: Float[np.ndarray, "p n"]) -> Float[np.ndarray, "n n"]:
    """The matrix that makes their hull round about the origin, and puts it into the unit cube."""
    # The layout in memory sets the order of sums, and so the last digits.
    frame = round_frame(np.ascontiguousarray(points), centred=False)
    if len(frame.flat):
        raise GeometryError("The points of M do not span the states.")
    return frame.inverse


class Farthest(NamedTuple):
    places: Int[np.ndarray, " m"]
    products: Float[np.ndarray, " m"]


def farthest(points: Float[np.ndarray, "p n"], directions: Float[np.ndarray, "m n"]) -> Farthest:
    """For each direction, the point that has the largest product with it."""
    rows = _TILE_ENTRIES // max(min(len(points), _TILE_WIDTH), 1)
    found = Farthest(np.zeros(len(directions), int), np.full(len(directions), -np.inf))
    for first in range(0, len(points), _TILE_WIDTH):
        columns = np.ascontiguousarray(points[first : first + _TILE_WIDTH].T)
        for start in range(0, len(directions), rows):
            part = slice(start, start + rows)
            tile = directions[part] @ columns
            places = tile.argmax(1)
            products = tile[np.arange(len(tile)), places]
            np.copyto(found.places[part], first + places, where=products > found.products[part])
            np.maximum(found.products[part], products, out=found.products[part])
    return found


def support(
    points: Float[np.ndarray, "p n"], directions: Float[np.ndarray, "m n"]
) -> Float[np.ndarray, " m"]:
    return farthest(points, directions).products


def _attempts(points: Float[np.ndarray, "p n"], merge: bool) -> Iterator[Hull]:
    """Candidate hulls, the cheapest first: by each of Qhull's options, then in exact arithmetic."""
    if points.shape[1] == 1:
        ends = np.array([[points.argmin()], [points.argmax()]])
        normals = np.array([[-1.0], [1.0]])
        yield Hull(normals, support(points, normals), ends, np.arange(2))
        return
    for options in _QHULL_OPTIONS if merge else _QHULL_OPTIONS[1:]:
        try:
            found = ConvexHull(points, qhull_options=options)
        except QhullError:
            log.debug("Qhull fails on %d points with the options %s.", len(points), options)
            continue
        planes, owners = np.unique(found.equations, axis=0, return_inverse=True)
        resolution = tolerances.JOGGLED if options == "QJ" else tolerances.FLAT
        yield Hull(planes[:, :-1], -planes[:, -1], found.simplices, owners.ravel(), resolution)
    if exact.available() and points.size <= _MOST_EXACT:
        points = np.round(points * _RATIONAL_GRID) / _RATIONAL_GRID
        normals, offsets = exact.halfspaces(points)
        corners = extreme_points(points, normals, offsets)
        gaps = offsets[:, None] - normals @ points[corners].T
        facet, corner = np.nonzero(gaps < tolerances.ROUNDING)
        pieces = pulling_triangulation(np.c_[corners[corner], facet], 0, points.shape[1] - 1)
        yield Hull(normals, offsets, *pieces)


def extreme_points(
    points: Float[np.ndarray, "p n"], H: Float[np.ndarray, "m n"], h: Float[np.ndarray, " m"]
) -> Int[np.ndarray, " v"]:
    """The distinct points at which the tight rows of H x <= h have full rank."""
    tight = np.abs(points @ H.T - h) <= tolerances.ROUNDING * np.abs(H) @ np.abs(points).max(0)
    first = np.sort(np.unique(points, axis=0, return_index=True)[1])
    ranks = [tight[i].any() and np.linalg.matrix_rank(H[tight[i]]) for i in first]
    return first[np.array(ranks) == points.shape[1]]


def _is_valid(hull: Hull, points: Float[np.ndarray, "p n"]) -> bool:
    beyond = support(points, hull.normals) - hull.offsets
    heights = np.einsum("skn,sn->sk", points[hull.simplices], hull.normals[hull.owners])
    off_plane = np.abs(heights - hull.offsets[hull.owners, None])
    enough = len(hull.offsets) > points.shape[1] and len(hull.simplices) > points.shape[1]
    return enough and max(beyond.max(), off_plane.max()) <= tolerances.INCIDENCE


def convex_hull(points: Float[np.ndarray, "p n"], merge: bool = True) -> Hull:
    """The hull of points that span their space, with unit normals."""
    frame = round_frame(points)
    if len(frame.flat):
        raise GeometryError("A set that must have an interior is flat; check the limits' sizes.")
    local = frame.local(points)
    for hull in _attempts(local, merge):
        if _is_valid(hull, local):
            normals = hull.normals @ frame.inverse
            norms = np.linalg.norm(normals, axis=1)
            offsets = (hull.offsets + normals @ frame.centre) / norms
            return hull._replace(normals=normals / norms[:, None], offsets=offsets)
    remedy = "remove near-duplicates" if exact.available() else exact.INSTALL
    raise GeometryError(f"{len(points)} points are too degenerate for a convex hull; {remedy}.")


def solid_simplices(points: Float[np.ndarray, "p n"]) -> Int[np.ndarray, "s n+1"]:
    """Simplices that tile the hull of points that span their space.

    The simplices of merged facets may overlap. Those of joggled points cannot, and on the true
    points they can only fall flat.
    """
    corners = np.arange(len(points))
    boundary = None
    with contextlib.suppress(GeometryError):
        hull = convex_hull(points)
        corners = hull.vertices
        boundary = hull.simplices if len(hull.simplices) == len(hull.offsets) else None
    if boundary is None:
        local = round_frame(points[corners]).local(points[corners])
        try:
            boundary = corners[ConvexHull(local, qhull_options="QJ").simplices]
        except QhullError:
            # Only the rational hull is left, whose triangulation tiles.
            boundary = convex_hull(points).simplices
    apex = boundary.min()
    boundary = boundary[(boundary != apex).all(1)]
    return np.c_[np.full(len(boundary), apex), boundary]


def hull_volume(points: Float[np.ndarray, "p n"]) -> float:
    if len(round_frame(points).flat):
        return 0.0
    return float(simplex_volumes(points[solid_simplices(points)]).sum())


def distinct(points: Float[np.ndarray, "p n"], radius: float) -> Int[np.ndarray, " p"]:
    """For each point, the label of its cluster of points within `radius` of one another."""
    pairs = KDTree(points).query_pairs(radius, p=np.inf, output_type="ndarray")
    graph = coo_array((np.ones(len(pairs)), tuple(pairs.T)), shape=(len(points),) * 2)
    _, labels = csgraph.connected_components(graph, directed=False)
    return labels


def facets_per_vertex(dimension: int) -> float:
    """About how many facets a hull in general position has for each vertex: 1, 1, 2, 6, 24, ..."""
    return math.factorial(dimension - 1)
