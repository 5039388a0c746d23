"""Gradients through the design, in vertex form."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from clouds import (
    assert_keeps_promises,
    certain,
    quietly,
    states_in,
    varied,
    with_corners,
    with_models,
    with_polytope,
    with_zonotope,
)
from conftest import shared
from scipy.linalg import solve_discrete_are
from truth import INPUTS, STATES, A, B, optimal_cost, values_of

import jaxclf
from jaxclf import Polytope, QuadraticCost, System, TargetCost, VertexLayer

box = Polytope.box
STARTS = np.array([[1.8, -0.3], [-0.7, 0.9], [0.2, 1.0]])
WEIGHTS = np.array([1, 0.1, 0.1])


def problem(t):
    """A, B, the input's limit, Q and R each move with one entry."""
    force = 0.5 * (1 + t[2])
    system = System(A * (1 + t[0]), B * (1 + t[1]), STATES, box(-force, force))
    return {"system": system, "cost": QuadraticCost(WEIGHTS[:2] * (1 + t[3]), 0.1 * (1 + t[4]))}


@shared
def designed():
    options = {"points": 200, "tolerance": 1e-3, "starts": STARTS, "contraction": 0.99}
    return quietly(*problem(np.zeros(5)).values(), **options)


@functools.cache
def built():
    return VertexLayer(designed())


@pytest.fixture
def layer():
    return built()


def wavy(rows):
    return np.cos(np.arange(rows.size)).reshape(rows.shape)


def assert_is_the_same(found, controller):
    sizes = np.abs(controller.vertices).max(0)
    np.testing.assert_allclose(found.vertices / sizes, controller.vertices / sizes, atol=1e-5)
    np.testing.assert_allclose(found.vertex_inputs, controller.vertex_inputs, atol=1e-7)
    assert jaxclf.verify(found).ok


def assert_has_its_differences(function, here):
    """`function` returns a value with a controller, and then the value's gradient."""
    (_, controller), gradient = function(here)
    assert jaxclf.verify(controller).ok
    ways = np.eye(len(here))
    ends = np.array([[function(here + s * way)[0][0] for s in (1e-7, -1e-7)] for way in ways])
    differences = (ends[:, 0] - ends[:, 1]) / 2e-7
    assert np.abs(differences).min() > 1e-4
    np.testing.assert_allclose(gradient, differences, rtol=0.01)


def total(t, layer, weight_of_m=0.0):
    return weighted_total(t, layer, weight_of_m)


@jax.jit
@functools.partial(jax.value_and_grad, has_aux=True)
def weighted_total(t, layer, weight_of_m):
    """The last three entries move λ, the directions and the inputs."""
    directions = layer.directions + t[6] * layer.scale * wavy(layer.directions)
    inputs = layer.inputs * (1 + t[7] * wavy(layer.inputs))
    controller = layer(directions, 0.99 + t[5], inputs=inputs, **problem(t))
    cost = jaxclf.simulate(controller, 0.9 * STARTS, steps=25).cost.sum()
    return cost + weight_of_m * controller.vertices[:, -1].mean(), controller


def test_it_is_verified_near_the_optimum_and_moves_as_the_optimum_does(layer):
    def best(t):
        stated = problem(t)
        weight = np.diag(WEIGHTS * (1 + t[[3, 3, 4]]))
        return sum(optimal_cost(stated["system"], weight, x) for x in 0.9 * STARTS)

    (cost, controller), gradient = total(np.zeros(8), layer)
    assert controller.ok and 0.999 < cost / best(np.zeros(5)) < 1.02
    assert_is_the_same(jax.device_get(controller), designed())
    true = np.array([best(1e-3 * way) - best(-1e-3 * way) for way in np.eye(5)]) / 2e-3
    assert np.linalg.norm(gradient[:5] - true) < 0.2 * np.linalg.norm(true)


@pytest.mark.versions
def test_derivatives_agree_with_central_differences(layer):
    here = np.array([-0.002, 0.01, 0.01, 0.1, -0.1, -0.003, 0.002, 0.01])
    assert_has_its_differences(lambda t: total(t, layer, 1.0), here)


