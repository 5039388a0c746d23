"""Gradients through the design, in vertex form."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from clouds import assert_keeps_promises, certain, quietly, with_polytope, with_zonotope
from truth import INPUTS, STATES, A, B, optimal_cost, values_of

import jaxclf
from jaxclf import Polytope, QuadraticCost, System, VertexLayer
from jaxclf._base.messages import progress_bar
from jaxclf._design.growth.vertex_form import Wishes, grown_points
from jaxclf._layers.vertex import saddle
from jaxclf._problem.problem import checked_statement

box = Polytope.box
STARTS = np.array([[1.8, -0.3], [-0.7, 0.9], [0.2, 1.0]])
WEIGHTS = np.array([1, 0.1, 0.1])


def problem(t):
    """A, B, the input's limit, Q and R each move with one entry."""
    force = 0.5 * (1 + t[2])
    system = System(A * (1 + t[0]), B * (1 + t[1]), STATES, box(-force, force))
    return {"system": system, "cost": QuadraticCost(WEIGHTS[:2] * (1 + t[3]), 0.1 * (1 + t[4]))}


@functools.cache
def built():
    # So small a tolerance spends the points. With fewer, the regret varies with the rounding.
    options = {"points": 200, "tolerance": 1e-3, "starts": STARTS, "contraction": 0.99}
    return VertexLayer(quietly(*problem(np.zeros(5)).values(), **options))


@pytest.fixture
def layer():
    return built()


@jax.jit
@functools.partial(jax.value_and_grad, has_aux=True)
def total(t, layer):
    """The last two entries move λ and the directions."""
    way = layer.scale * np.cos(np.arange(layer.directions.size)).reshape(-1, 2)
    controller = layer(layer.directions + t[6] * way, 0.99 + t[5], **problem(t))
    return jaxclf.simulate(controller, 0.9 * STARTS, steps=25).cost.sum(), controller


def test_it_is_verified_near_the_optimum_and_moves_as_the_optimum_does(layer):
    def best(t):
        stated = problem(t)
        weight = np.diag(WEIGHTS * (1 + t[[3, 3, 4]]))
        return sum(optimal_cost(stated["system"], weight, x) for x in 0.9 * STARTS)

    (cost, controller), gradient = total(np.zeros(7), layer)
    assert controller.ok and 0.999 < cost / best(np.zeros(5)) < 1.02
    assert_keeps_promises(jax.device_get(controller))
    true = np.array([best(1e-3 * way) - best(-1e-3 * way) for way in np.eye(5)]) / 2e-3
    assert np.linalg.norm(gradient[:5] - true) < 0.2 * np.linalg.norm(true)


@pytest.mark.versions
def test_derivatives_agree_with_central_differences(layer):
    here = np.array([-0.002, 0.01, 0.01, 0.1, -0.1, -0.003, 0.01])
    _, gradient = total(here, layer)
    costs = np.array(
        [[total(here + s * way, layer)[0][0] for s in (1e-6, -1e-6)] for way in np.eye(7)]
    )
    np.testing.assert_allclose(gradient, (costs[:, 0] - costs[:, 1]) / 2e-6, rtol=0.01, atol=1e-6)


def test_the_starts_stay_in_the_domain_as_the_plant_moves(layer):
    (_, controller), _ = total(np.array([0.005, -0.01, -0.01, 0, 0, 0, 0.05]), layer)
    assert np.isfinite(values_of(controller, STARTS)).all()


def test_a_start_deep_in_the_domain_stays_when_the_points_are_drawn_in(layer):
    assert not layer.internal.links.is_held[1:].any()
    drawn_in = layer.follow(-0.7 * layer.directions)
    assert drawn_in.internal.links.is_held[1:].any()
    assert np.isfinite(values_of(drawn_in(), STARTS)).all()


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
    (cost, controller), gradient = total(np.array([change.get(k, 0.0) for k in range(7)]), layer)
    assert not controller.ok and np.isnan(cost) and np.isnan(controller.vertices).all()
    np.testing.assert_array_equal(gradient, 0)


def test_follow_takes_a_large_move_or_says_why_not(layer):
    wider = np.array([0, 0, 0.5, 0, 0, 0, 0])
    followed = layer.follow(**problem(wider))
    best = sum(optimal_cost(followed.system, np.diag(WEIGHTS), x) for x in 0.9 * STARTS)
    assert total(wider, followed)[0][0] < 1.015 * best  # 1.025 if the points stay put.
    with pytest.raises(jaxclf.SynthesisError, match="a start cannot be held"):
        layer.follow(**problem(-1.6 * wider))


