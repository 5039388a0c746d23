"""The interface of `form.py`, for facets."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array

from ..._geometry.epigraph import Pieces
from ..._problem.system import models_of
from ..._problem.uncertainty import margins
from .. import form
from ..form import NEAR_BOUNDARY, Plane, WorstPlane, few_corners
from .assembly import with_index
from .facet_controller import FacetController, facet_law, pieces_of
from .padding import of_one_size, trimmed_controller
from .verification import check_facets, facets_miss
from .walk import Terrain, Walk, wall_of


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
    corners = few_corners(system)
    rows = slice(None)
    if corners is not None and isinstance(controller.internal.index, Walk):
        successors = (drifts + models.w + system.offset)[:, None] + corners
        rows = jax.vmap(row_at)(successors.reshape(-1, system.nx).astype(x.dtype))
    slopes, offsets = planes_of(rows)
    offsets = offsets + margins(system, slopes)
    model, row = jnp.divmod((drifts @ slopes.T + offsets).argmax(), len(slopes))
    return Plane(model, slopes[row], offsets[model, row])


@form.worst_wall.register
def _(controller: FacetController, dtype: Any) -> WorstPlane:
    law: Any = facet_law(controller, dtype)
    terrain = Terrain(law.index, law.barycentric, law.centre, law.normals)

    def walls(rows: Any) -> Pieces:
        normals = law.normals[:, rows].T
        return Pieces(normals, -normals @ law.centre)

    wall_at = functools.partial(wall_of, terrain, least=NEAR_BOUNDARY)
    return functools.partial(_highest, controller, walls, wall_at)


@form.worst_piece.register
def _(controller: FacetController, dtype: Any) -> WorstPlane:
    law = facet_law(controller, dtype)
    template = controller.template

    def pieces(rows: Any) -> Pieces:
        return pieces_of(controller, jnp.arange(template.walls, len(template.F))[rows])

    def piece_at(x: Array) -> Array:
        return template.internal.regions[law.located(x).simplex] - template.walls

    return functools.partial(_highest, controller, pieces, piece_at)


@form.padded_alike.register
def _(first: FacetController, others: list[Any]) -> list[FacetController]:
    return of_one_size([first, *others])


form.law_of.register(FacetController, facet_law)
form.check.register(FacetController, check_facets)
form.miss.register(FacetController, facets_miss)
form.indexed.register(FacetController, with_index)
form.without_padding.register(FacetController, trimmed_controller)
