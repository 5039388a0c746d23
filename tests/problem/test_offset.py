"""A mass under gravity, which a thrust holds at a height of 5."""

import functools

import control
import jax
import numpy as np
import pytest
from compiled import c_law, needs_compiler
from conftest import slow

import jaxclf
from jaxclf import Polytope, QuadraticCost, System, TargetCost

box = Polytope.box
A, B = np.array([[1, 0.1], [0, 1]]), np.array([0.005, 0.1])
GRAVITY = -9.81 * B
LIMITS = box([0, -5], [10, 5]), box(0, 20)
COST = QuadraticCost(1, 0.1)
FORMS = {"facets": {"facets": 80}, "points": {"points": 300}}


def hovering(**more):
    return System(A, B, *LIMITS, setpoint=[5, 0], **{"offset": GRAVITY} | more)


@functools.cache
def held(form):
    return jaxclf.design(hovering(), COST, **FORMS[form])


def test_the_equilibrium_is_found_from_any_part():
    assert hovering().setpoint_input == pytest.approx(9.81)
    assert System(A, B, offset=GRAVITY).setpoint_input == pytest.approx(9.81)
    assert System(0.5, 1, offset=2, setpoint_input=1).setpoint == pytest.approx(6)
    thrust = jax.grad(lambda g: System(A, B, setpoint=[5, 0], offset=-g * B).setpoint_input[0])
    assert thrust(9.81) == pytest.approx(1)


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"offset": [1, 2, 3]}, "offset must be a vector of length 2"),
        ({"offset": [np.nan, 0]}, "offset contains NaN"),
        ({"offset": 3 * GRAVITY}, r"input_set does not contain .*\[29.43\]"),
        ({"setpoint_input": 3}, r"nearest one is .*setpoint_input=\[9.81\]"),
    ],
)
def test_mistakes_are_named(given, message):
    with pytest.raises(ValueError, match=message):
        hovering(**given)
    with pytest.raises(ValueError, match="no equilibrium, since no input makes up"):
        System(np.eye(2), [1, 0], offset=[0, 1])


def test_it_may_be_stated_through_models():
    for given in ({}, {"setpoint_input": 9.81}):
        assert hovering(offset=None, models=[(A, B, GRAVITY)], **given) == hovering(**given)
    with pytest.raises(ValueError, match=r"offset=\[-0.04905, -0.981\]"):
        jaxclf.design(System(A, B, *LIMITS, models=[(A, B, GRAVITY)]), COST)


def test_a_continuous_offset_is_sampled():
    plant = control.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0)
    sampled = System.from_statespace(plant, dt=0.1, offset=[0, -9.81])
    np.testing.assert_allclose(sampled.offset, GRAVITY)


@needs_compiler
@pytest.mark.parametrize("form", ["facets", slow("points")])
def test_the_loop_rests_at_the_set_point_in_every_output(form, tmp_path):
    controller = held(form)
    run = jaxclf.simulate(controller, [2.0, 1.0], steps=200)
    x, u = np.asarray(run.states[0]), np.asarray(run.inputs[0])
    np.testing.assert_allclose(x[1:], x[:-1] @ A.T + u * B + GRAVITY, atol=1e-12)
    np.testing.assert_allclose([*x[-1], *u[-1]], [5, 0, 9.81], atol=1e-4)
    assert run.ok.all() and run.cost[0] <= controller.value(x[0])
    np.testing.assert_allclose(c_law(controller, tmp_path)(x[:-1]).inputs, u, atol=1e-8)
    jaxclf.save(controller, tmp_path / "saved")
    assert jaxclf.load(tmp_path / "saved") == controller


@pytest.mark.parametrize("form", ["facets", slow("points")])
def test_the_filter_stops_a_fall(form):
    safe = jaxclf.SafetyFilter(held(form))
    run = jaxclf.simulate(lambda x: safe(x, 0.0), [5, 0], steps=40, system=hovering(), cost=COST)
    assert run.ok.all() and run.inputs[0, 0] == 0 and run.states[0, -1, 0] < 2


@pytest.mark.slow
def test_with_a_rate_limit_and_with_uncertainty():
    extended, _ = jaxclf.with_input_rate(hovering(), COST, limit=box(-5, 5))
    np.testing.assert_allclose(extended.offset, [*GRAVITY, 0])
    system = hovering(models=[(A, 0.99 * B), (A, 1.01 * B)], disturbance=box([0, -0.01], [0, 0.01]))
    controller = jaxclf.design(system, TargetCost.for_system(system, 1, 0.1), 80)
    scenarios = jaxclf.sample_scenarios(system, 0, 20, 100, extreme=True)
    for policy in (controller, jaxclf.ImplicitFeedback(controller)):
        run = jaxclf.simulate(policy, [3.0, 0.0], scenarios)
        assert run.ok.all() and (run.cost <= controller.value([3.0, 0.0])).all()


@pytest.mark.slow
def test_a_layer_differentiates_in_it():
    layer = jaxclf.SynthesisLayer(hovering(), COST, held("facets").template, "native")

    def mean_value(gravity):
        return layer(layer.template.F, system=hovering(offset=-gravity * B)).mean_value()

    difference = (mean_value(9.81 + 1e-5) - mean_value(9.81 - 1e-5)) / 2e-5
    assert jax.grad(mean_value)(9.81) == pytest.approx(float(difference), rel=0.01)
