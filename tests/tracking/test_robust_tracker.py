"""References under uncertainty, beyond the limits, and with a feedthrough."""

import ctypes
import warnings
from pathlib import Path

import equinox as eqx
import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from compiled import c_library, needs_compiler
from conftest import shared, slow
from truth import A, B

import jaxclf
from jaxclf import Polytope, QuadraticCost, System, TargetCost
from jaxclf._invariance.zonotope_target import invariant_zonotope

box = Polytope.box


def quietly(system, cost, **task):
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Only the references|The models drift")
        return jaxclf.design_tracker(system, cost, **task)


def drifting():
    """Its models agree only at the origin."""
    models = [(0.78, 1), (0.82, 1.05)]
    return System(0.8, 1, box(-3, 3), box(-1, 1), models, box(-0.05, 0.05))


@shared
def listed():
    cost = TargetCost.for_system(drifting(), 1, 1)
    return quietly(drifting(), cost, output=1, references=box(-1, 5), points=400)


def cart():
    return System(A, B, box([-3, -1], [3, 1]), box(-0.5, 0.5), disturbance=box([-0.01] * 2, 0.02))


@shared
def with_a_thin_tube():
    cost = TargetCost.for_system(cart(), 1, 1)
    task = {"output": [1, 0], "references": box(-1, 1), "load": B, "loads": box(0, 0.05)}
    return quietly(cart(), cost, **task, points=1500)


@shared
def with_a_zonotope():
    gain = np.array([[-0.4, -1.0]])
    cost = TargetCost(1, 1, gain, invariant_zonotope(cart(), gain))
    return quietly(cart(), cost, output=[1, 0], references=box(-4, 1), points=1000)


BUILDS = [listed, slow(with_a_thin_tube), slow(with_a_zonotope)]


def jumping(tracker):
    """From rest, under extreme uncertainty. The references jump for 60 steps and then stay."""
    rng = np.random.default_rng(0)
    low, high = np.sort(tracker.references.vertices, axis=None)
    references = rng.choice([-9, low, 0.3, high, 9], (24, 120, 1))
    references[:12] = np.repeat(references[:12, :15], 8, axis=1)
    references[:, 60:] = references[:, 60:61]
    load = {"loads": 0.02} if tracker.loads else {}
    x0 = [tracker.equilibrium(r, *load.values())[0] for r in np.linspace(low, high, 24)]
    scenarios = jaxclf.sample_scenarios(tracker.system, 0, 24, 120, extreme=True)
    rollout = jaxclf.simulate(tracker, np.array(x0), scenarios, references=references, **load)
    return rollout, references, list(load.values())


@pytest.mark.parametrize("build", BUILDS)
def test_the_limits_hold_and_the_nearest_references_target_is_reached(build):
    tracker = build()
    is_listed = [bool(each.internal.is_listed) for each in tracker.internal.controllers]
    assert set(is_listed) == {build is listed} and jaxclf.verify(tracker).ok
    rollout, references, load = jumping(tracker)
    system = tracker.system
    assert rollout.ok.all() and system.state_set.excess(np.asarray(rollout.states)).max() < 1e-9
    assert system.input_set.excess(np.asarray(rollout.inputs)).max() <= 0
    x, u = jax.vmap(lambda r: tracker.equilibrium(r, *load))(references[:, -1])
    errors = np.asarray(rollout.states[:, -2] - x)
    assert tracker.cost.target.excess(errors).max() < 1e-6 < np.abs(errors).max()
    np.testing.assert_allclose(rollout.inputs[:, -1] - u, errors @ tracker.cost.gain.T, atol=1e-6)


def test_the_target_grows_with_the_models_drift_and_the_limit_wins():
    tracker = listed()
    own = TargetCost.for_system(drifting(), 1, 1).target.vertices
    reach = tracker.cost.target.vertices.max()
    low, high = np.sort(tracker.references.vertices, axis=None)
    assert reach > 1.5 * own.max() and low == -1 and 2.95 < high + reach < 3


@needs_compiler
@pytest.mark.parametrize("build", BUILDS)
def test_the_c_code_matches_jax(build, tmp_path):
    tracker = build()
    library = c_library(tracker, tmp_path, "double")
    rollout, references, load = jumping(tracker)
    states, inputs = np.asarray(rollout.states), np.asarray(rollout.inputs)
    u = (ctypes.c_double * 1)()
    for k, step in np.ndindex(24, 70):
        given = states[k, step], references[k, step], load
        assert library.law_control(*(np.array(part).ctypes for part in given), u) == 0
        assert u[0] == pytest.approx(inputs[k, step, 0], abs=1e-6)


@pytest.mark.parametrize("build", BUILDS)
def test_a_file_keeps_it(build, tmp_path):
    jaxclf.save(build(), tmp_path / "tracker.clf")
    assert jaxclf.load(tmp_path / "tracker.clf") == build()


