"""A controller as the host needs it: one, concrete, in float64, and without padding."""

import numpy as np

from .._base.arguments import require_type
from .._base.record import is_traced, replace, to_host
from .._geometry.transforms import with_fresh_polytopes
from .._problem.statement import checked_cost
from .._templates.padding import trimmed
from .assembly import indexed
from .controller import Controller, require_single, solution_of


def _without_padding(controller: Controller) -> Controller:
    template, rows = trimmed(controller.template)
    z, vertices, inputs = rows.of(solution_of(controller))
    charts = controller.internal.charts.at(np.arange(len(template.internal.simplices)))
    tables = replace(controller.internal, charts=charts)
    found = replace(
        controller, template=template, z=z, vertices=vertices, vertex_inputs=inputs, internal=tables
    )
    return found if tables.index is None else indexed(found)


def host_controller(controller: Controller) -> Controller:
    require_type(controller, "controller", Controller, "design or load returns one")
    if is_traced(controller):
        raise ValueError("controller is traced, but this runs on the host; call it outside jit.")
    require_single(controller)
    controller = with_fresh_polytopes(to_host(controller))
    if controller.template.internal.unpadded is not None:
        controller = _without_padding(controller)
    return replace(controller, cost=checked_cost(controller.cost, controller.system))
