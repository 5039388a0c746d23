"""The interface of `form.py`, for points."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from ..._base.arrays import repeating
from ..._base.record import replace, replace_internal
from ..._geometry.combinations import Combinations
from ..._geometry.zonotope import Invariance, Zonotope
from ..._problem.uncertainty import (
    Tube,
    has_few_corners,
    listed_uncertainty,
    successors_of,
    tube_uncertainty,
    zonotope_of,
)
from .. import form
from ..certificate import Quadratic
from ..form import NEAR_BOUNDARY, Plane, WorstPlanes
from .controller import PointController, Split, point_law, with_core
from .core import empty_core
from .law import Tangent, piece_at, wall_at
from .verification import check_points, points_miss


@form.worst_planes.register
def _(controller: PointController, dtype: Any) -> WorstPlanes:
    """They try each corner of the disturbance if they can, and else rely on the tube."""
    system = controller.system
    lists_corners = has_few_corners(system) or controller.internal.target != "tube"
    cases, tube = uncertainty = (
        listed_uncertainty(system) if lists_corners else tube_uncertainty(system, controller.cost)
    )
    law = point_law(controller, dtype) if lists_corners else None

    def worst(tangent_at: Callable, split: Split | None, x: Array, u: Array) -> Plane:
        def tangent_in_image(pair: tuple[Array, Array]) -> Tangent:
            """Whatever the disturbance, the target's image under a loop stays in the target."""
            loop, successor = pair
            centre, generators, corners, gain = tube
            image = Tube(centre @ loop.T, generators @ loop.T, corners @ loop.T, gain)
            return tangent_at(point_law(controller, dtype, image), successor)

        successors = successors_of(system, uncertainty, x, u).astype(dtype)
        if law is not None:
            slopes, offsets = jax.vmap(tangent_at, (None, 0))(law, successors)
        else:
            slopes, offsets = jax.lax.map(tangent_in_image, (cases.loops(tube.gain), successors))
        values = jnp.sum(slopes * successors, axis=1) + offsets
        case = values.argmax()
        step = cases.steps[case]
        slope = slopes[case] @ step
        bend = split and (step.T @ split.quadratic.matrix @ step).astype(dtype)
        return Plane(slope, values[case] - slope @ jnp.concatenate([x, u]), bend)

    wall = functools.partial(worst, functools.partial(wall_at, least=NEAR_BOUNDARY), None)
    return WorstPlanes(wall, functools.partial(worst, piece_at, controller.internal.split))


class _PointCounts(NamedTuple):
    points: int
    cases: int
    generators: int
    transitions: int


def _sizes(controller: PointController) -> _PointCounts:
    cases, points, _ = controller.internal.successors.corners.shape
    zonotope = zonotope_of(controller.cost)
    transitions, generators, _ = zonotope.internal.transition.shape if zonotope else (0, 0, 0)
    return _PointCounts(points, cases, generators, transitions)


def _padded(controller: PointController, sizes: _PointCounts, target: Any) -> PointController:
    """A repeated point or case, or a generator of no length, changes nothing."""
    own = _sizes(controller)
    rows = repeating(own.points, sizes.points)
    cases = repeating(own.cases, sizes.cases)
    tables = controller.internal
    successors = Combinations(*(part[cases][:, rows] for part in tables.successors))
    cost = controller.cost
    if (zonotope := zonotope_of(cost)) is not None:
        more = 0, sizes.generators - own.generators
        transition, spread = zonotope.internal
        transition = transition[repeating(own.transitions, sizes.transitions)]
        transition = np.pad(transition, ((0, 0), more, more))
        invariance = Invariance(transition, np.pad(spread, (more, (0, 0))))
        longer = np.pad(zonotope.generators, (more, (0, 0)))
        cost = replace(cost, target=Zonotope(zonotope.center, longer, invariance))
    split = tables.split and tables.split._replace(excess=tables.split.excess[rows])
    planes = tables.planes[rows]
    tables = replace(tables, successors=successors, planes=planes, target=target, split=split)
    vertices, inputs = controller.vertices[rows], controller.vertex_inputs[rows]
    return replace(controller, cost=cost, vertices=vertices, vertex_inputs=inputs, internal=tables)


def _with_every_table(controller: PointController, others: list[Any]) -> PointController:
    """A quadratic of zero, or an empty core, stands in for one that only others have."""
    nx, nu = controller.system.B.shape
    zero = Quadratic(np.zeros((nx, nx)), np.zeros((nu, nx)), np.zeros((nu, nu)))
    stand_ins = {"split": Split(zero, controller.vertices[:, -1]), "core": empty_core(nx)}
    for name, stand_in in stand_ins.items():
        if any(getattr(each.internal, name) for each in others):
            table = getattr(controller.internal, name) or stand_in
            controller = replace_internal(controller, **{name: table})
    return controller


@form.padded_alike.register
def _(first: PointController, others: list[Any]) -> list[PointController]:
    every = [first, *others]
    every = [_with_every_table(each, every) for each in every]
    sizes = _PointCounts(*np.max([_sizes(each) for each in every], axis=0))
    kinds = {each.internal.target for each in every}
    target = kinds.pop() if len(kinds) == 1 else "either"
    return [_padded(each, sizes, target) for each in every]


form.law_of.register(PointController, point_law)
form.indexed.register(PointController, with_core)
form.check.register(PointController, check_points)
form.miss.register(PointController, points_miss)
