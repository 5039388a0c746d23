"""The triangulation under the lower hull of points, with point location by walking."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.spatial import ConvexHull, KDTree, QhullError

from .epigraph import pivot_height, projected
from .hull import GeometryError, round_frame

# A simplex thinner than this, relative to its width, lies in a wall.
_THINNEST = 1e-9
# How far beyond a side a point is still in the simplex, relative to the sizes at hand.
_ON_SIDE = 1e-12
# A walk on such a triangulation never returns to a simplex, but rounding can make it.
_LONGEST_WALK = 400
# Sides whose normals agree to so many digits are one wall.
_WALL_DIGITS = 7


class Location(NamedTuple):
    """Each point's simplex and convex weights. They mean nothing for a point not `inside`."""

    simplex: Int[np.ndarray, " k"]
    weights: Float[np.ndarray, "k n"]
    inside: Bool[np.ndarray, " k"]


class Sides(NamedTuple):
    """The simplices that bound a mesh."""

    corners: Int[np.ndarray, "b nx"]
    normals: Float[np.ndarray, "b nx"]


class Mesh:
    """Simplices on which the lower hull of (points, heights) is affine.

    Qhull joggles the input, which is quick and never fails on coplanar points, but may flip a
    near tie. So interpolation on a mesh bounds the lower hull from above, and no more.
    """

    def __init__(self, points: Float[np.ndarray, "p nx"], heights: Float[np.ndarray, " p"]) -> None:
        count, nx = points.shape
        cloud = projected(np.c_[points, heights], pivot_height(heights))
        try:
            hull = ConvexHull(round_frame(cloud).local(cloud), qhull_options="QJ")
        except QhullError:
            raise GeometryError("The vertices of M are too degenerate for a hull.") from None
        lower = np.flatnonzero((hull.simplices < count).all(1))
        corners = points[hull.simplices[lower]]
        edges = corners[:, 1:] - corners[:, :1]
        regular = np.linalg.det(edges) != 0
        others = np.linalg.inv(np.where(regular[:, None, None], edges, np.eye(nx))).mT
        gradients = np.concatenate([-others.sum(1, keepdims=True), others], axis=1)
        steepness = np.linalg.norm(gradients, axis=2)
        solid = regular & (steepness.max(1) * np.abs(edges).max((1, 2)) * _THINNEST < 1)
        labels = np.full(len(hull.simplices), -1)
        labels[lower[solid]] = np.arange(solid.sum())

        self.points = points
        self.simplices = hull.simplices[lower[solid]]
        # The simplex across the side opposite each corner; -1 at the boundary.
        self.neighbours = labels[hull.neighbors[lower[solid]]]
        # The gradient of each barycentric coordinate, and its length.
        self.gradients = gradients[solid]
        self.steepness = steepness[solid]
        self.vertices, first = np.unique(self.simplices, return_index=True)
        self.vertex_simplices = first // (nx + 1)
        self.tree = KDTree(points[self.vertices])

    def locate(
        self, x: Float[np.ndarray, "k nx"], guesses: Int[np.ndarray, " k"] | None = None
    ) -> Location:
        """Walk to each point from a guess, or from a simplex at the nearest vertex."""
        if guesses is None:
            _, nearest = self.tree.query(x)
            guesses = self.vertex_simplices[nearest]
        simplex = np.array(guesses)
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
            arrived = distances.min(1) >= -_ON_SIDE * size
            weights[walking[arrived]] = coordinates[arrived].clip(0)
            inside[walking[arrived]] = True
            onward = self.neighbours[here, distances.argmin(1)]
            going = ~arrived & (onward >= 0)
            walking = walking[going]
            simplex[walking] = onward[going]
        return Location(simplex, weights / weights.sum(1, keepdims=True), inside)

    def corners(self, at: Location) -> Int[np.ndarray, "k n"]:
        return self.simplices[at.simplex]

    def interpolate(self, values: Float[np.ndarray, "p ..."], at: Location) -> np.ndarray:
        return np.einsum("kc,kc...->k...", at.weights, values[self.corners(at)])

    def sides(self) -> Sides:
        simplex, corner = np.nonzero(self.neighbours < 0)
        others = np.arange(self.simplices.shape[1]) != corner[:, None]
        corners = self.simplices[simplex][others].reshape(len(simplex), -1)
        normals = -self.gradients[simplex, corner] / self.steepness[simplex, corner, None]
        return Sides(corners, normals)

    def facet_count(self) -> int:
        """About how many facets the lower hull has, walls included."""
        walls = np.unique(self.sides().normals.round(_WALL_DIGITS), axis=0)
        return len(self.simplices) + len(walls)
