"""The wrappers of other people's solvers."""

import warnings

import cvxpy as cp
import numpy as np
import pytest

from jaxclf._geometry.halfspaces import minimize_linear
from jaxclf._geometry.solvers import Outcome, QuadraticProgram, solve_conic


@pytest.mark.versions
def test_no_solver_touches_the_filters_of_warnings(monkeypatch):
    """They belong to the whole process, so two threads that restore them can leave them changed."""
    x = cp.Variable()
    problem = cp.Problem(cp.Minimize(cp.square(x)), [x >= 1])
    solve_conic(problem)
    with monkeypatch.context() as patch:
        patch.delattr(warnings, "catch_warnings")
        linear = minimize_linear(np.array([-1.0, -1.0]), np.eye(2), np.array([2.0, 3.0]))
        stopped = solve_conic(problem, max_iter=1)
    np.testing.assert_allclose([linear.point, linear.duals], [[2, 3], [1, 1]])
    assert stopped.outcome is Outcome.STALLED


@pytest.mark.parametrize(("point", "outcome"), [(1.0, Outcome.SOLVED), (1.01, Outcome.STALLED)])
def test_an_inexact_answer_of_daqp_counts_only_if_it_keeps_the_rows(point, outcome):
    class Inexact:
        def update(self, **_):
            return 0

        def solve(self):
            return np.array([point]), 0.0, 4, {"iterations": 1, "lam": np.ones(1)}

    program = QuadraticProgram(np.eye(1), np.eye(1))
    program.model = Inexact()
    assert program.solve(np.array([-2.0]), np.ones(1)).outcome is outcome
