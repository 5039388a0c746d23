import jax
import numpy as np
import pytest
from truth import (
    assert_keeps_promises,
    states_in,
    value,
)
from variety import VARIETY

import jaxclf
from jaxclf import Polytope, QuadraticCost, System, TargetCost

CIRCLE = np.c_[np.cos(np.arange(200)), np.sin(np.arange(200))]


@pytest.mark.parametrize("case", VARIETY)
def test_every_set_and_cost_through_design_verify_and_simulate(case):
    system, cost = VARIETY[case]()
    controller = jaxclf.design(system, cost, 120)
    assert_keeps_promises(controller, 0.02 * CIRCLE if case == "ellipsoidal noise" else None)
    assert controller.domain.volume > 0.95 * jaxclf.maximal_contractive_set(system, 0.99).volume
    starts = states_in(controller, 300)
    scenarios = jaxclf.sample_scenarios(system, jax.random.key(0), 300, 30, extreme=True)
    rollout = jaxclf.simulate(controller, starts, scenarios)
    assert rollout.ok.all() and (rollout.cost <= value(controller, starts) + 1e-6).all()


@pytest.mark.parametrize("seed", range(12))
def test_random_plants_get_a_verified_controller_or_a_named_refusal(seed):
    rng, nx, kind = np.random.default_rng(seed), 1 + seed % 3, seed // 3 % 4
    dynamics, steering = rng.normal(size=(nx, nx)), rng.normal(size=(nx, rng.integers(1, 3)))
    dynamics *= rng.uniform(0.3, 1.4) / np.abs(np.linalg.eigvals(dynamics)).max()
    sets = (Polytope.box(-rng.uniform(0.5, 5, n), rng.uniform(0.5, 5, n)) for n in steering.shape)
    spread, push = 0.02 * rng.normal(size=(nx, nx)), 0.02 * rng.normal(size=(2, nx))
    models = (
        [(dynamics + spread, steering), (dynamics - spread, 0.9 * steering)] if kind & 1 else None
    )
    noise = Polytope.from_vertices(np.r_[push, -push]) if kind & 2 else None
    system = System(dynamics, steering, *sets, models, noise)
    try:
        cost = TargetCost.for_system(system, 1, 1) if kind & 2 else QuadraticCost(1, 1)
        controller = jaxclf.design(system, cost, (20, 80, 400)[nx - 1])
    except (jaxclf.SynthesisError, ValueError) as refusal:
        assert kind and any(word in str(refusal) for word in ("disturbance", "models", "facets"))
    else:
        assert_keeps_promises(controller, count=500)
