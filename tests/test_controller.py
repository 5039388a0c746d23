import cvxpy as cp
import equinox as eqx
import jax
import numpy as np
import pytest
from conftest import designed
from truth import A, B, Q, larger_controller, scalar_controller, solve, states_in, value

import jaxclf
from jaxclf._base.record import replace
from jaxclf._control.controller import make_controller


def test_it_interpolates_its_vertices_under_jit_and_vmap(controller):
    x = controller.vertices[:, :-1]
    np.testing.assert_allclose(
        jax.jit(jax.vmap(controller))(x), controller.vertex_inputs, atol=1e-10
    )
    np.testing.assert_allclose(jax.vmap(controller.value)(x), controller.vertices[:, -1], atol=1e-7)
    assert jax.jit(controller)(np.zeros(2)) == pytest.approx(0, abs=1e-12)
    assert jax.jit(controller.value)(np.zeros(2)) == 0


def test_it_is_continuous_across_regions_and_the_boundary(controller):
    x = controller.vertices[controller.template._simplices[:, :2], :-1].mean(1)
    nudge = 1e-9 * np.random.default_rng(0).normal(size=x.shape)
    assert np.abs(jax.vmap(controller)(x + nudge) - jax.vmap(controller)(x - nudge)).max() < 1e-6


def test_gradients_in_the_state(controller):
    x, step = np.array([0.31, -0.17]), 1e-7 * np.eye(2)
    for function in (lambda x: controller(x)[0], controller.value):
        differences = [(function(x + h) - function(x - h)) / 2e-7 for h in step]
        np.testing.assert_allclose(jax.grad(function)(x), differences, atol=1e-6)
    assert np.isfinite(jax.vmap(jax.jacobian(controller))(controller.vertices[:, :-1])).all()


def test_outside_the_domain_and_on_nan(controller):
    far = np.array([[2.0, 2.0], [-1.001, 0.0], [1e300, -1e300], [np.inf, 0.0]])
    assert np.abs(jax.vmap(controller)(far)).max() <= 0.5 + 1e-12
    assert np.isposinf(jax.vmap(controller.value)(far)).all()
    assert not jaxclf.simulate(controller, far, steps=3).ok.any()
    assert np.isnan(controller([np.nan, 0])).all() and np.isnan(controller.value([np.nan, 9]))
    assert np.isfinite(controller.value([-1 - 1e-12, 0]))
    with pytest.raises(ValueError, match="jax.vmap"):
        controller(np.zeros((5, 2)))


def with_flat_simplices():
    start = designed("nominal", 45)
    template = jaxclf.SynthesisLayer(start.system, start.cost, start.template, "native").template
    return jaxclf.synthesize(start.system, start.cost, template)


@pytest.mark.parametrize(
    "build",
    [
        scalar_controller,
        lambda: designed("nominal", 469),
        with_flat_simplices,
        lambda: larger_controller(3),
        lambda: larger_controller(4),
    ],
    ids=["1", "2", "flat", "3", "4"],
)
def test_the_index_gives_the_inputs_of_the_plain_scan(build):
    controller = build()
    x = states_in(controller, 6000)
    x = np.r_[x, 3 * x[-500:]]
    scanned = jax.vmap(replace(controller, _index=None))(x)
    np.testing.assert_allclose(jax.vmap(controller)(x), scanned, atol=1e-7)
    single = jax.vmap(controller)(np.float32(x))
    assert single.dtype == np.float32
    # Across a sliver the law is steep, so rounding the state alone can change an input visibly.
    assert np.quantile(np.abs(single - scanned), 0.999) < 1e-4
    system, domain = controller.system, controller.domain
    successors = x[:6000] @ system.A.T + np.float64(single[:6000]) @ system.B.T
    assert (successors @ domain.H.T / domain.h).max() < 1 + 1e-5


def test_mean_value_and_volume_against_sampling(nominal):
    x = np.random.default_rng(0).uniform(-1, 2, (200_000, 2))
    inside = x[nominal.domain.contains(x)]
    assert nominal.mean_value() == pytest.approx(value(nominal, inside).mean(), rel=0.01)
    assert nominal.domain_volume() == pytest.approx(6.1875)


def edit(field, change):
    return lambda controller: eqx.tree_at(field, controller, change(field(controller)))


