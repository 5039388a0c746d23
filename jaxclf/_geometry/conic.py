"""The one place that calls Clarabel."""

import warnings
from typing import Any

from . import tolerances
from .outcome import Outcome


def solve_conic(problem: Any, accuracy: float = tolerances.CONIC, **settings: Any) -> Outcome:
    """Solve a cvxpy problem. Callers check the quality of an answer."""
    import cvxpy as cp

    settings |= {"tol_gap_abs": accuracy, "tol_gap_rel": accuracy, "tol_feas": accuracy}
    # The default factorisation for large programs was several times slower on these.
    settings |= {"direct_solve_method": "qdldl", "warm_start": False, "ignore_dpp": True}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve(solver=cp.CLARABEL, **settings)
        except cp.SolverError:
            return Outcome.STALLED
    outcomes = {
        cp.OPTIMAL: Outcome.SOLVED,
        cp.OPTIMAL_INACCURATE: Outcome.SOLVED,
        cp.INFEASIBLE: Outcome.INFEASIBLE,
        cp.UNBOUNDED: Outcome.UNBOUNDED,
    }
    return outcomes.get(problem.status, Outcome.STALLED)
