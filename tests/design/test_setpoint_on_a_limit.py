import numpy as np
import pytest
from truth import (
    assert_keeps_promises,
    controller_at_a_wall,
    states_in,
)

import jaxclf
from jaxclf import Polytope, QuadraticCost, System, design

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
