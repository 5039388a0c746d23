import numpy as np
import pytest
from conftest import slow
from truth import INPUTS, A, B, optimal_cost, values_of
from variety import KINDS, of_kind

import jaxclf
from jaxclf import Polytope, QuadraticCost, System, design

box = Polytope.box
UNIT_COST = QuadraticCost(1, 1)
FREE = System(A, B, None, box(-1, 1))


@pytest.mark.parametrize(("limit", "starts"), [(1000, None), (1000, [5, 0]), (1e17, [5, 0])])
@pytest.mark.slow
def test_generous_limits_do_not_spoil_the_closed_loop(limit, starts):
    controller = design(System(A, B, box(-limit, limit), box(-1, 1)), UNIT_COST, starts=starts)
    optimum = optimal_cost(FREE, np.eye(3), [5, 0])
    assert optimum == pytest.approx(66.46, abs=0.01)
    assert jaxclf.simulate(controller, [5, 0], steps=100).cost[0] < 1.05 * optimum


@pytest.mark.parametrize("kind", [KINDS[0], *map(slow, KINDS[1:])])
def test_a_bound_that_no_trajectory_reaches_changes_nothing(kind):
    found, expected = (
        design(*of_kind(kind, A, B, box([-2, -speed], [2, speed]), INPUTS), 60)
        for speed in (1e9, np.inf)
    )
    assert found.domain.volume == pytest.approx(expected.domain.volume, rel=0.01)


@pytest.mark.parametrize("kind", ["quadratic", "models"])
@pytest.mark.slow
def test_a_slow_integrator_in_wide_limits(kind):
    controller = design(*of_kind(kind, np.eye(1), np.eye(1), box(-1e5, 1e5), box(-1, 1)))
    assert controller.domain.volume > 1.9e5 and controller([50.0]) == pytest.approx(-1, abs=0.01)


@pytest.mark.parametrize(
    ("step", "weights"), [(1.0, [1, 0.1, 0.1]), (1.0, [1, 0, 0]), (0.01, [1, 1, 1])]
)
@pytest.mark.slow
def test_the_closed_loop_is_near_optimal_at_every_depth(step, weights):
    system = System([[1, step], [0, 1]], [step**2 / 2, step], box([-5, -2], [5, 2]), box(-1, 1))
    controller, steps = design(system, QuadraticCost(weights[:2], weights[2])), int(20 / step) + 40
    starts = np.array([[4.0, 0.5], [-3, 1.8], [1, -1], [0.3, 0.2], [0.01, -0.02]])
    optima = [optimal_cost(system, np.diag(weights), start, steps) for start in starts]
    regrets = jaxclf.simulate(controller, starts, steps=steps).cost / np.array(optima) - 1
    assert regrets.min() > -1e-4 and regrets.mean() < 0.03 and regrets[-1] < 1e-3
    assert np.isfinite(values_of(controller, starts)).all()


@pytest.mark.slow
def test_a_tolerance_trades_regret_for_size():
    problem = jaxclf.plants.paper_nominal()
    rough, fine = (jaxclf.design(*problem, tolerance=share) for share in (0.05, 0.005))
    starts = 0.9 * rough.domain.vertices
    weight = np.diag([1, 0.1, 0.1])
    optimum = np.array([optimal_cost(problem[0], weight, x) for x in starts])
    regrets = [
        np.mean(jaxclf.simulate(c, starts, steps=60).cost / optimum) - 1 for c in (rough, fine)
    ]
    assert 2 * len(rough.z) < len(fine.z) and regrets[0] < 0.05 and regrets[1] < 0.005
    assert len(jaxclf.design(*problem, 500, tolerance=0.05).z) < 2 * len(rough.z) < 500
    with pytest.raises(ValueError, match="tolerance must be a share"):
        jaxclf.design(*problem, tolerance=5)
    with pytest.raises(ValueError, match="set the size by facets"):
        jaxclf.design(problem[0], jaxclf.NormCost(1, 1), tolerance=0.05)


@pytest.mark.slow
def test_very_unequal_limits_need_no_second_method(caplog):
    with caplog.at_level("INFO", "jaxclf"):
        controller = design(System(A, B, box([-1e4, -2], [1e4, 2]), box(-1, 1)), UNIT_COST)
    assert "Growth stops" in caplog.text and "Bellman" not in caplog.text
    assert np.isfinite(controller.value([9e3, -1.0]))
