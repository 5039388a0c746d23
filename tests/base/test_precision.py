import jax
import numpy as np
import pytest
from conftest import slow
from truth import INPUTS, A, B

import jaxclf

X = np.array([0.3, 0.1])


def a_layer(controller, engine):
    layer = jaxclf.SynthesisLayer(controller.system, controller.cost, controller.template, engine)
    return lambda x: layer(layer.template.F * x[0]).mean_value()


def a_rollout(policy, **problem):
    return lambda x: jaxclf.simulate(policy, x, steps=2, **problem).cost[0]


CURVED = jaxclf.System(A, B, jaxclf.Ellipsoid([1, 1]), INPUTS, models=[(A, B), (A, 0.9 * B)])
TRACED = {
    "implicit": lambda c: a_rollout(jaxclf.ImplicitFeedback(c)),
    "norm": lambda c: a_rollout(c, system=CURVED, cost=jaxclf.NormCost([[1, 1]], 1)),
    "scenarios": lambda c: lambda x: x[0] * jaxclf.sample_scenarios(CURVED, 0, 2, 2).A.sum(),
    "native": lambda c: a_layer(c, "native"),
    "cvxpylayers": lambda c: a_layer(c, "cvxpylayers"),
}


@pytest.mark.parametrize("name", [slow(n) if n == "native" else n for n in TRACED])
def test_every_traced_matrix_product_asks_for_full_precision(robust, name):
    program = str(jax.make_jaxpr(jax.value_and_grad(TRACED[name](robust)))(X))
    products = program.count(" dot_general[")
    assert (
        products and program.count("precision=(Precision.HIGHEST, Precision.HIGHEST)") == products
    )
