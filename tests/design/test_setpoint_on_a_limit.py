import numpy as np
import pytest
from scipy.linalg import expm
from truth import (
    assert_keeps_promises,
    controller_at_a_wall,
    states_in,
)

import jaxclf
from jaxclf import Polytope, QuadraticCost, System, design
from jaxclf._invariance.gains import require_recoverable

box = Polytope.box
UNIT_COST = QuadraticCost(1, 1)


@pytest.mark.parametrize(
    ("system", "width"),
    [
        (System(1, [[1, 1]], box(-1, 1), box([0, -1], [1, 0])), 2),
        (System(1, 1, box(-1, 0), box(-1, 1)), 1),
        (System(1, 1, box(-1, 0), box(0, 1)), 1),
    ],
)
def test_a_setpoint_on_a_limit(system, width):
    controller = design(system, UNIT_COST)
    assert controller.domain.volume == pytest.approx(width)
    assert_keeps_promises(controller)


@pytest.mark.parametrize("precision", [np.float64, np.float32])
def test_rounding_beyond_a_wall_at_the_setpoint_dies_out(precision):
    controller = controller_at_a_wall()
    starts = np.r_[states_in(controller, 100), [[1.3 + 1e-7, 1e-7]]].astype(precision)
    rollout = jaxclf.simulate(controller, starts, steps=3000)
    assert rollout.ok.all() and np.abs(rollout.states[:, -1] - np.array([1.3, 0])).max() < 1e-4


def test_a_setpoint_that_rounding_would_lose_for_good_is_refused_for_that():
    with pytest.raises(jaxclf.SynthesisError, match="set-point is on a limit"):
        design(System(2, 1, box(-1, 1), box(-1, 0)), UNIT_COST)


@pytest.mark.parametrize("budget", [{}, {"points": 300}])
@pytest.mark.parametrize(("states", "unit"), [(2, 1), (4, 1), (4, 1e3)])
def test_a_chain_of_integrators_that_is_pushed_one_way_has_no_controller(states, unit, budget):
    step = expm(0.1 * np.eye(states + 1, k=1))[:-1]
    system = System(step[:, :-1], step[:, -1] / unit, box(-5, 5), box(0, unit))
    with pytest.raises(jaxclf.SynthesisError, match="no controller exists. Widen input_set"):
        design(system, UNIT_COST, **budget)


def test_a_second_input_may_make_up_for_one_that_pushes_one_way():
    system = System([[1, 1], [0, 1]], np.eye(2), box(-1, 1), box([-1, 0], [1, 1]))
    require_recoverable(system)