def test_many_small_moves_do_not_draw_the_points_in(layer):
    followed = layer
    for step in range(1, 4):
        followed = followed.follow(**problem(1e-6 * step * np.eye(7)[2]))
    before, after = (total(np.zeros(7), each)[0][1].vertices[1:, :-1] for each in (layer, followed))
    shares = np.linalg.norm(after, axis=1) / np.linalg.norm(before, axis=1)
    assert np.quantile(shares, 0.1) > 0.9


@pytest.mark.slow
def test_under_vmap_each_member_stands_alone(layer):
    def height(contraction):
        return layer(contraction=contraction).vertices[:, -1].mean()

    values, slopes = jax.vmap(jax.value_and_grad(height))(jnp.array([0.99, 1.5]))
    assert np.isfinite(values[0]) and slopes[0] != 0 and np.isnan(values[1]) and slopes[1] == 0
    assert np.isnan(jax.grad(lambda rate: jnp.sqrt(0 * height(rate)))(0.99))


@pytest.mark.slow
def test_a_start_may_lie_on_a_limit_with_its_inputs_saturated():
    A, B = [[0.99185, -0.20982], [0.016775, 0.9781]], [0.21065, 0.014087]
    buck = System(A, B, box([-10, None], [10, None]), box(0, 16), setpoint=[3.636, 8])
    stated = jaxclf.with_input_rate(buck, QuadraticCost([0, 1], 0), weight=0.01)
    found = VertexLayer(quietly(*stated, points=1000, starts=np.zeros((1, 3))))()
    assert found.ok and np.isfinite(found.value(np.zeros(3)))


@pytest.mark.slow
def test_conjugate_gradients_agree_with_the_whole_factorisation(layer, monkeypatch):
    monkeypatch.setattr(saddle, "_MOST_WORK", 0)
    bordered = built.__wrapped__()
    assert bordered.internal.border.any() and not layer.internal.border.any()
    here = np.array([0, 0.01, 0.01, 0, 0, 0, 0])
    np.testing.assert_allclose(total(here, bordered)[1], total(here, layer)[1], 1e-3, 1e-6)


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


@pytest.mark.slow
@pytest.mark.parametrize("build", [certain, with_zonotope])
def test_five_states_with_a_set_point_or_a_tube(build):
    found = VertexLayer(build())()
    assert np.isfinite(found.value(np.array([1.5, 1.5, 1, 1, 0.2])))
    assert_keeps_promises(jax.device_get(found))


@pytest.mark.slow
def test_a_target_must_stay_invariant():
    layer = VertexLayer(with_polytope())
    system = layer.system

    def with_noise(share):
        noise = Polytope.from_vertices(share * system.disturbance.vertices)
        return layer(system=System(A, B, system.state_set, system.input_set, disturbance=noise))

    assert with_noise(0.9).ok and not with_noise(3.0).ok


@pytest.mark.slow
def test_tune_lowers_the_closed_loop_cost_of_points():
    # With a quadratic in M, a design of this size leaves the layer nothing to gain.
    stated = checked_statement(*problem(np.zeros(5)).values())
    wishes = Wishes(80, None, None, np.zeros((0, 2)), 1.0, as_grown=True)
    start = grown_points(stated, wishes, progress_bar("", None, False)).controller
    result = jaxclf.tune(start, steps=25)
    assert result.loss < result.start_loss and jaxclf.verify(result.controller).ok


def test_refusals(layer):
    varied = System(A, B, STATES, INPUTS, models=[(A, 0.9 * B), (A, B)])
    with pytest.raises(ValueError, match="several models"):
        layer(system=varied)
    with pytest.raises(ValueError, match="needs a QuadraticCost"):
        layer(cost=jaxclf.NormCost(1, 1))
    with pytest.raises(ValueError, match="state_set is a Ellipsoid"):
        layer(system=System(A, B, jaxclf.Ellipsoid([1, 1]), INPUTS))
    with pytest.raises(ValueError, match="engine must be one of"):
        jaxclf.tune(certain(), engine="typo")
    with pytest.raises(ValueError, match="directions must have the shape"):
        layer(layer.directions[1:])


def test_a_template_that_is_too_large_names_the_vertex_layer():
    system = System(0.5 * np.eye(3), np.ones(3), box(-1, 1), INPUTS)
    slopes = np.random.default_rng(0).normal(size=(2000, 3))
    slopes *= 0.9 / np.abs(slopes).max()
    F = np.r_[np.c_[np.r_[np.eye(3), -np.eye(3)], np.zeros(6)], np.c_[slopes, -np.ones(2000)]]
    template = jaxclf.Template.from_halfspaces(F, np.r_[np.ones(6), np.sum(slopes**2, 1) / 2])
    with pytest.raises(ValueError, match="Use VertexLayer"):
        jaxclf.SynthesisLayer(system, QuadraticCost(1, 1), template)
