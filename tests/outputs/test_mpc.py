import cvxpy as cp
import pytest
from conftest import designed
from truth import (
    controller_at_a_wall,
    larger_controller,
    scalar_controller,
    solve,
    stated_controller,
)

import jaxclf

BUILDS = {
    "1": scalar_controller,
    "2": lambda: designed("robust", 91),
    "3": lambda: larger_controller(3),
    "4": lambda: larger_controller(4),
    "stated": stated_controller,
    "wall": controller_at_a_wall,
}


@pytest.mark.parametrize("name", ["2", "stated"])
def test_terminal_ingredients_are_m_and_its_domain(name):
    x, controller = cp.Variable(2), BUILDS[name]()
    cost, constraints = jaxclf.terminal_ingredients(controller, x)
    for state in ([1.0, 0.2], [-0.5, 1.0], [1.9, 1.9], [6.0, 1.0]):
        found = solve(cp.Problem(cp.Minimize(cost), [*constraints, x == state]))
        assert found == pytest.approx(float(controller.value(state)), abs=1e-6)
