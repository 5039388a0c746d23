"""The interface of `form.py` for facets, and the way from a solution to a verified controller."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._base.messages import SynthesisError
from ..._geometry.epigraph import Pieces
from ..._problem.problem import Problem
from ..._problem.successors import margins
from ..._problem.system import models_of
from ..._problem.uncertainty import has_few_corners, listed_uncertainty, successors_of
from ..._problem.units import own_units
from ..._templates.template import Template, reference_solution, rescaled
from .. import form
from ..form import NEAR_BOUNDARY, Plane, WorstPlanes
from ..verification import unverified
from .controller import (
    FacetController,
    facet_law,
    make_controller,
    of_one_size,
    pieces_of,
    trimmed_controller,
    with_index,
)
from .verification import check_facets, facets_miss
from .walk import Walk, wall_of

# M raised by one of these shares falls by that share of L more, which covers a hull's rounding.
_LIFTS = (0.0, 1e-4, 1e-2)


def _highest(
    controller: FacetController,
    planes_of: Callable[[Any], Pieces],
    row_at: Callable[[Array], Array],
    x: Array,
    u: Array,
) -> Plane:
    """Among the planes over the successors, where walks can find those, and else among all."""
    system = controller.system
    models = models_of(system)
    drifts = models.drifts(x[None], u[None])[:, 0]
    rows = slice(None)
    if has_few_corners(system) and isinstance(controller.internal.index, Walk):
        successors = successors_of(system, listed_uncertainty(system), x, u)
        rows = jax.vmap(row_at)(successors.astype(x.dtype))
    slopes, offsets = planes_of(rows)
    offsets = offsets + margins(system, slopes)
    model, row = jnp.divmod((drifts @ slopes.T + offsets).argmax(), len(slopes))
    return Plane(slopes[row] @ models.steps[model], offsets[model, row])


@form.worst_planes.register
def _(controller: FacetController, dtype: Any) -> WorstPlanes:
    law = facet_law(controller, dtype)
    template = controller.template

    def walls(rows: Any) -> Pieces:
        normals = law.normals[:, rows].T
        return Pieces(normals, -normals @ law.centre)

    def pieces(rows: Any) -> Pieces:
        return pieces_of(controller, jnp.arange(template.walls, len(template.F))[rows])

    def piece_at(x: Array) -> Array:
        return template.internal.regions[law.located(x).simplex] - template.walls

    wall_at = functools.partial(wall_of, law.walk_tables(), least=NEAR_BOUNDARY)
    wall = functools.partial(_highest, controller, walls, wall_at)
    return WorstPlanes(wall, functools.partial(_highest, controller, pieces, piece_at))


form.padded_alike.register(FacetController, of_one_size)
form.law_of.register(FacetController, facet_law)
form.check.register(FacetController, check_facets)
form.miss.register(FacetController, facets_miss)
form.indexed.register(FacetController, with_index)
form.without_padding.register(FacetController, trimmed_controller)


def own_controller(problem: Problem, template: Template, contraction: float) -> FacetController:
    """At the own point of the user's template, for which no program is solved."""
    system = problem.stated.system
    failure = SynthesisError()
    for lift in _LIFTS:
        higher = own_units(problem.system)._replace(cost=1 / (1 + lift))
        lifted = rescaled(template, higher) if lift else template
        found = reference_solution(lifted, system.nu)
        controller = make_controller(problem.stated, lifted, contraction, found)
        report = check_facets(controller, index=False)
        if report.ok:
            return with_index(controller)
        failure = unverified(report, "Try a smaller region, or other facets.")
        if report.failures != ["descent"]:
            break
    raise failure
