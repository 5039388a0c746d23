import json
import re
import sys
from pathlib import Path

import control
import cvxpy as cp
import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from clouds import (
    CLOUD_NAMES,
    CLOUDS,
    assert_keeps_promises,
    by_scipy,
    certain,
    quietly,
    states_in,
    successors_of,
)
from compiled import assert_any_workspace_gives_the_same, c_law, needs_compiler, raises_flags
from conftest import slow
from truth import inputs_of, on_array, rewrite, solve, values_of

import jaxclf
from jaxclf import plot

DATA = Path(__file__).parents[1] / "data"


@pytest.fixture(params=CLOUD_NAMES)
def cloud(request):
    return CLOUDS[request.param]()


def test_the_round_trip_is_identical(cloud, tmp_path):
    jaxclf.save(cloud, tmp_path / "cloud.clf")
    assert jaxclf.load(tmp_path / "cloud.clf") == cloud


@pytest.mark.parametrize(
    "name", ["version_2_points", slow("version_3_points"), "version_3_corners", "version_4_points"]
)
def test_a_saved_file_still_opens(name):
    controller = jaxclf.load(DATA / f"{name}.clf")
    recorded = np.array(json.loads((DATA / f"{name}.json").read_text()))
    x, u, height = np.split(recorded, [controller.system.nx, -1], axis=1)
    np.testing.assert_allclose(inputs_of(controller, x), u, atol=1e-9)
    np.testing.assert_allclose(values_of(controller, x), height[:, 0], atol=1e-9)
    assert_keeps_promises(controller)


@pytest.mark.parametrize(
    ("member", "change", "message"),
    [
        ("successors_corners", lambda corners: corners + 600, "out of range"),
        ("successors_weights", lambda weights: weights / 2, "failed verification"),
        ("inputs", lambda inputs: inputs[1:], "has the shape"),
        ("vertices", lambda vertices: vertices * [1, 1, 1, 1, 1, 0.5], "failed verification"),
        ("vertices", lambda vertices: 0 * vertices, "do not span"),
        ("excess", lambda excess: 0 * excess, "no values"),
        ("excess", lambda excess: excess[1:], "has the shape"),
    ],
)
def test_inconsistent_files(member, change, message, tmp_path):
    jaxclf.save(certain(), tmp_path / "cloud.clf")
    rewrite(tmp_path / "cloud.clf", f"controller.{member}.npy", on_array(change))
    with pytest.raises(ValueError, match=message):
        jaxclf.load(tmp_path / "cloud.clf")


@needs_compiler
@pytest.mark.parametrize("precision", [slow("double"), "float"])
def test_c_code(cloud, precision, tmp_path):
    call, system = c_law(cloud, tmp_path, precision), cloud.system
    assert re.search(r"at most\W+\d+\W+multiplications", (tmp_path / "law.h").read_text())
    x = states_in(cloud, 120)
    status, u, height = call(x)
    expected = values_of(cloud, x)
    assert not status.any() and system.input_set.contains(u).all()
    assert not raises_flags(lambda: call(x)) and raises_flags(lambda: sys.float_info.max * len(x))
    tolerance = 1e-9 if precision == "double" else 1e-3
    # M can be all but vertical at the boundary, which float resolves to 1e-5.
    depth = 1 if precision == "double" else 1 - 1e-5
    least = values_of(cloud, system.setpoint + depth * (x - system.setpoint))
    assert (height >= least - tolerance * expected.max()).all()
    assert (height <= expected + tolerance * expected.max()).all()
    if precision == "double":
        np.testing.assert_allclose(u, inputs_of(cloud, x), atol=tolerance)
    for successors in successors_of(cloud, x, u):
        assert np.isfinite(values_of(cloud, successors)).all()
    far = call(system.setpoint + np.outer([1.01, 1e12, np.inf], x[0] - system.setpoint))
    assert (far.status == 1).all() and np.isposinf(far.values).all()
    assert system.input_set.contains(far.inputs).all() and call(np.nan * x[:1]).status == 2


