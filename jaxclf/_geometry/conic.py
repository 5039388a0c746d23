"""The one place that calls Clarabel."""

import warnings
from typing import Any, NamedTuple

import numpy as np

from .._base import tolerances
from .outcome import Outcome


class Ending(NamedTuple):
    outcome: Outcome
    # How far the objective reached may be above the optimum, going by the dual one.
    gap: float = np.inf


def solve_conic(problem: Any, accuracy: float = tolerances.CONIC, **settings: Any) -> Ending:
    """Solve a cvxpy problem. Callers check the quality of an answer."""
    import cvxpy as cp

    settings |= {"tol_gap_abs": accuracy, "tol_gap_rel": accuracy, "tol_feas": accuracy}
    # The default factorisation for large programs was several times slower on these.
    settings |= {"direct_solve_method": "qdldl"}
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        try:
            # These are the steps of problem.solve, which does not pass on the dual objective.
            data, chain, inverse = problem.get_problem_data(
                cp.CLARABEL, ignore_dpp=True, solver_opts=settings
            )
            raw = chain.solve_via_data(problem, data, warm_start=False, solver_opts=settings)
            problem.unpack_results(raw, chain, inverse)
        except cp.SolverError:
            return Ending(Outcome.STALLED)
    if problem.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
        return Ending(Outcome.SOLVED, abs(raw.obj_val - raw.obj_val_dual))
    proofs = {cp.INFEASIBLE: Outcome.INFEASIBLE, cp.UNBOUNDED: Outcome.UNBOUNDED}
    return Ending(proofs.get(problem.status, Outcome.STALLED))
