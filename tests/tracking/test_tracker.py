"""References and loads that change."""

import ctypes
from pathlib import Path

import clouds
import control
import equinox as eqx
import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from clouds import TASK
from compiled import c_library, needs_compiler, workspace
from truth import INPUTS, STATES, A, B, on_array, optimal_cost, rewrite

import jaxclf
from jaxclf import Polytope, QuadraticCost, System
from jaxclf._base.messages import progress_bar
from jaxclf._control.tracking.tracker import make_tracker
from jaxclf._design.growth.vertex_form import GridMember, Wishes, grown_points
from jaxclf._problem.problem import Statement

box = Polytope.box
PLANT = System(A, B, STATES, INPUTS)
COST = QuadraticCost([1, 0.1], 0.1)


@pytest.fixture
def tracker():
    return clouds.tracker()


def run(tracker, positions, references, loads):
    """Twenty rollouts of 120 steps from rest, so that one loop is compiled."""
    x0 = np.c_[positions, np.zeros(20)]
    sequences = (np.broadcast_to(part, (20, 120))[..., None] for part in (references, loads))
    return jaxclf.simulate(
        tracker, x0, **dict(zip(("references", "loads"), sequences, strict=True))
    )


@pytest.mark.versions
def test_the_limits_hold_under_jumps_and_the_last_reference_is_reached(tracker):
    rng = np.random.default_rng(0)
    references = rng.choice([-5, -0.9, 0.4, 1.9, 7], (20, 120))
    references[:10] = np.repeat(references[:10, :30], 4, axis=1)
    references[:, 80:] = references[:, 80:81]
    loads = np.linspace(-0.15, 0.15, 20)[:, None]
    rollout = run(tracker, rng.uniform(-0.9, 1.9, 20), references, loads)
    x, u = np.asarray(rollout.states), np.asarray(rollout.inputs)
    assert rollout.ok.all() and x.min() > -1 - 1e-9 and x.max() < 2 + 1e-9 and abs(u).max() <= 0.5
    np.testing.assert_allclose(x[:, 1:], x[:, :-1] @ A.T + (u + loads[..., None]) @ B.T, atol=1e-12)
    np.testing.assert_allclose(x[:, -1, 0], references[:, -1].clip(-0.9, 1.9), atol=1e-8)


def test_a_step_is_near_the_optimum(tracker):
    rng = np.random.default_rng(1)
    first, last = rng.uniform(-0.9, 1.9, (2, 20))
    loads = rng.uniform(-0.15, 0.15, 20)
    costs = run(tracker, first, last[:, None], loads[:, None]).cost
    for k in range(5):
        shifted = System(
            A, B, box([-1 - last[k], -1], [2 - last[k], 2]), box(loads[k] - 0.5, loads[k] + 0.5)
        )
        optimum = optimal_cost(shifted, np.diag([1, 0.1, 0.1]), [first[k] - last[k], 0])
        assert 0.9999 * optimum <= costs[k] <= 1.05 * optimum


def test_a_load_outside_its_box_is_not_ok(tracker):
    rollout = run(tracker, np.zeros(20), 0.5, np.linspace(0.1, 0.2, 20)[:, None])
    np.testing.assert_array_equal(rollout.ok, np.linspace(0.1, 0.2, 20) <= 0.15)


def test_near_rest_it_is_lqr_about_the_equilibrium_and_has_its_derivatives(tracker):
    gain = control.dlqr(A, B, np.diag([1, 0.1]), 0.1)[0]
    # All but the first are at rest, some of them at a reference of the grid.
    r = np.r_[0.3, np.linspace(-0.8, 1.8, 27)]
    x = np.c_[r, 0 * r] + np.outer(np.arange(len(r)) == 0, [0.01, 0.003])
    slopes = jax.vmap(jax.jacfwd(tracker, (0, 1, 2)), (0, 0, None))(x, r, 0.05)
    expected = np.tile([*-gain[0], gain[0, 0], -1], (len(r), 1))
    np.testing.assert_allclose(np.c_[slopes[0][:, 0], *slopes[1:]], expected, atol=2e-3)
    x, u = tracker.equilibrium(5.0, 0.1)
    np.testing.assert_allclose(np.r_[x, u], [1.9, 0, -0.1], atol=1e-12)


def test_its_value_falls_and_is_infinite_outside(tracker):
    rollout = run(tracker, np.linspace(-0.9, 1.9, 20), 1.9, -0.1)
    value = jax.jit(jax.vmap(lambda x: tracker.value(x, 1.9, -0.1)))
    values = value(rollout.states[0, :12])
    assert (np.diff(values) < 0).all() and rollout.cost[0] <= values[0]
    assert np.isinf(value(np.full((12, 2), 2.0))).all()


