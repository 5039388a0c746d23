"""Linear programs, by HiGHS."""

import numpy as np
from jaxtyping import Float
from scipy.optimize import OptimizeResult, linprog

from . import tolerances
from .hull import GeometryError

# SciPy's status codes.
_INFEASIBLE = 2
_UNBOUNDED = 3


def minimize_linear(c: np.ndarray, H: np.ndarray, h: np.ndarray) -> OptimizeResult:
    """Minimise c x subject to H x <= h. The status is 0, 2 if infeasible or 3 if unbounded."""
    for accuracy in (tolerances.SOLVER, 1e-8):
        # Presolve cannot tell an infeasible program from an unbounded one.
        options = {"presolve": False, "primal_feasibility_tolerance": accuracy}
        result = linprog(c, H, h, bounds=(None, None), options=options)
        if result.status in (0, _INFEASIBLE, _UNBOUNDED):
            return result
    raise GeometryError(
        "A linear program is too ill-conditioned to solve. Drop bounds that are far beyond the "
        "others, and rows that nearly repeat."
    )


def unit_rows(
    H: Float[np.ndarray, "m n"], h: Float[np.ndarray, " m"]
) -> tuple[Float[np.ndarray, "m n"], Float[np.ndarray, " m"]]:
    norms = np.linalg.norm(H, axis=1)
    norms = np.where(norms > 0, norms, 1.0)
    return H / norms[:, None], h / norms


def axis_scales(H: Float[np.ndarray, "m n"], h: Float[np.ndarray, " m"]) -> Float[np.ndarray, " n"]:
    """A guess at each coordinate's size, from the rows' intercepts; NaN where there is none."""
    scales = np.full(H.shape[1], np.nan)
    for k, column in enumerate(H.T):
        crossing = (np.abs(column) > 1e-14 * np.abs(H).max(1, initial=0.0)) & (h != 0)
        if crossing.any():
            intercepts = np.sort(np.abs(h[crossing] / column[crossing]))
            scales[k] = intercepts[(len(intercepts) - 1) // 2]
    return scales


def bounding_box(
    H: Float[np.ndarray, "m n"], h: Float[np.ndarray, " m"]
) -> Float[np.ndarray, "2 n"] | None:
    """The lower and upper bounds of {H x <= h}, which may be infinite; None if it is empty."""
    scale = np.nan_to_num(axis_scales(H, h), nan=1.0)
    H, h = unit_rows(H * scale, h)
    if minimize_linear(np.zeros(len(scale)), H, h).status == _INFEASIBLE:
        return None
    box = np.empty((2, len(scale)))
    for side, sign in enumerate((1, -1)):
        for k, axis in enumerate(np.eye(len(scale))):
            result = minimize_linear(sign * axis, H, h)
            box[side, k] = result.x[k] if result.status == 0 else -sign * np.inf
    return box * scale
