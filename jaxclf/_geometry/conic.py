"""The one place that calls Clarabel."""

import warnings
from typing import Any

from . import tolerances


def solve_conic(problem: Any, accuracy: float = tolerances.CONIC, **settings: Any) -> bool:
    """Solve a cvxpy problem, and say whether there is an answer. Callers check its quality."""
    import cvxpy as cp

    settings |= {"tol_gap_abs": accuracy, "tol_gap_rel": accuracy, "tol_feas": accuracy}
    # The default factorisation for large programs was several times slower on these.
    settings |= {"direct_solve_method": "qdldl", "warm_start": False, "ignore_dpp": True}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            problem.solve(solver=cp.CLARABEL, **settings)
        except cp.SolverError:
            return False
    return problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE)