@pytest.mark.slow
def test_the_domain_does_not_depend_on_the_reference(tracker):
    points = tracker.internal.joint.points.vertices
    # Its edge is made of the outermost controllers' points, whose references are beyond the box.
    x = points[np.abs(points[:, 2] - 0.5) > 1.4]
    x = (x[x[:, 3] < 0][-60:, :2] + x[x[:, 3] > 0][-60:, :2]) / 2
    x = np.r_[x, points[np.argsort(points[:, 0])[[0, -1]], :2]]
    x = x[:, None] * np.linspace(0.999, 1.001, 41)[:, None]
    value = jax.jit(jax.vmap(tracker.value, (0, None, None)))
    low, high = (np.isfinite(value(x.reshape(-1, 2), r, 0.0)) for r in (-0.9, 1.9))
    np.testing.assert_array_equal(low, high)
    assert low.any() and not low.all()


@needs_compiler
@pytest.mark.slow
def test_a_settled_cart_stays_in_its_domain_in_float32(tmp_path):
    A, B = np.float32([[1, 0.2], [0, 1]]), np.float32([0.02, 0.2])
    cart = System(A, B, box([-2.2, -1], [2.2, 1]), box(-1, 1))
    task = {"output": [1, 0], "references": box(-2, 2), "load": B, "loads": box(-0.4, 0.4)}
    tracker = jaxclf.design_tracker(cart, COST, **task, points=1500)
    rng = np.random.default_rng(0)
    r = np.float32(rng.uniform(-2.5, 2.5, (200, 1)).clip(-2, 2))
    d = np.float32(rng.uniform(-0.5, 0.5, (200, 1)).clip(-0.4, 0.4))
    x0 = np.float32(np.c_[rng.uniform(-2, 2, 200), np.zeros(200)])
    rollout = jaxclf.simulate(tracker, x0, references=r[:, None], loads=d[:, None], steps=100)
    assert (
        rollout.ok.all() and np.isfinite(jax.vmap(tracker.value)(rollout.states[:, -1], r, d)).all()
    )

    library = c_library(tracker, tmp_path, "float")
    warm, cold = np.zeros((2, 1), np.float32)
    for x, *signal in zip(x0, r, d, strict=True):
        work = workspace()
        for _ in range(100):
            arguments = [part.ctypes for part in (x, *signal)]
            assert library.law_step(work.ctypes, *arguments, warm.ctypes) == 0
            assert library.law_control(*arguments, cold.ctypes) == 0 and abs(warm - cold) < 1e-3
            x = A @ x + B * (warm + signal[1])


@pytest.mark.parametrize(
    ("where", "change"),
    [
        (lambda t: t.internal.joint.prices, lambda prices: prices / 100),
        (lambda t: t.internal.joint.task.box, lambda signals: 1.01 * signals),
        (lambda t: t.internal.joint.task.load, lambda load: 2 * load),
        (lambda t: t.internal.joint.task.output, lambda output: np.nan * output),
        (lambda t: t.internal.joint.task.output, lambda output: 0 * output),
        (lambda t: t.internal.signals, lambda signals: np.nan * signals),
        (lambda t: t.internal.joint.points.vertex_inputs, lambda u: 0.99 * u),
        (lambda t: t.internal.controllers[3].vertex_inputs, lambda u: 0.99 * u),
        (lambda t: t.internal.signals, lambda signals: signals[::-1]),
        (lambda t: t.system.input_set, lambda _: box(-0.4, 0.4)),
        (lambda t: t.cost.Q, lambda Q: 2 * Q),
    ],
)
def test_verify_sees_an_edit(tracker, where, change):
    assert jaxclf.verify(tracker).ok
    assert not jaxclf.verify(eqx.tree_at(where, tracker, change(where(tracker)))).ok


def test_verify_sees_a_step_that_the_controllers_do_not_hold(tracker):
    tables = tracker.internal
    near = box(
        tables.controllers[0].system.setpoint - 0.1, tables.controllers[0].system.setpoint + 0.1
    )
    own = Statement(tables.controllers[0].system, tracker.cost)
    stated = Statement(tracker.system, tracker.cost)
    # A tracker's law interpolates all of M, so none of its controllers may have a quadratic.
    for member, fault in ((GridMember(300, False), "steps"), (None, "well formed")):
        wishes = Wishes(300, None, near, np.zeros((0, 2)), 1.0, member)
        small = grown_points(own, wishes, progress_bar("", None, False)).controller
        controllers = [small, *tables.controllers[1:]]
        forged = make_tracker(stated, tables.joint.task, tables.signals, controllers, ())
        assert jaxclf.verify(forged).failures == [fault]


def test_a_file_keeps_it_and_a_forged_one_is_refused(tracker, tmp_path):
    jaxclf.save(tracker, tmp_path / "tracker.clf")
    loaded = jaxclf.load(tmp_path / "tracker.clf")
    assert loaded == tracker
    rewrite(tmp_path / "tracker.clf", "tracker.box.npy", on_array(lambda signals: 1.01 * signals))
    with pytest.raises(ValueError, match="references and loads"):
        jaxclf.load(tmp_path / "tracker.clf")


