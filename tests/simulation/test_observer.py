"""A noisy sensor, and the true state behind it."""

import ctypes
from pathlib import Path

import control
import equinox as eqx
import jax
import numpy as np
import pytest
from compiled import c_library, needs_compiler
from conftest import shared, slow
from scipy.linalg import solve_discrete_are
from truth import A, B, on_array, rewrite

import jaxclf
from jaxclf import Ellipsoid, Observer, Polytope, System, TargetCost

box = Polytope.box
SENSOR = np.array([[1.0, 0.0]])
W = box([-0.02, -0.01], [0.01, 0.02])
V = box(-0.03, 0.02)
# With a set-point, an offset and a joint limit.
LIMITS = {"joint_set": Polytope([[0, 1, 1]], [1.4]), "setpoint": [1, 0], "offset": [0.05, 0.1]}
PLANT = System(A, B, box([-2, -1.5], [3, 1.5]), box(-0.7, 0.5), disturbance=W, **LIMITS)
STEPS = 40


@shared
def built():
    observer = Observer(PLANT, SENSOR, V)
    cost = TargetCost.for_system(observer.system, 1, 10)
    return observer, jaxclf.design(observer.system, cost, facets=70)


def worst_noise(observer, row, steps):
    """The w and v, step by step, that drive the error farthest along the row by the end."""
    kept = np.eye(2) - observer.gain @ SENSOR
    rows = np.array([row @ np.linalg.matrix_power(kept @ A, k) for k in range(steps)])[::-1]
    return W.support_point(rows @ kept), V.support_point(-rows @ observer.gain)


def errors_under(observer, w, v, first=(0, 0)):
    errors = [np.array(first, float)]
    for push, noise in zip(w, v, strict=True):
        missed = A @ errors[-1] + push
        errors.append(missed - observer.gain @ (SENSOR @ missed + noise))
    return np.array(errors)


def test_one_state_has_a_closed_form():
    plant = System(0.9, 1, box(-4, 2), box(-1, 1), disturbance=box(-0.1, 0.1))
    observer = Observer(plant, 1, box(-0.2, 0.2), gain=0.5)
    reach = (0.5 * 0.1 + 0.5 * 0.2) / (1 - 0.45)
    np.testing.assert_allclose(observer.error_bounds, [[-reach], [reach]], rtol=1e-6)
    limits = np.sort(observer.system.state_set.vertices, axis=None)
    np.testing.assert_allclose(limits, [reach - 4, 2 - reach], rtol=1e-6)
    shares = np.sort(observer.limit_shares["state_set"])
    np.testing.assert_allclose(shares, [reach / 4, reach / 2], rtol=1e-6)
    correction = 0.5 * (0.9 * reach + 0.1 + 0.2)
    np.testing.assert_allclose(abs(observer.system.disturbance.vertices), correction, rtol=1e-5)


def test_the_default_gain_is_kalmans():
    of_w, of_v = (each.vertices.T @ each.vertices / len(each.vertices) for each in (W, V))
    predicted = solve_discrete_are(A.T, SENSOR.T, of_w, of_v)
    gain = predicted @ SENSOR.T / (SENSOR @ predicted @ SENSOR.T + of_v)
    np.testing.assert_allclose(built()[0].gain, gain, rtol=1e-2)


def test_the_bounds_are_reached_and_never_passed():
    observer, _ = built()
    for row, bound in zip([*-np.eye(2), *np.eye(2)], observer.error_bounds.ravel(), strict=True):
        reached = (errors_under(observer, *worst_noise(observer, row, 100)) @ row).max()
        assert abs(bound) * (1 - 1e-6) < reached <= abs(bound) * (1 + 1e-12)


def test_an_initial_error_counts_at_its_worst_step():
    first = box([-0.01, -0.5], [0.01, 0.5])
    observer = Observer(PLANT, SENSOR, V, gain=[0.3, 0.05], initial_error=first)
    runs = [
        errors_under(observer, *worst_noise(observer, np.array([1.0, 0]), steps), corner)[-1, 0]
        for steps in range(1, 60)
        for corner in first.vertices
    ]
    assert observer.error_bounds[1, 0] == pytest.approx(max(runs)) and max(runs) > 2 * runs[-1]


