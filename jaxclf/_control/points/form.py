"""The interface of `form.py`, for points."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._base.arrays import repeating
from ..._base.record import replace
from ..._geometry.combinations import Combinations
from ..._geometry.zonotope import Invariance, Zonotope
from ..._problem.system import Models, models_of
from ..._problem.uncertainty import Tube, zonotope_of
from .. import form
from ..form import NEAR_BOUNDARY, Plane, WorstPlane, few_corners
from .controller import PointController, PointTables, own_tube, point_law
from .law import PointLaw, piece_at, wall_at
from .verification import check_points, points_miss


def _finder(controller: PointController, dtype: Any, tangent_at: Callable) -> WorstPlane:
    is_listed = few_corners(controller.system) is not None or controller.internal.target != "tube"
    law = point_law(controller, dtype) if is_listed else None
    return functools.partial(_worst, controller, law, tangent_at)


def _worst(
    controller: PointController, law: PointLaw | None, tangent_at: Callable, x: Array, u: Array
) -> Plane:
    """With the controller's own law it tries each corner of the disturbance."""
    system = controller.system
    noise: Any = system.disturbance

    def of_model(model: Models) -> tuple[Array, Array, Array]:
        own = law
        if own is not None:
            corners = 0 if noise is None else noise.internal.vertices
            added = system.offset[None] + model.w + corners
        else:
            # The target holds its own image plus all that a step adds: the disturbance, and the
            # model's drift from the set-point. So that drift is left out here.
            tube = own_tube(controller)
            loop = model.loops(tube.gain)
            image = tube.centre @ loop.T, tube.generators @ loop.T, tube.corners @ loop.T
            own = point_law(controller, x.dtype, Tube(*image, tube.gain))
            at_rest = model.A @ system.setpoint + model.B @ system.setpoint_input
            added = (system.setpoint - at_rest)[None]
        added = added.astype(x.dtype)
        successors = (model.A @ x + model.B @ u + added).astype(x.dtype)
        slopes, offsets = jax.vmap(tangent_at, (None, 0))(own, successors)
        values = jnp.sum(slopes * successors, axis=1) + offsets
        worst = values.argmax()
        return values[worst], slopes[worst], offsets[worst] + slopes[worst] @ added[worst]

    models = models_of(system)
    values, slopes, offsets = jax.vmap(of_model)(models) if law else jax.lax.map(of_model, models)
    worst = values.argmax()
    return Plane(worst.astype(jnp.int32), slopes[worst], offsets[worst])


@form.worst_wall.register
def _(controller: PointController, dtype: Any) -> WorstPlane:
    return _finder(controller, dtype, functools.partial(wall_at, least=NEAR_BOUNDARY))


@form.worst_piece.register
def _(controller: PointController, dtype: Any) -> WorstPlane:
    return _finder(controller, dtype, piece_at)


class _PointCounts(NamedTuple):
    points: int
    cases: int
    generators: int
    transitions: int


def _sizes(controller: PointController) -> _PointCounts:
    cases, points, _ = controller.internal.proof.successors.corners.shape
    zonotope = zonotope_of(controller.cost)
    transitions, generators, _ = zonotope.internal.transition.shape if zonotope else (0, 0, 0)
    return _PointCounts(points, cases, generators, transitions)


def _padded(controller: PointController, sizes: _PointCounts, target: Any) -> PointController:
    """A repeated point or case, or a generator of no length, changes nothing."""
    own = _sizes(controller)
    rows = repeating(own.points, sizes.points)
    cases = repeating(own.cases, sizes.cases)
    tables = controller.internal
    successors = Combinations(*(part[cases][:, rows] for part in tables.proof.successors))
    proof = tables.proof._replace(successors=successors)
    cost = controller.cost
    if (zonotope := zonotope_of(cost)) is not None:
        more = 0, sizes.generators - own.generators
        transition, spread = zonotope.internal
        transition = transition[repeating(own.transitions, sizes.transitions)]
        invariance = Invariance(
            np.pad(transition, ((0, 0), more, more)), np.pad(spread, (more, (0, 0)))
        )
        longer = np.pad(zonotope.generators, (more, (0, 0)))
        cost = replace(cost, target=Zonotope(zonotope.center, longer, invariance))
    return replace(
        controller,
        cost=cost,
        vertices=controller.vertices[rows],
        vertex_inputs=controller.vertex_inputs[rows],
        internal=PointTables(tables.premises, proof, tables.frame, tables.planes[rows], target),
    )


@form.padded_alike.register
def _(first: PointController, others: list[Any]) -> list[PointController]:
    every = [first, *others]
    sizes = _PointCounts(*np.max([_sizes(each) for each in every], axis=0))
    kinds = {each.internal.target for each in every}
    target = kinds.pop() if len(kinds) == 1 else "either"
    return [_padded(each, sizes, target) for each in every]


form.law_of.register(PointController, point_law)
form.check.register(PointController, check_points)
form.miss.register(PointController, points_miss)
# Its tables are built with it, and its padding is harmless.
form.indexed.register(PointController, lambda controller: controller)
form.without_padding.register(PointController, lambda controller: controller)
