"""Fill the tables of the facet form up to one size, and take that away again."""

import dataclasses
import math

import numpy as np

from ..._base.arrays import repeating
from ..._base.record import replace
from ..._templates.configuration import Sizes
from ..._templates.padding import padded, sizes_of, trimmed
from .assembly import index_of, walk_of, with_index
from .backstop import Backstop
from .facet_controller import FacetController, solution_of
from .walk import Walk


def trimmed_controller(controller: FacetController) -> FacetController:
    if controller.template.internal.unpadded is None:
        return controller
    template, rows = trimmed(controller.template)
    z, vertices, inputs = rows.of(solution_of(controller))
    barycentric = controller.internal.barycentric.at(np.arange(len(template.internal.simplices)))
    tables = replace(controller.internal, barycentric=barycentric)
    found = replace(
        controller, template=template, z=z, vertices=vertices, vertex_inputs=inputs, internal=tables
    )
    return found if tables.index is None else with_index(found)


def _same_grids(controllers: list[FacetController]) -> list[FacetController]:
    """The controllers with tables of one kind: the coarsest index, and a backstop if any has."""
    controllers = [each if each.internal.index else with_index(each) for each in controllers]
    indices = [each.internal.index for each in controllers if each.internal.index]
    walks = [index for index in indices if isinstance(index, Walk)]
    cells = 2 * controllers[0].system.nx * min(math.prod(each.shape) for each in walks or indices)
    if walks:
        indices = [walk_of(each, min_cells=cells, max_cells=cells) for each in controllers]
    else:
        indices = [index_of(each, max_cells=cells) for each in controllers]
    held = any(each.internal.backstop for each in controllers)
    first_rule = any(each.internal.first_rule for each in controllers)
    found = []
    for each, index in zip(controllers, indices, strict=True):
        tables = each.internal
        rest = each.system.setpoint
        idle = Backstop(0 * rest[None], rest, rest, each.system.setpoint_input)
        backstop = (tables.backstop or idle) if held else None
        tables = dataclasses.replace(tables, index=index, backstop=backstop, first_rule=first_rule)
        found.append(replace(each, internal=tables))
    return found


def _padded_controller(controller: FacetController, sizes: Sizes) -> FacetController:
    template, rows = padded(controller.template, sizes, controller.system.nu)
    z, vertices, inputs = rows.of(solution_of(controller))
    tables = controller.internal
    count = len(tables.barycentric.sensitivity)
    barycentric = tables.barycentric.at(repeating(count, sizes.simplices))
    flat = np.where(np.arange(sizes.simplices) < count, barycentric.sensitivity, np.inf)
    tables = replace(tables, barycentric=replace(barycentric, sensitivity=flat))
    return replace(
        controller, template=template, z=z, vertices=vertices, vertex_inputs=inputs, internal=tables
    )


def of_one_size(controllers: list[FacetController]) -> list[FacetController]:
    """The lists of the index and the backstop are left to be filled by repeats."""
    found = _same_grids(controllers)
    sizes = Sizes(*np.max([sizes_of(each.template) for each in found], axis=0).tolist())
    return [_padded_controller(each, sizes) for each in found]
