import cvxpy as cp
import pytest
from truth import (
    solve,
)
from variety import BUILDS

import jaxclf


@pytest.mark.parametrize("name", ["2", "stated"])
def test_terminal_ingredients_are_m_and_its_domain(name):
    x, controller = cp.Variable(2), BUILDS[name]()
    cost, constraints = jaxclf.terminal_ingredients(controller, x)
    for state in ([1.0, 0.2], [-0.5, 1.0], [1.9, 1.9], [6.0, 1.0]):
        found = solve(cp.Problem(cp.Minimize(cost), [*constraints, x == state]))
        assert found == pytest.approx(float(controller.value(state)), abs=1e-6)
