import functools

import cvxpy as cp
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from conftest import designed, slow
from truth import (
    A,
    controller_at_a_wall,
    inputs_of,
    larger_controller,
    solve,
    stated_controller,
    states_in,
    value,
)

import jaxclf
from jaxclf import Ellipsoid, Polytope, SafetyFilter


@functools.cache
def two_inputs(curved=False):
    inputs = Ellipsoid([4, 16]) if curved else Polytope.box([-0.5, -0.2], [0.4, 0.3])
    system = jaxclf.System(A, [[0.5, 0.4], [1, -0.2]], Polytope.box(-3, 3), inputs)
    return jaxclf.design(system, jaxclf.QuadraticCost(1, [0.5, 1]), 60)


CONTROLLERS = {
    "robust": lambda: designed("robust", 91),
    "stated": stated_controller,
    "two inputs": two_inputs,
    "walk": lambda: larger_controller(3),
    "ellipsoid": lambda: two_inputs(True),
}


def nearest_by_cvxpy(controller, descent, x, proposed):
    system, F, z = controller.system, controller.template.F, controller.z
    walls = F[:, -1] == 0
    u, later = cp.Variable((1, system.nu)), cp.Variable()
    rows = system.input_set.constraints(u)
    if system.joint_set is not None:
        rows += system.joint_set.constraints(cp.hstack([x[None], u]))
    for w in [0] if system.disturbance is None else system.disturbance.vertices:
        y = system.A @ x + system.B @ u[0] + w
        rows += [
            F[walls, :-1] @ y <= z[walls],
            F[~walls, :-1] @ y + F[~walls, -1] * later <= z[~walls],
        ]
    if descent is not None:
        errors = cp.Constant(x[None] - system.setpoint), u - system.setpoint_input[None]
        stage, extra = controller.cost.expression(*errors)
        rows += [*extra, descent * stage + later <= float(np.squeeze(value(controller, x)))]
    # With its own scaling, Clarabel calls some of these infeasible.
    solve(cp.Problem(cp.Minimize(cp.sum_squares(u[0] - proposed)), rows), equilibrate_enable=False)
    return u.value[0]


