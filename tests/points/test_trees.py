"""Designs for uncertain plants, whose points come from trees."""

import re

import equinox as eqx
import jax
import numpy as np
import pytest
from clouds import (
    PUMPS,
    TANKS,
    assert_keeps_promises,
    by_scipy,
    quietly,
    states_in,
    varied,
    with_corners,
    with_models,
)
from truth import inputs_of, optimal_cost, values_of

import jaxclf
from jaxclf import Polytope, QuadraticCost, System, TargetCost

box = Polytope.box
COST = QuadraticCost(1, 1)
# The example of Chen, Preciado, Morari and Matni, Automatica 2024.
SLS = System(
    [[1, 0.15], [0.1, 1]],
    [0.1, 1.1],
    box(-8, 8),
    box(-4, 4),
    models=[([[a, 0.15], [0.1, 1]], [0.1, b]) for a in (0.6, 1.4) for b in (1, 1.2)],
    disturbance=box([-0.1, -0.1], 0.1),
)


def share_of_maximal_set(controller, count=300):
    maximal = jaxclf.maximal_contractive_set(controller.system, 0.999)
    x = np.random.default_rng(0).uniform(-4, 4, (20 * count, controller.system.nx))
    return np.mean(controller.domain.contains(x[maximal.contains(x)][:count]))


def regret(controller, start):
    """That of the costliest model, held constant, over the costliest model's own optimum."""
    system, steps = controller.system, 60
    costs, optima = [], []
    for A, B in system.models:
        held = jaxclf.Scenarios(
            w=np.zeros((1, steps, 3)),
            A=np.tile(A, (1, steps, 1, 1)),
            B=np.tile(B, (1, steps, 1, 1)),
        )
        costs.append(jaxclf.simulate(controller, start, held).cost[0])
        optima.append(
            optimal_cost(
                System(A, B, system.state_set, system.input_set),
                controller.cost.R.item() * np.eye(4),
                start,
            )
        )
    return max(costs) / max(optima) - 1


def test_several_models_are_near_the_optimum_within_the_budget():
    controller = with_models()
    assert len(controller.vertices) <= 400
    assert -1e-6 < regret(controller, [2.5, 0.5, 0]) < 0.05


@pytest.mark.slow
def test_the_default_call_has_facets_and_nearly_the_maximal_set():
    controller = jaxclf.design(varied(), COST)
    assert jaxclf.verify(controller).ok and len(controller.z) > 0
    assert share_of_maximal_set(controller) > 0.95
    assert -1e-6 < regret(controller, [2.5, 0.5, 0]) < 0.03


@pytest.mark.slow
def test_a_scalar_plant_reaches_its_known_edge():
    # With the larger A, the input holds x up to (1 - 0.1) / (1.5 - 1).
    system = System(
        1.2, 1, box(-9, 9), box(-1, 1), models=[(0.9, 1), (1.5, 1)], disturbance=box(-0.1, 0.1)
    )
    controller = jaxclf.design(system, TargetCost(1, 1, -1.2, box(-0.2, 0.2)), points=100)
    assert 0.97 * 1.8 < controller.vertices[:, 0].max() <= 1.8
    assert_keeps_promises(controller)


@pytest.mark.slow
def test_the_value_is_zero_on_a_listed_target_and_the_input_is_the_gains():
    controller = with_corners()
    target = controller.cost.target.vertices
    rng = np.random.default_rng(0)
    x = np.einsum("kc,kcn->kn", rng.dirichlet(np.ones(2), 120), rng.choice(target, (120, 2)))
    assert np.abs(values_of(controller, x)).max() < 1e-9
    np.testing.assert_allclose(inputs_of(controller, x), x @ controller.cost.gain.T, atol=1e-9)


