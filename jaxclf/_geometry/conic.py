"""The one place that calls Clarabel."""

from typing import Any, NamedTuple

import numpy as np

from .._base import tolerances
from .outcome import Outcome


class Ending(NamedTuple):
    outcome: Outcome
    # How far the objective reached may be above the optimum, going by the dual one.
    gap: float = np.inf


def solve_conic(
    problem: Any, accuracy: float = tolerances.CONIC, enough: float | None = None, **settings: Any
) -> Ending:
    """Solve a cvxpy problem. Callers check the quality of an answer.

    A solve that stalls short of `accuracy` still counts if it has reached `enough`.
    """
    import cvxpy as cp

    for name in ("tol_gap_abs", "tol_gap_rel", "tol_feas"):
        settings[name] = accuracy
        if enough is not None:
            settings[f"reduced_{name}"] = enough
    # The default factorisation for large programs was several times slower on these.
    settings |= {"direct_solve_method": "qdldl"}
    # These are the steps of problem.solve. That does not pass on the dual objective, and it warns
    # of an inaccurate answer, which no thread can silence for itself alone.
    with np.errstate(all="ignore"):
        data, chain, inverse = problem.get_problem_data(
            cp.CLARABEL, ignore_dpp=True, solver_opts=settings
        )
        raw = chain.solve_via_data(problem, data, warm_start=False, solver_opts=settings)
        solution = chain.invert(raw, inverse)
        if solution.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            problem.unpack(solution)
            return Ending(Outcome.SOLVED, abs(raw.obj_val - raw.obj_val_dual))
    proofs = {cp.INFEASIBLE: Outcome.INFEASIBLE, cp.UNBOUNDED: Outcome.UNBOUNDED}
    return Ending(proofs.get(solution.status, Outcome.STALLED))
