"""The map from any points to valid ones, and the thinning that is built on it."""

import logging

import numpy as np
import pytest
from clouds import assert_keeps_promises, quietly
from conftest import shared
from scipy.optimize import linprog
from truth import INPUTS, STATES, A, B, optimal_cost

import jaxclf
from jaxclf import Polytope, QuadraticCost, System, TargetCost
from jaxclf._control.certificate import Points
from jaxclf._design.coverage import Rays
from jaxclf._design.growth.hull_loss import HullLoss, Nearness, Terms
from jaxclf._design.growth.movable_points import PointMap, movable
from jaxclf._design.valid_points import Charges, PointPlant
from jaxclf._problem.system import Models

box = Polytope.box
PLAIN = System(A, B, STATES, INPUTS)
COST = QuadraticCost(1, 1)
# Each is on a limit.
STARTS = np.array([[2.0, -1.0], [-1.0, 0.5]])
RATE = 0.999


def any_points(push, copies):
    """Points at random, with inputs that are only roughly right, under two models."""
    rng = np.random.default_rng(0)
    loops = np.array([[[0.8, 0.4], [-0.3, 0.9]], [[0.9, 0.3], [-0.4, 0.7]]])
    w = push * np.array([[1.0, 0.0], [-1.0, 0.0]])
    cases = Models(loops, np.tile([[0.1], [0.4]], (2, 1, 1)), w)
    plant = PointPlant(cases, np.r_[np.eye(3), -np.eye(3)], np.asarray(RATE))
    x = np.r_[np.zeros((1, 2)), rng.uniform(-1.1, 1.1, (24, 2))]
    u = -0.9 * x[:, 1:] * rng.uniform(0.5, 1.5, (25, 1))
    charges = Charges(QuadraticCost(np.eye(2), 1), None, np.eye(2), np.asarray(0.0))
    points = movable(Points(x, u, np.sum(x**2, axis=1)), x.any(1), 2)
    return PointMap(plant, copies, 512, charges, 1 - RATE), points


def least(costs, states, x, total=None):
    ones = {} if total is None else {"A_ub": np.ones((1, len(costs))), "b_ub": [total]}
    return linprog(costs, A_eq=states.T, b_eq=x, **ones).fun


@pytest.mark.parametrize(("push", "copies"), [(0.0, 2), (0.02, 1)])
def test_each_point_shrinks_just_until_it_is_valid(push, copies):
    point_map, given = any_points(push, copies)
    points = point_map.shrunk(given, 1e-10, 30).points
    factors = 1 / points.floors[1:]
    np.testing.assert_allclose(points.pairs[1:] * factors[:, None], given.pairs[1:])
    x, u = np.split(points.pairs[1:], [2], axis=1)
    hull = np.r_[x, -x][: copies * len(x)]
    later = point_map.plant.cases.successors(x, u)
    gauges = np.max([[least(np.ones(len(hull)), hull, y) for y in case] for case in later], 0)
    uses = np.abs(points.pairs[1:]).max(1)
    # No condition is broken, and each point is held by one of them or has not moved.
    np.testing.assert_allclose(np.max([gauges / RATE, uses, 1 / factors], 0), 1, atol=1e-7)
    assert (gauges / RATE > 1 - 1e-7).any() and (uses > 1 - 1e-7).any() and (factors == 1).any()


def test_points_that_no_factor_makes_valid_are_refused():
    point_map, given = any_points(3.0, 1)
    assert point_map.shrunk(given, 1e-10, 30) is None


def settled(loss, points, samples):
    points = loss.map.shrunk(points, 1e-12, 30).points
    # Near its fixed point each of these makes one sweep, which passes a change on by one step.
    for _ in range(100):
        points = loss.map.priced(points).points
    return loss.tried(points, samples)


def test_the_values_pay_for_each_step():
    point_map, points = any_points(0.0, 2)
    points = point_map.shrunk(points, 1e-10, 30).points
    for _ in range(6):
        points = point_map.priced(points).points
    x, u = np.split(points.pairs[1:], [2], axis=1)
    values = np.tile(points.values[1:], 2)
    later = point_map.plant.cases.successors(x, u)
    worst = np.max([[least(values, np.r_[x, -x], y, 1) for y in case] for case in later], 0)
    np.testing.assert_allclose(points.values[1:], np.sum(points.pairs[1:] ** 2, 1) + worst, 5e-3)


