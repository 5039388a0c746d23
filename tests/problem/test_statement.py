import re

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from truth import (
    INPUTS,
    STATES,
    A,
    B,
    Q,
    R,
    assert_keeps_promises,
    inputs_of,
    optimal_cost,
    stated_controller,
    states_in,
    value,
)

import jaxclf
from jaxclf import Polytope, QuadraticCost, System, TargetCost, design

box = Polytope.box
UNIT_COST = QuadraticCost(1, 1)


@pytest.mark.parametrize("absent", [None, np.inf, 1e15, 1e17])
def test_every_way_to_write_no_limit(absent):
    assert box([-1, absent and -absent], [absent, 2]) == box([-1, -np.inf], [np.inf, 2])
    assert len(Polytope([[1, 0], [0, 1]], [1, absent]).h) == 1
    assert System(A, B, box(absent and -absent, absent), INPUTS) == System(A, B, None, INPUTS)


def test_with_no_limits_the_law_is_lqr_with_its_cross_term():
    N = np.array([[0.1], [0.05]])
    P = solve_discrete_are(A, B, Q, R, s=N)
    gain = -np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + N.T)
    controller = design(System(A, B), QuadraticCost(Q, R, N), region=box(-1, 1))
    x = np.random.default_rng(0).uniform(-1, 1, (200, 2))
    np.testing.assert_allclose(inputs_of(controller, x), x @ gain.T, atol=1e-3)


def test_a_shifted_problem_has_the_shifted_controller(nominal):
    system = System(A, B, box([99, -1], [102, 2]), INPUTS, setpoint=[100, 0])
    controller = design(system, nominal.cost, 45)
    x = states_in(nominal, 300)
    np.testing.assert_allclose(value(controller, x + [100, 0]), value(nominal, x), atol=1e-5)
    np.testing.assert_allclose(
        inputs_of(controller, x + [100, 0]), inputs_of(nominal, x), atol=1e-5
    )


def test_the_setpoint_and_its_input_are_found_from_each_other():
    assert System(0.9, 0.5, setpoint=5).setpoint_input == pytest.approx(1)
    assert System(0.9, 0.5, setpoint_input=1).setpoint == pytest.approx(5)


def test_a_rounded_setpoint_is_made_exact():
    lag = np.array([[0.9, 0.07], [0.0, 0.7]])
    system = System(lag, [0, 1], setpoint=[2.333, 3.333], setpoint_input=1)
    np.testing.assert_allclose(system.setpoint, [7 / 3, 10 / 3], rtol=1e-12)


def test_no_equilibrium_is_refused_with_the_nearest_one():
    with pytest.raises(ValueError, match=re.escape("nearest one is setpoint=[1, 0]")):
        System(A, B, setpoint=[1, 0.5])


def test_the_whole_statement_against_plain_cvxpy():
    controller = stated_controller()
    assert_keeps_promises(controller)
    # (x, previous u, u): the weights Q, R and N, and 0.3 on the change.
    weight = np.array([[1, 0, 0.2], [0, 0.3, -0.3], [0.2, -0.3, 0.8]])
    starts = np.array([[0.5, 0.2], [8.0, 0.5], [4.0, 2.5], [5.2, 1.0]])
    rollout = jaxclf.simulate(controller, starts, steps=80)
    x, u = np.asarray(rollout.states), np.asarray(rollout.inputs)
    errors = np.concatenate([x[:, :-1] - [5, 1], u - 1], axis=2)
    np.testing.assert_allclose(rollout.cost, np.einsum("kti,ij,ktj->k", errors, weight, errors))
    assert np.abs(u[..., 0] - x[:, :-1, 1]).max() <= 0.4 + 1e-9
    assert (0.2 * x[:, :-1, 0] + u[..., 0]).max() <= 3.5 + 1e-9
    regrets = rollout.cost / np.array([optimal_cost(controller.system, weight, s) for s in starts])
    assert rollout.ok.all() and regrets.min() > 1 - 1e-6 and regrets.mean() < 1.05


def test_verify_and_simulate_see_the_joint_limit():
    system = System(A, B, STATES, INPUTS, joint_set=Polytope([[0, 1, 1]], [0.1]))
    assert not jaxclf.simulate(lambda x: x[:1], [0.3, 0], steps=1, system=system, cost=UNIT_COST).ok
    assert "joint limits" in jaxclf.verify(stated_controller()).residuals


@pytest.mark.slow
def test_the_whole_statement_with_uncertainty():
    system = System(
        0.9,
        0.5,
        box(None, 9),
        box(0, 3),
        models=[(0.88, 0.5), (0.92, 0.5)],
        disturbance=box(-0.02, 0.02),
        joint_set=Polytope([[0.2, 1]], [3.5]),
        setpoint=5,
    )
    cost = TargetCost.for_system(system, 1, 0.5)
    system, cost = jaxclf.with_input_rate(system, cost, box(-0.5, 0.5), 0.3)
    controller = design(system, cost, 120, starts=[[0.0, 0.0], [8.0, 0.5]])
    assert_keeps_promises(controller)
    scenarios = jaxclf.sample_scenarios(system, 0, 100, 60, extreme=True)
    rollout = jaxclf.simulate(controller, [0.0, 0.0], scenarios)
    assert rollout.ok.all() and np.abs(rollout.states[:, -1, 0] - 5).max() < 0.5


@pytest.mark.parametrize(
    ("message", "call"),
    [
        ("N is too large", lambda: QuadraticCost(1, 1, 2)),
        ("joint_set has dimension 2", lambda: System(A, B, joint_set=STATES)),
        (
            "state_set does not contain the equilibrium",
            lambda: System(A, B, STATES, setpoint=[3, 0]),
        ),
        (
            "limit does not contain 0",
            lambda: jaxclf.with_input_rate(System(A, B), UNIT_COST, box(1, 2)),
        ),
    ],
)
def test_refusals_name_the_argument(message, call):
    with pytest.raises(ValueError, match=message):
        call()