@pytest.mark.parametrize("descent", [None, 0.5])
@pytest.mark.parametrize("name", CONTROLLERS)
@pytest.mark.slow
def test_it_is_the_projection_and_has_its_derivative(name, descent):
    controller, rng = CONTROLLERS[name](), np.random.default_rng(0)
    system = controller.system
    mixes = rng.dirichlet(np.full(len(controller.domain.vertices), 0.2), 24)
    x = system.setpoint + 0.97 * (mixes @ controller.domain.vertices - system.setpoint)
    own = inputs_of(controller, x)
    proposed = own + rng.normal(size=own.shape) * rng.choice([0.01, 0.3, 2], (len(x), 1))
    turns = rng.normal(size=x.shape), rng.normal(size=own.shape)
    both = jax.jit(lambda *at: jax.jvp(jax.vmap(SafetyFilter(controller, descent)), at, turns))
    found, slopes = both(x, proposed)
    expected = np.array(
        [nearest_by_cvxpy(controller, descent, *at) for at in zip(x, proposed, strict=True)]
    )
    np.testing.assert_allclose(found, expected, atol=1e-3)
    admissible = np.abs(expected - proposed).max(1) < 1e-6
    assert 0 < admissible.sum() < len(x)
    np.testing.assert_array_equal(found[admissible], proposed[admissible])
    ahead, behind = (both(x + h * turns[0], proposed + h * turns[1])[0] for h in (1e-6, -1e-6))
    np.testing.assert_allclose(slopes, (ahead - behind) / 2e-6, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize("dtype", [slow(np.float64), np.float32])
@pytest.mark.parametrize(
    "build",
    [CONTROLLERS["robust"], slow(CONTROLLERS["walk"]), slow(two_inputs), controller_at_a_wall],
)
def test_a_hostile_policy_rides_the_boundary_and_never_leaves(build, dtype):
    controller = build()
    system, safe = controller.system, SafetyFilter(controller)
    x0 = states_in(controller, 60).astype(dtype)
    scenarios = jaxclf.sample_scenarios(system, 0, len(x0), 400, extreme=True)

    def outwards(x):
        return safe(x, 1e9 * (x - system.setpoint) @ system.A @ system.B + 1e3)

    run = jaxclf.simulate(outwards, x0, scenarios, system=system, cost=controller.cost)
    reach = controller.domain.excess(np.asarray(run.states[:, 1:], float))
    assert run.inputs.dtype == dtype and run.ok.all()
    assert -1e-3 < reach[:, 50:].max() <= 10 * np.finfo(dtype).eps


@pytest.mark.versions
def test_descent_holds_under_a_hostile_policy(nominal):
    safe, x0 = SafetyFilter(nominal, 0.3), states_in(nominal, 60)
    problem = {"system": nominal.system, "cost": nominal.cost}
    run = jaxclf.simulate(lambda x: safe(x, 5 * x[1] + 1), x0, steps=60, **problem)
    assert run.ok.all() and (0.3 * run.cost <= value(nominal, x0) + 1e-6).all()


def test_nonsense_and_states_outside_get_safe_answers(nominal):
    safe, x, far = SafetyFilter(nominal), np.array([0.2, 0.1]), np.array([9.0, 9.0])
    assert safe(x, np.nan) == nominal(x) and safe(far, 0.1) == nominal(far)
    assert safe(x, np.inf) == pytest.approx(0.5) and safe(x, -1e300) == pytest.approx(-0.5)


@pytest.mark.parametrize("optimizer", [optax.adam(0.1), optax.adamw(0.1, weight_decay=0.5)])
def test_training_moves_the_network_alone(nominal, optimizer):
    model = eqx.nn.Linear(2, 1, key=jax.random.key(0)), SafetyFilter(nominal)
    x = np.array([0.2, 0.1])
    gradient = jax.grad(lambda model: model[1](x, 0.1 * model[0](x))[0])(model)
    updates, _ = optimizer.update(gradient, optimizer.init(model), model)
    network, safe = optax.apply_updates(model, updates)
    assert (network.weight != model[0].weight).all() and safe.controller == nominal


@pytest.mark.slow
def test_a_gradient_passes_through_a_batch_of_filtered_loops(nominal):
    safe = SafetyFilter(nominal)
    starts = 0.9 * nominal.domain.vertices
    problem = {"system": nominal.system, "cost": nominal.cost}

    @jax.jit
    @jax.value_and_grad
    def cost(gain):
        def policy(x):
            return safe(x, gain * x.sum())

        return jaxclf.simulate(policy, starts, steps=5, **problem).cost.mean()

    expected = (cost(-0.2 + 1e-7)[0] - cost(-0.2 - 1e-7)[0]) / 2e-7
    np.testing.assert_allclose(cost(-0.2)[1], expected, rtol=1e-4)


@pytest.mark.slow
def test_a_traced_controller_gets_no_gradient(nominal):
    gradient = eqx.filter_grad(lambda each: SafetyFilter(each, 0.5)(jnp.ones(2) / 2, 3.0)[0])(
        nominal
    )
    assert not any(leaf.any() for leaf in jax.tree.leaves(gradient))


def test_bad_arguments(nominal):
    with pytest.raises(ValueError, match=r"descent .* \[0, 1\]"):
        SafetyFilter(nominal, 1.5)
    with pytest.raises(ValueError, match="proposed must have shape"):
        SafetyFilter(nominal)([0, 0], [0, 0])
    with pytest.raises(ValueError, match="needs a proposal"):
        jaxclf.simulate(SafetyFilter(nominal), [0, 0], steps=1)


@pytest.mark.slow
@pytest.mark.parametrize("descent", [None, 0.5])
def test_a_tube_takes_up_the_drift_of_a_model_once(descent):
    limits = Polytope.box(-5, 5), Polytope.box(-2, 2)
    noise = Ellipsoid([[100.0]])
    system = jaxclf.System(1, 1, *limits, models=[(1, 1), (1.1, 1)], disturbance=noise, setpoint=2)
    controller = jaxclf.design(system, jaxclf.TargetCost.for_system(system, 1, 1), points=200)
    low, high = controller.domain.support_point(np.array([[-1.0], [1.0]]))
    x = np.tile(np.linspace(low, high, 100), (2, 1))
    u = np.asarray(jax.vmap(SafetyFilter(controller, descent))(x, np.repeat([-5.0, 5.0], 100)))
    successors = np.array([a * x + u + w for a in (1, 1.1) for w in (-0.1, 0.1)])
    assert low <= successors.min() and successors.max() <= high
    assert descent or successors.min() < low + 0.1 * (high - low)


@pytest.mark.slow
def test_descent_may_be_traced(nominal):
    x, proposed = np.array([1.0, -0.2]), np.array([0.4])

    def filtered(descent):
        return jaxclf.SafetyFilter(nominal, descent)(x, proposed)[0]

    inputs, slopes = jax.vmap(jax.value_and_grad(filtered))(np.array([0.5, 1.0, 7.0]))
    assert inputs[0] == pytest.approx(float(filtered(0.5))) and inputs[1] == inputs[2] < inputs[0]
    assert slopes[0] == pytest.approx(float(filtered(0.5001) - filtered(0.4999)) / 2e-4, rel=1e-4)
