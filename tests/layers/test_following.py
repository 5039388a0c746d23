import functools

import jax
import numpy as np
import optax
import pytest
from conftest import designed
from truth import INPUTS, STATES, A, B, assert_keeps_promises

import jaxclf
from jaxclf import Polytope, System
from jaxclf._base.record import to_host


@functools.cache
def layer_on(name, engine="native"):
    start = designed(name, 45)
    return jaxclf.SynthesisLayer(start.system, start.cost, start.template, engine)


@pytest.mark.parametrize(
    ("name", "engine", "steps"),
    [
        ("nominal", "native", 60),
        ("robust", "native", 15),
        ("nominal", "cvxpylayers", 8),
    ],
)
@pytest.mark.slow
def test_a_loop_of_ones_own_descends_and_never_meets_nan(name, engine, steps):
    first = layer_on(name, engine)
    volume = first.template.internal.intended_volume
    traces = []

    @jax.jit
    @jax.value_and_grad
    def loss(F, layer):
        traces.append(None)
        controller = layer(F, 1.0)
        return jax.numpy.log(controller.mean_value()) - 10 * controller.domain_volume() / volume

    for optimizer, descends in [(optax.adam(1e-2), True), (optax.adam(0.1), False)]:
        layer, state, history = first, optimizer.init(first.template.F), []
        for _ in range(steps if descends else steps // 3):
            value, gradient = loss(layer.template.F, layer)
            updates, state = optimizer.update(layer.scale * gradient, state)
            layer = layer.follow(layer.template.F + layer.scale * updates)
            history.append(value)
        assert np.isfinite(history).all() and (history[-1] < history[0] - 0.01 or not descends)
        assert_keeps_promises(to_host(layer(layer.template.F)), count=300)
    assert len(traces) <= 4


@pytest.mark.slow
def test_follow_reaches_what_it_can_and_stops_short_of_nonsense():
    layer = layer_on("nominal")
    F = layer.template.F
    near = F + 0.02 * layer.scale * np.random.default_rng(0).normal(size=F.shape)
    assert not layer(near).ok
    np.testing.assert_allclose(layer.follow(near).template.F, near, rtol=1e-5, atol=1e-5)
    stopped = layer.follow(F * [1e-3, 1e-3, 1])
    assert jaxclf.verify(stopped(stopped.template.F)).ok
    with pytest.raises(ValueError, match="outside jit"):
        jax.jit(layer.follow)(F)


@pytest.mark.slow
def test_follow_takes_on_another_contraction_system_and_cost():
    layer = layer_on("nominal")
    system = System(A, 0.9 * B, STATES, Polytope.box(-0.7, 0.7))
    cost = jaxclf.QuadraticCost(0.8 * layer.cost.Q, layer.cost.R)
    moved = layer.follow(layer.template.F, 0.95, system=system, cost=cost)
    found = moved(moved.template.F, 0.95)
    assert jaxclf.verify(found).ok and to_host(found.system) == system
    assert np.abs(found.vertex_inputs).max() > 0.6
    with pytest.raises(jaxclf.SynthesisError, match="% of the change"):
        layer.follow(layer.template.F, cost=jaxclf.QuadraticCost(1e3, 1e3))


def test_scale_makes_a_step_mean_the_same_in_any_units():
    layer, unit = layer_on("nominal"), np.array([1e3, 1e-2])
    limits = Polytope(STATES.H / unit, STATES.h)
    system = System(unit[:, None] * A / unit, unit * np.ravel(B), limits, INPUTS)
    cost = jaxclf.QuadraticCost(layer.cost.Q / np.outer(unit, unit), layer.cost.R)
    other = jaxclf.SynthesisLayer(system, cost, jaxclf.design(system, cost, 45).template, "native")

    def relative(layer, unit):
        rows = np.linalg.norm(layer.template.F[:, :2] * unit, axis=1, keepdims=True)
        return np.sort(layer.scale[:, :2] * unit / rows, axis=0)

    np.testing.assert_allclose(relative(other, unit), relative(layer, 1), rtol=1e-3)


@pytest.mark.slow
def test_gradients_in_other_arguments_do_not_disturb_each_other():
    layer = layer_on("nominal")
    F = layer.template.F

    def mean_value(F, contraction):
        return layer(F, contraction).mean_value()

    alone = jax.grad(mean_value)(F, 1.0)
    together, _ = jax.grad(mean_value, (0, 1))(F, 1.0)
    np.testing.assert_allclose(together, alone, atol=1e-9)
    # This one finds the first one's forward pass cached, but needs a backward pass of its own.
    assert np.isfinite(jax.grad(lambda F: layer(F, 1.0).domain_volume())(F)).all()
