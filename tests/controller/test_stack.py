import jax
import numpy as np
import pytest
from conftest import designed
from truth import INPUTS, A, B, controller_at_a_wall, scalar_controller, states_in

import jaxclf
from jaxclf import Polytope


def various():
    joint = Polytope([[1, 0, 1]], [2])
    models = [(A, B), (A, 0.9 * B)]
    system = jaxclf.System(
        A, B, Polytope.box([-3, None], [3, None]), INPUTS, models, joint_set=joint
    )
    crossed = jaxclf.design(system, jaxclf.QuadraticCost(1, 1, [0.1, 0]), 80)
    return [designed("nominal", 45), crossed, controller_at_a_wall()]


def with_targets():
    robust = designed("robust", 91)
    cost = jaxclf.TargetCost.for_system(robust.system, [1, 0], 1)
    return [robust, jaxclf.design(robust.system, cost, 60)]


@pytest.mark.parametrize("build", [various, with_targets])
@pytest.mark.slow
def test_each_member_acts_as_it_did_alone(build, tmp_path):
    controllers = build()
    batch = jaxclf.stack(controllers)
    x = np.array([states_in(each, 200) for each in controllers])

    @jax.jit
    def outcomes(controller, x):
        run = jaxclf.simulate(controller, x, steps=5)
        filtered = jaxclf.SafetyFilter(controller)(x[-1], 9.0)
        return jax.vmap(controller.value)(x), run, controller.mean_value(), filtered

    together = jax.vmap(outcomes)(batch, x)
    for k, controller in enumerate(controllers):
        alone = jax.tree.leaves(outcomes(controller, x[k]))
        for found, expected in zip(jax.tree.leaves(together), alone, strict=True):
            np.testing.assert_allclose(found[k], expected, atol=1e-7)
        jaxclf.save(jax.tree.map(lambda leaf, k=k: leaf[k], batch), tmp_path / "picked")
        assert jaxclf.load(tmp_path / "picked").template == controller.template


def test_a_batch_says_to_use_vmap(nominal):
    batch = jaxclf.stack([nominal, nominal])
    calls = (
        batch,
        batch.value,
        lambda x: jaxclf.simulate(batch, x, steps=1),
        lambda _: jaxclf.verify(batch),
    )
    for call in calls:
        with pytest.raises(ValueError, match="jax.vmap"):
            call(np.zeros(2))


def test_what_cannot_be_stacked(nominal, robust):
    refused = {
        "one controller or more": [],
        "states, inputs": [nominal, scalar_controller()],
        "class": [nominal, robust],
    }
    for message, controllers in refused.items():
        with pytest.raises(ValueError, match=message):
            jaxclf.stack(controllers)


@pytest.mark.versions
def test_a_member_is_picked_by_a_traced_number(nominal):
    members = [nominal, designed("nominal", 24)]
    batch, x = jaxclf.stack(members), np.array([1.5, -0.2])
    law = jax.jit(lambda k: jax.tree.map(lambda leaf: leaf[k], batch)(x))
    for k, member in enumerate(members):
        np.testing.assert_allclose(law(k), member(x), atol=1e-12)
