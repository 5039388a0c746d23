import cvxpy as cp
import numpy as np
import pytest
from truth import LQR_COST, plain_tree, solve

import jaxclf
from jaxclf import plants
from jaxclf._templates import horizon as horizon_bounds

WALLS = [[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]]
PYRAMID = np.array(WALLS + [[1, 0, -1], [0, 1, -1], [-1, 0, -1], [0, -1, -1]], float)


@pytest.mark.parametrize(
    ("plant", "horizon", "terminal", "weight"),
    [
        (plants.paper_nominal, 5, None, LQR_COST),
        (plants.paper_nominal, 4, "zero", 0 * LQR_COST),
        (plants.paper_robust, 3, None, 0 * LQR_COST),
        (plants.paper_robust, 3, "lqr", LQR_COST),
    ],
)
def test_outer_bound_agrees_with_plain_cvxpy(plant, horizon, terminal, weight):
    system, cost = plant()
    F = np.array([[1, 2, 0], [-1, 0.3, 0], [3, 1, -1], [-2, 5, -0.5], [20, 9, -2], [0, 0, -1]])
    noise = [0.0] if system.disturbance is None else system.disturbance.vertices
    x, worst, constraints = plain_tree(cost, horizon, noise, weight)
    expected = [
        solve(cp.Problem(cp.Maximize(row[:2] @ x + row[2] * worst), constraints)) for row in F
    ]
    found = jaxclf.outer_bound(system, cost, F, horizon, terminal=terminal)
    np.testing.assert_allclose(found, expected, atol=1e-5, rtol=0)


def test_a_huge_tree_is_refused_with_its_size():
    with pytest.raises(ValueError, match="2,097,151 nodes"):
        jaxclf.outer_bound(*plants.paper_robust(), PYRAMID, horizon=20)
    with pytest.raises(ValueError, match="10\\^301030 nodes"):
        jaxclf.outer_bound(*plants.paper_robust(), PYRAMID, horizon=10**6)


def test_a_solver_that_stops_early_still_gives_a_bound(monkeypatch):
    F = np.array([[3, 1, -1], [-2, 5, -0.5], [20, 9, -2]])
    tight = jaxclf.outer_bound(*plants.paper_nominal(), F)
    monkeypatch.setattr(horizon_bounds, "_ACCURACIES", (1e-3,))
    loose = jaxclf.outer_bound(*plants.paper_nominal(), F)
    assert (loose > tight + 1e-6).all() and (loose < tight + 0.1).all()
