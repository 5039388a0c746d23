"""The triangulation under the lower hull of points, with point location by walking."""

import numpy as np
from jaxtyping import Float
from scipy.spatial import ConvexHull, KDTree, QhullError

from .._base import tolerances
from .combinations import Combinations, Location
from .epigraph import pivot_value, projected
from .hull import GeometryError, farthest, round_frame

# A walk on such a triangulation never returns to a simplex, but rounding can make it.
_LONGEST_WALK = 400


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
