"""Build a controller and its tables from a solution in the user's units."""

import dataclasses
from typing import Any

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array

from ..._base.arrays import Numeric, namespace
from ..._base.record import assemble, freeze, replace
from ..._problem.statement import Statement
from ..._templates.solution import Solution
from ..._templates.template import Template
from ..premises import premises_of
from .backstop import Backstop, find_backstop, walls_through
from .barycentric import BarycentricMaps
from .facet_controller import FacetController, Tables, epigraph_of, wall_normals
from .index import Index, build_index
from .law import UNROLLED
from .walk import Walk
from .walk_tables import build_walk

# With more states, so many simplices meet at a vertex that a cell's list is never short.
LISTED_STATES = 2


def inner_point(
    x: Float[Numeric, "v nx"],
    H: Float[Numeric, "walls nx"],
    h: Float[Numeric, " walls"],
    setpoint: Numeric,
) -> Float[Numeric, " nx"]:
    """The set-point, or the mean of the vertices x if it is on a wall of their domain H x <= h."""
    xp = namespace(x, H, h)
    mean = x.mean(0)
    return xp.where(walls_through(setpoint, H, h, mean).any(), mean, setpoint)


def make_controller(
    stated: Statement, template: Template, contraction: Any, solution: Solution, ok: Any = True
) -> FacetController:
    """A controller that is not yet verified or indexed."""
    xp = namespace(solution)
    x = solution.vertices[:, :-1]
    walls = template.walls
    system = stated.system
    centre = inner_point(x, template.F[:walls, :-1], solution.z[:walls], system.setpoint)
    at_rest = (centre == system.setpoint).all()
    centre_input = xp.where(at_rest, system.setpoint_input, solution.inputs.mean(0))
    barycentric = BarycentricMaps(x, template.internal.simplices, centre)
    return assemble(
        FacetController,
        system=system,
        cost=stated.cost,
        template=template,
        z=solution.z,
        contraction=xp.asarray(contraction, float),
        vertices=solution.vertices,
        vertex_inputs=solution.inputs,
        ok=xp.asarray(ok),
        internal=Tables(premises_of(system), freeze(centre), freeze(centre_input), barycentric),
    )


def _about_centre(controller: FacetController) -> tuple[Numeric, Numeric, BarycentricMaps]:
    """The points, their simplices and the maps of those."""
    tables = controller.internal
    barycentric = replace(
        tables.barycentric, origins=tables.barycentric.origins - tables.centre[:, None]
    )
    points = controller.vertices[:, :-1] - tables.centre
    return points, controller.template.internal.simplices, barycentric


def index_of(controller: FacetController, **size: int) -> Index:
    return build_index(*_about_centre(controller), wall_normals(controller), **size)


def walk_of(controller: FacetController, **size: int) -> Walk:
    template = controller.template
    pairs = template.internal.incidence
    shape = len(controller.vertices), len(template.F)
    incidence = csr_array((np.ones(len(pairs)), pairs.T), shape)
    return build_walk(*_about_centre(controller), incidence[:, : template.walls], **size)


def _quickest_index(controller: FacetController) -> Index | Walk:
    if controller.system.nx > LISTED_STATES:
        return walk_of(controller)
    index = index_of(controller)
    is_short = max(len(index.simplices), len(index.walls)) <= UNROLLED
    return index if is_short else walk_of(controller)


def backstop_of(controller: FacetController) -> Backstop | None:
    epigraph = epigraph_of(controller)
    return find_backstop(controller.system, *epigraph.domain, epigraph.states)


def with_index(controller: FacetController) -> FacetController:
    """The controller with the tables that only the host can build."""
    backstop = backstop_of(controller)
    tables = replace(controller.internal, index=_quickest_index(controller), backstop=backstop)
    return replace(controller, internal=tables)


def under_first_rule(controller: FacetController) -> FacetController:
    tables = dataclasses.replace(controller.internal, first_rule=True)
    return replace(controller, internal=tables)
