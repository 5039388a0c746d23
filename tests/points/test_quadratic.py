"""M as a quadratic plus an interpolated excess."""

from pathlib import Path

import control
import equinox as eqx
import jax
import numpy as np
import pytest
from clouds import by_scipy, certain, states_in, with_models, with_polytope, without_core
from truth import inputs_of, values_of

import jaxclf
from jaxclf._outputs.slices import take_slice

DATA = Path(__file__).parents[1] / "data"


def test_near_the_set_point_it_is_lqr():
    controller = certain()
    system = controller.system
    gain, riccati, _ = control.dlqr(system.A, system.B, np.eye(5), 0.5 * np.eye(2))
    np.testing.assert_allclose(controller.quadratic, riccati, atol=1e-5 * riccati.max())
    errors = 1e-3 * np.random.default_rng(0).normal(size=(20, 5))
    x = system.setpoint + errors
    optimal = np.sum(errors @ riccati * errors, axis=1)
    np.testing.assert_allclose(values_of(controller, x), optimal, rtol=1e-4)
    departures = inputs_of(controller, x) - system.setpoint_input + errors @ gain.T
    assert np.abs(departures).max() < 1e-9


def test_the_vertices_have_the_sum():
    x, heights = np.split(certain().vertices, [5], axis=1)
    np.testing.assert_allclose(values_of(certain(), x), heights[:, 0], rtol=2e-3)


def test_it_is_zero_with_facets_with_a_target_and_in_older_files(nominal):
    for controller in (nominal, with_polytope(), jaxclf.load(DATA / "version_3_points.clf")):
        nx = controller.system.nx
        np.testing.assert_array_equal(controller.quadratic, np.zeros((nx, nx)))


def test_it_bounds_the_gains_cost_under_every_model():
    controller = with_models()
    matrix, gain, _ = controller.internal.split.quadratic
    stage = controller.cost.Q + gain.T @ controller.cost.R @ gain
    for A, B, *_ in controller.system.models:
        loop = A + B @ gain
        assert np.linalg.eigvalsh(matrix - loop.T @ matrix @ loop - stage).min() > 0


@pytest.mark.parametrize("build", [certain, with_models])
@pytest.mark.parametrize(("part", "factor"), [("matrix", 0.9), ("gain", 1.5), ("curvature", 0.5)])
def test_verify_sees_a_quadratic_that_does_not_pay(build, part, factor):
    def where(controller):
        return getattr(controller.internal.split.quadratic, part)

    forged = eqx.tree_at(where, without_core(build()), factor * where(build()))
    errors = forged.vertices[:, :-1] - forged.system.setpoint
    heights = forged.internal.split.excess + np.sum(errors @ forged.quadratic * errors, axis=1)
    forged = eqx.tree_at(lambda c: c.vertices, forged, np.c_[forged.vertices[:, :-1], heights])
    assert jaxclf.verify(forged).failures == ["descent"]


@pytest.mark.slow
def test_a_stack_of_one_with_a_quadratic_and_one_without():
    old = jaxclf.load(DATA / "version_3_points.clf")
    new = jaxclf.load(DATA / "version_4_points.clf")
    batch = jaxclf.stack([old, new])
    x = old.system.setpoint + 0.3 * (states_in(old, 4)[1] - old.system.setpoint)
    found = jax.vmap(lambda each: each.value(x))(batch)
    np.testing.assert_allclose(found, [by_scipy(c, x).value for c in (old, new)], atol=1e-7)
    assert list(np.asarray(batch.quadratic).any((1, 2))) == [False, True]
    assert all(jaxclf.verify(jax.tree.map(lambda leaf, k=k: leaf[k], batch)).ok for k in (0, 1))


@pytest.mark.slow
def test_a_plot_shows_the_sum():
    view = take_slice(certain(), (0, 1), None)
    x = np.tile(view.base, (len(view.epigraph.states), 1))
    x[:, :2] = view.epigraph.states
    heights = view.epigraph.values
    np.testing.assert_allclose(heights, values_of(certain(), x), 0.02, 1e-3 * heights.max())


@pytest.mark.slow
def test_the_filters_derivative_follows_the_quadratic():
    controller = certain()
    system = controller.system
    x = system.setpoint + 0.05 * np.cos(np.arange(5))
    proposed = system.setpoint_input + np.array([0.1, 0.1])
    filtered = jax.jit(lambda u: jaxclf.SafetyFilter(controller, descent=0.9)(x, u))
    assert np.abs(filtered(proposed) - proposed).max() > 0.01
    changes = [(filtered(proposed + h) - filtered(proposed - h)) / 2e-3 for h in 1e-3 * np.eye(2)]
    np.testing.assert_allclose(jax.jacfwd(filtered)(proposed), np.transpose(changes), atol=2e-3)
