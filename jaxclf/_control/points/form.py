"""The interface of `form.py`, for points."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._base.arrays import full_precision, repeating
from ..._base.record import replace
from ..._geometry.polytope import Polytope
from ..._geometry.zonotope import Invariance, Zonotope
from ..._problem.system import models_of
from ..._problem.tube import Tube, tube_of, zonotope_of
from .. import form
from ..form import Plane
from .certificate import Mixes
from .controller import PointController, PointTables, point_law
from .tangents import piece_at, wall_at
from .verification import check_points

# A disturbance with more vertices is covered through the target's own invariance.
_MOST_PUSHES = 32


@full_precision
def _worst(controller: PointController, tangent_at: Callable, x: Array, u: Array) -> Plane:
    system = controller.system
    models = models_of(system)
    tube = tube_of(system, controller.cost)
    noise = system.disturbance
    pushes = jnp.zeros((1, system.nx))
    vertices = noise.internal.vertices if isinstance(noise, Polytope) else None
    if noise is None or (vertices is not None and len(vertices) <= _MOST_PUSHES):
        pushes = pushes if vertices is None else vertices
        pushes = (models.w[:, None] + pushes).reshape(-1, system.nx)
    else:
        # Whatever the push, it takes the target's image into the target.
        loop = models.loops(tube.gain)[0]
        tube = Tube(
            tube.centre @ loop.T, tube.generators @ loop.T, tube.corners @ loop.T, tube.gain
        )
    law = point_law(controller, x.dtype, tube)
    pushes = (pushes + system.offset).astype(x.dtype)
    successors = models.A[0] @ x + models.B[0] @ u + pushes
    slopes, offsets = jax.vmap(tangent_at, (None, 0))(law, successors)
    worst = (jnp.sum(slopes * successors, axis=1) + offsets).argmax()
    return Plane(jnp.int32(0), slopes[worst], offsets[worst] + slopes[worst] @ pushes[worst])


@form.worst_wall.register
def _(controller: PointController, x: Array, u: Array) -> Plane:
    return _worst(controller, wall_at, x, u)


@form.worst_piece.register
def _(controller: PointController, x: Array, u: Array) -> Plane:
    return _worst(controller, piece_at, x, u)


def _padded(controller: PointController, points: int, generators: int) -> PointController:
    """A repeated point, or a generator of no length, changes nothing."""
    rows = repeating(len(controller.vertices), points)
    tables = controller.internal
    successors = Mixes(*(part[:, rows] for part in tables.proof.successors))
    proof = tables.proof._replace(successors=successors)
    cost = controller.cost
    if (zonotope := zonotope_of(cost)) is not None:
        more = 0, generators - len(zonotope.generators)
        transition, spread = zonotope.internal
        invariance = Invariance(np.pad(transition, more), np.pad(spread, (more, (0, 0))))
        longer = np.pad(zonotope.generators, (more, (0, 0)))
        cost = replace(cost, target=Zonotope(zonotope.center, longer, invariance))
    return replace(
        controller,
        cost=cost,
        vertices=controller.vertices[rows],
        vertex_inputs=controller.vertex_inputs[rows],
        internal=PointTables(tables.premises, proof, tables.frame, tables.planes[rows]),
    )


@form.padded_alike.register
def _(first: PointController, others: list[Any]) -> list[PointController]:
    every = [first, *others]
    points = max(len(each.vertices) for each in every)
    generators = max(len(tube_of(each.system, each.cost).generators) for each in every)
    return [_padded(each, points, generators) for each in every]


form.law_of.register(PointController, point_law)
form.check.register(PointController, check_points)
# Its tables are built with it, and its padding is harmless.
form.indexed.register(PointController, lambda controller: controller)
form.without_padding.register(PointController, lambda controller: controller)
