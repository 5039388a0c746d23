"""A controller as the host needs it: one, concrete, in float64, and without padding."""

from .._base.arguments import require_type
from .._base.record import is_traced, replace, to_host
from .._geometry.transforms import with_fresh_polytopes
from .._problem.statement import checked_cost
from .controller import Controller, require_single, require_usable
from .form import without_padding


def host_controller(controller: Controller) -> Controller:
    require_type(controller, "controller", Controller, "design or load returns one")
    if is_traced(controller):
        raise ValueError("controller is traced, but this runs on the host; call it outside jit.")
    require_single(controller)
    controller = with_fresh_polytopes(to_host(controller))
    controller = without_padding(controller)
    return replace(controller, cost=checked_cost(controller.cost, controller.system))


def usable_controller(controller: Controller) -> Controller:
    """For whatever builds on a controller without verifying it."""
    controller = host_controller(controller)
    require_usable(controller)
    return controller
