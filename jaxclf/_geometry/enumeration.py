"""From inequalities to vertices and back, for sets that may be flat, empty or unbounded."""

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import null_space

from . import exact, tolerances
from .hull import GeometryError, convex_hull, distinct, round_frame, support
from .linear import bounding_box, minimize_linear, unit_rows


def vertices_around(
    H: Float[np.ndarray, "m n"], h: Float[np.ndarray, " m"], inside: Float[np.ndarray, " n"]
) -> tuple[Float[np.ndarray, "v n"], Int[np.ndarray, " needed"]]:
    """The vertices and the irredundant rows of a bounded set with a known interior point."""
    dual = convex_hull(H / (h - H @ inside)[:, None])
    if dual.offsets.min() <= 0:
        raise GeometryError("A set that must be bounded is not; add the missing bound.")
    offsets = dual.normals / dual.offsets[:, None]
    labels = distinct(offsets / np.abs(offsets).max(0), tolerances.FLAT)
    return inside + offsets[np.unique(labels, return_index=True)[1]], dual.vertices


def _bounded_vertices(
    H: Float[np.ndarray, "m n"], h: Float[np.ndarray, " m"]
) -> tuple[Float[np.ndarray, "v n"], Int[np.ndarray, " needed"] | None]:
    """The vertices of a non-empty set of size about 1. Flat sets have no list of rows."""
    n = H.shape[1]
    # The largest ball inside. If it has no radius, the rows that hold it are equalities.
    ball = minimize_linear(-np.eye(n + 1)[-1], np.c_[H, np.ones(len(H))], h)
    centre = ball.x[:n]
    if ball.x[n] > 10 * tolerances.FLAT:
        return vertices_around(H, h, centre)
    free = null_space(H[ball.ineqlin.marginals < -1e-9], rcond=1e-9)
    if not free.shape[1]:
        return centre[None], None
    live = np.linalg.norm(H @ free, axis=1) > tolerances.INCIDENCE
    local, _ = _bounded_vertices(*unit_rows(H[live] @ free, (h - H @ centre)[live]))
    return centre + local @ free.T, None


def enumerate_vertices(
    H: Float[np.ndarray, "m n"], h: Float[np.ndarray, " m"]
) -> tuple[Float[np.ndarray, "v n"] | None, Int[np.ndarray, " needed"] | None]:
    """The vertices (none if empty, None if unbounded) and, if known, the irredundant rows."""
    box = bounding_box(H, h)
    if box is None:
        return np.empty((0, H.shape[1])), None
    if np.isinf(box).any():
        return None, None
    centre = box.mean(0)
    width = box[1] - box[0]
    size = np.abs(box).max(0)
    size = np.where(size > 1e-15 * size.max(), size, size.max() or 1.0)
    # Magnifying a width that is nearly rounding would magnify the rounding.
    scale = np.maximum(width, 1e-4 * size)
    local_H, local_h = unit_rows(H * scale, h - H @ centre)
    try:
        local, needed = _bounded_vertices(local_H, local_h)
        if (support(local, local_H) - local_h).max() > 10 * tolerances.INCIDENCE:
            raise GeometryError(f"The inequalities are too ill-conditioned; {exact.INSTALL}.")
    except GeometryError:
        if not exact.available():
            raise
        return exact.vertices(H, h), None
    vertices = centre + local * scale
    return np.where(np.abs(vertices) < 1e-15 * scale, 0.0, vertices), needed


def enumerate_facets(
    points: Float[np.ndarray, "p n"],
) -> tuple[Float[np.ndarray, "m n"], Float[np.ndarray, " m"], Float[np.ndarray, "v n"]]:
    """(H, h, vertices) of the points' hull. A flat direction gives two opposite rows."""
    frame = round_frame(points)
    H = np.r_[frame.flat, -frame.flat]
    vertices = points[:1]
    if len(frame.inverse):
        hull = convex_hull(frame.local(points))
        H = np.r_[hull.normals @ frame.inverse, H]
        vertices = points[hull.vertices]
    H = H / np.linalg.norm(H, axis=1, keepdims=True)
    return H, support(vertices, H), vertices
