"""Epigraphs {G x + h y <= z}, from inequalities or from points, and point location under them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.spatial import ConvexHull, KDTree, QhullError

from .._base import tolerances
from .._base.arrays import Numeric, blocks, namespace
from .combinations import Combinations, Location
from .halfspaces import Halfspaces
from .hull import (
    Cells,
    GeometryError,
    convex_hull,
    farthest,
    pulling_triangulation,
    round_frame,
    simplex_volumes,
    support,
)

# Steep facets magnify errors at the top, so the pivot lies this far above the geometric middle.
_ABOVE_MIDDLE = 300.0
# Merging blurs the lowest values, so then the pivot stays within this ratio of them.
_ORDINARY_SPAN = 1e5
# Over a wider span than this, merging facets would erase the lowest ones.
_MERGEABLE_SPAN = 1e8
# Slopes that agree to so many digits keep their order, whatever the rounding.
_TIE_DIGITS = 9

# A walk on such a triangulation never returns to a simplex, but rounding can make it.
_LONGEST_WALK = 400


class Epigraph(NamedTuple):
    """Both representations. The first `walls` rows of F are vertical and bound the domain."""

    F: Float[np.ndarray, "f n"]
    z: Float[np.ndarray, " f"]
    walls: int
    vertices: Float[np.ndarray, "v n"]
    # The pairs (vertex, facet through it).
    incidence: Int[np.ndarray, "pairs 2"]

    @property
    def states(self) -> Float[np.ndarray, "v nx"]:
        return self.vertices[:, :-1]

    @property
    def values(self) -> Float[np.ndarray, " v"]:
        return self.vertices[:, -1]

    @property
    def domain(self) -> Halfspaces:
        return Halfspaces(self.F[: self.walls, :-1], self.z[: self.walls])

    def values_at(self, x: Float[np.ndarray, "k nx"]) -> Float[np.ndarray, " k"]:
        """The maximum of the affine pieces, walls ignored."""
        pieces = affine_pieces(self.F, self.z, self.walls)
        return support(np.column_stack(pieces), np.c_[x, np.ones(len(x))])

    def pieces_at(self, x: Float[np.ndarray, "k nx"]) -> Float[np.ndarray, "k pieces"]:
        """The value of every affine piece."""
        pieces = affine_pieces(self.F, self.z, self.walls)
        return x @ pieces.slopes.T + pieces.offsets

    def triangulate(self) -> Cells:
        """Simplices that tile the domain, and the facet above each."""
        return pulling_triangulation(self.incidence, self.walls, self.F.shape[1] - 1)


class Pieces(NamedTuple):
    slopes: Float[Numeric, "pieces nx"]
    offsets: Float[Numeric, " pieces"]


class LowerHull(NamedTuple):
    epigraph: Epigraph
    # Which of the given points are its vertices.
    kept: Int[np.ndarray, " v"]


def affine_pieces(F: Float[Numeric, "f n"], z: Float[Numeric, " f"], walls: int) -> Pieces:
    """The slopes and offsets of the affine functions whose maximum has this epigraph."""
    return Pieces(F[walls:, :-1] / -F[walls:, -1:], z[walls:] / F[walls:, -1])


def row_norms(F: Float[Numeric, "f n"], walls: int) -> Float[Numeric, " f"]:
    """What to divide each row by for walls of length 1 and other rows that end in -1."""
    xp = namespace(F)
    return xp.concatenate([xp.linalg.norm(F[:walls, :-1], axis=1), -F[walls:, -1]])


def pivot_value(values: Float[np.ndarray, " p"], merge: bool = False) -> float:
    """The value that `projected` takes half way up: the top, unless some are far below it."""
    positive = values[values > 0]
    if not len(positive):
        return 1.0
    low = positive.min()
    high = positive.max()
    middle = np.sqrt(low * high)
    pivot = max(middle, _ORDINARY_SPAN * low) if merge else _ABOVE_MIDDLE * middle
    return float(min(high, pivot))


def projected(points: Float[np.ndarray, "p n"], pivot: float) -> Float[np.ndarray, "p+1 n"]:
    """The points (x, y >= 0), and last the direction "up", under a projective map.

    The map brings "up" to the point (0, 1), so walls need no lid. It resolves values far above
    the pivot as finely as those far below it.
    """
    values = points[:, -1:] / pivot
    return np.r_[np.c_[points[:, :-1], values] / (1 + values), np.eye(points.shape[1])[-1:]]


def _refitted(
    F: Float[np.ndarray, "f n"], points: Float[np.ndarray, "p n"], pairs: Int[np.ndarray, "pairs 2"]
) -> Float[np.ndarray, "f n"]:
    """F with the slope of each simplex solved again from its corners, which gains two digits."""
    n = points.shape[1]
    pairs = pairs[np.bincount(pairs[:, 1], minlength=len(F))[pairs[:, 1]] == n]
    pairs = pairs[np.argsort(pairs[:, 1], kind="stable")]
    corners = points[pairs[:, 0]].reshape(-1, n, n)
    edges = corners[:, 1:] - corners[:, :1]
    regular = np.linalg.det(edges[..., :-1]) != 0
    edges = edges[regular]
    facets = pairs[::n, 1][regular]
    refitted = F.copy()
    refitted[facets, :-1] = np.linalg.solve(edges[..., :-1], edges[..., -1:])[..., 0]
    return refitted


def lower_hull(points: Float[np.ndarray, "p n"], merge: bool = True) -> LowerHull:
    """The hull of points (x, y >= 0) and all above them.

    Vertices are sorted by value, and the facets of least slope come last. Merging facets that
    nearly agree saves some, but a steep one magnifies the difference.
    """
    top = pivot_value(points[:, -1], merge)
    positive = points[points[:, -1] > 0, -1]
    merge &= positive.max(initial=0.0) <= _MERGEABLE_SPAN * positive.min(initial=np.inf)
    hull = convex_hull(projected(points, top), merge)
    pairs = hull.incidence()
    is_wall = np.isin(np.arange(len(hull.offsets)), pairs[pairs[:, 0] == len(points), 1])
    pairs = pairs[pairs[:, 0] < len(points)]
    overhang = (hull.offsets - hull.normals[:, -1]) * max(points[:, -1].max() / top, 1)
    is_wall |= overhang < tolerances.UPRIGHT * hull.offsets
    if is_wall.sum() < points.shape[1]:
        raise GeometryError("M spans too many scales for float64. Pass a smaller region.")
    lean = np.where(is_wall, 0.0, (hull.normals[:, -1] - hull.offsets) / top)
    F = np.c_[hull.normals[:, :-1], lean]
    F /= np.where(is_wall, np.linalg.norm(F, axis=1), -lean)[:, None]
    if not merge:
        F = _refitted(F, points, pairs[~is_wall[pairs[:, 1]]])
    highest = np.zeros(len(F))
    np.maximum.at(highest, pairs[:, 1], points[pairs[:, 0], -1])
    F[~is_wall & (highest == 0), :-1] = 0.0
    order = np.lexsort((-np.linalg.norm(F, axis=1).round(_TIE_DIGITS), ~is_wall))
    kept = np.unique(pairs[:, 0])
    kept = kept[np.argsort(points[kept, -1], kind="stable")]
    labels = np.zeros(len(points), int)
    labels[kept] = np.arange(len(kept))
    incidence = np.c_[labels[pairs[:, 0]], np.argsort(order)[pairs[:, 1]]]
    F = F[order] + 0.0
    vertices = points[kept]
    # A facet passes above all its corners, but exactly through one where M is 0.
    vertex, facet = incidence.T
    offsets = np.sum(F[facet] * vertices[vertex], axis=1)
    z = np.full(len(F), np.inf)
    np.minimum.at(z, facet, offsets)
    at_zero = vertices[vertex, -1] == 0
    z[facet[at_zero]] = offsets[at_zero]
    return LowerHull(Epigraph(F, z, int(is_wall.sum()), vertices, incidence), kept)


def enumerate_epigraph(
    F: Float[np.ndarray, "f n"],
    z: Float[np.ndarray, " f"],
    walls: int,
    corners: Float[np.ndarray, "k nx"],
    merge: bool = True,
) -> Epigraph:
    """The vertices, sorted by value, given the vertices `corners` of the domain."""
    centre = corners.mean(0)
    pieces = affine_pieces(F, z, walls)
    probes = np.r_[corners, [centre]]
    values = support(np.column_stack(pieces), np.c_[probes, np.ones(len(probes))])
    rise = max(np.ptp(values), np.abs(pieces.slopes * np.ptp(corners, axis=0)).mean())
    inside = np.r_[centre, values.max() + (rise or 1.0)]
    dual = convex_hull(F / (z - F @ inside)[:, None], merge)
    pairs = dual.incidence()[:, ::-1]
    # The dual facet made of walls alone stands for the direction "up".
    kept = np.unique(pairs[pairs[:, 1] >= walls, 0])
    vertices = inside + dual.normals[kept] / dual.offsets[kept, None]
    order = np.argsort(vertices[:, -1], kind="stable")
    labels = np.full(len(dual.offsets), -1)
    labels[kept[order]] = np.arange(len(kept))
    incidence = np.c_[labels[pairs[:, 0]], pairs[:, 1]]
    return Epigraph(F, z, walls, vertices[order], incidence[incidence[:, 0] >= 0])


def locate(epigraph: Epigraph, cells: Cells, x: Float[np.ndarray, "k nx"]) -> Combinations:
    """Each state in a simplex under the highest piece there, however degenerate the cells are."""
    volumes = simplex_volumes(epigraph.states[cells.simplices])
    simplices, regions = (part[volumes > tolerances.SINGULAR * volumes.max()] for part in cells)
    maps = np.linalg.inv(np.c_[epigraph.states, np.ones(len(epigraph.states))][simplices])
    lifted = np.c_[x, np.ones(len(x))]
    pieces = np.c_[epigraph.F[regions, :-1], -epigraph.z[regions]]
    slack = tolerances.FLAT * epigraph.values.max()
    corners = np.empty(lifted.shape, int)
    weights = np.empty(lifted.shape)
    for part in blocks(len(x), len(regions)):
        values = lifted[part] @ pieces.T
        point, cell = np.nonzero(values >= values.max(1, keepdims=True) - slack)
        trial = np.einsum("kn,knm->km", lifted[part][point], maps[cell])
        order = np.lexsort((-trial.min(1), point))
        best = order[np.unique(point[order], return_index=True)[1]]
        corners[part] = simplices[cell[best]]
        weights[part] = trial[best].clip(0)
    return Combinations(corners, weights / weights.sum(1, keepdims=True))


class Mesh:
    """Simplices on which the lower hull of (points, values) is affine.

    Qhull joggles the input, which is quick and never fails on coplanar points, but may flip a
    near tie. So interpolation on a mesh bounds the lower hull from above, and no more.
    """

    def __init__(self, points: Float[np.ndarray, "p nx"], values: Float[np.ndarray, " p"]) -> None:
        count, nx = points.shape
        cloud = projected(np.c_[points, values], pivot_value(values))
        frame = round_frame(cloud)
        try:
            hull = ConvexHull(frame.local(cloud), qhull_options="QJ Q5")
        except QhullError:
            raise GeometryError("The vertices of M are too degenerate for a hull.") from None
        lower = np.flatnonzero((hull.simplices < count).all(1))
        corners = points[hull.simplices[lower]]
        edges = corners[:, 1:] - corners[:, :1]
        regular = np.linalg.det(edges) != 0
        others = np.linalg.inv(np.where(regular[:, None, None], edges, np.eye(nx))).mT
        gradients = np.concatenate([-others.sum(1, keepdims=True), others], axis=1)
        steepness = np.linalg.norm(gradients, axis=2)
        # A simplex that is thin beside its width lies in a wall.
        solid = regular & (steepness.max(1) * np.abs(edges).max((1, 2)) * tolerances.INCIDENCE < 1)
        labels = np.full(len(hull.simplices), -1)
        labels[lower[solid]] = np.arange(solid.sum())

        # The facets through the direction "up" are the walls: the hull is walls x <= 1.
        planes = hull.equations[(hull.simplices == count).any(1)]
        normals = planes[:, :-1] @ frame.inverse
        self.walls = normals[:, :-1] / (normals @ frame.centre - planes[:, -1])[:, None]
        self.points = points
        self.simplices = hull.simplices[lower[solid]]
        # The simplex across the side opposite each corner; -1 at the boundary, or a flat one.
        self.neighbours = labels[hull.neighbors[lower[solid]]]
        # The gradient of each barycentric coordinate, and its length.
        self.gradients = gradients[solid]
        self.steepness = steepness[solid]
        self.vertices, first = np.unique(self.simplices, return_index=True)
        self.vertex_simplices = first // (nx + 1)
        self.tree = KDTree(points[self.vertices])

    def locate(self, x: Float[np.ndarray, "k nx"]) -> Location:
        """Walk to each state from a simplex at the nearest vertex."""
        _, nearest = self.tree.query(x)
        simplex = self.vertex_simplices[nearest]
        weights = np.ones((len(x), x.shape[1] + 1))
        inside = np.zeros(len(x), bool)
        walking = np.arange(len(x))
        for _ in range(_LONGEST_WALK):
            if not len(walking):
                break
            here = simplex[walking]
            offsets = x[walking] - self.points[self.simplices[here, 0]]
            coordinates = np.einsum("kcn,kn->kc", self.gradients[here], offsets)
            coordinates[:, 0] += 1
            distances = coordinates / self.steepness[here]
            size = np.maximum(np.abs(x[walking]), np.abs(offsets)).max(1)
            arrived = distances.min(1) >= -tolerances.NEGLIGIBLE * size
            # Beyond a sliver's tip a state is near all its sides, and yet far from the sliver.
            corners = self.points[self.simplices[here[arrived]]] - x[walking[arrived], None]
            misses = np.einsum("kc,kcn->kn", coordinates[arrived].clip(0), corners)
            arrived[arrived] = np.abs(misses).max(1) <= tolerances.INCIDENCE * size[arrived]
            weights[walking[arrived]] = coordinates[arrived].clip(0)
            inside[walking[arrived]] = True
            onward = self.neighbours[here, distances.argmin(1)]
            going = ~arrived & (onward >= 0)
            walking = walking[going]
            simplex[walking] = onward[going]
        weights /= weights.sum(1, keepdims=True)
        return Location(Combinations(self.simplices[simplex], weights), inside)

    def walls_beyond(self, x: Float[np.ndarray, "k nx"]) -> Float[np.ndarray, "k nx"]:
        return walls_beyond(self.walls, x)

    def spent_work(self) -> float:
        """Walks are too short to count beside the plans."""
        return 0.0

    def facet_count(self) -> int:
        """About how many facets the lower hull has, walls included."""
        walls = np.unique((self.walls / tolerances.COINCIDENT).round(), axis=0)
        return len(self.simplices) + len(walls)


def walls_beyond(
    walls: Float[np.ndarray, "m nx"], x: Float[np.ndarray, "k nx"]
) -> Float[np.ndarray, "k nx"]:
    """For each state, the row of walls x <= 1 that its ray meets; 0 if the state is inside."""
    places, gauges = farthest(walls, x)
    return walls[places] * (gauges > 1)[:, None]
