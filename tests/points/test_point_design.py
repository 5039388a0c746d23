import re

import equinox as eqx
import numpy as np
import pytest
from clouds import (
    PUMPS,
    TANKS,
    assert_keeps_promises,
    by_scipy,
    certain,
    quietly,
    states_in,
    varied,
    with_zonotope,
)
from truth import INPUTS, STATES, A, B, inputs_of, optimal_cost

import jaxclf
from jaxclf import Polytope

PLAIN = jaxclf.System(A, B, STATES, INPUTS)
COST = jaxclf.QuadraticCost(1, 1)
MANY_MODELS = [(A, share * B) for share in np.linspace(0.9, 1, 257)]


@pytest.mark.versions
def test_it_holds_its_start_within_its_budget_and_is_near_the_optimum():
    controller, start = certain(), [1.5, 1.5, 1, 1, 0.2]
    optimum = optimal_cost(controller.system, np.diag([1] * 5 + [0.5] * 2), start)
    assert len(controller.vertices) <= 600
    assert 0.999 < jaxclf.simulate(controller, start, steps=80).cost[0] / optimum < 1.05
    assert np.isfinite(by_scipy(with_zonotope(), np.array(start)).value)


@pytest.mark.parametrize(
    "problem",
    [
        (PLAIN, jaxclf.NormCost(1, 1)),
        (PLAIN, jaxclf.ZeroCost()),
        (jaxclf.System(A, B, jaxclf.Ellipsoid([0.25, 1]), jaxclf.Ellipsoid(4)), COST),
        (jaxclf.System(1.5, 1, Polytope.box(-9, 9), Polytope.box(-1, 2)), COST),
    ],
    ids=["norm", "zero cost", "curved", "scalar"],
)
@pytest.mark.slow
def test_other_costs_and_sets(problem):
    assert_keeps_promises(quietly(*problem, points=128))


@pytest.mark.versions
def test_contraction():
    controller = quietly(PLAIN, COST, points=128, contraction=0.8)
    x = states_in(controller, 120)
    successors = x @ A.T + inputs_of(controller, x) @ B.T
    assert all(np.isfinite(by_scipy(controller, y / 0.8).value) for y in successors[::4])


def test_a_start_that_differs_from_the_set_point_by_rounding_sets_no_scale():
    controller = quietly(PLAIN, COST, points=128, starts=[1.0, 1e-17])
    assert np.ptp(controller.vertices[:, 1]) > 1


def test_the_default_form_goes_by_the_number_of_states():
    def leaky(nx):
        return jaxclf.System(0.1 * np.eye(nx, k=1), np.eye(nx)[-1], Polytope.box(-1, 1), INPUTS)

    region = Polytope.from_vertices(np.r_[np.eye(9), -np.eye(9)] / 2)
    assert "points=" in repr(quietly(leaky(9), COST, region=region, tolerance=0.9))
    with pytest.raises(ValueError, match="points"):
        jaxclf.design(leaky(9), COST, 500)
    tanks = jaxclf.System(TANKS, PUMPS, Polytope.box(-2, 2), Polytope.box(-1, 1))
    with pytest.warns(jaxclf.DomainWarning, match="pass points="):
        assert len(jaxclf.design(tanks, COST, 100).z) <= 100


@pytest.mark.parametrize(
    ("system", "options", "message"),
    [
        (PLAIN, {"facets": 40}, "only one"),
        (PLAIN, {"points": 3}, "points is 3, too few"),
        (PLAIN, {"points": 2.5}, "points"),
        (PLAIN, {"points": 250_001}, "limit of 250000"),
        (PLAIN, {"domain": STATES}, "domain needs facets"),
        (PLAIN, {"starts": [2, 2]}, r"starts\[0\]"),
        (jaxclf.System(A, B, STATES, INPUTS, models=MANY_MODELS), {}, "limit of 256"),
        (jaxclf.System(A, B, STATES, INPUTS, setpoint=[2, 0]), {}, "touches a limit"),
        (jaxclf.plants.paper_robust()[0], {}, "TargetCost"),
    ],
)
def test_refusals(system, options, message):
    with pytest.raises(ValueError, match=message):
        jaxclf.design(system, COST, **{"points": 100} | options)


@pytest.mark.parametrize(("nx", "nu"), [(25, 1), (2, 13)])
def test_too_large_a_plant_is_refused_at_once(nx, nu):
    with pytest.raises(ValueError, match="limit"):
        system = jaxclf.System(0.5 * np.eye(nx), np.ones((nx, nu)), Polytope.box(-1, 1), INPUTS)
        jaxclf.design(system, COST, points=100)


@pytest.mark.parametrize(
    ("build", "where", "factor", "broken"),
    [
        (certain, lambda c: c.system.B, 1.2, "well formed"),
        (certain, lambda c: c.vertices, np.array([1, 1, 1, 1, 1, 0.99]), "descent"),
        (certain, lambda c: c.cost.Q, 1.01, "descent"),
        (certain, lambda c: c.vertex_inputs, 1.01, "input limits"),
        (certain, lambda c: c.system.state_set.h, 0.99, "state limits"),
        (certain, lambda c: c.system.joint_set.h, 0.9, "joint limits"),
        (certain, lambda c: c.internal.successors.weights, 0.9, "contraction"),
        (certain, lambda c: c.internal.successors.weights, -1, "well formed"),
        (with_zonotope, lambda c: c.cost.target.generators, 0.99, "target"),
        (with_zonotope, lambda c: c.cost.gain, 0.9, "target"),
    ],
)
def test_verify_sees_an_edit(build, where, factor, broken):
    report = jaxclf.verify(eqx.tree_at(where, build(), factor * where(build())))
    assert not report.ok and report.residuals[broken] > 1e-6


@pytest.mark.parametrize(
    "use",
    [
        lambda c: c.template,
        lambda c: c.z,
        lambda c: c.domain.H,
        lambda c: c.domain_volume(),
        jaxclf.ImplicitFeedback,
        jaxclf.optimality_gap,
    ],
)
def test_what_needs_facets_says_so(use):
    with pytest.raises(ValueError, match="needs facets"):
        use(certain())


def test_a_cost_that_sees_no_state():
    system = jaxclf.System(0.9, 0.5, Polytope.box(-5, 5), Polytope.box(-1, 1))
    controller = jaxclf.design(system, jaxclf.QuadraticCost(0, 1), points=200)
    # The plant is stable, so the best input is none.
    assert np.ptp(controller.vertices[:, 0]) > 9.9 and np.abs(controller.vertex_inputs).max() < 1e-6


@pytest.mark.parametrize("system", [PLAIN, varied()], ids=["trajectories", "trees"])
@pytest.mark.slow
def test_too_few_points_says_how_many_are_enough(system):
    with pytest.raises(ValueError, match=f"points is {system.nx + 1}, too few") as caught:
        jaxclf.design(system, COST, points=system.nx + 1)
    enough = int(re.search(r"points=(\d+)", str(caught.value))[1])
    assert len(quietly(system, COST, points=enough).vertices) <= enough < 100