def retriangulated(change):
    def tamper(c):
        kept = change(np.arange(len(c.template._regions)))
        template = replace(
            c.template, _simplices=c.template._simplices[kept], _regions=c.template._regions[kept]
        )
        return make_controller(c.system, c.cost, template, 1.0, (c.z, c.vertices, c.vertex_inputs))

    return tamper


TAMPERINGS = [
    ("configuration", edit(lambda c: c.z, lambda z: z + 1e-4 * (np.arange(len(z)) == 20))),
    ("configuration", edit(lambda c: c.z, lambda z: z - 1e-4 * (np.arange(len(z)) == 20))),
    ("configuration", edit(lambda c: c.template.F, lambda F: F * [1.001, 1, 1])),
    ("tiling", edit(lambda c: c.z, lambda z: z + 1e-4 * (np.arange(len(z)) == 0))),
    ("input limits", edit(lambda c: c.vertex_inputs, lambda u: u * 1.001)),
    ("contraction", edit(lambda c: c.vertex_inputs, lambda u: u * 0.999)),
    ("contraction", edit(lambda c: c.contraction, lambda _: np.array(0.99))),
    ("descent", edit(lambda c: c.cost.R, lambda R: R * 1.1)),
    ("descent", edit(lambda c: c.system._Bs, lambda Bs: Bs * 0.99)),
    ("state limits", edit(lambda c: c.system.state_set.h, lambda h: h * 0.999)),
    ("well formed", edit(lambda c: c.vertex_inputs, lambda u: u * np.nan)),
    ("well formed", edit(lambda c: c.ok, lambda _: np.array(False))),
    ("tables", edit(lambda c: c._charts.maps, lambda maps: maps * 1.001)),
    ("tables", edit(lambda c: c._index.lists, lambda lists: lists[::-1])),
    ("tiling", retriangulated(lambda every: np.delete(every, 7))),
    ("tiling", retriangulated(lambda every: np.r_[every, 7, 7])),
]


@pytest.mark.parametrize(("condition", "tamper"), TAMPERINGS)
def test_verify_rejects_tampering(controller, condition, tamper):
    report = jaxclf.verify(tamper(controller))
    assert not report.ok and condition in report.failures


def test_verify_rejects_a_wider_disturbance_and_a_lifted_minimum(robust):
    wider = edit(lambda c: c.system.disturbance._vertices, lambda w: 1.01 * w)(robust)
    assert "descent" in jaxclf.verify(wider).failures
    solution = (
        robust.z + robust.template.F[:, -1],
        robust.vertices + [0, 0, 1],
        robust.vertex_inputs,
    )
    lifted = make_controller(robust.system, robust.cost, robust.template, 1.0, solution)
    assert jaxclf.verify(lifted).failures == ["zero minimum"]


def test_implicit_feedback_is_never_worse(controller):
    x, system, policy = (
        states_in(controller, 500),
        controller.system,
        jaxclf.ImplicitFeedback(controller),
    )
    noise = [0.0] if system.disturbance is None else system.disturbance.vertices

    def one_step(u):
        later = np.max([value(controller, x @ A.T + u @ B.T + w) for w in noise], axis=0)
        return np.asarray(controller.cost(x, u)) + later

    gain = one_step(np.asarray(jax.vmap(controller)(x))) - one_step(np.asarray(jax.vmap(policy)(x)))
    assert gain.min() > -1e-12 and gain.max() > 0.01
    rollout = jaxclf.simulate(policy, x, jaxclf.sample_scenarios(system, 0, 500, 15, extreme=True))
    assert rollout.ok.all() and (rollout.cost <= value(controller, x) + 1e-6).all()


def test_implicit_feedback_is_the_minimiser_with_two_inputs():
    system = jaxclf.System(A, np.eye(2), jaxclf.Polytope.box(-1, 2), jaxclf.Ellipsoid([25, 9]))
    controller = jaxclf.design(system, jaxclf.QuadraticCost(Q, 0.1), 60)
    policy = jaxclf.ImplicitFeedback(controller)
    for x in 0.9 * states_in(controller, 200)[-6:]:
        u = cp.Variable(2)
        later, inside = jaxclf.terminal_ingredients(controller, A @ x + u)
        solve(
            cp.Problem(
                cp.Minimize(0.1 * cp.sum_squares(u) + later),
                [*inside, cp.norm(cp.multiply([5, 3], u)) <= 1],
            )
        )
        np.testing.assert_allclose(policy(x), u.value, atol=1e-3)
