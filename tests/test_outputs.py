import ctypes
import re
import shutil
import subprocess

import control
import cvxpy as cp
import jax
import matplotlib.pyplot as plt
import numpy as np
import pytest
from conftest import designed
from truth import (
    INPUTS,
    STATES,
    A,
    B,
    controller_at_a_wall,
    larger_controller,
    scalar_controller,
    solve,
    stated_controller,
    states_in,
)

import jaxclf
from jaxclf import plot

BUILDS = {
    "1": scalar_controller,
    "2": lambda: designed("robust", 91),
    "3": lambda: larger_controller(3),
    "4": lambda: larger_controller(4),
    "stated": stated_controller,
    "wall": controller_at_a_wall,
}


@pytest.mark.skipif(shutil.which("cc") is None, reason="needs a C compiler")
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-10), ("float", 5e-4)])
@pytest.mark.parametrize("states", BUILDS)
def test_c_code_matches_jax(states, precision, tolerance, tmp_path):
    controller = BUILDS[states]()
    header, source = jaxclf.export_c(controller, tmp_path / "new", "law", precision=precision)
    flags = (
        "-std=c99 -Wall -Wextra -Werror -pedantic -O2 -shared -fPIC -nostdlib -fno-stack-protector"
    )
    subprocess.run(["cc", *flags.split(), source, "-o", tmp_path / "law.so"], check=True)
    assert re.search(r"Memory: +\d+ bytes", header.read_text())
    library, real = ctypes.CDLL(tmp_path / "law.so"), getattr(ctypes, f"c_{precision}")
    library.law_value.restype = real

    def call(state):
        x, u = (real * len(state))(*state), (real * 1)()
        return library.law_control(x, u), u[0], library.law_value(x)

    inside = states_in(controller, 10_000)
    middle = controller.domain.vertices.mean(0)
    corners = controller.domain.vertices - middle
    x = np.r_[inside, middle + 1.001 * corners, 1e12 * corners]
    status, u, height = np.array([call(state) for state in x]).T
    np.testing.assert_array_equal(status, np.arange(len(x)) >= len(inside))
    np.testing.assert_allclose(u, jax.vmap(controller)(x)[:, 0], atol=tolerance)
    expected = jax.vmap(controller.value)(x)
    np.testing.assert_allclose(height, expected, atol=tolerance * expected[:10_000].max())
    status, u, height = call(np.nan * corners[0])
    assert (status, u) == (2, pytest.approx(controller.system.setpoint_input[0])) and np.isnan(
        height
    )
    assert call(np.inf + corners[0])[::2] == (1, np.inf)


@pytest.mark.parametrize("name", ["2fast", "my-law", "", "int", "läw", "../law", "law\n", 3])
def test_a_name_that_is_no_c_identifier_is_refused(nominal, name, tmp_path):
    with pytest.raises(ValueError, match="C identifier"):
        jaxclf.export_c(nominal, tmp_path, name)
    assert not list(tmp_path.iterdir())


def test_a_system_from_python_control():
    continuous = control.ss([[0, 1], [0, 0]], [[0], [1]], np.eye(2), 0)
    for plant, dt in ((continuous, 1.0), (control.ss(A, B, np.eye(2), 0, dt=1.0), None)):
        system = jaxclf.System.from_statespace(plant, STATES, INPUTS, dt=dt)
        np.testing.assert_allclose(np.c_[system.A, system.B], np.c_[A, B], atol=1e-12)
    with pytest.raises(ValueError, match="sampling time"):
        jaxclf.System.from_statespace(continuous, STATES, INPUTS)
    with pytest.raises(ValueError, match="sampled at"):
        jaxclf.System.from_statespace(plant, STATES, INPUTS, dt=0.5)
    with pytest.raises(ValueError, match="StateSpace"):
        jaxclf.System.from_statespace(control.tf(1, [1, 1]), STATES, INPUTS, dt=1)


def test_a_closed_loop_in_python_control(nominal):
    plant = control.ss(A, B, np.eye(2), 0, dt=1, outputs=["x[0]", "x[1]"], name="plant")
    loop = control.interconnect(
        [plant, jaxclf.to_iosystem(nominal, dt=1)], inplist=[], outlist=["plant.x", "controller.u"]
    )
    response = control.input_output_response(loop, np.arange(11), initial_state=[1.5, -0.5])
    rollout = jaxclf.simulate(nominal, [1.5, -0.5], steps=11)
    np.testing.assert_allclose(
        response.outputs.T, np.c_[rollout.states[0, :-1], rollout.inputs[0]], atol=1e-10
    )


def test_python_control_in_the_users_coordinates():
    law = jaxclf.to_iosystem(stated_controller())
    assert law.output(0, [], [5.0, 1.0]) == pytest.approx(1.0)


@pytest.mark.parametrize("name", ["2", "stated"])
def test_terminal_ingredients_are_m_and_its_domain(name):
    x, controller = cp.Variable(2), BUILDS[name]()
    cost, constraints = jaxclf.terminal_ingredients(controller, x)
    for state in ([1.0, 0.2], [-0.5, 1.0], [1.9, 1.9], [6.0, 1.0]):
        found = solve(cp.Problem(cp.Minimize(cost), [*constraints, x == state]))
        assert found == pytest.approx(float(controller.value(state)), abs=1e-6)


@pytest.mark.parametrize("states", [*"123", "stated"])
def test_plots_draw_on_the_axes_given(states):
    controller = BUILDS[states]()
    figure, flat = plt.subplots(1, 4)
    solid = figure.add_subplot(projection=None if states == "1" else "3d")
    rollout = jaxclf.simulate(controller, controller.domain.vertices, steps=5)
    drawn = [
        plot.partition(controller, rollout, flat[0]),
        plot.contours(controller, ax=flat[1], reference=lambda x: np.sum(x**2, axis=1)),
        plot.feedback(controller, flat[2]),
        plot.history(jaxclf.TuneResult(controller, np.array([3.0, 2.0]), 3.0, 1.9), flat[3]),
        plot.epigraph(controller, solid),
    ]
    figure.canvas.draw()
    plt.close(figure)
    assert drawn == [*flat, solid] and all(ax.has_data() for ax in drawn)
    assert ("slice" in flat[0].get_title()) == (states == "3")


def test_the_regions_drawn_fill_the_slice():
    controller, at = larger_controller(3), np.array([0, 0.5, 0])
    ax = plot.partition(controller, plane=(0, 2), at=at)
    plt.close(ax.figure)
    area = sum(
        jaxclf.Polytope.from_vertices(path.vertices).volume
        for path in ax.collections[0].get_paths()
    )
    domain = controller.domain
    assert area == pytest.approx(
        jaxclf.Polytope(domain.H[:, [0, 2]], domain.h - domain.H @ at).volume
    )
