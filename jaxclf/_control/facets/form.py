"""The interface of `form.py`, for facets."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array

from ..._geometry.epigraph import affine_pieces
from ..._problem.system import models_of
from ..._problem.uncertainty import margins
from .. import form
from ..form import Plane
from .assembly import with_index
from .facet_controller import FacetController, facet_law, wall_normals
from .padding import of_one_size, trimmed_controller
from .verification import check_facets


def _highest(
    controller: FacetController, slopes: Array, offsets: Array, x: Array, u: Array
) -> Plane:
    system = controller.system
    offsets = offsets + margins(system, slopes)
    values = models_of(system).drifts(x[None], u[None])[:, 0] @ slopes.T + offsets
    model, row = jnp.divmod(values.argmax(), len(slopes))
    return Plane(model, slopes[row], offsets[model, row])


@form.worst_wall.register
def _(controller: FacetController, x: Array, u: Array) -> Plane:
    normals = wall_normals(controller)
    return _highest(controller, normals, -normals @ controller.internal.centre, x, u)


@form.worst_piece.register
def _(controller: FacetController, x: Array, u: Array) -> Plane:
    pieces = affine_pieces(controller.template.F, controller.z, controller.template.walls)
    return _highest(controller, *pieces, x, u)


@form.padded_alike.register
def _(first: FacetController, others: list[Any]) -> list[FacetController]:
    return of_one_size([first, *others])


form.law_of.register(FacetController, facet_law)
form.check.register(FacetController, check_facets)
form.indexed.register(FacetController, with_index)
form.without_padding.register(FacetController, trimmed_controller)
