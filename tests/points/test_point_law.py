import jax
import jax.numpy as jnp
import numpy as np
import pytest
from clouds import (
    CLOUD_NAMES,
    CLOUDS,
    assert_keeps_promises,
    by_scipy,
    certain,
    pushes_of,
    states_in,
    without_core,
)
from conftest import slow
from truth import inputs_of, values_of

import jaxclf
from jaxclf._geometry import pivoting
from jaxclf._geometry.simplex import search_for


@pytest.fixture(params=CLOUD_NAMES)
def cloud(request):
    return CLOUDS[request.param]()


def test_it_keeps_its_promises(cloud):
    assert_keeps_promises(cloud)


def test_it_is_the_linear_program(cloud):
    x = states_in(cloud, 120)
    x[::4] = cloud.system.setpoint + (x[::4] - cloud.system.setpoint) * 1.001
    solved = [by_scipy(cloud, state) for state in x]
    values = np.array([each.value for each in solved])
    assert np.isinf(values[::4]).all() and np.isfinite(values[1::4]).all()
    np.testing.assert_allclose(values_of(cloud, x), values, rtol=1e-7, atol=1e-9)
    np.testing.assert_array_equal(cloud.domain.contains(x), np.isfinite(values))
    if cloud is certain():
        inputs = [each.input for each in solved[1::4]]
        np.testing.assert_allclose(inputs_of(cloud, x)[1::4], inputs, atol=1e-7)


@pytest.mark.parametrize("cloud", ["certain", *map(slow, list(CLOUDS)[1:])], indirect=True)
def test_derivatives_agree_with_differences(cloud):
    x = states_in(cloud, 120)
    x = cloud.system.setpoint + 0.9 * (x - cloud.system.setpoint)
    rng = np.random.default_rng(1)
    x += 1e-3 * rng.normal(size=x.shape)
    step = 1e-8 * rng.normal(size=x.shape[1])
    for of, slope in ((inputs_of, jax.jacfwd(cloud)), (values_of, jax.grad(cloud.value))):
        expected = (of(cloud, x + step) - of(cloud, x - step)) / 2
        np.testing.assert_allclose(jax.vmap(slope)(x) @ step, expected, atol=1e-12)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float64, 1e-9), slow(np.float32, None)])
def test_loops_from_the_edge_are_safe_and_the_same_as_single_calls(cloud, dtype, tolerance):
    pushes = pushes_of(cloud)
    w = pushes[np.random.default_rng(0).integers(len(pushes), size=(8, 15))]
    w[::2] = w[::2, :1]
    x0 = states_in(cloud, 32)[::4].astype(dtype)
    rollout = jaxclf.simulate(cloud, x0, jaxclf.Scenarios(w=w))
    assert rollout.inputs.dtype == dtype and rollout.ok.all()
    assert (
        rollout.cost <= np.array([by_scipy(cloud, x).value for x in states_in(cloud, 32)[::4]])
    ).all()
    if tolerance:
        single = inputs_of(cloud, rollout.states[:, :-1].reshape(120, -1))
        np.testing.assert_allclose(rollout.inputs.reshape(120, -1), single, atol=tolerance)


@pytest.mark.slow
def test_the_gradient_of_a_loop():
    def cost(x0):
        return jaxclf.simulate(certain(), x0, steps=6).cost[0]

    x0, step = np.array([1.3, 1.4, 0.9, 1.0, 0.3]), 1e-7 * np.array([1, -2, 0.5, 1, 3])
    expected = (cost(x0 + step) - cost(x0 - step)) / 2
    assert float(jax.grad(cost)(x0) @ step) == pytest.approx(float(expected), rel=1e-5)


def test_outside_the_input_keeps_its_limits(cloud):
    system = cloud.system
    rim = states_in(cloud, 480)[::4] - system.setpoint
    x = system.setpoint + rim * np.resize([1.01, 3, 1e9, 1e200], (120, 1))
    x[-1] = np.inf
    assert system.input_set.contains(inputs_of(cloud, x)).all()
    assert np.isinf(values_of(cloud, x)).all()
    assert np.isnan(inputs_of(cloud, np.nan * x)).all()


@pytest.mark.slow
def test_a_search_that_runs_out_is_not_ok(monkeypatch, request):
    x0 = states_in(certain(), 7)
    monkeypatch.setattr(pivoting, "PIVOTS_A_ROW", 0)
    # A traced search keeps the limit of its time, whichever test traced it.
    search_for.clear_cache()
    request.addfinalizer(search_for.clear_cache)
    rollout = jaxclf.simulate(without_core(certain()), jnp.asarray(x0), steps=3)
    assert not rollout.ok.any() and certain().system.input_set.contains(rollout.inputs).all()
