import json
from pathlib import Path

import numpy as np
import pytest
from conftest import designed, slow
from truth import (
    A,
    B,
    Q,
    R,
    assert_keeps_promises,
    nominal_optimum,
    states_in,
    value,
)

import jaxclf
from jaxclf import Polytope, QuadraticCost, System


@pytest.mark.parametrize(("facets", "limit"), [(45, 0.19), slow(469, 0.02)])
def test_nominal_error_against_the_optimal_cost(facets, limit):
    controller = designed("nominal", facets)
    x = 0.9999 * states_in(controller, 700)
    optimum = nominal_optimum(x)
    excess = (value(controller, x) - optimum) / optimum.max()
    assert len(controller.z) <= facets and excess.min() > -1e-6 and excess.max() < limit
    assert controller.domain.volume == pytest.approx(6.1875, rel=5e-4)
    assert_keeps_promises(controller)


@pytest.mark.parametrize(("facets", "limit"), [(91, 0.11), slow(914, 0.015)])
def test_robust_error_against_the_optimal_cost(facets, limit):
    table = json.loads(
        (Path(__file__).parents[1] / "data" / "paper_robust_optimum.json").read_text()
    )
    controller, rows = designed("robust", facets), np.array(table["rows"])
    excess = (value(controller, rows[:, :2]) - rows[:, 2]) / table["largest"]
    assert len(controller.z) <= facets and excess.min() > -1e-6 and excess.max() < limit
    assert controller.domain.volume == pytest.approx(6.028125, rel=5e-4)
    assert_keeps_promises(controller)


@pytest.mark.parametrize(
    ("state", "input", "cost"),
    [([1e4, 1e4], 1e-4, 1e4), ([1e-4, 1e-4], 1e4, 1e-4), ([1e-4, 1e4], 1e-4, 1e4)],
)
def test_units_do_not_matter(nominal, state, input, cost):
    state = np.array(state)
    sets = Polytope.box(-state, 2 * state), Polytope.box(-input / 2, input / 2)
    system = System(A * state[:, None] / state, B * state[:, None] / input, *sets)
    found = jaxclf.design(
        system, QuadraticCost(cost * Q / np.outer(state, state), cost * R / input**2), 45
    )
    x = states_in(nominal, 300)
    assert found.domain.volume / state.prod() == pytest.approx(6.1875, rel=5e-4)
    np.testing.assert_allclose(value(found, x * state) / cost, value(nominal, x), atol=0.02 * 14)
    assert_keeps_promises(found)
