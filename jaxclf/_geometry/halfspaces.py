"""Sets of inequalities: their linear programs by HiGHS, their bounds, and their vertices."""

import contextlib
from typing import Any, NamedTuple

import highspy
import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import null_space
from scipy.sparse import csc_array

from .._base import tolerances
from .._base.arrays import Numeric, namespace
from .._base.messages import log
from . import exact
from .hull import GeometryError, convex_hull, coordinate_sizes, distinct, round_frame, support
from .solvers import Outcome

# HiGHS is asked for full accuracy first, and then for what it can reach on a hard program.
_ACCURACIES = (tolerances.SOLVER, tolerances.HARD_LINEAR)
_OPTIONS = {
    "output_flag": False,
    # Presolve cannot tell an infeasible program from an unbounded one.
    "presolve": "off",
    "small_matrix_value": tolerances.NEGLIGIBLE,
}
_PROOFS = {
    highspy.HighsModelStatus.kInfeasible: Outcome.INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: Outcome.UNBOUNDED,
}

# A width below this share of the set's size is not magnified, as that would magnify rounding.
_NARROWEST = 1e-4


class Halfspaces(NamedTuple):
    """The points y with H y <= h."""

    H: Float[Numeric, "m n"]
    h: Float[Numeric, " m"]


class LinearSolution(NamedTuple):
    """The point and the duals are empty unless the program was solved."""

    outcome: Outcome
    point: Float[np.ndarray, " n"]
    duals: Float[np.ndarray, " m"]

    @property
    def solved(self) -> bool:
        return self.outcome is Outcome.SOLVED


def _sizes(matrix: np.ndarray, axis: int) -> np.ndarray:
    """The largest magnitudes, as powers of two, by which dividing is exact. Rounding has size 1."""
    largest = np.abs(matrix).max(axis, initial=0.0)
    noise = tolerances.ROUNDING if axis == 0 else 0.0
    return np.exp2(np.round(np.log2(np.where(largest > noise, largest, 1.0))))


def _solved_by_highs(c: np.ndarray, H: np.ndarray, h: np.ndarray, accuracy: float) -> highspy.Highs:
    """SciPy's `linprog` warns of one of the options, which no thread can silence for itself."""
    solver = highspy.Highs()
    for name, value in (_OPTIONS | {"primal_feasibility_tolerance": accuracy}).items():
        solver.setOptionValue(name, value)
    columns: Any = csc_array(H)
    program = highspy.HighsLp()
    program.num_row_, program.num_col_ = H.shape
    program.col_cost_ = c
    program.col_lower_ = np.full(len(c), -np.inf)
    program.col_upper_ = np.full(len(c), np.inf)
    program.row_lower_ = np.full(len(h), -np.inf)
    program.row_upper_ = h
    program.a_matrix_.start_ = columns.indptr
    program.a_matrix_.index_ = columns.indices
    program.a_matrix_.value_ = columns.data
    if solver.passModel(program) != highspy.HighsStatus.kError:
        solver.run()
    return solver


def minimize_linear(c: np.ndarray, H: np.ndarray, h: np.ndarray) -> LinearSolution:
    """Minimise c x subject to H x <= h."""
    # HiGHS drops small entries and rejects large ones, so rows and columns get the size 1.
    row_sizes = _sizes(H, axis=1)
    rows = H / row_sizes[:, None]
    column_sizes = _sizes(rows, axis=0)
    rows = rows / column_sizes
    bounds = h / row_sizes
    for accuracy in _ACCURACIES:
        solver = _solved_by_highs(c / column_sizes, rows, bounds, accuracy)
        status = solver.getModelStatus()
        if status == highspy.HighsModelStatus.kOptimal:
            found = solver.getSolution()
            point = np.array(found.col_value) / column_sizes
            return LinearSolution(Outcome.SOLVED, point, -np.array(found.row_dual) / row_sizes)
        if status in _PROOFS:
            return LinearSolution(_PROOFS[status], np.zeros(0), np.zeros(0))
    raise GeometryError(
        "A linear program is too ill-conditioned to solve. Drop bounds that are far beyond the "
        "others, and rows that nearly repeat."
    )


