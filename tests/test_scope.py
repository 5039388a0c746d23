"""`region`, `starts`, generous limits, and how near the closed loop is to the optimum."""

import re

import jax
import numpy as np
import pytest
from truth import INPUTS, A, B, assert_keeps_promises, optimal_cost

import jaxclf
from jaxclf import NormCost, Polytope, QuadraticCost, System, TargetCost, ZeroCost, design

box = Polytope.box
UNIT_COST = QuadraticCost(1, 1)
FREE = System(A, B, None, box(-1, 1))
KINDS = ["quadratic", "norm", "zero", "models", "disturbance"]


def of_kind(kind, dynamics, steering, states, inputs):
    models = (
        [(dynamics, 0.95 * steering), (dynamics, 1.05 * steering)] if kind == "models" else None
    )
    noise = box([-0.02] * len(steering), 0.02) if kind == "disturbance" else None
    system = System(dynamics, steering, states, inputs, models, noise)
    if noise is not None:
        return system, TargetCost.for_system(system, 1, 1)
    return system, {"norm": NormCost(1, 1), "zero": ZeroCost()}.get(kind, UNIT_COST)


def test_an_unbounded_problem_names_its_states_and_both_arguments():
    with pytest.raises(ValueError, match=r"x\[0\], x\[1\] unbounded.*region=.*starts="):
        design(FREE, UNIT_COST)


@pytest.mark.parametrize("start", [[2.5, 0], [1.9, 1.9]])
def test_an_infeasible_start_is_named(controller, start):
    with pytest.raises(ValueError, match=re.escape(f"starts[1] = {start} is infeasible")):
        design(controller.system, controller.cost, starts=[[0, 0], start])


def test_starts_on_the_edge_of_the_feasible_set_are_held(nominal):
    corners = jaxclf.maximal_contractive_set(nominal.system).vertices
    controller = design(nominal.system, nominal.cost, starts=corners)
    assert jaxclf.simulate(controller, corners, steps=200).ok.all()


@pytest.mark.parametrize("kind", KINDS)
def test_region_and_starts_for_every_kind_of_problem(kind):
    region, start = box([-4, -1], [6, 1]), [8.0, 2.0]
    controller = design(*of_kind(kind, A, B, None, box(-1, 1)), 150, region=region, starts=start)
    assert controller.domain.contains(np.r_[region.vertices, [start]]).all()
    assert np.abs(controller.domain.vertices).max() < 40
    assert_keeps_promises(controller)


def test_a_small_domain_gets_a_warning():
    system = System(A, B, box([-100, -20], [100, 20]), box(-1, 1))
    with pytest.warns(jaxclf.DomainWarning, match="% of the region's feasible states"):
        design(system, UNIT_COST, 20)


def test_asymmetric_limits_are_used_in_full():
    """The cart-pole of TinyMPC's examples/cartpole_example.cpp, with limits of our own."""
    dynamics = [[1, 0.01, 0, 0], [0, 1, 0.039, 0], [0, 0, 1.002, 0.01], [0, 0, 0.458, 1.002]]
    states = box([-1.3, -1, -0.1, -1], [0.05, 1, 0.1, 1])
    system = System(dynamics, [0, 0.02, 0, 0.067], states, box(-5, 5))
    controller = design(system, QuadraticCost([10, 1, 10, 1], 1), 15_000)
    assert np.isfinite(controller.value([-1.2, 0, 0, 0]))


@pytest.mark.parametrize(("limit", "starts"), [(1000, None), (1000, [5, 0]), (1e17, [5, 0])])
def test_generous_limits_do_not_spoil_the_closed_loop(limit, starts):
    controller = design(System(A, B, box(-limit, limit), box(-1, 1)), UNIT_COST, starts=starts)
    optimum = optimal_cost(FREE, np.eye(3), [5, 0])
    assert optimum == pytest.approx(66.46, abs=0.01)
    assert jaxclf.simulate(controller, [5, 0], steps=100).cost[0] < 1.05 * optimum


@pytest.mark.parametrize("kind", KINDS)
def test_a_bound_that_no_trajectory_reaches_changes_nothing(kind):
    found, expected = (
        design(*of_kind(kind, A, B, box([-2, -speed], [2, speed]), INPUTS), 60)
        for speed in (1e9, np.inf)
    )
    assert found.domain.volume == pytest.approx(expected.domain.volume, rel=0.01)


@pytest.mark.parametrize("kind", ["quadratic", "models"])
def test_a_slow_integrator_in_wide_limits(kind):
    controller = design(*of_kind(kind, np.eye(1), np.eye(1), box(-1e5, 1e5), box(-1, 1)))
    assert controller.domain.volume > 1.9e5 and controller([50.0]) == pytest.approx(-1, abs=0.01)


@pytest.mark.parametrize(
    ("step", "weights"), [(1.0, [1, 0.1, 0.1]), (1.0, [1, 0, 0]), (0.01, [1, 1, 1])]
)
def test_the_closed_loop_is_near_optimal_at_every_depth(step, weights):
    system = System([[1, step], [0, 1]], [step**2 / 2, step], box([-5, -2], [5, 2]), box(-1, 1))
    controller, steps = design(system, QuadraticCost(weights[:2], weights[2])), int(20 / step) + 40
    starts = np.array([[4.0, 0.5], [-3, 1.8], [1, -1], [0.3, 0.2], [0.01, -0.02]])
    optima = [optimal_cost(system, np.diag(weights), start, steps) for start in starts]
    regrets = jaxclf.simulate(controller, starts, steps=steps).cost / np.array(optima) - 1
    assert regrets.min() > -1e-4 and regrets.mean() < 0.03 and regrets[-1] < 1e-3
    assert np.isfinite(jax.vmap(controller.value)(starts)).all()


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("region leaves x[1] unbounded", {"region": box([-1, None], [1, None])}),
        ("region must be a ConvexSet", {"region": (-1, 1)}),
        ("starts must be one state of 2 entries", {"starts": [1, 2, 3]}),
        ("region and domain", {"region": box(-1, 1), "domain": box([-1, -1], 1)}),
    ],
)
def test_refusals_name_the_argument(message, arguments):
    with pytest.raises(ValueError, match=re.escape(message)):
        design(FREE, UNIT_COST, **arguments)
