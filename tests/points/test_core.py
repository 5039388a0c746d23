"""The cross-polytope in which the law needs no search."""

import itertools

import control
import equinox as eqx
import jax
import numpy as np
import pytest
from clouds import by_scipy, certain, quietly, with_corners, with_polytope, without_core
from compiled import c_law, needs_compiler
from conftest import slow
from truth import inputs_of

import jaxclf
from jaxclf._control.certificate import Points
from jaxclf._control.points.controller import point_law
from jaxclf._control.points.core import core_law, core_of
from jaxclf._geometry import pivoting
from jaxclf._geometry.simplex import search_for


def around_the_edge(controller, count=120):
    """States on either side of the cross-polytope's boundary, and which of them are inside."""
    rng = np.random.default_rng(0)
    corners = controller.internal.core.corners.of(
        controller.vertices[:, :-1] - controller.system.setpoint
    )
    nx = corners.shape[1]
    faces = corners[np.arange(nx) + nx * rng.integers(2, size=(count, nx))]
    on_edge = np.einsum("kc,kcn->kn", rng.dirichlet(np.full(nx, 0.3), count), faces)
    depths = np.resize([0.999, 1.001, 0.3, 1e-6], (count, 1))
    return controller.system.setpoint + depths * on_edge, depths[:, 0] < 1


@pytest.mark.parametrize("build", [certain, slow(with_corners)])
def test_it_gives_the_linear_programs_input(build):
    controller = build()
    x, is_inside = around_the_edge(controller)
    holds = jax.vmap(point_law(controller, np.float64).core.holds)
    np.testing.assert_array_equal(holds(x - controller.system.setpoint), is_inside)
    expected = [by_scipy(controller, state).input for state in x[:40]]
    np.testing.assert_allclose(inputs_of(controller, x)[:40], expected, atol=1e-7)


@pytest.mark.parametrize("corner", [(1, 1, 1), (1, -1, 1), (-1, 1, 1)])
def test_it_reaches_the_cores_corner_along_which_loops_settle(corner):
    """A cube's inscribed cross-polytope can reach only three of its four diagonals."""
    x = np.r_[np.zeros((1, 3)), list(itertools.product([-1, 1], repeat=3))] * [1, 1e3, 1e-2]
    slowest = corner * np.array([1, 1e3, 1e-2])
    loop = 0.2 * np.eye(3) + 0.7 * np.outer(slowest, 1 / slowest) / 3
    points = Points(x, np.zeros((9, 1)), np.zeros(9))
    law = core_law(core_of(points, None, np.c_[loop, np.zeros(3)]), x, points.inputs, np.float64)
    assert law.holds(0.89 * slowest) and law.holds(-0.89 * slowest)
    assert not law.holds(0.91 * slowest)


@pytest.mark.slow
def test_it_needs_no_search(monkeypatch, request):
    x = around_the_edge(certain(), 20)[0][2::4]
    monkeypatch.setattr(pivoting, "PIVOTS_A_ROW", 0)
    search_for.clear_cache()
    request.addfinalizer(search_for.clear_cache)
    assert jaxclf.simulate(certain(), x, steps=2).ok.all()
    assert not jaxclf.simulate(without_core(certain()), x, steps=2).ok.any()


def test_an_edit_of_the_points_takes_effect():
    controller = certain()
    rest = controller.system.setpoint_input
    x, _ = around_the_edge(controller)
    halved = eqx.tree_at(lambda c: c.vertex_inputs, controller, replace_fn=lambda u: (u + rest) / 2)
    np.testing.assert_allclose(inputs_of(halved, x), (inputs_of(controller, x) + rest) / 2, 1e-7)
    sheared = controller.vertices.copy()
    sheared[:, 0] += 0.1 * (sheared[:, 1] - controller.system.setpoint[1])
    moved = eqx.tree_at(lambda c: c.vertices, controller, sheared)
    assert not point_law(moved, np.float64).core.reaches.any()


@pytest.mark.parametrize(
    "forge",
    [
        lambda core, last: core._replace(weights=1.5 * core.weights),
        lambda core, last: core._replace(weights=-core.weights),
        lambda core, last: core._replace(corners=0 * core.corners + last),
    ],
)
def test_verify_sees_corners_beyond_the_core(forge):
    controller = certain()
    corners = forge(controller.internal.core.corners, len(controller.vertices) - 1)
    forged = eqx.tree_at(lambda c: c.internal.core.corners, controller, corners)
    assert jaxclf.verify(forged).failures == ["tables"]


def test_a_tube_has_none():
    assert with_polytope().internal.core is None


@needs_compiler
def test_the_c_code_agrees(tmp_path):
    x, _ = around_the_edge(certain())
    status, u, _ = c_law(certain(), tmp_path)(x)
    assert not status.any()
    np.testing.assert_allclose(u, inputs_of(certain(), x), atol=1e-9)


@pytest.mark.slow
def test_thinning_keeps_lqr_near_the_setpoint():
    """A lightly damped plant, whose core is too small for the thinning's samples to see."""
    turn = np.array([[0.8, 0.6], [-0.6, 0.8]])
    box = jaxclf.Polytope.box
    system = jaxclf.System(turn, [0, 1], box(-5, 5), box(-0.05, 0.05))
    controller = quietly(system, jaxclf.QuadraticCost(1, 1e-3), points=140)
    gain = -control.dlqr(system.A, system.B, np.eye(2), 1e-3)[0]
    x = 1e-3 * np.random.default_rng(0).normal(size=(120, 2))
    np.testing.assert_allclose(inputs_of(controller, x), x @ gain.T, atol=1e-9)
