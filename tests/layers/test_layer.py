import functools

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from conftest import designed
from truth import INPUTS, A, B, assert_keeps_promises, larger_controller, scalar_controller, solve

import jaxclf
from jaxclf._base.record import to_host
from jaxclf._layers import interior_point
from jaxclf._layers.arguments import posed_setting
from jaxclf._layers.conic_engine import conic_request, solver_for
from jaxclf._problem.problem import Statement
from jaxclf._synthesis.setting import coefficients

ENGINES = ["native", "cvxpylayers"]


@functools.cache
def layer_for(plant, engine, facets=45):
    start = designed(plant, facets)
    return jaxclf.SynthesisLayer(start.system, start.cost, start.template, engine)


@pytest.mark.parametrize(("engine", "tolerance"), [("native", 1e-4), ("cvxpylayers", 0.02)])
@pytest.mark.parametrize("plant", ["nominal", "robust"])
@pytest.mark.slow
def test_derivatives_agree_with_central_differences(plant, engine, tolerance):
    layer = layer_for(plant, engine)
    F, starts = layer.template.F, 0.6 * designed(plant, 45).domain.vertices
    scenarios = jaxclf.sample_scenarios(layer.system, 0, len(starts), 10)

    def outcomes(F, contraction):
        controller = layer(F, contraction)
        both = jnp.array(
            [controller.mean_value(), jaxclf.simulate(controller, starts, scenarios).cost.mean()]
        )
        return both, both

    evaluate, step = (
        jax.jit(jax.jacrev(outcomes, (0, 1), has_aux=True)),
        2e-8 if engine == "native" else 2e-7,
    )
    for seed, contraction in enumerate([1.0, 0.97]):
        (by_F, by_contraction), _ = evaluate(F, contraction)
        turn = np.random.default_rng(seed).normal(size=F.shape) * np.linalg.norm(
            F, axis=1, keepdims=True
        )
        ahead, behind = (evaluate(F + h * turn, contraction)[1] for h in (step, -step))
        np.testing.assert_allclose(
            np.tensordot(by_F, turn), (ahead - behind) / 2 / step, rtol=tolerance
        )
    ahead, behind = (evaluate(F, contraction + h)[1] for h in (1e-5, -1e-5))
    np.testing.assert_allclose(by_contraction, (ahead - behind) / 2e-5, rtol=tolerance)


@pytest.mark.parametrize("plant", ["nominal", pytest.param("robust", marks=pytest.mark.slow)])
@pytest.mark.versions
def test_the_engines_agree_with_each_other_and_with_design(plant):
    start = designed(plant, 45)
    native, conic = (to_host(layer_for(plant, engine)(start.template.F)) for engine in ENGINES)
    for found in (native, conic):
        assert_keeps_promises(found)
        assert found.domain.volume > 0.98 * start.domain.volume
        np.testing.assert_allclose(found.template.F, start.template.F, atol=1e-12)
    assert native.mean_value() == pytest.approx(start.mean_value(), rel=0.03)
    assert native.mean_value() == pytest.approx(conic.mean_value(), rel=0.03)


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.slow
def test_failures_are_flagged_for_each_member_of_a_batch(engine):
    layer = layer_for("nominal", engine)
    F = layer.template.F
    shallow = F * np.where(F[:, -1:] < 0, [1e-4, 1e-4, 1], 1)
    batch = jnp.array([F, shallow, F * np.nan, F, F, F]), jnp.array([1.0, 1.0, 1.0, 0.0, 1.5, 0.95])

    def total(Fs, contractions):
        controllers = jax.vmap(layer)(Fs, contractions)
        return jnp.where(controllers.ok, controllers.z.sum(1), 0).sum(), controllers

    gradient, controllers = jax.jit(jax.grad(total, has_aux=True))(*batch)
    assert controllers.ok.tolist() == [True, False, False, False, False, True]
    assert np.isnan(controllers.z[1:5]).all() and np.isfinite(gradient).all() and gradient[0].any()
    assert not gradient[1:5].any()
    assert not jaxclf.verify(jax.tree.map(lambda leaf: leaf[1], controllers)).ok


@pytest.mark.slow
def test_an_unconverged_solve_is_flagged(monkeypatch):
    monkeypatch.setattr(interior_point, "_MAX_ITERATIONS", 12)
    layer = layer_for("nominal", "native", 30)
    assert not layer(layer.template.F).ok


