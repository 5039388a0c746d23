import concurrent.futures

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import designed
from truth import A, B

import jaxclf
from jaxclf import Polytope, QuadraticCost, System, TargetCost

TURN = np.array([[0.3, -1.0], [0.5, 0.2]])


def uncertain(p):
    """The entries of p move A, B, the models, both limits, Q and R."""
    own_A, own_B = A + p[0] * TURN, np.reshape(B, (2, 1)) * (1 + p[1])
    models = [(own_A, own_B * (1.03 + p[2])), (own_A, own_B * 0.97)]
    states = Polytope.box(jnp.array([-1.0, -1.0]) * (1 + p[3]), 2.0)
    system = System(own_A, own_B, states, Polytope.box(-0.5, 0.5 + p[4]), models)
    return system, QuadraticCost(jnp.array([1.0, 0.1 + p[5]]), 0.1 + p[6])


def disturbed(p):
    """The entries of p move the disturbance, Q and R."""
    system, cost = jaxclf.plants.paper_robust()
    noise = Polytope(system.disturbance.H, system.disturbance.h * (0.9 + p[0]))
    system = System(system.A, system.B, system.state_set, system.input_set, None, noise)
    return system, TargetCost(cost.Q * (1 + p[1]), cost.R * (1 + p[2]), cost.gain, cost.target)


@pytest.mark.parametrize(("engine", "tolerance"), [("native", 1e-3), ("cvxpylayers", 0.02)])
@pytest.mark.parametrize(("problem", "count"), [(uncertain, 7), (disturbed, 3)])
@pytest.mark.slow
def test_derivatives_in_the_problem_agree_with_central_differences(
    problem, count, engine, tolerance
):
    start = jaxclf.design(*problem(np.zeros(count)), 40)
    layer = jaxclf.SynthesisLayer(start.system, start.cost, start.template, engine)

    @jax.jit
    @jax.value_and_grad
    def outcome(p):
        system, cost = problem(p)
        controller = layer(layer.template.F, 1.0, system=system, cost=cost)
        run = jaxclf.simulate(controller, jnp.array([0.8, 0.3]), steps=8)
        return controller.mean_value() + run.cost[0] + controller.domain_volume()

    _, gradient = outcome(np.zeros(count))
    step = 1e-7 if engine == "native" else 1e-4
    differences = [(outcome(p)[0] - outcome(-p)[0]) / 2 / step for p in step * np.eye(count)]
    np.testing.assert_allclose(gradient, differences, rtol=tolerance)
    assert np.abs(gradient).min() > 1e-3


@pytest.mark.slow
def test_an_edited_layer_acts_on_the_edit(nominal):
    layer = jaxclf.SynthesisLayer(nominal.system, nominal.cost, nominal.template, "native")

    def mean_value(Q):
        return eqx.tree_at(lambda layer: layer.cost.Q, layer, Q)(layer.template.F).mean_value()

    value, gradient = jax.value_and_grad(mean_value)(0.9 * layer.cost.Q)
    assert value < layer(layer.template.F).mean_value() and gradient[0, 0] > 0
    with pytest.raises(ValueError, match="first derivatives only"):
        jax.hessian(mean_value)(layer.cost.Q)


@pytest.mark.slow
def test_the_default_engine_under_nested_vmap_threads_and_local_x64():
    start = designed("nominal", 24)
    layer = jaxclf.SynthesisLayer(start.system, start.cost, start.template)
    rates = np.array([[1.0, 0.99], [0.98, 0.97]])

    @jax.jit
    @jax.value_and_grad
    def volume(rate):
        return layer(layer.template.F, rate).domain_volume()

    with concurrent.futures.ThreadPoolExecutor(4) as pool:
        each = np.array(list(pool.map(volume, rates.ravel())))
    assert (np.diff(each[:, 0]) < 0).all()
    np.testing.assert_allclose(np.reshape(jax.vmap(jax.vmap(volume))(rates), (2, 4)).T, each, 1e-6)
    jax.config.update("jax_enable_x64", False)
    try:
        with jax.enable_x64(True):
            np.testing.assert_allclose(volume(rates[1, 0]), each[2], 1e-6)
    finally:
        jax.config.update("jax_enable_x64", True)