@pytest.mark.parametrize(
    ("build", "where", "change", "broken"),
    [
        (
            with_models,
            lambda c: c.internal.successors.weights,
            lambda w: w[[0, 0]],
            "descent",
        ),
        (
            with_corners,
            lambda c: c.internal.successors,
            lambda m: m._make(p[:-1] for p in m),
            "well formed",
        ),
        (
            with_corners,
            lambda c: c.vertex_inputs,
            lambda u: u * np.where(np.arange(len(u)) == 1, 0.999, 1)[:, None],
            "target",
        ),
        (
            with_corners,
            lambda c: c.vertices,
            lambda v: v * np.where(v[:, -1:] == v[-1, -1], [1, 1, 1, 0], 1),
            "target",
        ),
    ],
    ids=["another model's weights", "a case left out", "off the gain", "zero beyond the target"],
)
def test_verify_sees_an_edit(build, where, change, broken):
    report = jaxclf.verify(eqx.tree_at(where, build(), change(where(build()))))
    assert not report.ok and report.residuals[broken] > 1e-6


@pytest.mark.filterwarnings("ignore:The cost's gain")
@pytest.mark.parametrize("budget", [{}, {"points": 500}])
def test_a_start_that_the_uncertainty_wins_is_refused_for_certain(budget):
    cost = TargetCost.for_system(SLS, 10, 1)
    maximal = jaxclf.maximal_contractive_set(SLS, 1.0)
    for start in ([-3, 4], [1.2, 4.22], [2.01, 0.36]):
        assert not maximal.contains(start)
        message = re.escape(f"starts[1] = {start} is infeasible: whatever")
        with pytest.raises(ValueError, match=message):
            jaxclf.design(SLS, cost, starts=[[0, 1], start], **budget)


@pytest.mark.slow
def test_a_small_budget_gives_a_sound_controller_and_names_the_budget():
    with pytest.warns(jaxclf.DomainWarning, match="more points than 9"):
        controller = jaxclf.design(varied(), COST, points=9)
    assert len(controller.vertices) <= 9 and jaxclf.verify(controller).ok


@pytest.mark.slow
def test_models_that_move_the_set_point_with_a_zonotope_for_a_tube():
    leaks = [0.97 * TANKS, TANKS]
    A = np.kron(np.eye(2), np.mean(leaks, 0))[:7, :7]
    B = np.r_[PUMPS, [[0, 0], [0.5, 0.5]]]
    rest = np.linalg.solve(np.eye(7) - A, B @ [0.02, 0.02])
    models = [(np.kron(np.eye(2), each)[:7, :7], B) for each in leaks]
    noise = Polytope.from_vertices(np.outer([-1, 1], np.full(7, 0.005)))
    system = System(A, B, box(-2, 2), box(-1, 1), models=models, disturbance=noise, setpoint=rest)
    cost = TargetCost.for_system(system, 1, 1)
    assert "Zonotope" in repr(cost)
    assert_keeps_promises(quietly(system, cost, points=1000, region=box(-0.5, 0.5), tolerance=0.5))


@pytest.mark.slow
def test_contraction_and_a_finely_sampled_plant():
    step = 1e-3
    A = np.array([[1, step], [0, 1]])
    B = np.array([0, step])
    system = System(A, B, box(-1, 1), box(-1, 1), models=[(A, 0.8 * B), (A, 1.2 * B)])
    rate = 1 - step / 10
    controller = jaxclf.design(system, COST, points=600, contraction=rate)
    assert_keeps_promises(controller)
    x = states_in(controller, 120)
    successors = x @ A.T + inputs_of(controller, x) * 0.8 * B
    assert all(np.isfinite(by_scipy(controller, y / rate).value) for y in successors[::4])


@pytest.mark.slow
def test_a_stack_of_a_listed_target_and_a_tube():
    listed = with_corners()
    tube = quietly(listed.system, listed.cost, points=2000, contraction=0.999)
    batch = jaxclf.stack([listed, tube])
    x = states_in(tube, 4)[1]
    found = jax.vmap(lambda each: each.value(x))(batch)
    np.testing.assert_allclose(found, [by_scipy(c, x).value for c in (listed, tube)], atol=1e-7)
    assert all(jaxclf.verify(jax.tree.map(lambda leaf, k=k: leaf[k], batch)).ok for k in (0, 1))
