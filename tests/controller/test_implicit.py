import cvxpy as cp
import jax
import numpy as np
import pytest
from conftest import slow
from truth import A, B, Q, inputs_of, solve, states_in, value

import jaxclf


@pytest.mark.parametrize("controller", [slow("nominal"), "robust"], indirect=True)
def test_implicit_feedback_is_never_worse(controller):
    x, system, policy = (
        states_in(controller, 500),
        controller.system,
        jaxclf.ImplicitFeedback(controller),
    )
    noise = [0.0] if system.disturbance is None else system.disturbance.vertices

    def one_step(u):
        later = np.max([value(controller, x @ A.T + u @ B.T + w) for w in noise], axis=0)
        return np.asarray(controller.cost(x, u)) + later

    gain = one_step(inputs_of(controller, x)) - one_step(np.asarray(jax.vmap(policy)(x)))
    assert gain.min() > -1e-12 and gain.max() > 0.01
    rollout = jaxclf.simulate(policy, x, jaxclf.sample_scenarios(system, 0, 500, 15, extreme=True))
    assert rollout.ok.all() and (rollout.cost <= value(controller, x) + 1e-6).all()


def test_implicit_feedback_is_the_minimiser_with_two_inputs():
    system = jaxclf.System(A, np.eye(2), jaxclf.Polytope.box(-1, 2), jaxclf.Ellipsoid([25, 9]))
    controller = jaxclf.design(system, jaxclf.QuadraticCost(Q, 0.1), 60)
    policy = jaxclf.ImplicitFeedback(controller)
    for x in 0.9 * states_in(controller, 200)[-6:]:
        u = cp.Variable(2)
        later, inside = jaxclf.terminal_ingredients(controller, A @ x + u)
        solve(
            cp.Problem(
                cp.Minimize(0.1 * cp.sum_squares(u) + later),
                [*inside, cp.norm(cp.multiply([5, 3], u)) <= 1],
            )
        )
        np.testing.assert_allclose(policy(x), u.value, atol=1e-3)