@pytest.mark.slow
def test_the_adjoints_are_the_derivatives():
    point_map, given = any_points(0.0, 2)
    angles = np.linspace(0, np.pi, 512)
    ends = 2 * np.c_[np.cos(angles), np.sin(angles)]
    loss = HullLoss(point_map, Rays(ends, 0 * ends, np.ones(512)), 0.1, np.zeros((0, 2)), given)
    samples = loss.samples(512)
    trial = settled(loss, given, samples)
    x = trial.linearisation.inside.states

    def terms(points):
        points = settled(loss, points, samples).points
        values = point_map.locator(points).search(x).combinations.of(np.repeat(points.values, 2))
        return np.array([np.log(values).mean(), -np.log(loss.coverage(point_map.gauge(points)))])

    move = 1e-5 * np.random.default_rng(1).normal(size=given.pairs.shape) * trial.points.pairs
    ahead, behind = (trial.points._replace(pairs=trial.points.pairs + h) for h in (move, -move))
    weights = Terms(1.0, 0.0, np.zeros(0)), Terms(0.0, 1.0, np.zeros(0))
    slopes = [
        loss.adjoints(trial.linearisation, each, Nearness(softness=1e-9))[0].pairs
        for each in weights
    ]
    np.testing.assert_allclose(
        np.sum(slopes * move, (1, 2)), (terms(ahead) - terms(behind)) / 2, 0.01
    )


@shared
def thinned():
    return quietly(PLAIN, COST, points=24, starts=STARTS)


@pytest.mark.versions
def test_a_budget_that_binds_is_spent_well():
    controller = thinned()
    assert len(controller.vertices) <= 24
    assert_keeps_promises(controller)
    largest = jaxclf.maximal_contractive_set(PLAIN, 1.0)
    assert Polytope.from_vertices(controller.vertices[:, :-1]).volume > 0.97 * largest.volume
    costs = jaxclf.simulate(controller, STARTS, steps=60).cost
    optima = [optimal_cost(PLAIN, np.eye(3), start) for start in STARTS]
    np.testing.assert_allclose(costs, optima, rtol=0.05)


def test_a_budget_is_a_ceiling():
    """LQR keeps these limits everywhere, so only the corners of the domain are needed."""
    system = System(0.5 * np.eye(2), np.eye(2), box(-1, 1), box(-9, 9))
    controller = jaxclf.design(system, COST, points=2000)
    assert len(controller.vertices) < 20
    assert Polytope.from_vertices(controller.vertices[:, :-1]).volume > 3.9


class Interrupting(logging.Handler):
    def emit(self, record):
        if record.getMessage().startswith("Thinning"):
            raise KeyboardInterrupt


@pytest.mark.slow
def test_thinning_shows_in_the_bar_and_the_log_and_can_be_interrupted(capsys, caplog):
    caplog.set_level(logging.INFO, "jaxclf")
    logging.getLogger("jaxclf").addHandler(handler := Interrupting())
    try:
        with pytest.raises(KeyboardInterrupt):
            jaxclf.design(PLAIN, COST, points=12, progress=True)
    finally:
        logging.getLogger("jaxclf").removeHandler(handler)
    assert "thinning" in capsys.readouterr().err


def servo():
    models = [([[1, 0.2, 0.02 * g], [0, 1, 0.2 * g], [0, 0, 0.6]], [0, 0, 0.4]) for g in (0.8, 1.2)]
    states, noise = np.array([2, 1, 1.5]), np.array([0, 0.02, 0])
    A = np.mean([A for A, _ in models], 0)
    limits = box(-states, states), box(-1, 1)
    system = System(A, [0, 0, 0.4], *limits, models=models, disturbance=box(-noise, noise))
    return system, TargetCost.for_system(system, [1, 0.1, 0.01], 0.1)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The cost's gain is not LQR's")
def test_facets_are_thinned_under_uncertainty():
    controller = jaxclf.design(*servo(), facets=1914)
    assert len(controller.z) <= 1914 and jaxclf.verify(controller).ok
    assert controller.domain_volume() > 0.5 * 24