@pytest.mark.parametrize("version", [3, 4])
def test_a_saved_file_still_opens(version):
    kept = jaxclf.load(Path(__file__).parents[1] / "data" / f"version_{version}_tracker.clf")
    assert repr(kept).startswith("Tracker(nx=1, outputs=1, loads=1")
    np.testing.assert_allclose(np.ravel(kept.equilibrium(1.0, 0.1)), [1, 0.4])


@needs_compiler
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-8), ("float", 1e-3)])
def test_the_c_code_matches_jax(tracker, precision, tolerance, tmp_path):
    library = c_library(tracker, tmp_path, precision)
    work = workspace()
    real = getattr(ctypes, f"c_{precision}")

    def call(*parts):
        u, warm = (real * 1)(), (real * 1)()
        arguments = [(real * np.size(part))(*np.ravel(part)) for part in parts]
        status = library.law_control(*arguments, u)
        assert library.law_step(work.ctypes, *arguments, warm) == status
        assert warm[0] == pytest.approx(u[0], abs=tolerance)
        return status, u[0]

    rng = np.random.default_rng(0)
    references = np.repeat(rng.uniform(-2, 3, (20, 30)), 4, axis=1)
    loads = rng.uniform(-0.15, 0.15, (20, 1))
    rollout = run(tracker, np.zeros(20), references, loads)
    for k in range(20):
        for x, r, u in zip(
            np.array(rollout.states[k]), references[k], rollout.inputs[k, :20], strict=False
        ):
            assert call(x, r, loads[k]) == (0, pytest.approx(float(u[0]), abs=tolerance))
    assert [call([0, 0], *signal)[0] for signal in ([0, 0.2], [np.nan, 0])] == [1, 2]


def test_python_control_and_the_plot(tracker):
    law = jaxclf.to_iosystem(tracker)
    assert law.input_labels == ["x[0]", "x[1]", "r[0]", "d[0]"]
    assert law.output(0, [], [1, 0, 1, 0.1]) == pytest.approx(-0.1)
    references = np.repeat([1.0, 0.0], 60)
    rollout = run(tracker, np.zeros(20), references, 0.0)
    outputs, inputs = jaxclf.plot.response(rollout, tracker, references=references, index=3)
    np.testing.assert_array_equal(outputs.lines[0].get_ydata(), rollout.states[3, :, 0])
    assert [line.get_ydata()[0] for line in (*outputs.lines[1:], *inputs.lines)] == [
        -1,
        2,
        -0.5,
        0.5,
    ]
    assert len(jaxclf.plot.response(rollout, PLANT)) == 3
    plt.close("all")


@pytest.mark.parametrize(
    ("system", "changes", "message"),
    [
        (PLANT, {"references": box(2.1, 2.5)}, "None of the references can be held.*state_set"),
        (PLANT, {"loads": box(-0.6, 0)}, "under every load.*input_set"),
        (PLANT, {"feedthrough": [1, 0]}, "feedthrough must have shape"),
        (PLANT, {"output": [0, 1]}, r"output\[0\] cannot be moved"),
        (PLANT, {"output": [1, 0, 0]}, "output must have a row of 2"),
        (PLANT, {"references": box(0, None)}, "references must be a bounded box"),
        (PLANT, {"loads": None}, "pass both"),
        (PLANT, {"points": 30}, r"points is 30, too few.*Pass points=\d+"),
        (jaxclf.plants.paper_robust()[0], {}, "Use TargetCost.for_system"),
    ],
)
def test_refusals(system, changes, message):
    with pytest.raises(ValueError, match=message):
        jaxclf.design_tracker(system, COST, **TASK | changes)


def test_calls_that_lack_a_signal_are_refused(tracker):
    with pytest.raises(ValueError, match="pass its d"):
        tracker([0, 0], 1.0)
    with pytest.raises(ValueError, match="needs references"):
        jaxclf.simulate(tracker, [0, 0], steps=5)
    with pytest.raises(ValueError, match="references is for 1 rollouts of 3 steps"):
        jaxclf.simulate(tracker, [0, 0], steps=5, references=[1, 1, 1], loads=0)


@pytest.mark.slow
def test_with_an_input_rate_a_joint_limit_and_an_offset():
    system = System(
        0.8,
        1,
        box(-3, 3),
        box(-1, 1),
        joint_set=Polytope([[1, 1]], [2.8]),
        offset=0.1,
        setpoint=0.5,
    )
    problem = jaxclf.with_input_rate(system, QuadraticCost(1, 1), box(-0.2, 0.2))
    tracker = jaxclf.design_tracker(*problem, output=[1, 0], references=box(-2, 2), points=1000)
    references = np.repeat([2.0, -9, 2, 1], [15, 6, 3, 60])
    rollout = jaxclf.simulate(tracker, [0.5, 0], references=references)
    x, u = rollout.states[0, :-1], rollout.inputs[0, :, 0]
    assert (
        rollout.ok.all()
        and abs(u - x[:, 1]).max() < 0.2 + 1e-9
        and (x[:, 0] + u < 2.8 + 1e-9).all()
    )
    np.testing.assert_allclose(x[-1], [1, 0.1], atol=1e-8)
