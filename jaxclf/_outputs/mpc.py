"""M and its domain as the terminal ingredients of a cvxpy MPC."""

from typing import Any

import numpy as np

from .._control.controller import Controller
from .._control.facets.controller import FacetController, pieces_of, wall_normals
from .._control.form import usable_controller
from .._control.points.controller import certificate_of, weights_giving
from .._geometry.solvers import cp


def terminal_ingredients(controller: Controller, x: Any) -> tuple[Any, list[Any]]:
    """The terminal cost M(x) and the constraints that keep the cvxpy expression `x` in its domain.

    With the controller's own plant and stage cost, the MPC is then recursively feasible and
    stable for any horizon. In vertex form the cost is `controller.quadratic` plus a part that is
    linear in a new variable for each point, and is M(x) once it is minimised.
    """
    controller = usable_controller(controller)
    nx = controller.system.nx
    if not controller.ok:
        raise ValueError("controller.ok is False, so it has no M; check the solve.")
    if not isinstance(x, cp.Expression) or x.size != nx:
        raise ValueError(f"x must be a cvxpy expression with {nx} entries, such as the last state.")
    state = cp.reshape(x, (nx,), order="C")
    if isinstance(controller, FacetController):
        slopes, offsets = pieces_of(controller, slice(controller.template.walls, None))
        inside = wall_normals(controller) @ (state - controller.internal.centre) <= 1
        return cp.max(slopes @ state + offsets), [inside]

    weights, constraints = weights_giving(controller, state)
    value = weights @ certificate_of(controller).points.values
    if controller.quadratic.any():
        error = state - controller.system.setpoint
        value += cp.sum_squares(error @ np.linalg.cholesky(controller.quadratic))
    return value, constraints
