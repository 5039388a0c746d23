"""The exact nearest point of a polytope in a weighted norm, without a loop or a solver."""

import itertools

import numpy as np
from jaxtyping import Float

from .._base.arrays import Numeric, largest, namespace
from .._base.record import Record, freeze, replace
from . import tolerances
from .hull import convex_hull, round_frame

# With a unit diagonal: an eigenvalue below this is 0, and a root may drop one as low as minus that.
_NULL = 1e-13
_INDEFINITE = 1e-5
# A face is flat in a direction where it is this thin beside its length.
_FLAT_FACE = 1e-12


def square_root(weight: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n rank"]:
    """A factor with weight = root rootᵀ and no null columns, accurate in any units."""
    size = np.sqrt(np.abs(np.diag(weight)))
    size = np.where(size > 0, size, 1.0)
    spectrum, basis = np.linalg.eigh(weight / np.outer(size, size))
    kept = spectrum > _NULL
    return size[:, None] * basis[:, kept] * np.sqrt(spectrum[kept])


class NearestPoint(Record):
    """Projects on each face of a triangulated boundary, and keeps the nearest result.

    The weights on a face are clipped, so every candidate is in the polytope and the right face
    gives the true projection. No tolerance is involved.
    """

    root: Float[Numeric, "n rank"]
    # A face's candidate is weights(x) @ corners, with weights(x) = maps @ x + shifts.
    corners: Float[Numeric, "faces k rank"]
    maps: Float[Numeric, "faces k rank"]
    shifts: Float[Numeric, "faces k"]
    # The inequalities of the weighted polytope; one impossible row if it is flat.
    H: Float[Numeric, "m rank"]
    h: Float[Numeric, " m"]

    def __init__(
        self, vertices: Float[np.ndarray, "v n"], weight: Float[np.ndarray, "n n"]
    ) -> None:
        root = square_root(weight)
        root = root if root.size else np.zeros((len(weight), 1))
        points = vertices @ root
        frame = round_frame(points)
        H = np.zeros((1, root.shape[1]))
        h = -np.ones(1)
        cells = np.zeros((1, 1), int)
        if len(frame.inverse):
            hull = convex_hull(frame.local(points) if len(frame.flat) else points)
            cells = hull.simplices
            if len(frame.flat):
                cells = np.c_[cells, np.full(len(cells), hull.vertices[0])]
            else:
                H = hull.normals
                h = hull.offsets
        width = cells.shape[1]
        faces = {
            face
            for cell in cells
            for size in range(1, width + 1)
            for face in itertools.combinations(sorted(set(cell)), size)
        }
        if len(faces) > tolerances.MAX_TARGET_FACES:
            raise ValueError(
                f"target has {len(faces)} faces, over the limit of {tolerances.MAX_TARGET_FACES}; "
                "give one with fewer vertices."
            )
        corners = points[
            np.array([face + face[:1] * (width - len(face)) for face in sorted(faces)])
        ]
        along = np.linalg.pinv((corners - corners[:, :1]).mT, rtol=_FLAT_FACE)
        along[:, 0] = -along[:, 1:].sum(1)
        shifts = np.eye(width)[0] - np.einsum("fkr,fr->fk", along, corners[:, 0])
        self.root = freeze(root)
        self.corners = freeze(corners)
        self.maps = freeze(along)
        self.shifts = freeze(shifts)
        self.H = freeze(H)
        self.h = freeze(h)

    def is_for(self, vertices: Float[Numeric, "v n"], weight: Float[Numeric, "n n"]) -> Numeric:
        """Whether these are the tables of this polytope and weight, up to their precision."""
        xp = namespace(self, vertices, weight)
        accuracy = tolerances.boundary(weight.dtype)
        sizes = xp.sqrt(xp.abs(xp.diag(weight)))
        sizes = xp.where(sizes > 0, sizes, sizes.max())
        error = xp.abs((self.root[:, None] * self.root).sum(2) - weight)
        points = (vertices[..., None] * self.root).sum(1)
        own = self.corners.reshape(-1, self.root.shape[1])
        moved = xp.abs(points.max(0) - own.max(0)) + xp.abs(points.min(0) - own.min(0))
        same_weight = (error <= _INDEFINITE * sizes[:, None] * sizes).all()
        return same_weight & (moved <= accuracy * xp.abs(own).max()).all()

    def in_units(self, state: Float[np.ndarray, " n"], cost: float) -> "NearestPoint":
        """The tables for x / state, and distances over `cost`."""
        length = np.sqrt(cost)
        return replace(
            self,
            root=self.root * state[:, None] / length,
            corners=self.corners / length,
            maps=self.maps * length,
            h=self.h / length,
        )

    def squared_distance(self, x: Float[Numeric, "... n"]) -> Float[Numeric, "..."]:
        xp = namespace(x, self)
        point = x @ self.root
        # Coordinate by coordinate: XLA fuses it all, and NumPy gets long inner loops.
        corners = range(self.maps.shape[1])
        axes = range(self.maps.shape[2])
        parts = [point[..., None, r] for r in axes]
        affine = [
            sum(self.maps[:, k, r] * parts[r] for r in axes) + self.shifts[:, k] for k in corners
        ]
        weights = [xp.maximum(weight, 0.0) for weight in affine]
        gaps = [sum(weights[k] * (parts[r] - self.corners[:, k, r]) for k in corners) for r in axes]
        squares = sum(gap**2 for gap in gaps) / sum(weights) ** 2
        inside = xp.all(point @ self.H.T <= self.h, axis=-1)
        return xp.where(inside, 0.0, -largest(-squares))