def test_whatever_is_ok_is_verified_and_holds_the_starts(layer):
    moves = np.random.default_rng(0).normal(size=(12, 8)) * [3, 20, 20, 20, 20, 0.5, 5, 5] / 100
    # With a tenth of the force, no controller holds the starts.
    moves[-1, 2] = -0.9
    found = [jax.device_get(total(move, layer)[0][1]) for move in moves]
    passed = [controller for controller in found if controller.ok]
    assert 0 < len(passed) < len(found) and all(map(jaxclf.verify, passed))
    assert np.isfinite(values_of(passed[0], STARTS)).all()
    assert_keeps_promises(passed[0])


@pytest.mark.slow
def test_a_tuning_step_lowers_for_cuda_with_no_callback(layer):
    step = jax.vmap(total, (0, None))
    text = (
        jax.jit(step).trace(np.zeros((3, 8)), layer).lower(lowering_platforms=("cuda",)).as_text()
    )
    assert "callback" not in text and "lapack" not in text


@pytest.mark.slow
def test_a_finely_sampled_plant_with_many_starts_moves_smoothly():
    def ball(tilt):
        states = box([-0.2, -0.1], [0.01, 0.1])
        return System([[1, 0.01], [0, 1]], [-0.0004, -0.0701], states, box(-tilt, tilt))

    starts = np.random.default_rng(0).uniform([-0.12, -0.05], [-0.02, 0.05], (30, 2))
    cost = QuadraticCost([100, 10], 1)
    layer = VertexLayer(quietly(ball(0.05), cost, points=1000, starts=starts))

    @jax.jit
    @jax.value_and_grad
    def closed_loop_cost(tilt):
        return jaxclf.simulate(layer(system=ball(tilt)), 0.9 * starts, steps=400).cost.sum()

    (low, _), (_, slope), (high, _) = map(closed_loop_cost, (0.049, 0.05, 0.051))
    np.testing.assert_allclose(slope, (high - low) / 0.002, rtol=0.1)


@pytest.mark.parametrize("change", [{2: -0.8}, {5: 0.5}, {3: -3.0}, {0: np.nan}], ids=str)
def test_no_solution_gives_nan_and_a_gradient_of_zero(layer, change):
    (cost, controller), gradient = total(np.array([change.get(k, 0.0) for k in range(8)]), layer)
    assert not controller.ok and np.isnan(cost) and np.isnan(controller.vertices).all()
    np.testing.assert_array_equal(gradient, 0)


@pytest.mark.slow
def test_follow_takes_a_large_move_or_says_why_not(layer):
    wider = np.array([0, 0, 0.5, 0, 0, 0, 0, 0])
    followed = layer.follow(**problem(wider))
    best = sum(optimal_cost(followed.system, np.diag(WEIGHTS), x) for x in 0.9 * STARTS)
    assert total(wider, followed)[0][0] < 1.015 * best
    assert followed.directions.shape == layer.directions.shape
    with pytest.raises(jaxclf.SynthesisError, match="a start cannot be held"):
        layer.follow(**problem(-1.6 * wider))


@pytest.mark.slow
def test_a_wild_loop_meets_no_nan(layer):
    rng = np.random.default_rng(0)
    gentle = layer.directions * (1 + 1e-3 * wavy(layer.directions))
    np.testing.assert_array_equal(layer.follow(gentle).directions[1:], gentle[1:])
    for size in (0.05, 1.0, 30.0):
        directions = layer.directions + size * layer.scale * rng.normal(size=layer.scale.shape)
        layer = layer.follow(directions, inputs=layer.inputs * (1 + size * wavy(layer.inputs)))
        (cost, controller), gradient = total(np.zeros(8), layer)
        assert controller.ok and np.isfinite([cost, *gradient]).all()


@pytest.mark.slow
def test_many_small_moves_do_not_draw_the_points_in(layer):
    followed = layer
    for step in range(1, 4):
        followed = followed.follow(**problem(1e-6 * step * np.eye(8)[2]))
    before, after = (total(np.zeros(8), each)[0][1].vertices[1:, :-1] for each in (layer, followed))
    shares = np.linalg.norm(after, axis=1) / np.linalg.norm(before, axis=1)
    assert np.quantile(shares, 0.1) > 0.9


