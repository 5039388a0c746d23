import numpy as np
import pytest
from truth import same_points

import jaxclf
from jaxclf import Template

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
