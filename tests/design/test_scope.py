import re

import numpy as np
import pytest
from truth import A, B, assert_keeps_promises
from variety import KINDS, of_kind

import jaxclf
from jaxclf import Polytope, QuadraticCost, System, design

box = Polytope.box
UNIT_COST = QuadraticCost(1, 1)
FREE = System(A, B, None, box(-1, 1))


def test_an_unbounded_problem_names_its_states_and_both_arguments():
    with pytest.raises(ValueError, match=r"x\[0\], x\[1\] unbounded.*region=.*starts="):
        design(FREE, UNIT_COST)


@pytest.mark.parametrize("start", [[2.5, 0], [1.9, 1.9]])
def test_an_infeasible_start_is_named(controller, start):
    with pytest.raises(ValueError, match=re.escape(f"starts[1] = {start} is infeasible")):
        design(controller.system, controller.cost, starts=[[0, 0], start])


def test_starts_on_the_edge_of_the_feasible_set_are_held(nominal):
    corners = jaxclf.maximal_contractive_set(nominal.system).vertices
    controller = design(nominal.system, nominal.cost, starts=corners)
    assert jaxclf.simulate(controller, corners, steps=200).ok.all()


@pytest.mark.parametrize("kind", KINDS)
def test_region_and_starts_for_every_kind_of_problem(kind):
    region, start = box([-4, -1], [6, 1]), [8.0, 2.0]
    controller = design(*of_kind(kind, A, B, None, box(-1, 1)), 150, region=region, starts=start)
    assert controller.domain.contains(np.r_[region.vertices, [start]]).all()
    assert np.abs(controller.domain.vertices).max() < 40
    assert_keeps_promises(controller)


def test_a_small_domain_gets_a_warning():
    system = System(A, B, box([-100, -20], [100, 20]), box(-1, 1))
    with pytest.warns(jaxclf.DomainWarning, match="% of the region's feasible states"):
        design(system, UNIT_COST, 20)


def test_asymmetric_limits_are_used_in_full():
    system = System([[1, 0.1], [0, 1]], [0.005, 0.1], box([-1.3, -1], [0.05, 1]), box(-5, 5))
    controller = design(system, UNIT_COST)
    assert controller.domain.volume > 0.99 * jaxclf.maximal_contractive_set(system).volume


@pytest.mark.parametrize(
    ("message", "arguments"),
    [
        ("region leaves x[1] unbounded", {"region": box([-1, None], [1, None])}),
        ("region must be a ConvexSet", {"region": (-1, 1)}),
        ("starts must be one state of 2 entries", {"starts": [1, 2, 3]}),
        ("region and domain", {"region": box(-1, 1), "domain": box([-1, -1], 1)}),
    ],
)
def test_refusals_name_the_argument(message, arguments):
    with pytest.raises(ValueError, match=re.escape(message)):
        design(FREE, UNIT_COST, **arguments)


def test_states_that_the_uncertainty_rules_out_give_no_warning():
    system = System(2, 1, box(-10, 10), box(-1, 1), disturbance=box(-0.3, 0.3), models=[(2, 0.7)])
    assert design(system, jaxclf.ZeroCost()).domain.volume == pytest.approx(0.8, rel=0.01)


def test_the_log_tells_the_method_each_round_and_why_it_stopped(caplog):
    with caplog.at_level("INFO", "jaxclf"):
        design(*jaxclf.plants.paper_nominal(), tolerance=0.05)
    assert caplog.messages[0].startswith("Growth along trajectories")
    assert re.fullmatch(
        r"Round 1: \d+ facets, coverage about .*, regret about .*", caplog.messages[1]
    )
    assert "the shortfall is under" in caplog.messages[-1]
