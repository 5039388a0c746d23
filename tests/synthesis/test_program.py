import cvxpy as cp
import numpy as np
import pytest
from conftest import slow
from truth import A, B, Q, assert_keeps_promises, solve

import jaxclf
from jaxclf import objectives

pytestmark = pytest.mark.filterwarnings("ignore::jaxclf.DomainWarning")


def plain_program(controller, template, contraction, objective):
    """The paper's programs as it prints them: unlifted, and with every row."""
    cost, walls, G, h = controller.cost, template.walls, template.F[:, :2], template.F[:, 2]
    z, V = cp.Variable(len(h)), [matrix.toarray() for matrix in template.V]
    constraints, noise, inner = [template.E @ z <= 0], np.zeros(len(h)), np.zeros(walls)
    if robust := isinstance(cost, jaxclf.TargetCost):
        noise = (G @ controller.system.disturbance.vertices.T).max(1)
        inner = (G[:walls] @ cost.target.vertices.T).max(1)
    constraints.append(z[-1] == 0 if robust else V[0] @ z == 0)
    bounds = cp.hstack([contraction * z[:walls] + (1 - contraction) * inner, z[walls:]])
    for matrix in V:
        x, u, y, nearest = matrix[:2] @ z, cp.Variable(1), cp.Variable(), cp.Variable(2)
        constraints.append(cost.target.H @ nearest <= cost.target.h if robust else nearest == 0)
        stage = cp.quad_form(x - nearest, Q) + 0.1 * cp.sum_squares(
            u - cost.gain @ x if robust else u
        )
        constraints += [stage + y <= matrix[2] @ z, x >= -1, x <= 2, cp.abs(u) <= 0.5]
        constraints.append(G @ (A @ x + B @ u) + noise + h * y <= bounds)
    return solve(cp.Problem(cp.Minimize(objective(z)), constraints))


@pytest.mark.parametrize("contraction", [slow(1.0), 0.95])
@pytest.mark.parametrize("controller", [slow("nominal"), "robust"], indirect=True)
def test_row_generation_finds_the_optimum_of_the_plain_program(controller, contraction):
    problem = controller.system, controller.cost
    template = jaxclf.SynthesisLayer(*problem, controller.template, "native").template
    weights = -np.where(template.F[:, -1] == 0, 100.0, 1.0)
    found = jaxclf.synthesize(*problem, template, contraction, objectives.linear(weights))
    expected = plain_program(controller, template, contraction, objectives.linear(weights))
    assert weights @ found.z == pytest.approx(expected, rel=1e-4)
    assert_keeps_promises(found)


def test_the_distance_objective_on_a_strategy(nominal):
    problem = nominal.system, nominal.cost
    template = jaxclf.paper_template(*problem, 0, "S3", 45)
    zeta, weights = jaxclf.outer_bound(*problem, template.F), np.r_[np.full(8, 100.0), np.ones(37)]
    objective = objectives.distance(zeta, weights)
    found = jaxclf.synthesize(*problem, template, objective=objective)
    expected = plain_program(nominal, template, 1.0, objective)
    # To pass verification on this template, the program asks for 0.2 % more descent.
    assert expected <= np.abs(weights * (found.z - zeta)).max() <= 1.002 * expected
    assert (found.z <= zeta + 1e-7).all()


def test_frozen_domain_and_an_expression_of_ones_own(nominal):
    problem, walls = (nominal.system, nominal.cost, nominal.template), nominal.template.walls
    half = nominal.z[:walls] / 2
    frozen = jaxclf.synthesize(*problem, objective=objectives.frozen_domain(nominal.template, half))
    np.testing.assert_allclose(frozen.z[:walls], half, rtol=1e-7)
    own = jaxclf.synthesize(*problem, objective=lambda z: cp.sum_squares(z[:walls] - half))
    np.testing.assert_allclose(own.z[:walls], half, rtol=1e-3)
    with pytest.raises(ValueError, match="objective must return a convex"):
        jaxclf.synthesize(*problem, objective=lambda z: -cp.sum_squares(z))
    with pytest.raises(jaxclf.SynthesisError, match="infeasible"):
        jaxclf.synthesize(*problem, objective=objectives.frozen_domain(nominal.template, 4 * half))


@pytest.mark.slow
def test_a_free_zero_set_under_a_disturbance(robust):
    """With the paper's strategies, the program itself finds where M is 0."""
    template = jaxclf.paper_template(robust.system, robust.cost, 0, "S2", 200, horizon=3)
    found = jaxclf.synthesize(robust.system, robust.cost, template)
    assert found.z[-1] == 0
    assert_keeps_promises(found)
