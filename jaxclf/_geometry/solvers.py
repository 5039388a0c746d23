"""The one place that calls Clarabel, for cvxpy's programs, and DAQP, for small dense ones."""

import enum
import importlib
from typing import TYPE_CHECKING, Any, NamedTuple

import daqp
import numpy as np
from jaxtyping import Float

from .._base import tolerances

# DAQP's exit flags for a solved and an infeasible program, and its stand-in for infinity.
_OPTIMAL = 1
_INFEASIBLE = -1
NO_BOUND = 1e30
# A solve that takes more iterations is cycling.
_ITERATIONS_AN_UNKNOWN = 20
_SPARE_ITERATIONS = 400


class _CvxpyOnFirstUse:
    """cvxpy is slow to import, and a program that only runs controllers never needs it."""

    def __getattr__(self, name: str) -> Any:
        return getattr(importlib.import_module("cvxpy"), name)


if TYPE_CHECKING:
    import cvxpy as cp
else:
    cp = _CvxpyOnFirstUse()


class Outcome(enum.Enum):
    SOLVED = enum.auto()
    INFEASIBLE = enum.auto()
    UNBOUNDED = enum.auto()
    # It gave up, which says nothing about the program.
    STALLED = enum.auto()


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
    for name in ("tol_gap_abs", "tol_gap_rel", "tol_feas"):
        settings[name] = accuracy
        if enough is not None:
            settings[f"reduced_{name}"] = enough
    # The default factorisation for large programs was several times slower on these.
    settings |= {"direct_solve_method": "qdldl"}
    # These are the steps of problem.solve. That does not pass on the dual objective, and it warns
    # of an inaccurate answer, which no thread can silence for itself alone.
    with np.errstate(all="ignore"):
        # The default backend of cvxpy 1.10 needs gigabytes for a scenario tree.
        data, chain, inverse = problem.get_problem_data(
            cp.CLARABEL, ignore_dpp=True, canon_backend=cp.SCIPY_CANON_BACKEND, solver_opts=settings
        )
        raw = chain.solve_via_data(problem, data, warm_start=False, solver_opts=settings)
        solution = chain.invert(raw, inverse)
        if solution.status in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            problem.unpack(solution)
            return Ending(Outcome.SOLVED, abs(raw.obj_val - raw.obj_val_dual))
    proofs = {cp.INFEASIBLE: Outcome.INFEASIBLE, cp.UNBOUNDED: Outcome.UNBOUNDED}
    return Ending(proofs.get(solution.status, Outcome.STALLED))


class QuadraticSolution(NamedTuple):
    """The arrays mean nothing unless the program was solved."""

    outcome: Outcome
    point: Float[np.ndarray, " n"]
    multipliers: Float[np.ndarray, " m"]


class QuadraticProgram:
    """Minimise ½ wᵀ hessian w + gradient w subject to low <= rows w <= high, from the last solve.

    Attributes:
        live: the rows that have an unknown in them. The others are not looked at.
        work: about how many multiplications it has spent.
    """

    def __init__(
        self,
        hessian: Float[np.ndarray, "n n"],
        rows: Float[np.ndarray, "m n"],
        accuracy: float = tolerances.SMALL_PROGRAM,
    ) -> None:
        """`accuracy` is how far a row of length 1 may be broken."""
        self.sizes = np.sqrt(np.diag(hessian))
        rows = rows / self.sizes
        lengths = np.linalg.norm(rows, axis=1)
        self.live = lengths > tolerances.NEGLIGIBLE * (np.median(lengths) if len(rows) else 0.0)
        self.lengths = lengths[self.live]
        self.hessian = np.ascontiguousarray(hessian / np.outer(self.sizes, self.sizes))
        self.rows = np.ascontiguousarray(rows[self.live] / self.lengths[:, None])
        iterations = _ITERATIONS_AN_UNKNOWN * len(hessian) + _SPARE_ITERATIONS
        self.settings = {"primal_tol": accuracy, "iter_limit": iterations}
        self.model = None
        self.work = 0

    def _keeps_rows(self, point: np.ndarray, bounds: dict[str, np.ndarray]) -> bool:
        reached = self.rows @ point
        breach = np.maximum(reached - bounds["bupper"], bounds.get("blower", -NO_BOUND) - reached)
        return bool((breach <= tolerances.SOLVER).all())

    def solve(
        self, gradient: np.ndarray, high: np.ndarray, low: np.ndarray | None = None
    ) -> QuadraticSolution:
        gradient = gradient / self.sizes
        multipliers = np.zeros(len(high))
        bounds = {"bupper": np.minimum(high[self.live] / self.lengths, NO_BOUND)}
        if low is not None:
            bounds["blower"] = np.maximum(low[self.live] / self.lengths, -NO_BOUND)
        if self.model is None:
            self.model = daqp.Model()  # pyright: ignore[reportAttributeAccessIssue]
            self.model.settings = self.settings
            ready, _ = self.model.setup(self.hessian, gradient, self.rows, *bounds.values())
        else:
            ready = self.model.update(f=gradient, **bounds)
        if ready < 0:
            self.model = None
            return QuadraticSolution(Outcome.STALLED, gradient, multipliers)
        point, _, status, details = self.model.solve()
        self.work += (details["iterations"] + 1) * self.rows.size
        # Any other positive flag means that it gave up on breaking no row by more than was asked.
        if status == _OPTIMAL or (status > 0 and self._keeps_rows(point, bounds)):
            multipliers[self.live] = details["lam"] / self.lengths
            return QuadraticSolution(Outcome.SOLVED, point / self.sizes, multipliers)
        # The working set of a failed solve is no start for the next.
        self.model.update(sense=np.zeros(len(self.rows), np.intc))
        outcome = Outcome.INFEASIBLE if status == _INFEASIBLE else Outcome.STALLED
        return QuadraticSolution(outcome, point, multipliers)


def solve_each(
    hessian: Float[np.ndarray, "n n"],
    gradients: Float[np.ndarray, "k n"],
    rows: Float[np.ndarray, "m n"],
    bounds: Float[np.ndarray, "k m"] | Float[np.ndarray, " m"],
) -> Float[np.ndarray, "k n"]:
    """Minimise ½ wᵀ hessian w + gradient w subject to rows w <= bound. A failure gives NaN."""
    program = QuadraticProgram(hessian, rows)
    solutions = np.full(gradients.shape, np.nan)
    for k, gradient in enumerate(gradients):
        found = program.solve(gradient, bounds[k] if bounds.ndim == 2 else bounds)
        if found.outcome is Outcome.SOLVED:
            solutions[k] = found.point
    return solutions
