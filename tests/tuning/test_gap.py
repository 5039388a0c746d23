import cvxpy as cp
import jax
import numpy as np
import pytest
from conftest import designed
from truth import (
    LQR_COST,
    nominal_optimum,
    plain_tree,
    solve,
    true_gap,
)

import jaxclf


@pytest.mark.slow
def test_the_nominal_gap_is_a_tight_upper_bound(nominal):
    gap, bound = true_gap(nominal)[0], jaxclf.lower_bound(nominal)
    assert gap <= jaxclf.optimality_gap(nominal) <= 1.1 * gap
    assert gap <= jax.jit(jaxclf.optimality_gap)(nominal, bound) <= 1.1 * gap
    some = bound.vertices[::10]
    assert (some[:, -1] <= nominal_optimum(some[:, :-1] * (1 - 1e-8)) + 1e-6).all()
    smaller = jaxclf.design(nominal.system, nominal.cost, 45, contraction=0.8)
    assert jaxclf.optimality_gap(nominal, jaxclf.lower_bound(smaller, 30)) == np.inf
    with pytest.raises(ValueError, match="needs a bound"):
        jax.jit(jaxclf.optimality_gap)(nominal)


@pytest.mark.slow
def test_the_robust_gap_against_a_full_scenario_tree():
    controller = designed("robust", 45)
    x, worst, constraints = plain_tree(
        controller.cost, 4, controller.system.disturbance.vertices, 0 * LQR_COST
    )
    F, z, domain = controller.template.F, controller.z, controller.domain
    slope, constraints = cp.Parameter(2), [*constraints, domain.H @ x <= domain.h]
    problem, gaps = cp.Problem(cp.Maximize(slope @ x - worst), constraints), []
    for row, offset in zip(F[F[:, -1] < 0], z[F[:, -1] < 0], strict=True):
        slope.value = row[:2]
        gaps.append(solve(problem) - offset)
    assert max(gaps) <= jaxclf.optimality_gap(controller, horizon=4) <= max(gaps) + 1e-3
    assert 0 < jaxclf.optimality_gap(controller) <= max(gaps) + 1e-3
