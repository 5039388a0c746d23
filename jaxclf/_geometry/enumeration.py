"""From inequalities to vertices and back, for sets that may be flat, empty or unbounded."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import null_space

from .._base import tolerances
from .._base.progress import log
from . import exact
from .hull import (
    GeometryError,
    convex_hull,
    coordinate_sizes,
    distinct,
    round_frame,
    support,
)
from .linear import LinearSolution, bounding_box, minimize_linear, unit_rows

# A width below this share of the set's size is not magnified, as that would magnify rounding.
_NARROWEST = 1e-4


class Corners(NamedTuple):
    """A set's vertices: no rows if it is empty, and None if it is unbounded."""

    vertices: Float[np.ndarray, "v n"] | None
    # The rows that are not redundant, where the enumeration finds them.
    needed: Int[np.ndarray, " needed"] | None = None


class Facets(NamedTuple):
    H: Float[np.ndarray, "m n"]
    h: Float[np.ndarray, " m"]
    vertices: Float[np.ndarray, "v n"]


def vertices_around(
    H: Float[np.ndarray, "m n"], h: Float[np.ndarray, " m"], inside: Float[np.ndarray, " n"]
) -> Corners:
    """For a bounded set with a known interior point.

    This is the dual hull that SciPy's HalfspaceIntersection takes, but validated and retried.
    """
    dual = convex_hull(H / (h - H @ inside)[:, None])
    if dual.offsets.min() <= 0:
        raise GeometryError("A set that must be bounded is not; add the missing bound.")
    offsets = dual.normals / dual.offsets[:, None]
    labels = distinct(offsets / np.abs(offsets).max(0), dual.resolution)
    _, first = np.unique(labels, return_index=True)
    return Corners(inside + offsets[first], dual.vertices)


def _largest_ball(H: Float[np.ndarray, "m n"], h: Float[np.ndarray, " m"]) -> LinearSolution:
    """Its centre and then its radius, for rows of length 1."""
    return minimize_linear(-np.eye(H.shape[1] + 1)[-1], np.c_[H, np.ones(len(H))], h)


def deep_point(
    H: Float[np.ndarray, "m n"], h: Float[np.ndarray, " m"], depth: float
) -> Float[np.ndarray, " n"] | None:
    """A point farther than `depth` from every row, if there is one."""
    ball = _largest_ball(H, h)
    return (
        ball.point[:-1]
        if ball.solved and ball.point[-1] > max(depth, tolerances.INCIDENCE)
        else None
    )


def _bounded_corners(H: Float[np.ndarray, "m n"], h: Float[np.ndarray, " m"]) -> Corners:
    """For a non-empty set of size about 1."""
    n = H.shape[1]
    # If the ball has no radius, the rows that hold it are equalities.
    ball = _largest_ball(H, h)
    if not ball.solved:
        raise GeometryError("The inequalities are too ill-conditioned to find a point inside.")
    centre = ball.point[:n]
    if ball.point[n] > tolerances.INCIDENCE:
        return vertices_around(H, h, centre)
    free = null_space(H[ball.duals > tolerances.INCIDENCE], rcond=tolerances.INCIDENCE)
    if not free.shape[1]:
        return Corners(centre[None])
    live = np.linalg.norm(H @ free, axis=1) > tolerances.INCIDENCE
    local = _bounded_corners(*unit_rows(H[live] @ free, (h - H @ centre)[live]))
    return Corners(centre + local.vertices @ free.T)


def enumerate_vertices(H: Float[np.ndarray, "m n"], h: Float[np.ndarray, " m"]) -> Corners:
    box = bounding_box(H, h)
    if box is None:
        return Corners(np.empty((0, H.shape[1])))
    if np.isinf(box).any():
        return Corners(None)
    centre = box.mean(0)
    scale = np.maximum(box[1] - box[0], _NARROWEST * coordinate_sizes(box))
    rows = unit_rows(H * scale, h - H @ centre)
    try:
        local, needed = _bounded_corners(*rows)
        assert local is not None
        if (support(local, rows.H) - rows.h).max() > tolerances.MOVED:
            raise GeometryError(f"The inequalities are too ill-conditioned; {exact.INSTALL}.")
    except GeometryError:
        if not exact.available():
            raise
        log.debug("The vertices of %d inequalities are found in rational arithmetic.", len(h))
        return Corners(exact.vertices(H, h))
    vertices = centre + local * scale
    return Corners(
        np.where(np.abs(vertices) < tolerances.LAST_DIGIT * scale, 0.0, vertices), needed
    )


def enumerate_facets(points: Float[np.ndarray, "p n"]) -> Facets:
    """The points' hull. A flat direction gives two opposite rows."""
    frame = round_frame(points)
    H = np.r_[frame.flat, -frame.flat]
    vertices = points[:1]
    if len(frame.inverse):
        hull = convex_hull(frame.local(points))
        H = np.r_[hull.normals @ frame.inverse, H]
        vertices = points[hull.vertices]
    H = H / np.linalg.norm(H, axis=1, keepdims=True)
    return Facets(H, support(vertices, H), vertices)