@needs_compiler
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-9), ("float", 1e-3)])
def test_a_c_workspace_changes_no_input(cloud, precision, tolerance, tmp_path):
    call, system = c_law(cloud, tmp_path, precision), cloud.system
    loops = [system.setpoint + 0.99 * (states_in(cloud, 40) - system.setpoint)]
    for _ in range(9):
        loops.append(successors_of(cloud, loops[-1], call(loops[-1]).inputs)[0])
    x = np.concatenate(np.swapaxes(loops, 0, 1))
    assert_any_workspace_gives_the_same(call, x, len(cloud.vertices), tolerance)


def test_terminal_ingredients(cloud):
    x = cp.Variable(cloud.system.nx)
    cost, constraints = jaxclf.terminal_ingredients(cloud, x)
    for state in (*states_in(cloud, 4)[1:], np.full(x.shape, 9.0)):
        program = cp.Problem(cp.Minimize(cost), [*constraints, x == state])
        # Clarabel's usual accuracy is relative, and too coarse for the largest values.
        found = program.solve(cp.CLARABEL, tol_gap_abs=1e-10, tol_gap_rel=1e-10, tol_feas=1e-10)
        assert found == pytest.approx(by_scipy(cloud, state).value, abs=1e-6)


def test_python_control():
    x = states_in(certain(), 2)[1]
    law = jaxclf.to_iosystem(certain())
    assert isinstance(law, control.NonlinearIOSystem)
    np.testing.assert_allclose(law.output(0, [], x), by_scipy(certain(), x).input, atol=1e-7)


@pytest.mark.slow
def test_plots_of_a_slice():
    controller = certain()
    figure, flat = plt.subplots(1, 3)
    solid = figure.add_subplot(projection="3d")
    drawn = [
        plot.partition(controller, ax=flat[0]),
        plot.contours(controller, ax=flat[1]),
        plot.feedback(controller, flat[2]),
        plot.epigraph(controller, solid),
    ]
    plt.close(figure)
    assert all(ax.has_data() for ax in drawn)
    corners = np.concatenate([path.vertices for path in flat[0].collections[0].get_paths()])
    centre = controller.system.setpoint
    for corner in jaxclf.Polytope.from_vertices(corners).vertices[:5]:
        ray = np.r_[corner - centre[:2], 0, 0, 0]
        near, far = (by_scipy(controller, centre + share * ray).value for share in (0.99, 1.01))
        assert near < far == np.inf


@pytest.mark.slow
def test_a_stack_of_different_sizes():
    small = quietly(certain().system, jaxclf.QuadraticCost(1, 5), points=250)
    x = states_in(small, 4)[1]
    found = jax.vmap(lambda each: each(x))(jaxclf.stack([small, certain()]))
    np.testing.assert_allclose(found, [by_scipy(c, x).input for c in (small, certain())], atol=1e-7)


@pytest.mark.parametrize(
    ("name", "descent"),
    [
        ("certain", None),
        ("certain", 0.5),
        ("polytope", 0.5),
        ("zonotope", None),
        ("models", 0.5),
        ("corners", None),
    ],
)
@pytest.mark.slow
def test_the_safety_filter_is_the_projection(name, descent):
    cloud = CLOUDS[name]()
    system = cloud.system
    x = system.setpoint + 0.98 * (states_in(cloud, 4) - system.setpoint)
    proposed = np.random.default_rng(0).normal(size=(len(x), system.nu))
    found = jax.vmap(jaxclf.SafetyFilter(cloud, descent))(x, proposed)
    for state, wish, filtered in zip(x, proposed, found, strict=True):
        u = cp.Variable((1, system.nu))
        rows = system.input_set.constraints(u)
        if system.joint_set is not None:
            rows += system.joint_set.constraints(cp.hstack([state[None], u]))
        for successor in successors_of(cloud, state, u[0]):
            y = cp.Variable(system.nx)
            later, inside = jaxclf.terminal_ingredients(cloud, y)
            rows += [*inside, y == successor]
            if descent:
                stage, extra = cloud.cost.expression(
                    cp.Constant(state[None] - system.setpoint), u - system.setpoint_input[None]
                )
                rows += [*extra, descent * stage + later <= by_scipy(cloud, state).value + 1e-9]
        solve(cp.Problem(cp.Minimize(cp.sum_squares(u[0] - wish)), rows))
        np.testing.assert_allclose(filtered, u.value[0], atol=2e-3)
