import jax
import numpy as np
import pytest
from truth import (
    assert_keeps_promises,
    states_in,
    value,
)
from variety import VARIETY, designed_for

import jaxclf

CIRCLE = np.c_[np.cos(np.arange(200)), np.sin(np.arange(200))]


@pytest.mark.parametrize("case", VARIETY)
@pytest.mark.slow
def test_every_set_and_cost_through_design_verify_and_simulate(case):
    controller = designed_for(case)
    system = controller.system
    assert_keeps_promises(controller, 0.02 * CIRCLE if case == "ellipsoidal noise" else None)
    assert controller.domain.volume > 0.95 * jaxclf.maximal_contractive_set(system, 0.99).volume
    starts = states_in(controller, 300)
    scenarios = jaxclf.sample_scenarios(system, jax.random.key(0), 300, 30, extreme=True)
    rollout = jaxclf.simulate(controller, starts, scenarios)
    assert rollout.ok.all() and (rollout.cost <= value(controller, starts) + 1e-6).all()
