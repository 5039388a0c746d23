import jax
import numpy as np
import pytest
from conftest import designed, optimised, slow
from truth import inputs_of, larger_controller, scalar_controller, states_in, value, values_of

import jaxclf
from jaxclf._base.record import replace, replace_internal


def test_it_interpolates_its_vertices_under_jit_and_vmap(controller):
    x = controller.vertices[:, :-1]
    np.testing.assert_allclose(
        jax.jit(jax.vmap(controller))(x), controller.vertex_inputs, atol=1e-10
    )
    np.testing.assert_allclose(values_of(controller, x), controller.vertices[:, -1], atol=1e-7)
    assert jax.jit(controller)(np.zeros(2)) == pytest.approx(0, abs=1e-12)
    assert jax.jit(controller.value)(np.zeros(2)) == 0


def test_it_is_continuous_across_regions_and_the_boundary(controller):
    x = controller.vertices[controller.template.internal.simplices[:, :2], :-1].mean(1)
    nudge = 1e-9 * np.random.default_rng(0).normal(size=x.shape)
    assert np.abs(inputs_of(controller, x + nudge) - inputs_of(controller, x - nudge)).max() < 1e-6


@pytest.mark.parametrize("controller", [slow("nominal"), "robust"], indirect=True)
def test_gradients_in_the_state(controller):
    x, step = np.array([0.31, -0.17]), 1e-7 * np.eye(2)
    for function in (lambda x: controller(x)[0], controller.value):
        differences = [(function(x + h) - function(x - h)) / 2e-7 for h in step]
        np.testing.assert_allclose(jax.grad(function)(x), differences, atol=1e-6)
    assert np.isfinite(jax.vmap(jax.jacobian(controller))(controller.vertices[:, :-1])).all()


def test_outside_the_domain_and_on_nan(controller):
    far = np.array([[2.0, 2.0], [-1.001, 0.0], [1e300, -1e300], [np.inf, 0.0]])
    assert np.abs(inputs_of(controller, far)).max() <= 0.5 + 1e-12
    assert np.isposinf(values_of(controller, far)).all()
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
@pytest.mark.slow
def test_the_index_gives_the_inputs_of_the_plain_scan(build):
    controller = build()
    x = states_in(controller, 6000)
    x = np.r_[x, 3 * x[-500:]]
    scanned = jax.vmap(replace_internal(controller, index=None))(x)
    np.testing.assert_allclose(inputs_of(controller, x), scanned, atol=1e-7)
    single = inputs_of(controller, np.float32(x))
    assert single.dtype == np.float32
    # Across a sliver the law is steep, so rounding the state alone can change an input visibly.
    assert np.quantile(np.abs(single - scanned), 0.999) < 1e-4
    system, domain = controller.system, controller.domain
    successors = x[:6000] @ system.A.T + np.float64(single[:6000]) @ system.B.T
    assert (successors @ domain.H.T / domain.h).max() < 1 + 1e-5


@pytest.mark.parametrize("states", [3, slow(4)])
def test_the_value_is_the_highest_piece(states):
    controller = larger_controller(states)
    x = states_in(controller, 2000)
    found = values_of(controller, x)
    np.testing.assert_allclose(found, value(controller, x), atol=1e-7 * found.max())


@pytest.mark.slow
def test_the_value_is_the_highest_piece_on_a_boundary_of_steep_slivers():
    """The four tanks of the Multi-Parametric Toolbox."""
    A = np.diag([0.92335592, 0.94615455, 0.81115797, 0.84644871])
    A += np.diag([0.18125689, 0.14926435], 2)
    B = [[0.40008648, 0.02276151], [0.01208983, 0.30552909], [0, 0.21590458], [0.14377673, 0]]
    system = jaxclf.System(A, B, jaxclf.Polytope.box(-10, 10), jaxclf.Polytope.box(-1, 1))
    controller = jaxclf.design(system, jaxclf.QuadraticCost(1, 1), facets=3000)
    domain = controller.domain
    x = np.random.default_rng(0).uniform(-1, 1, (1000, 4))
    x /= (x @ domain.H.T / domain.h).max(1, keepdims=True)
    found = values_of(controller, x)
    np.testing.assert_allclose(found, value(controller, x), atol=1e-7 * found.max())


def test_mean_value_and_volume_against_sampling(nominal):
    x = np.random.default_rng(0).uniform(-1, 2, (200_000, 2))
    inside = x[nominal.domain.contains(x)]
    assert nominal.mean_value() == pytest.approx(value(nominal, inside).mean(), rel=0.01)
    assert nominal.domain_volume() == pytest.approx(6.1875, rel=5e-4)


@pytest.mark.versions
@pytest.mark.parametrize("compiled", [slow(jax.jit), optimised], ids=["plain", "optimised"])
def test_ties_between_simplices_are_broken_once(compiled):
    """If XLA recomputes the choice for each table, the copies may disagree at a vertex.

    Without `computed_once`, this fails on JAX 0.10 with the optimiser off, as it is here.
    """
    rng = np.random.default_rng(0)
    inputs = jaxclf.Polytope.box([-1, -2], [2, 1])
    system = jaxclf.System(*rng.normal(size=(2, 2, 2)), jaxclf.Polytope.box(-1, 3), inputs)
    controller = jaxclf.design(system, jaxclf.NormCost(1, 1), 80)
    found = compiled(lambda each, x: jax.vmap(each)(x))(controller, controller.vertices[:, :-1])
    np.testing.assert_allclose(found, controller.vertex_inputs, atol=1e-7)


def test_a_walk_with_useless_tables_still_finds_the_simplex():
    controller = larger_controller(3)
    walk = controller.internal.index
    lost = replace(walk, starts=walk.starts[::-1], neighbours=np.full_like(walk.neighbours, -1))
    misled = replace_internal(controller, index=lost)
    x = states_in(controller, 300)
    np.testing.assert_allclose(inputs_of(misled, x), inputs_of(controller, x), atol=1e-7)
    assert jaxclf.verify(misled).ok
    astray = replace(walk, starts=walk.starts + len(walk.neighbours))
    report = jaxclf.verify(replace_internal(controller, index=astray))
    assert report.failures == ["tables"]


@pytest.mark.versions
@pytest.mark.slow
def test_large_batches_agree_with_small_ones():
    """It fails on jaxlib 0.10.2, which gets sums wrong in batches of about this size."""
    controller = larger_controller(3)
    x = np.resize(np.float32(states_in(controller, 100)), (16_000, 3))
    x[7::100] = np.nan
    for function in (controller, controller.value, controller.domain.excess):
        batched = optimised(jax.vmap(function))
        np.testing.assert_allclose(batched(x)[-100:], batched(x[:100]), rtol=1e-4, atol=1e-4)