@pytest.mark.slow
def test_vmap_batches_and_each_member_stands_alone(layer):
    moves = np.outer(np.arange(1, 8), [0, -0.002, 0.003, 0, 0, 0, 0, 0])
    moves[1, 5] = 0.5
    batched = jax.jit(jax.vmap(total, (0, None)))
    (costs, _), gradients = batched(moves, layer)
    for move, cost, gradient in zip(moves, costs, gradients, strict=True):
        (alone, _), slopes = total(move, layer)
        np.testing.assert_allclose([cost, *gradient[:5]], [alone, *slopes[:5]], 1e-4, 1e-7)
    assert np.isnan(costs[1]) and not gradients[1].any()
    # No loop takes the members in turn: a search's own carry has an entry for each.
    program = str(batched.trace(moves, layer).jaxpr)
    assert "length=7\n" not in program and f"i32[7,{len(layer.directions)},3]" in program


@pytest.mark.slow
def test_a_start_may_lie_on_a_limit_with_its_inputs_saturated():
    A, B = [[0.99185, -0.20982], [0.016775, 0.9781]], [0.21065, 0.014087]
    buck = System(A, B, box([-10, None], [10, None]), box(0, 16), setpoint=[3.636, 8])
    stated = jaxclf.with_input_rate(buck, QuadraticCost([0, 1], 0), weight=0.01)
    found = VertexLayer(quietly(*stated, points=1000, starts=np.zeros((1, 3))))()
    assert found.ok and np.isfinite(found.value(np.zeros(3)))


@pytest.mark.slow
def test_a_plant_may_have_no_limit_that_binds():
    wide = System(A, B, box(-1e9, 1e9), box(-1e9, 1e9))
    assert VertexLayer(quietly(wide, QuadraticCost(1, 1), points=100, region=box(-1, 1)))().ok


@pytest.mark.slow
def test_it_takes_facets_with_or_without_a_target(controller, tmp_path):
    found = VertexLayer(controller)()
    assert found.ok and "points=" in repr(found)
    jaxclf.save(found, tmp_path / "layer.clf")
    assert_keeps_promises(jaxclf.load(tmp_path / "layer.clf"))


def harder(controller, t):
    """With less B, more disturbance, a wider spread of the models, a wider input limit, more Q."""
    own, cost = controller.system, controller.cost
    A, B = own.A, own.B * (1 - t[0])
    noise = own.disturbance and Polytope(own.disturbance.H, own.disturbance.h * (1 + t[1]))
    models = [
        (A + (1 + t[2]) * (each_A - A), B + (1 + t[2]) * (1 - t[0]) * (each_B - own.B))
        for each_A, each_B in own.models
    ]
    inputs = Polytope(own.input_set.H, own.input_set.h * (1 + t[3]))
    system = System(A, B, own.state_set, inputs, models, noise)
    weights = cost.Q * (1 + t[4]), cost.R
    cost = TargetCost(*weights, cost.gain, cost.target) if noise else QuadraticCost(*weights)
    return {"system": system, "cost": cost}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("build", "moving"),
    [
        (with_models, [0, 2, 3, 4]),
        (with_corners, [0, 1, 2, 3, 4]),
        (with_polytope, [0, 1, 3, 4]),
        (with_zonotope, [0, 1, 3, 4]),
    ],
    ids=["models", "listed", "tube", "zonotope"],
)
def test_uncertain_plants(build, moving):
    controller = build()
    layer = VertexLayer(controller)
    x0 = 0.7 * states_in(controller, 8)

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def cost_and_bound(t):
        found = layer(**harder(controller, jnp.zeros(5).at[np.array(moving)].set(t)))
        return jaxclf.simulate(found, x0, steps=8).cost.sum() + found.vertices[:, -1].mean(), found

    assert_is_the_same(jax.device_get(cost_and_bound(np.zeros(len(moving)))[0][1]), controller)
    assert_has_its_differences(cost_and_bound, np.full(len(moving), 0.001))

    followed = layer.follow(**harder(controller, np.array([0.02, 0.2, 0.05, 0, 0])))
    found = jax.device_get(followed())
    assert followed.directions.shape == layer.directions.shape
    assert_keeps_promises(found)
    if controller.system.disturbance is not None:
        axis = np.eye(found.system.nx)[0]
        old, new = (each.cost.target.support_point(axis)[0] for each in (controller, found))
        assert 1.1 < new / old < 2


