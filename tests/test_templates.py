import cvxpy as cp
import jax
import numpy as np
import pytest
from truth import LQR_COST, plain_tree, same_points, solve

import jaxclf
from jaxclf import Template, plants

WALLS = [[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]]
PYRAMID = np.array(WALLS + [[1, 0, -1], [0, 1, -1], [-1, 0, -1], [0, -1, -1]], float)


def test_a_template_that_is_not_simple():
    z = np.r_[np.ones(4), np.zeros(4)]
    template = Template.from_halfspaces(PYRAMID, z)
    corners = [[0, 0, 0], [1, 1, 1], [1, -1, 1], [-1, 1, 1], [-1, -1, 1]]
    assert not template.is_simple
    assert same_points([V @ z for V in template.V], corners)
    assert (template.E @ (3 * z + PYRAMID @ [1, 2, 3])).max() < 1e-12
    assert (template.E @ (z + np.eye(8)[5] * 0.1)).max() > 0.01


def test_the_triplet_of_a_simple_template():
    """E z <= 0 exactly when the points V z are the polyhedron's vertices."""
    rng = np.random.default_rng(0)
    F = np.r_[WALLS, np.c_[rng.normal(size=(12, 2)), -np.ones(12)]]
    reference = np.linalg.norm(F, axis=1)
    template, outcomes = Template.from_halfspaces(F, reference), set()
    assert template.is_simple and template.V[0].nnz <= 9
    for size in np.geomspace(1e-5, 1, 40):
        z = reference + size * rng.normal(size=len(F))
        points = np.array([V @ z for V in template.V])
        configured = (template.E @ z).max() <= 1e-12
        assert configured == ((points @ F.T - z).max() <= 1e-10)
        outcomes.add(bool(configured))
    assert outcomes == {True, False}


def test_a_redundant_row_keeps_its_place(nominal):
    F, z = np.r_[nominal.template.F, [[0.1, 0.2, -1]]], np.r_[nominal.z, 5.0]
    controller = jaxclf.synthesize(nominal.system, nominal.cost, Template.from_halfspaces(F, z))
    np.testing.assert_array_equal(controller.template.F, F)
    assert controller.mean_value() == pytest.approx(nominal.mean_value(), rel=1e-3)


@pytest.mark.parametrize(
    ("plant", "horizon", "terminal", "weight"),
    [
        (plants.paper_nominal, 5, None, LQR_COST),
        (plants.paper_nominal, 4, "zero", 0 * LQR_COST),
        (plants.paper_robust, 3, None, 0 * LQR_COST),
        (plants.paper_robust, 3, "lqr", LQR_COST),
    ],
)
def test_outer_bound_agrees_with_plain_cvxpy(plant, horizon, terminal, weight):
    system, cost = plant()
    F = np.array([[1, 2, 0], [-1, 0.3, 0], [3, 1, -1], [-2, 5, -0.5], [20, 9, -2], [0, 0, -1]])
    noise = [0.0] if system.disturbance is None else system.disturbance.vertices
    x, worst, constraints = plain_tree(cost, horizon, noise, weight)
    expected = [
        solve(cp.Problem(cp.Maximize(row[:2] @ x + row[2] * worst), constraints)) for row in F
    ]
    found = jaxclf.outer_bound(system, cost, F, horizon, terminal=terminal)
    np.testing.assert_allclose(found, expected, atol=1e-5, rtol=0)


def test_a_huge_tree_is_refused_with_its_size():
    with pytest.raises(ValueError, match="2,097,151 nodes"):
        jaxclf.outer_bound(*plants.paper_robust(), PYRAMID, horizon=20)
    with pytest.raises(ValueError, match="10\\^301030 nodes"):
        jaxclf.outer_bound(*plants.paper_robust(), PYRAMID, horizon=10**6)


@pytest.mark.parametrize("strategy", ["S1", "S2", "S3"])
@pytest.mark.parametrize("plant", [plants.paper_nominal, plants.paper_robust])
def test_strategies_are_seeded(plant, strategy):
    first, again, other = (
        jaxclf.paper_template(*plant(), jax.random.key(seed), strategy, 30, horizon=3)
        for seed in (1, 1, 2)
    )
    assert first.F.shape == (30, 3) and first == again and first != other
    assert (first.E @ first.z).max() < 1e-7


def test_a_strategy_reports_how_far_the_domain_shrank():
    system, cost = plants.paper_nominal()
    template = jaxclf.paper_template(system, cost, jax.random.key(0), "S3", 45)
    with pytest.warns(jaxclf.DomainWarning) as caught:
        controller = jaxclf.synthesize(system, cost, template)
    assert f"{100 * controller.domain.volume / 6.1875:.3g} %" in str(caught[0].message)


def test_a_collapse_points_to_the_refined_template():
    flat = Template.from_halfspaces(PYRAMID * [1, 1, 1e4], np.r_[np.ones(4), np.zeros(4)])
    with pytest.raises(jaxclf.SynthesisError, match="refined_template"):
        jaxclf.synthesize(*plants.paper_nominal(), flat)
