"""Inequalities, and linear programs by HiGHS."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import linprog

from . import tolerances
from .hull import GeometryError
from .outcome import Outcome

# HiGHS is asked for full accuracy first, and then for what it can reach on a hard program.
_ACCURACIES = (tolerances.SOLVER, 1e-8)
# SciPy's status codes.
_OUTCOMES = {0: Outcome.SOLVED, 2: Outcome.INFEASIBLE, 3: Outcome.UNBOUNDED}


class Halfspaces(NamedTuple):
    """The points y with H y <= h."""

    H: Float[np.ndarray, "m n"]
    h: Float[np.ndarray, " m"]


class LinearSolution(NamedTuple):
    """The point and the duals are empty unless the program was solved."""

    outcome: Outcome
    point: Float[np.ndarray, " n"]
    duals: Float[np.ndarray, " m"]

    @property
    def solved(self) -> bool:
        return self.outcome is Outcome.SOLVED


def minimize_linear(c: np.ndarray, H: np.ndarray, h: np.ndarray) -> LinearSolution:
    """Minimise c x subject to H x <= h."""
    for accuracy in _ACCURACIES:
        # Presolve cannot tell an infeasible program from an unbounded one.
        options = {"presolve": False, "primal_feasibility_tolerance": accuracy}
        result = linprog(c, H, h, bounds=(None, None), options=options)
        outcome = _OUTCOMES.get(result.status)
        if outcome is Outcome.SOLVED:
            return LinearSolution(outcome, result.x, -result.ineqlin.marginals)
        if outcome is not None:
            return LinearSolution(outcome, np.zeros(0), np.zeros(0))
    raise GeometryError(
        "A linear program is too ill-conditioned to solve. Drop bounds that are far beyond the "
        "others, and rows that nearly repeat."
    )


def unit_rows(H: Float[np.ndarray, "m n"], h: Float[np.ndarray, " m"]) -> Halfspaces:
    norms = np.linalg.norm(H, axis=1)
    norms = np.where(norms > 0, norms, 1.0)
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
    scale = np.nan_to_num(axis_scales(H, h), nan=1.0)
    H, h = unit_rows(H * scale, h)
    if minimize_linear(np.zeros(len(scale)), H, h).outcome is Outcome.INFEASIBLE:
        return None
    box = np.empty((2, len(scale)))
    for side, sign in enumerate((1, -1)):
        for k, axis in enumerate(np.eye(len(scale))):
            extreme = minimize_linear(sign * axis, H, h)
            box[side, k] = extreme.point[k] if extreme.solved else -sign * np.inf
    return box * scale
