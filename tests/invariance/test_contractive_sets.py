import numpy as np
import pytest
from truth import same_points

import jaxclf
from jaxclf import Polytope, System, plants


@pytest.mark.parametrize(
    ("plant", "facets", "area"),
    [(plants.paper_nominal, 8, 6.1875), (plants.paper_robust, 9, 6.028125)],
)
def test_maximal_sets_of_the_paper(plant, facets, area):
    found = jaxclf.maximal_contractive_set(plant()[0])
    assert (len(found.h), found.volume) == (facets, pytest.approx(area))


def test_maximal_set_published_with_mpt3():
    """The plant and the set are from MPT3's test_ultisystem_invset_03_pass.m."""
    models = [([[0.5, 1], [1, -0.5]], [1, 0.1]), ([[1.5, 0], [1, -0.5]], [1, 0.1])]
    system = System(
        [[1, 0.5], [1, -0.5]], [1, 0.1], Polytope.box(-10, 10), Polytope.box(-5, 5), models
    )
    H = np.array([[0.94528533069949, -0.597022314125993], [1, -0.5], [1, 0], [0, 1]])
    published = Polytope(np.r_[H, -H], [10.4186254141167, 10.5, 10, 10] * 2)
    assert same_points(jaxclf.maximal_contractive_set(system).vertices, published.vertices, 1e-4)


@pytest.mark.parametrize("contraction", [1.0, 0.9, 0.5])
def test_scalar_contractive_set_in_closed_form(contraction):
    noise, target = Polytope.box(-0.1, 0.1), Polytope.box(-0.2, 0.2)
    system = System(2, 1, Polytope.box(-9, 9), Polytope.box(-1, 1), disturbance=noise)
    found = jaxclf.maximal_contractive_set(system, contraction, target=target)
    radius = (0.9 + (1 - contraction) * 0.2) / (2 - contraction)
    assert same_points(found.vertices, [[-radius], [radius]], 1e-8)