@pytest.mark.slow
def test_a_target_grows_just_as_far_as_it_must():
    system = System(0.5, 1, box(-9, 9), box(-9, 9), disturbance=box(-1, 1))
    layer = VertexLayer(quietly(system, TargetCost(1, 1, 0, box(-2.5, 2.5)), points=20))

    @jax.jit
    @functools.partial(jax.value_and_grad, has_aux=True)
    def reach(size):
        noisy = System(0.5, 1, box(-9, 9), box(-9, 9), disturbance=box(-size, size))
        found = layer(system=noisy)
        return found.cost.target.vertices.max(), found.ok

    # The least invariant interval reaches twice as far as the disturbance.
    for size, wanted, slope in [(1.1, 2.5, 0), (1.5, 3, 2)]:
        (found, ok), gradient = reach(size)
        assert ok
        np.testing.assert_allclose([found, gradient], [wanted, slope], atol=1e-6)
    assert not reach(5.0)[0][1]


@pytest.mark.slow
def test_five_states_with_a_set_point_and_a_joint_limit():
    layer = VertexLayer(certain())
    assert_is_the_same(jax.device_get(layer()), certain())
    weights = np.diag([1, 2, 1, 3, 1.0]), np.diag([0.3, 0.8])
    riccati = solve_discrete_are(layer.system.A, layer.system.B, *weights)
    found = layer(cost=QuadraticCost(*weights))
    assert jaxclf.verify(found).ok
    np.testing.assert_allclose(found.quadratic, riccati, atol=1e-4 * riccati.max())


@pytest.mark.slow
def test_tune_lowers_the_cost_of_an_uncertain_plant_and_keeps_the_domain():
    start = quietly(varied(), QuadraticCost(1, 0.1), points=60, starts=[2.5, 0.5, 0])
    tuned = jaxclf.tune(start, steps=80).controller
    assert jaxclf.verify(tuned).ok and len(tuned.vertices) == len(start.vertices)
    states = np.random.default_rng(1).uniform([-3, -2, -2], [4, 2, 2], (2000, 3))
    before, after = (np.isfinite(values_of(each, states)) for each in (start, tuned))
    assert after.sum() > 0.97 * before.sum() and np.isfinite(tuned.value(np.array([2.5, 0.5, 0])))
    x0 = states[before & after]
    fresh = jaxclf.sample_scenarios(start.system, 7, len(x0), 30)
    old, new = (np.log(jaxclf.simulate(each, x0, fresh).cost).mean() for each in (start, tuned))
    assert new < old


@pytest.mark.slow
def test_tune_takes_any_loss_cost_and_optimiser_and_moves_the_contraction():
    cost = jaxclf.NormCost(1, 1)
    start = quietly(System(A, B, STATES, INPUTS), cost, points=60, contraction=0.99)
    options = {"over": ["directions", "contraction"], "contraction_range": (0.95, 1)}

    def loss(controller):
        return controller.contraction + (controller.vertex_inputs**2).mean()

    result = jaxclf.tune(start, loss, optax.adam(3e-3), 25, **options)
    assert result.loss < result.start_loss and jaxclf.verify(result.controller).ok
    assert 0.95 <= result.controller.contraction < 0.97


def test_refusals(layer):
    with pytest.raises(ValueError, match="build a new layer"):
        layer(system=System(A, B, STATES, INPUTS, models=[(A, 0.9 * B), (A, B)]))
    with pytest.raises(ValueError, match="needs a TargetCost"):
        layer(system=System(A, B, STATES, INPUTS, disturbance=box([-0.1, 0], [0.1, 0])))
    with pytest.raises(ValueError, match="state_set is a Ellipsoid"):
        layer(system=System(A, B, jaxclf.Ellipsoid([1, 1]), INPUTS))
    with pytest.raises(ValueError, match="engine must be one of"):
        jaxclf.tune(designed(), engine="typo")
    with pytest.raises(ValueError, match="directions must have the shape"):
        layer(layer.directions[1:])
    with pytest.raises(ValueError, match="inputs must have the shape"):
        layer.follow(inputs=layer.directions)


def test_a_template_that_is_too_large_names_the_vertex_layer():
    system = System(0.5 * np.eye(3), np.ones(3), box(-1, 1), INPUTS)
    slopes = np.random.default_rng(0).normal(size=(2000, 3))
    slopes *= 0.9 / np.abs(slopes).max()
    F = np.r_[np.c_[np.r_[np.eye(3), -np.eye(3)], np.zeros(6)], np.c_[slopes, -np.ones(2000)]]
    template = jaxclf.Template.from_halfspaces(F, np.r_[np.ones(6), np.sum(slopes**2, 1) / 2])
    with pytest.raises(ValueError, match="Use VertexLayer"):
        jaxclf.SynthesisLayer(system, QuadraticCost(1, 1), template)