@pytest.mark.parametrize(("plant", "facets"), [("nominal", 469), ("robust", 207)])
@pytest.mark.slow
def test_the_native_engine_converges_on_large_templates(plant, facets):
    layer = layer_for(plant, "native", facets)
    assert jaxclf.verify(layer(layer.template.F)).ok


@pytest.mark.parametrize("build", [scalar_controller, lambda: larger_controller(3)])
@pytest.mark.slow
def test_one_and_three_states(build):
    start = build()
    template = jaxclf.refined_template(start.system, start.cost, 80)
    layer = jaxclf.SynthesisLayer(start.system, start.cost, template, "native")
    turn = 1 + 1e-5 * np.random.default_rng(0).normal(size=template.F.shape)
    assert jaxclf.verify(layer(template.F * turn)).ok


@pytest.mark.parametrize(("plant", "strategy"), [("nominal", "S3"), ("robust", "S2")])
@pytest.mark.slow
def test_a_template_from_a_strategy(plant, strategy):
    start = designed(plant, 45)
    template = jaxclf.paper_template(
        start.system, start.cost, 0, strategy, 200 if plant == "robust" else 45, horizon=3
    )
    layer = jaxclf.SynthesisLayer(start.system, start.cost, template, "native")
    assert jaxclf.verify(layer(template.F)).ok


def test_other_sets_and_costs_need_cvxpylayers():
    system = jaxclf.System(A, B, jaxclf.Ellipsoid([0.25, 1]), INPUTS)
    template = jaxclf.refined_template(system, jaxclf.NormCost(1, 1), 30)
    with pytest.raises(ValueError, match="state_set of type Ellipsoid"):
        jaxclf.SynthesisLayer(system, jaxclf.QuadraticCost(1, 1), template, "native")
    with pytest.raises(ValueError, match="cost of type NormCost"):
        jaxclf.SynthesisLayer(
            designed("nominal", 45).system, jaxclf.NormCost(1, 1), template, "native"
        )
    layer = jaxclf.SynthesisLayer(system, jaxclf.NormCost(1, 1), template)
    assert jaxclf.verify(layer(template.F)).ok
    assert isinstance(layer.problem, cp.Problem) and layer.problem.is_dpp()
    assert type(layer.cvxpy_layer).__name__ == "CvxpyLayer"


@pytest.mark.parametrize("engine", ENGINES)
@pytest.mark.slow
def test_only_a_member_that_fails_gets_a_gradient_of_zero(engine):
    layer = layer_for("nominal", engine)

    @jax.jit
    @jax.grad
    def gradient(F, contractions, slope):
        controllers = jax.vmap(layer, (None, 0))(F, contractions)
        return slope * jnp.where(controllers.ok, controllers.z.sum(1), 0).sum()

    F = layer.template.F
    both, one = (gradient(F, jnp.array([1.0, other]), 1.0) for other in (1.0, 0.0))
    np.testing.assert_allclose(one, both / 2, atol=1e-9 * np.abs(both).max())
    assert one.any() and np.isnan(gradient(F, jnp.ones(2), np.nan)).any()


@pytest.mark.slow
def test_the_cvxpy_layer_solves_the_problem_and_has_its_derivative():
    layer = layer_for("nominal", "cvxpylayers", 24)
    setting = posed_setting(layer.internal.setting, Statement(layer.system, layer.cost))
    data = coefficients(setting, setting.template.F, 1.0)
    request = to_host(conic_request(setting, data, layer.internal, layer.smoothing))
    stated = solver_for(*request).stated
    pairs = zip(stated.parameters, jax.tree.leaves(request.values), strict=True)
    values = {parameter: value for parameter, value in pairs if parameter is not None}
    for parameter, value in values.items():
        parameter.value = value
    solve(layer.problem)

    def z(scale):
        first, *others = values.values()
        return layer.cvxpy_layer(scale * first, *map(jnp.asarray, others))[0]

    np.testing.assert_allclose(z(jnp.ones(())), stated.variables[0].value, atol=1e-4)
    ahead, behind = (z(jnp.array(1 + step)).sum() for step in (1e-6, -1e-6))
    slope = jax.grad(lambda scale: z(scale).sum())(1.0)
    assert slope == pytest.approx(float(ahead - behind) / 2e-6, rel=0.02)