@pytest.mark.versions
def test_the_true_state_keeps_its_limits_and_needs_that_room():
    observer, controller = built()
    rows = np.r_[PLANT.state_set.H, PLANT.joint_set.H[:, :2]]
    errors = [errors_under(observer, *worst_noise(observer, row, 100))[-1] for row in rows]
    corners = controller.domain.vertices
    estimates = np.repeat(corners, len(errors), axis=0)
    x0 = estimates + np.tile(errors, (len(corners), 1))
    scenarios = jaxclf.sample_scenarios(observer, 0, len(x0), STEPS, extreme=True)
    assert set(np.ravel(scenarios.v)) == {-0.03, 0.02}
    run = jaxclf.simulate(controller, x0, scenarios, observer=observer, estimate=estimates)
    x, u, seen = (np.asarray(part) for part in (run.states, run.inputs, run.estimates))
    assert run.ok.all() and -1e-4 < PLANT.state_set.excess(x).max() < 1e-9
    assert PLANT.joint_set.excess(np.concatenate([x[:, :-1], u], axis=2)).max() < 1e-9
    later = x[:, :-1] @ A.T + u @ B.T + PLANT.offset + scenarios.w
    np.testing.assert_allclose(x[:, 1:], later, atol=1e-12)
    errors = errors_under(observer, scenarios.w[3], scenarios.v[3], x0[3] - estimates[3])
    np.testing.assert_allclose(x[3] - seen[3], errors, atol=1e-12)

    # A first error beyond its set is noticed, although the estimate starts in the domain.
    wrong = x0 + 0.2 * (x0 - estimates)
    run = jaxclf.simulate(controller, wrong, scenarios, observer=observer, estimate=estimates)
    assert not run.ok.all()


@pytest.mark.slow
def test_a_summary_is_that_of_the_same_scenarios():
    observer, controller = built()
    scenarios = jaxclf.sample_scenarios(observer, 1, 30, STEPS)
    given = {"observer": observer, "estimate": [0.01, 0]}
    costs = jaxclf.simulate(controller, [0, 0], scenarios, **given).cost
    summary = jaxclf.summarize(controller, [0, 0], 1, 30, STEPS, chunk=7, **given)
    assert summary.mean_cost == pytest.approx(costs.mean()) and not summary.failures
    np.testing.assert_array_equal(jaxclf.sample_scenarios(PLANT, 1, 30, STEPS).w, scenarios.w)


def test_it_is_a_pytree_with_derivatives():
    observer, _ = built()
    slopes = jax.jit(jax.jacobian(lambda each, *rest: each(*rest), (1, 3)))
    on_estimate, on_y = slopes(observer, np.ones(2), np.ones(1), np.ones(1))
    np.testing.assert_allclose(on_y, observer.gain)
    np.testing.assert_allclose(on_estimate, A - observer.gain @ SENSOR @ A)


@pytest.mark.parametrize(
    ("where", "change", "fault"),
    [
        (lambda o: o.gain, lambda gain: -gain, "error decays"),
        (lambda o: o.gain, lambda gain: 1.05 * gain, "corrections"),
        (lambda o: o.gain, lambda gain: np.nan * gain, "observer's plant"),
        (lambda o: o.noise, lambda _: box(-0.03, 0.0201), "corrections"),
        (lambda o: o.system.disturbance, lambda _: None, "corrections"),
        (lambda o: o.system.state_set, lambda _: PLANT.state_set, "room for the error in state"),
        (lambda o: o.system.joint_set, lambda _: PLANT.joint_set, "room for the error in joint"),
        (lambda o: o.system.joint_set, lambda _: None, "room for the error in joint"),
        (lambda o: o.system.input_set, lambda _: box(-1, 1), "observer's plant"),
        (lambda o: o.system.offset, lambda offset: 0 * offset, "observer's plant"),
    ],
)
def test_verify_sees_an_edit(where, change, fault):
    observer, _ = built()
    assert jaxclf.verify(observer).ok
    edited = eqx.tree_at(where, observer, change(where(observer)))
    assert any(name.startswith(fault) for name in jaxclf.verify(edited).failures)


def test_a_controller_for_another_observer_is_refused(tmp_path):
    observer, controller = built()
    assert jaxclf.verify(controller, observer).ok
    noisier = Observer(PLANT, SENSOR, box(-0.04, 0.04))
    assert not jaxclf.verify(controller, noisier).ok
    with pytest.raises(ValueError, match="do not fit together"):
        jaxclf.export_c(controller, tmp_path, observer=noisier)
    with pytest.raises(ValueError, match="do not fit together"):
        jaxclf.to_iosystem(controller, observer=noisier)
    with pytest.raises(ValueError, match="controller is an Observer"):
        jaxclf.export_c(observer, tmp_path)
    with pytest.raises(ValueError, match="pass observer"):
        jaxclf.simulate(controller, [0, 0], steps=3, estimate=[0, 0])


