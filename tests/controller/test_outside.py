"""Outside the domain nothing is proven, but the law does not give up."""

import functools

import jax
import numpy as np
import pytest
from clouds import quietly
from compiled import c_law, needs_compiler
from conftest import slow
from scipy.linalg import solve_discrete_are
from truth import inputs_of

import jaxclf
from jaxclf import Ellipsoid, Polytope, QuadraticCost, SafetyFilter, System

box = Polytope.box
FORMS = {"facets": {}, "points": {"points": 200}}
LIMITS = {
    "box": {"input_set": box([-5, -1], [5, 1])},
    "diamond": {"input_set": Polytope([[1, 1], [1, -1], [-1, 1], [-1, -1]], [5] * 4)},
    "ellipse": {"input_set": Ellipsoid([1 / 25, 1 / 9])},
    "joint": {"input_set": box(-5, 5), "joint_set": Polytope([[0.1, 0, -1, 1]], [4])},
}


@functools.cache
def scalar(form):
    system = System(1.2, 1, box(-20, 20), box(-5, 5))
    return quietly(system, QuadraticCost(1, 1), region=box(-1, 1), **FORMS[form])


@functools.cache
def planar(form, limits):
    system = System(np.diag([1.2, 1.1]), np.eye(2), box(-20, 20), **LIMITS[limits])
    return quietly(system, QuadraticCost(1, 1), region=box(-0.5, 0.5), **FORMS[form])


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.versions
def test_it_is_saturated_lqr_and_comes_home(form):
    riccati = solve_discrete_are(1.2, 1, 1, 1).item()
    x = np.array([-1e300, -19.0, -3.0, 5.0, 10.0, 1e6])[:, None]
    expected = (-1.2 * riccati / (1 + riccati) * x).clip(-5, 5)
    np.testing.assert_allclose(inputs_of(scalar(form), x), expected, rtol=2e-3)
    run = jaxclf.simulate(scalar(form), [5.0, -19.0], steps=60)
    assert np.abs(run.states[:, -1]).max() < 1e-9 and not run.ok.any()


@needs_compiler
@pytest.mark.parametrize(
    ("form", "limits"),
    [slow("points", "box"), slow("points", "ellipse"), *(("facets", limits) for limits in LIMITS)],
)
def test_it_keeps_any_limits_and_the_c_agrees(form, limits, tmp_path):
    controller, rng = planar(form, limits), np.random.default_rng(0)
    system = controller.system
    x = rng.uniform(-6, 6, (300, 2))
    u = inputs_of(controller, x)
    assert system.input_set.excess(u).max() <= 1e-15
    assert system.joint_set is None or system.joint_set.excess(np.c_[x, u]).max() <= 1e-15
    assert np.abs(u).max() > 4 and (np.sum((x @ system.A + u) ** 2, 1) < np.sum(x**2, 1)).all()
    np.testing.assert_allclose(c_law(controller, tmp_path)(x).inputs, u, atol=1e-9)
    single = c_law(controller, tmp_path / "float", "float")(np.r_[x, 1e30 * x])
    assert system.input_set.excess(single.inputs).max() <= 0


@pytest.mark.parametrize(("form", "descent"), [("facets", 0.5), slow("points", None)])
def test_the_filter_keeps_a_proposal_that_does_no_worse(form, descent):
    controller = scalar(form)
    x = np.array([10.0, 5.0, 5.0, 5.0, 5.0, 5.0])[:, None]
    proposed = np.array([-5.0, -5.0, -4.5, -1.0, -6.0, np.nan])[:, None]
    found = jax.vmap(SafetyFilter(controller, descent))(x, proposed)
    np.testing.assert_array_equal(found[:3], proposed[:3])
    np.testing.assert_allclose(found[3:], inputs_of(controller, x)[3:], atol=1e-12)
