import jax.numpy as jnp
import numpy as np
import optax
import pytest
from conftest import designed
from truth import (
    assert_keeps_promises,
    true_gap,
)

import jaxclf
from jaxclf import losses


@pytest.mark.slow
def test_tuning_lowers_the_true_error(nominal):
    result = jaxclf.tune(nominal, steps=60)
    gap, top = true_gap(result.controller)
    assert gap / top < 0.12 and gap <= result.loss < result.start_loss
    assert result.history.shape == (60,) and len(result.controller.z) <= 45
    assert result.controller.domain.volume > 0.98 * 6.1875
    assert_keeps_promises(result.controller)


@pytest.mark.slow
def test_tuning_lowers_the_robust_gap(robust):
    loss = losses.certified_gap(jaxclf.lower_bound(robust, 150))
    result = jaxclf.tune(robust, loss, steps=50)
    assert jaxclf.optimality_gap(result.controller) < 0.85 * jaxclf.optimality_gap(robust)
    assert result.controller.domain.volume > 0.98 * robust.domain.volume
    assert_keeps_promises(result.controller)


def mean_value(controller):
    return controller.mean_value()


@pytest.mark.slow
def test_a_wild_optimiser_never_gives_a_worse_controller(nominal):
    result = jaxclf.tune(nominal, mean_value, optax.sgd(1e3), steps=8)
    assert (
        result.controller.mean_value() <= nominal.mean_value() and np.isfinite(result.history).all()
    )
    assert result.controller.domain.volume > 0.98 * 6.1875 and jaxclf.verify(result.controller).ok


@pytest.mark.slow
def test_the_contraction_stays_in_range_and_may_trade_the_domain(nominal):
    result = jaxclf.tune(
        nominal, mean_value, optax.adam(0.03), 10, over="contraction", contraction_range=(0.9, 1)
    )
    assert result.controller.contraction == pytest.approx(0.9)
    assert result.controller.domain.volume < 0.9 * 6.1875 and jaxclf.verify(result.controller).ok


@pytest.mark.slow
def test_tuning_with_the_cvxpylayers_engine():
    start = jaxclf.design(designed("nominal", 45).system, jaxclf.QuadraticCost(1, 1), 24)
    result = jaxclf.tune(start, mean_value, optax.adam(1e-3), steps=10, engine="cvxpylayers")
    assert result.loss < result.start_loss and jaxclf.verify(result.controller).ok


def test_scenario_losses(robust):
    x0, scenarios = [1.0, 0.3], jaxclf.sample_scenarios(robust.system, 0, 40, 10)
    costs = np.sort(jaxclf.simulate(robust, x0, scenarios).cost)
    assert losses.mean_cost(x0, scenarios)(robust) == pytest.approx(costs.mean())
    assert losses.tail_cost(x0, scenarios, 0.25)(robust) == pytest.approx(costs[-10:].mean())
    assert losses.worst_cost(x0, scenarios)(robust) == pytest.approx(costs[-1])


@pytest.mark.versions
@pytest.mark.slow
def test_gradients_may_be_accumulated(nominal):
    result = jaxclf.tune(nominal, mean_value, optax.MultiSteps(optax.adam(1e-2), 2), steps=8)
    assert result.loss < result.start_loss


@pytest.mark.slow
def test_a_loss_with_no_derivative_does_not_look_converged(nominal):
    with pytest.warns(UserWarning, match="gradient is not finite"):
        result = jaxclf.tune(nominal, lambda c: 1 + jnp.sqrt(0 * c.mean_value()), steps=3)
    assert result.controller == nominal