def test_a_file_keeps_it_and_a_forged_one_is_refused(tmp_path):
    observer, controller = built()
    path = tmp_path / "saved.clf"
    jaxclf.save(controller, path)
    assert jaxclf.verify(jaxclf.load(path), observer).ok
    curved = Observer(System(A, B, Ellipsoid([0.1, 0.2])), SENSOR, None, None, Ellipsoid([90, 90]))
    for each in (curved, observer):
        jaxclf.save(each, path)
        assert jaxclf.load(path) == each
    rewrite(path, "observer.gain.npy", on_array(lambda gain: 1.05 * gain))
    with pytest.raises(ValueError, match="corrections"):
        jaxclf.load(path)


def test_a_saved_file_still_opens():
    kept = jaxclf.load(Path(__file__).parents[1] / "data" / "version_4_observer.clf")
    np.testing.assert_allclose(kept([0, 0], 1, 2), [1.7, 1.6])


@needs_compiler
@pytest.mark.parametrize(("precision", "tolerance"), [slow("double", 1e-12), ("float", 1e-5)])
def test_the_c_code_matches_jax(precision, tolerance, tmp_path):
    observer, controller = built()
    library = c_library(controller, tmp_path, precision, observer=observer)
    real = getattr(ctypes, f"c_{precision}")
    estimate, u = (real * 2)(0.5, -1), (real * 1)(0.2)
    assert library.law_estimate(estimate, u, (real * 1)(np.nan)) == 2 and estimate[:] == [0.5, -1]
    assert library.law_estimate(estimate, u, (real * 1)(0.3)) == 0
    np.testing.assert_allclose(estimate[:], observer([0.5, -1], 0.2, 0.3), atol=tolerance)


@pytest.mark.slow
def test_python_control_runs_the_same_loop():
    observer, controller = built()
    law = jaxclf.to_iosystem(controller, 1.0, observer=observer)
    plant = control.ss(A, np.c_[B, PLANT.offset], SENSOR, 0, 1.0, inputs=["u[0]", "one"])
    loop = control.interconnect([plant, law], inplist=["one"], outlist=["u[0]"])
    response = control.input_output_response(loop, np.arange(10), 1, [0, 0.03, 0, 0])
    run = jaxclf.simulate(controller, [0, 0.03], steps=10, observer=observer, estimate=[0, 0])
    np.testing.assert_allclose(np.ravel(response.outputs), run.inputs[0, :, 0], atol=1e-9)


@pytest.mark.slow
def test_with_an_input_rate():
    plant = System(0.9, 1, box(-3, 3), box(-1, 1), disturbance=box(-0.02, 0.02))
    plant, cost = jaxclf.with_input_rate(plant, jaxclf.QuadraticCost(1, 1), box(-0.3, 0.3), 1)
    observer = Observer(plant, [1, 0], box(-0.05, 0.05))
    assert not observer.error_bounds[:, 1].any()
    cost = TargetCost.for_system(observer.system, cost.Q, cost.R, cost.N)
    controller = jaxclf.design(observer.system, cost, points=300)
    scenarios = jaxclf.sample_scenarios(observer, 0, 20, STEPS, extreme=True)
    run = jaxclf.simulate(controller, [2.8, 0], scenarios, observer=observer)
    assert run.ok.all() and 0.25 < np.abs(np.diff(run.inputs[..., 0], prepend=0)).max() < 0.3 + 1e-9


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        ({"sensor": [0, 1]}, jaxclf.SynthesisError, r"modulus 1, which lies mostly in x\[0\]"),
        ({"noise": box(-3, 3)}, jaxclf.SynthesisError, "no room in state_set: along its row"),
        ({"gain": [-0.5, 0]}, ValueError, "does not decay"),
        ({"gain": [1, 0, 0]}, ValueError, "gain must have shape"),
        ({"sensor": [1, 0, 0]}, ValueError, "sensor must have a row of 2"),
        ({"noise": box(0, None)}, ValueError, "noise is unbounded"),
        ({"noise": 0.1}, ValueError, "noise must be"),
        ({"initial_error": box([0] * 3, 1)}, ValueError, "initial_error has dimension 3"),
        ({"system": System(A, B, models=[(A, B), (A, 2 * B)])}, ValueError, "Give it one model"),
    ],
)
def test_refusals(changes, error, message):
    with pytest.raises(error, match=message):
        Observer(**{"system": PLANT, "sensor": SENSOR, "noise": V} | changes)
