"""The epigraph of M over a plane of states, for each form of controller."""

import functools
import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.arrays import repeating
from .._control.controller import Controller
from .._control.facets.facet_controller import FacetController, epigraph_of
from .._control.points.point_controller import PointController, point_law
from .._control.points.tangents import BATCH, Tangent, piece_at, wall_at
from .._geometry.epigraph import Epigraph, enumerate_epigraph
from .._geometry.polytope import Polytope

# In vertex form, tangents are added until M and the domain are met to this share,
_CLOSE = 1e-4
# or until there are more than a picture can show, or for so many rounds.
_MOST_TANGENTS = 1500
_MOST_ROUNDS = 30
# Tangents whose numbers agree to so many digits are one.
_DIGITS = 7


@functools.singledispatch
def sliced_epigraph(
    controller: Controller, plane: list[int], base: Float[np.ndarray, " nx"]
) -> Epigraph:
    """`base` gives the other states, and has zeros in the plane."""
    raise NotImplementedError


def _outline(H: np.ndarray, h: np.ndarray) -> Polytope:
    outline = Polytope(H, h)
    if not outline.volume:
        raise ValueError("at puts the slice outside the domain; move it towards the set-point.")
    return outline


def _over(outline: Polytope, F: np.ndarray, z: np.ndarray) -> Epigraph:
    rows = np.r_[np.c_[outline.H, np.zeros(len(outline.h))], F]
    return enumerate_epigraph(rows, np.r_[outline.h, z], len(outline.h), outline.vertices)


@sliced_epigraph.register
def _(controller: FacetController, plane: list[int], base: np.ndarray) -> Epigraph:
    domain = controller.domain
    outline = _outline(domain.H[:, plane], domain.h - domain.H @ base)
    F, z, walls, _, _ = epigraph_of(controller)
    return _over(outline, F[walls:, [*plane, -1]], z[walls:] - F[walls:, :-1] @ base)


@functools.partial(jax.jit, static_argnums=0)
def _batch(tangent_at: Callable, controller: PointController, x: jax.Array) -> Tangent:
    return jax.vmap(tangent_at, (None, 0))(point_law(controller, x.dtype), x)


def _tangents(
    tangent_at: Callable,
    controller: PointController,
    plane: list[int],
    base: np.ndarray,
    at: np.ndarray,
) -> Float[np.ndarray, "k n"]:
    """Rows of (slope, offset) in the plane. The offset is not finite where a search ran out."""
    states = np.tile(base, (len(at), 1))
    states[:, plane] = at
    batches = states[repeating(len(at), BATCH * math.ceil(len(at) / BATCH))].reshape(
        -1, BATCH, len(base)
    )
    with jax.enable_x64(True):
        found = [_batch(tangent_at, controller, batch) for batch in batches]
    slopes, offsets = (np.concatenate(parts)[: len(at)] for parts in zip(*found, strict=True))
    return np.c_[slopes[:, plane], offsets + slopes @ base]


def _higher(tangents: np.ndarray, at: np.ndarray, floor: np.ndarray | float) -> np.ndarray:
    """The different tangents that are above `floor` at their own points."""
    values = np.sum(tangents[:, :-1] * at, axis=1) + tangents[:, -1]
    higher = tangents[np.isfinite(values) & (values > floor)]
    sizes = np.abs(higher).max(0, initial=tolerances.TINY)
    return higher[np.unique((higher / sizes).round(_DIGITS), axis=0, return_index=True)[1]]


@sliced_epigraph.register
def _(controller: PointController, plane: list[int], base: np.ndarray) -> Epigraph:
    axes = np.r_[np.eye(len(base))[plane], -np.eye(len(base))[plane]]
    outline = _outline(axes[:, plane], np.sum(axes * controller.domain.support_point(axes), axis=1))
    for _ in range(_MOST_ROUNDS):
        walls = _tangents(wall_at, controller, plane, base, outline.vertices)
        walls = _higher(walls, outline.vertices, 1 - _CLOSE / 2)
        if not len(walls):
            break
        # The walls are drawn in a little, since M is not defined beyond them.
        outline = _outline(
            np.r_[outline.H, walls[:, :-1]], np.r_[outline.h, 1 - _CLOSE - walls[:, -1]]
        )

    pieces = np.zeros((1, len(plane) + 1))
    at = outline.vertices
    floor = 0.0
    for _ in range(_MOST_ROUNDS):
        fresh = _higher(_tangents(piece_at, controller, plane, base, at), at, floor)
        pieces = np.r_[pieces, fresh]
        epigraph = _over(outline, np.c_[pieces[:, :-1], -np.ones(len(pieces))], -pieces[:, -1])
        if not len(fresh) or len(pieces) > _MOST_TANGENTS:
            break
        at = epigraph.states
        floor = (1 + _CLOSE) * epigraph.values + tolerances.INCIDENCE * epigraph.values.max()
    return epigraph  # pyright: ignore[reportPossiblyUnboundVariable]
