import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from truth import LQR_COST, A, B, Q, R, solve

import jaxclf
from jaxclf import Polytope, System, TargetCost, plants
from jaxclf._geometry.distance import Summands, squared_distance


def assert_invariant(system, gain, target):
    for model in system.models:
        images = target.vertices @ (model[0] + model[1] @ gain).T
        assert target.contains(images[:, None] + system.disturbance.vertices).all()


def test_target_takes_the_lqr_gain_and_is_tight():
    system = plants.paper_robust()[0]
    cost = TargetCost.for_system(system, Q, R)
    gain = -np.linalg.solve(R + B.T @ LQR_COST @ B, B.T @ LQR_COST @ A)
    np.testing.assert_allclose(cost.gain, gain, rtol=1e-8)
    assert_invariant(system, gain, cost.target)
    powers = (np.linalg.matrix_power(A + B @ gain, k) for k in range(200))
    least = sum(np.ptp(system.disturbance.vertices @ power.T, axis=0) for power in powers)
    assert (np.ptp(cost.target.vertices, axis=0) / least).max() < 1.05
    assert jaxclf.robust_invariant_target(system, gain).volume == pytest.approx(cost.target.volume)


def test_target_takes_a_robust_gain_when_lqr_fails_a_model():
    sets = Polytope.box(-5, 5), Polytope.box(-5, 5)
    system = System(1, 1, *sets, models=[(0.6, 1), (1.6, 1)], disturbance=Polytope.box(-0.1, 0.1))
    with pytest.warns(UserWarning, match="not LQR's"):
        cost = TargetCost.for_system(system, 1e-2, 1)
    assert abs(1.6 + cost.gain[0, 0]) < 1
    assert_invariant(system, cost.gain, cost.target)


def test_configured_target_is_the_smallest_with_its_directions():
    system, cost = plants.paper_robust()
    angles = np.arange(8) * np.pi / 4
    directions = np.c_[np.cos(angles), np.sin(angles)]
    tied = jaxclf.configured_target(system, directions, cost.gain)
    assert tied.volume == pytest.approx(cost.target.volume, rel=1e-5)
    assert_invariant(system, cost.gain, tied)
    free = jaxclf.configured_target(system, directions)
    assert 0 < free.volume <= tied.volume * (1 + 1e-6)
    for corner in free.vertices:
        u = cp.Variable(1)
        excess = [free.H @ (A @ corner + B @ u + w) - free.h for w in system.disturbance.vertices]
        assert solve(cp.Problem(cp.Minimize(cp.max(cp.hstack(excess))), [cp.abs(u) <= 0.5])) < 1e-7


@pytest.mark.parametrize(
    ("n", "corners", "rank"),
    [(1, 2, 1), (2, 7, 2), (2, 2, 2), (2, 1, 2), (3, 12, 3), (3, 3, 3), (3, 9, 2)],
)
def test_target_cost_is_the_exact_distance(n, corners, rank):
    rng = np.random.default_rng(corners)
    points, root, gain = (
        rng.normal(size=(corners, n)),
        rng.normal(size=(rank, n)),
        rng.normal(size=(1, n)),
    )
    cost = TargetCost(root.T @ root, 0.3, gain, Polytope.from_vertices(points))
    evaluate = jax.jit(jax.value_and_grad(cost.__call__))
    for x in [*rng.normal(size=(5, n)) * 2, points.mean(0), points[0]]:
        weights, u = cp.Variable(corners, nonneg=True), gain @ x + 1
        gap = root @ (x - weights @ points)
        distance = solve(cp.Problem(cp.Minimize(cp.sum_squares(gap)), [cp.sum(weights) == 1]))
        found, slope = evaluate(x, u)
        assert found == pytest.approx(distance + 0.3, abs=1e-6)
        np.testing.assert_allclose(slope, 2 * root.T @ gap.value - 0.6 * gain[0], atol=1e-3)


def test_the_distance_to_a_target_with_many_faces():
    rng = np.random.default_rng(0)
    points = rng.normal(size=(300, 4))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    cost = TargetCost([1, 2, 3, 0], 1, np.zeros(4), Polytope.from_vertices(points))
    x = np.r_[rng.normal(size=(3, 4)), points[:1] / 2]
    for state, found in zip(x, cost(x, np.zeros((4, 1))), strict=True):
        weights = cp.Variable(len(points), nonneg=True)
        gap = cp.multiply(np.sqrt([1, 2, 3, 0]), state - weights @ points)
        distance = solve(cp.Problem(cp.Minimize(cp.sum_squares(gap)), [cp.sum(weights) == 1]))
        assert found == pytest.approx(distance, abs=1e-6)


@pytest.mark.slow
def test_the_search_has_the_derivatives_of_the_projections():
    """Of a few hundred faces, the host projects on each and JAX searches for one."""
    rng = np.random.default_rng(0)
    points = rng.normal(size=(30, 3))
    points /= np.linalg.norm(points, axis=1, keepdims=True)
    cost = TargetCost([1, 2, 3], 1, np.zeros(3), Polytope.from_vertices(points))
    middles = points[rng.integers(30, size=(2, 200))].mean(0)
    x = middles * rng.choice([0.5, 1.1, 2, 30], (200, 1)) + 0.01 * rng.normal(size=(200, 3))

    def up_to_the_hessian(function):
        parts = function, jax.grad(function), jax.hessian(function)
        return jax.jit(jax.vmap(lambda x: [part(x) for part in parts]))(x)

    found = up_to_the_hessian(lambda x: cost(x, np.zeros(1)))
    expected = up_to_the_hessian(cost.internal.squared_distance)
    assert {0, 1, 2, 3} == set(np.linalg.matrix_rank(expected[2], 1e-6))
    for part, wanted in zip(found, expected, strict=True):
        np.testing.assert_allclose(part, wanted, atol=1e-8)


def test_the_search_has_the_derivative_in_the_set():
    rng = np.random.default_rng(0)
    region, move = (Summands(rng.normal(size=(3, 9)), rng.normal(size=(3, 4))) for _ in range(2))
    x = 6 * rng.normal(size=(20, 3))

    def total(step):
        moved = jax.tree.map(lambda part, change: part + step * change, region, move)
        return squared_distance(moved, jnp.diag(jnp.array([1, 2 + step, 3])), x).sum()

    np.testing.assert_allclose(jax.grad(total)(0.0), (total(1e-6) - total(-1e-6)) / 2e-6, 1e-6)