def test_a_saved_file_still_opens():
    kept = jaxclf.load(Path(__file__).parents[1] / "data" / "version_4_robust_tracker.clf")
    np.testing.assert_allclose(np.ravel(kept.equilibrium(1.1)), [1, 0.2])


@pytest.mark.parametrize(
    ("where", "change"),
    [
        (lambda t: t.internal.beside[1].weights, lambda weights: weights.round()),
        (lambda t: t.internal.beside[1].corners, lambda corners: 0 * corners),
        (lambda t: t.internal.beside[1].corners, lambda corners: corners + 10_000),
        (lambda t: t.internal.beside, lambda _: ()),
        (lambda t: t.internal.joint.tube.centre, lambda centre: centre + 0.01),
        (lambda t: t.internal.joint.task.feedthrough, lambda direct: direct + 0.01),
        (lambda t: t.system.disturbance, lambda _: box(-0.06, 0.05)),
    ],
)
def test_verify_sees_an_edit(where, change):
    tracker = listed()
    assert not jaxclf.verify(eqx.tree_at(where, tracker, change(where(tracker)))).ok


@pytest.mark.slow
def test_two_outputs_get_the_largest_box_that_can_be_held():
    system = System(0.5 * np.eye(2), np.eye(2), Polytope([[1, 2]], [2]), box(-2, 2))
    task = {"output": np.eye(2), "references": box(0, [3, 3]), "points": 1800}
    with pytest.warns(jaxclf.DomainWarning, match="Only the references from"):
        tracker = jaxclf.design_tracker(system, QuadraticCost(1, 1), **task)
    np.testing.assert_allclose(tracker.references.vertices.max(0), [1, 0.5], rtol=0.01)


@pytest.mark.slow
def test_a_feedthrough_and_a_reference_beyond_the_input():
    system = System(0.5, 1, box(-9, 9), box(-1, 1))
    task = {"output": 1, "feedthrough": 2, "references": box(-1, 7), "points": 300}
    with pytest.warns(jaxclf.DomainWarning, match=r"from \[-1\] to \[3.9"):
        tracker = jaxclf.design_tracker(system, QuadraticCost(1, 1), **task)
    references = np.repeat([2.0, 7.0], 40)
    rollout = jaxclf.simulate(tracker, 0.0, references=references)
    y = rollout.states[0, :-1, 0] + 2 * rollout.inputs[0, :, 0]
    assert rollout.ok.all() and y[39] == pytest.approx(2) and 3.95 < y[-1] < 4
    outputs, _ = jaxclf.plot.response(rollout, tracker, references=references)
    np.testing.assert_allclose(outputs.lines[0].get_ydata(), y)
    plt.close("all")


@pytest.mark.slow
def test_a_small_budget_is_thinned(caplog):
    caplog.set_level("INFO", "jaxclf")
    system = System(1, 1, box(-3, 3), box(-0.5, 0.5))
    task = {"output": 1, "references": box(-2, 2), "points": 60}
    tracker = jaxclf.design_tracker(system, QuadraticCost(1, 1), **task)
    assert "Thinning" in caplog.text and len(tracker.internal.joint.points.vertices) <= 60
    rollout = jaxclf.simulate(tracker, -2.0, references=2.0, steps=60)
    np.testing.assert_allclose(rollout.states[0, -1], 2, atol=1e-4)


@needs_compiler
@pytest.mark.slow
def test_an_observer_is_told_the_load(tmp_path):
    observer = jaxclf.Observer(System(0.8, 1, box(-3, 3), box(-1, 1)), 1, box(-0.1, 0.1), gain=0.3)
    cost = TargetCost.for_system(observer.system, 1, 1)
    task = {"output": 1, "references": box(-2, 2), "load": 1, "loads": box(0, 0.3), "points": 600}
    tracker = jaxclf.design_tracker(observer.system, cost, **task)
    given = {"references": 1.0, "loads": 0.25, "steps": 40, "observer": observer}
    rollout = jaxclf.simulate(tracker, 0.0, **given)
    np.testing.assert_allclose(rollout.estimates, rollout.states, atol=1e-12)
    assert rollout.ok.all() and rollout.states[0, -1, 0] == pytest.approx(1)

    estimate, *others = np.array([[1.0], [0.1], [2.0], [0.25]])
    library = c_library(tracker, tmp_path, "double", observer=observer)
    assert library.law_estimate(estimate.ctypes, *(part.ctypes for part in others)) == 0
    assert estimate[0] == pytest.approx(0.7 * 1.15 + 0.3 * 2)
    law = jaxclf.to_iosystem(tracker, observer=observer)
    assert law.dynamics(0, [1.0], [1.0, 1.0, 0.25]) == pytest.approx(1)
