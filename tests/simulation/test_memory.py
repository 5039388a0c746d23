"""Policies with memory, and scenarios whose models are constant."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxclf
from jaxclf import Polytope, Scenarios, System

SYSTEM = System(0.5, 1, models=[(0.2, 1), (0.8, 2)], disturbance=Polytope.box(-0.1, 0.1))
PROBLEM = {"system": SYSTEM, "cost": jaxclf.QuadraticCost(1, 0)}


def test_an_integrator_removes_an_offset_and_has_a_gradient():
    def run(rate):
        def policy(x, memory, now):
            return -memory["sum"], {
                "sum": memory["sum"] + rate * x[0],
                "steps": memory["steps"] + 1,
            }

        load = Scenarios(w=np.full((2, 60, 1), 0.1))
        return jaxclf.simulate(policy, 0.0, load, memory={"sum": 0, "steps": 0}, **PROBLEM)

    rollout = run(0.1)
    np.testing.assert_allclose(rollout.memory["sum"], 0.1, atol=1e-6)
    assert rollout.memory["steps"].tolist() == [60, 60] and abs(rollout.states[0, -1]) < 1e-6
    difference = (run(0.1001).cost[0] - run(0.0999).cost[0]) / 2e-4
    assert jax.grad(lambda rate: run(rate).cost[0])(0.1) == pytest.approx(
        float(difference), rel=1e-4
    )


def deadbeat(x, memory, now):
    return -(now.A @ x + now.w) / now.B[0], memory


@pytest.mark.parametrize("constant_model", [False, True])
def test_a_policy_reads_the_steps_model(constant_model):
    scenarios = jaxclf.sample_scenarios(SYSTEM, 0, 9, 5, constant_model=constant_model)
    assert scenarios.A.shape == ((9, 1, 1) if constant_model else (9, 5, 1, 1))
    np.testing.assert_allclose((scenarios.A - 0.2) / 0.6, scenarios.B - 1, atol=1e-12)
    rollout = jaxclf.simulate(deadbeat, 1.0, scenarios, memory=(), **PROBLEM)
    assert np.ptp(scenarios.A) > 0.3 and np.abs(rollout.states[:, 1:]).max() < 1e-12


def test_constant_models_alone_need_the_steps():
    scenarios = Scenarios(A=[[[0.2]], [[0.8]]])
    rollout = jaxclf.simulate(lambda x: 0 * x, 1.0, scenarios, steps=3, **PROBLEM)
    np.testing.assert_allclose(rollout.states[:, -1, 0], [0.2**3, 0.8**3])
    with pytest.raises(ValueError, match="pass steps"):
        jaxclf.simulate(lambda x: 0 * x, 1.0, scenarios, **PROBLEM)


def test_a_summary_takes_both():
    options = {"memory": (), "constant_model": True}
    summary = jaxclf.summarize(deadbeat, 2.0, 0, 9, 5, **options, **PROBLEM)
    assert summary.worst_cost == pytest.approx(4) and not summary.failures


@pytest.mark.parametrize(
    ("policy", "memory", "message"),
    [
        (lambda x, memory, now: x, 0.0, r"must return \(u, memory\)"),
        (lambda x, memory, now: (x, jnp.zeros(2)), 0.0, "memory has the shapes"),
        (deadbeat, "first", "memory must be"),
    ],
)
def test_refusals(policy, memory, message):
    with pytest.raises(ValueError, match=message):
        jaxclf.simulate(policy, 1.0, steps=3, memory=memory, **PROBLEM)
