import jax
import numpy as np
import pytest

import jaxclf
from jaxclf import Template, plants

WALLS = [[1, 0, 0], [0, 1, 0], [-1, 0, 0], [0, -1, 0]]
PYRAMID = np.array(WALLS + [[1, 0, -1], [0, 1, -1], [-1, 0, -1], [0, -1, -1]], float)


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
