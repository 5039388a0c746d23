"""The exact nearest point of a polytope in a weighted norm, without a loop or a solver."""

import itertools

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base import tolerances
from .._base.arrays import Numeric, constant, full_precision, largest, namespace
from .._base.record import Record, freeze, is_traced, replace
from .halfspaces import Halfspaces
from .hull import convex_hull, round_frame

# A traced weight is raised by this power of the rounding: 4e-11 of itself in float64.
_PADDING_POWER = 2 / 3


def square_root(weight: Float[np.ndarray, "n n"]) -> Float[np.ndarray, "n rank"]:
    """A factor with weight = root rootᵀ and no null columns, accurate in any units."""
    size = np.sqrt(np.abs(np.diag(weight)))
    size = np.where(size > 0, size, 1.0)
    spectrum, basis = np.linalg.eigh(weight / np.outer(size, size))
    kept = spectrum > tolerances.SINGULAR
    return size[:, None] * basis[:, kept] * np.sqrt(spectrum[kept])


def padded_root(weight: Float[Numeric, "n n"]) -> Float[Array, "n n"]:
    """A differentiable factor of a weight, raised a hair to be definite; NaN if it is not."""
    diagonal = constant(jnp.diag(weight))
    largest_entry = jnp.where(diagonal.max() > 0, diagonal.max(), 1.0)
    padding = jnp.finfo(diagonal.dtype).eps ** _PADDING_POWER
    sizes = jnp.where(diagonal > 0, diagonal, largest_entry)
    return jnp.linalg.cholesky(weight + padding * jnp.diag(sizes))


def _boundary_cells(vertices: Float[Numeric, "v n"]) -> Int[np.ndarray, "cells k"]:
    """Simplices that cover a polytope's boundary, or all of it if it is flat."""
    if is_traced(vertices):
        # Any simplex of the vertices lies in the polytope, so too many do no harm.
        width = min(vertices.shape)
        cells = itertools.combinations(range(len(vertices)), width)
        return np.array(list(itertools.islice(cells, tolerances.MAX_TARGET_FACES + 1)))
    frame = round_frame(vertices)
    if not len(frame.inverse):
        return np.zeros((1, 1), int)
    if not len(frame.flat):
        return convex_hull(vertices).simplices
    hull = convex_hull(frame.local(vertices))
    return np.c_[hull.simplices, np.full(len(hull.simplices), hull.vertices[0])]


def _faces(cells: Int[np.ndarray, "cells k"]) -> set[tuple[int, ...]] | None:
    """Those of the simplices, of every dimension; None if they are over the limit."""
    faces = set()
    for cell in cells:
        for size in range(1, len(cell) + 1):
            faces.update(itertools.combinations(sorted(set(cell.tolist())), size))
        if len(faces) > tolerances.MAX_TARGET_FACES:
            return None
    return faces


def has_few_faces(vertices: Float[np.ndarray, "v n"]) -> bool:
    return _faces(_boundary_cells(vertices)) is not None


def boundary_faces(vertices: Float[Numeric, "v n"]) -> Float[Numeric, "faces k n"]:
    """The corners of those simplices and of all their faces. A smaller face repeats a corner."""
    cells = _boundary_cells(vertices)
    width = cells.shape[1]
    faces = _faces(cells)
    if faces is None:
        raise ValueError(
            f"target has more than the limit of {tolerances.MAX_TARGET_FACES} faces; give one "
            "with fewer vertices."
        )
    return vertices[np.array([face + face[:1] * (width - len(face)) for face in sorted(faces)])]


class NearestPoint(Record):
    """Projects on each face of a triangulated boundary, and keeps the nearest result.

    The weights on a face are clipped, so every candidate is in the polytope and the right face
    gives the true projection. No tolerance is involved.
    """

    faces: Float[Numeric, "faces k n"]
    inside: Halfspaces
    root: Float[Numeric, "n n"]
    # A face's candidate is weights(x) @ corners, with weights(x) = maps @ x + shifts.
    corners: Float[Numeric, "faces k n"]
    maps: Float[Numeric, "faces k n"]
    shifts: Float[Numeric, "faces k"]

    @full_precision
    def __init__(
        self, faces: Float[Numeric, "faces k n"], inside: Halfspaces, weight: Float[Numeric, "n n"]
    ) -> None:
        root = padded_root(weight) if is_traced(weight) else square_root(weight)
        root = namespace(root).pad(root, ((0, 0), (0, len(root) - root.shape[1])))
        corners = faces @ root
        xp = namespace(corners)
        # The weights are optimal, so to first order their change does not move the distance.
        fixed = constant(corners)
        others = xp.linalg.pinv((fixed - fixed[:, :1]).mT, rtol=tolerances.NEGLIGIBLE)[:, 1:]
        maps = xp.concatenate([-others.sum(1, keepdims=True), others], axis=1)
        self.faces = freeze(faces)
        self.inside = inside
        self.root = freeze(root)
        self.corners = freeze(corners)
        self.maps = freeze(maps)
        self.shifts = freeze(np.eye(faces.shape[1])[0] - xp.sum(maps * fixed[:, :1], axis=2))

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
        same_weight = (error <= tolerances.SINGLE * sizes[:, None] * sizes).all()
        return same_weight & (moved <= accuracy * xp.abs(own).max()).all()

    def in_units(self, state: Float[np.ndarray, " n"], cost: float) -> "NearestPoint":
        """The tables for x / state, and distances over `cost`."""
        length = cost**0.5
        return replace(
            self,
            faces=self.faces / state,
            inside=Halfspaces(self.inside.H * state, self.inside.h),
            root=self.root * state[:, None] / length,
            corners=self.corners / length,
            maps=self.maps * length,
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
        inside = xp.all(x @ self.inside.H.T <= self.inside.h, axis=-1)
        return xp.where(inside, 0.0, -largest(-squares))
