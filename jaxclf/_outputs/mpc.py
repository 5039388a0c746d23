"""M and its domain as the terminal ingredients of a cvxpy MPC."""

from typing import Any

from .._control.controller import Controller
from .._control.facets.controller import wall_normals
from .._control.hosting import host_controller
from .._geometry.epigraph import affine_pieces


def terminal_ingredients(controller: Controller, x: Any) -> tuple[Any, list[Any]]:
    """The terminal cost M(x) and the constraints that keep the cvxpy expression `x` in its domain.

    With the controller's own plant and stage cost, the MPC is then recursively feasible and
    stable for any horizon.
    """
    import cvxpy as cp

    controller = host_controller(controller)
    nx = controller.system.nx
    template = controller.template
    if not controller.ok:
        raise ValueError("controller.ok is False, so it has no M; check the solve.")
    if not isinstance(x, cp.Expression) or x.size != nx:
        raise ValueError(f"x must be a cvxpy expression with {nx} entries, such as the last state.")
    state = cp.reshape(x, (nx,), order="C")
    slopes, offsets = affine_pieces(template.F, controller.z, template.walls)
    return cp.max(slopes @ state + offsets), [
        wall_normals(controller) @ (state - controller.internal.centre) <= 1
    ]
