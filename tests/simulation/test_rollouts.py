import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import designed
from truth import INPUTS, STATES, A, B, Q, states_in, value

import jaxclf
from jaxclf import Polytope

KEY = jax.random.key(0)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-7), (np.float32, 1e-5)])
@pytest.mark.versions
def test_ten_thousand_extreme_scenarios_keep_every_promise(controller, dtype, tolerance):
    starts = states_in(controller, 10_000)
    scenarios = jaxclf.sample_scenarios(controller.system, KEY, 10_000, 50, extreme=True)
    rollout = jaxclf.simulate(controller, dtype(starts), scenarios)
    assert rollout.states.shape == (10_000, 51, 2) and rollout.inputs.shape == (10_000, 50, 1)
    assert rollout.states.dtype == dtype and rollout.ok.all()
    assert np.abs(rollout.states - 0.5).max() <= 1.5 * (1 + tolerance)
    assert np.abs(rollout.inputs).max() <= 0.5 * (1 + tolerance)
    assert (rollout.cost <= value(controller, starts) + 15 * tolerance).all()


def test_own_policy_and_own_scenarios_against_a_plain_loop(nominal):
    rng, gain = np.random.default_rng(0), np.array([[-0.4, -1.0]])
    w, As = 0.01 * rng.normal(size=(3, 6, 2)), A + 0.01 * rng.normal(size=(3, 6, 2, 2))
    starts = np.array([[0.5, 0.0], [0.1, 0.1], [1.9, 0.0]])
    scenarios, problem = (
        jaxclf.Scenarios(w=w, A=As),
        {"system": nominal.system, "cost": nominal.cost},
    )
    rollout = jaxclf.simulate(lambda x: gain @ x, starts, scenarios, **problem)
    for k, x in enumerate(starts):
        total = 0.0
        for step in range(6):
            u = gain @ x
            np.testing.assert_allclose(rollout.inputs[k, step], u, atol=1e-12)
            total, x = total + x @ Q @ x + 0.1 * u @ u, As[k, step] @ x + B @ u + w[k, step]
            np.testing.assert_allclose(rollout.states[k, step + 1], x, atol=1e-12)
        assert rollout.cost[k] == pytest.approx(total)
    assert rollout.ok.tolist() == [True, True, False]
    with pytest.raises(ValueError, match="system= and cost="):
        jaxclf.simulate(lambda x: gain @ x, starts, scenarios)
    with pytest.raises(ValueError, match="x0 must have shape"):
        jaxclf.simulate(nominal, starts[:2], scenarios)


def test_scenarios_fill_the_uncertainty_and_vary_in_time():
    triangle = Polytope.from_vertices([[-1, -1], [3, -1], [-1, 3]])
    system = jaxclf.System(A, B, STATES, INPUTS, [(A, B), (2 * A, 3 * B)], triangle)
    inner = jaxclf.sample_scenarios(system, KEY, 2000, 20)
    assert triangle.contains(inner.w).all()
    np.testing.assert_allclose(inner.w.mean((0, 1)), [1 / 3, 1 / 3], atol=0.02)
    np.testing.assert_allclose(inner.w.var((0, 1)), [16 / 18, 16 / 18], atol=0.03)
    np.testing.assert_allclose(inner.B[..., 1, 0] - 1, 2 * (inner.A[..., 0, 0] - 1), atol=1e-12)
    extreme = jaxclf.sample_scenarios(system, KEY, 1, 200, extreme=True)
    assert len(np.unique(extreme.w[0], axis=0)) == 3 and set(extreme.A[0, :, 0, 0].tolist()) == {
        1,
        2,
    }


def test_summary_in_chunks_equals_the_whole_batch(robust):
    starts = 1.02 * states_in(robust, 250)
    whole = jaxclf.simulate(robust, starts, jaxclf.sample_scenarios(robust.system, KEY, 250, 20))
    summary = jaxclf.summarize(robust, starts, KEY, 250, 20, chunk=64)
    assert (summary.count, summary.failures) == (250, np.sum(~whole.ok)) and summary.failures
    found = summary.mean_cost, summary.cost_deviation, summary.worst_cost
    np.testing.assert_allclose(found, [whole.cost.mean(), whole.cost.std(), whole.cost.max()])


def test_gradient_of_the_cost_in_the_start(robust):
    scenarios = jaxclf.sample_scenarios(robust.system, KEY, 8, 12)
    total = jax.jit(lambda x: jaxclf.simulate(robust, x, scenarios).cost.mean())
    x = jnp.array([0.9, 0.21])
    differences = [(total(x + h) - total(x - h)) / 2e-6 for h in 1e-6 * np.eye(2)]
    np.testing.assert_allclose(jax.grad(total)(x), differences, rtol=1e-6)


@pytest.mark.slow
def test_calling_again_compiles_nothing(robust, caplog):
    template = designed("robust", 45).template
    layer = jaxclf.SynthesisLayer(robust.system, robust.cost, template, "native")

    def work(seed):
        scenarios = jaxclf.sample_scenarios(robust.system, jax.random.key(seed), 7, 9)
        x = np.array([0.1 * seed, 0.0])
        jaxclf.simulate(robust, x, scenarios), robust(x), robust.value(x)
        jaxclf.summarize(robust, x, jax.random.key(seed), 20, 9, chunk=8)
        layer(layer.template.F, 1 - 0.01 * seed)

    with jax.log_compiles():
        work(1)
        assert "Compiling" in caplog.text
        caplog.clear()
        work(2)
    assert "Compiling" not in caplog.text


def test_nonlinear_dynamics(robust):
    def dynamics(x, u, w):
        return robust.system.A @ x + robust.system.B @ u + w + 0.01 * jax.numpy.sin(x)

    x0, key = np.array([1.0, 0.2]), jax.random.key(1)
    scenarios = jaxclf.sample_scenarios(robust.system, key, 5, 4)
    run = jaxclf.simulate(robust, x0, scenarios, dynamics=dynamics)
    x = x0
    for w in scenarios.w[3]:
        x = dynamics(x, robust(x), w)
    np.testing.assert_allclose(run.states[3, -1], x, atol=1e-12)
    summary = jaxclf.summarize(robust, x0, key, 5, 4, dynamics=dynamics)
    assert summary.mean_cost == pytest.approx(run.cost.mean())
