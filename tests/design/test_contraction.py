import numpy as np
import pytest
from conftest import slow
from truth import (
    INPUTS,
    STATES,
)

import jaxclf
from jaxclf import Polytope, QuadraticCost, System


@pytest.mark.parametrize("controller", [slow("nominal"), "robust"], indirect=True)
def test_a_contraction_holds_towards_the_target(controller):
    found = jaxclf.design(controller.system, controller.cost, 80, contraction=0.8)
    target = getattr(found.cost, "target", None)
    largest = jaxclf.maximal_contractive_set(found.system, 0.8, target=target)
    assert found.contraction == 0.8 and found.domain.volume > 0.95 * largest.volume
    domain = found.domain
    inner = 0 if target is None else (domain.H @ target.vertices.T).max(1)
    noise = np.zeros((1, 2)) if target is None else found.system.disturbance.vertices
    starts = np.repeat(domain.vertices, len(noise), axis=0)
    scenarios = jaxclf.Scenarios(w=np.resize(noise, (len(starts), 1, 2)))
    successors = jaxclf.simulate(found, starts, scenarios).states[:, 1]
    assert (successors @ domain.H.T <= 0.8 * domain.h + 0.2 * inner + 1e-7).all()


def test_deadbeat_contraction_in_closed_form():
    found = jaxclf.design(
        System(2, 1, Polytope.box(-1, 1), INPUTS), QuadraticCost(1, 1), contraction=0
    )
    assert found.domain.volume == pytest.approx(0.5) and found([0.1]) == pytest.approx(-0.2)


def test_a_domain_of_ones_own(nominal):
    own = jaxclf.maximal_contractive_set(nominal.system, 0.7)
    found = jaxclf.design(nominal.system, nominal.cost, 60, domain=own)
    assert found.domain.volume == pytest.approx(own.volume)
    with pytest.raises(jaxclf.SynthesisError, match="domain is not contractive"):
        jaxclf.design(nominal.system, nominal.cost, domain=STATES)