def unit_rows(H: Float[Numeric, "m n"], h: Float[Numeric, " m"]) -> Halfspaces:
    xp = namespace(H)
    squares = xp.sum(H * H, axis=1)
    norms = xp.sqrt(xp.where(squares > 0, squares, 1.0))
    return Halfspaces(H / norms[:, None], h / norms)


def axis_scales(H: Float[np.ndarray, "m n"], h: Float[np.ndarray, " m"]) -> Float[np.ndarray, " n"]:
    """A guess at each coordinate's size, from the rows' intercepts; NaN where there is none."""
    scales = np.full(H.shape[1], np.nan)
    noise = tolerances.ROUNDING * np.abs(H).max(1, initial=0.0)
    for k, column in enumerate(H.T):
        crossing = (np.abs(column) > noise) & (h != 0)
        if crossing.any():
            intercepts = np.sort(np.abs(h[crossing] / column[crossing]))
            scales[k] = intercepts[(len(intercepts) - 1) // 2]
    return scales


def bounding_box(
    H: Float[np.ndarray, "m n"], h: Float[np.ndarray, " m"]
) -> Float[np.ndarray, "2 n"] | None:
    """The lower and upper bounds of {H x <= h}, which may be infinite; None if it is empty."""
    # Rows that pass through the origin, up to rounding, look like very small bounds.
    sizeable = np.abs(h) > tolerances.JOGGLED * np.abs(h).max(initial=0.0)
    sizeable |= np.count_nonzero(H, axis=1) == 1
    with contextlib.suppress(GeometryError):
        box = _scaled_box(H, h, axis_scales(H, h))
        if sizeable[h != 0].all() or (box is not None and np.isfinite(box).all()):
            return box
    return _scaled_box(H, h, axis_scales(H[sizeable], h[sizeable]))


def _scaled_box(
    H: Float[np.ndarray, "m n"], h: Float[np.ndarray, " m"], sizes: Float[np.ndarray, " n"]
) -> Float[np.ndarray, "2 n"] | None:
    scale = np.nan_to_num(sizes, nan=1.0)
    H, h = unit_rows(H * scale, h)
    if minimize_linear(np.zeros(len(scale)), H, h).outcome is Outcome.INFEASIBLE:
        return None
    box = np.empty((2, len(scale)))
    for side, sign in enumerate((1, -1)):
        for k, axis in enumerate(np.eye(len(scale))):
            extreme = minimize_linear(sign * axis, H, h)
            box[side, k] = extreme.point[k] if extreme.solved else -sign * np.inf
    return box * scale


def is_axis_aligned(H: Float[Numeric, "m n"]) -> Numeric:
    return ((H != 0).sum(1) <= 1).all()


def axis_bounds(H: Float[Numeric, "m n"], h: Float[Numeric, " m"]) -> Float[Numeric, "2 n"]:
    """The bounds that unit rows put on single coordinates."""
    xp = namespace(H, h)
    alone = (H != 0).sum(1, keepdims=True) == 1
    lower = xp.max(xp.where(alone & (H == -1), -h[:, None], -np.inf), axis=0, initial=-np.inf)
    upper = xp.min(xp.where(alone & (H == 1), h[:, None], np.inf), axis=0, initial=np.inf)
    return xp.stack([lower, upper])


def box_of_rows(H: Numeric, h: Numeric) -> Float[np.ndarray, "2 n"] | None:
    """As `bounding_box`, for unit rows, and with no solver where they are those of a box."""
    H = np.asarray(H, float)
    h = np.asarray(h, float)
    box = axis_bounds(H, h)
    if is_axis_aligned(H):
        return box if (box[0] <= box[1]).all() and (h[~H.any(1)] >= 0).all() else None
    solved = bounding_box(H, h)
    return None if solved is None else solved.clip(*box)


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
    is_deep = ball.solved and ball.point[-1] > max(depth, tolerances.INCIDENCE)
    return ball.point[:-1] if is_deep else None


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
    is_zero = np.abs(vertices) < tolerances.LAST_DIGIT * scale
    return Corners(np.where(is_zero, 0.0, vertices), needed)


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
