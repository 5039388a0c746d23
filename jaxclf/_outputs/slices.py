"""The part of a controller's epigraph above a plane of two states, or a line if there is one."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._base import tolerances
from .._base.arguments import as_vector
from .._base.arrays import in_batches
from .._base.record import replace, replace_internal
from .._control.controller import Controller
from .._control.facets.controller import epigraph_of
from .._control.form import host_controller
from .._control.points.controller import PointController, certificate_of, has_quadratic, point_law
from .._control.points.law import BATCH, Tangent, piece_at, wall_at
from .._geometry.epigraph import Epigraph, enumerate_epigraph
from .._geometry.hull import group
from .._geometry.polytope import Polytope
from .._problem.costs import target_of
from .._problem.uncertainty import zonotope_of

# In vertex form, tangents are added until M and the domain are met to this share,
_CLOSE = 1e-4
# or to this one if M has a quadratic, which no number of them meets exactly,
_CLOSE_TO_CURVE = 1e-2
# or until there are more than a picture can show, or for so many rounds.
_MOST_TANGENTS = 1500
_MOST_ROUNDS = 30
# Tangents whose numbers agree to so many digits are one.
_DIGITS = 7


def _outline(H: np.ndarray, h: np.ndarray) -> Polytope:
    outline = Polytope(H, h)
    if not outline.volume:
        raise ValueError("at puts the slice outside the domain; move it towards the set-point.")
    return outline


def _over(outline: Polytope, F: np.ndarray, z: np.ndarray) -> Epigraph:
    rows = np.r_[np.c_[outline.H, np.zeros(len(outline.h))], F]
    return enumerate_epigraph(rows, np.r_[outline.h, z], len(outline.h), outline.vertices)


def _of_facets(controller: Controller, plane: list[int], base: np.ndarray) -> Epigraph:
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
    tangents = functools.partial(_batch, tangent_at, controller)
    with jax.enable_x64(True):
        slopes, offsets = in_batches(tangents, BATCH, states)
    return np.c_[slopes[:, plane], offsets + slopes @ base]


def _higher(tangents: np.ndarray, at: np.ndarray, floor: np.ndarray | float) -> np.ndarray:
    """The different tangents that are above `floor` at their own points."""
    values = np.sum(tangents[:, :-1] * at, axis=1) + tangents[:, -1]
    higher = tangents[np.isfinite(values) & (values > floor)]
    sizes = np.abs(higher).max(0, initial=tolerances.TINY)
    return higher[np.unique((higher / sizes).round(_DIGITS), axis=0, return_index=True)[1]]


def _of_points(controller: Any, plane: list[int], base: np.ndarray) -> Epigraph:
    axes = np.r_[np.eye(len(base))[plane], -np.eye(len(base))[plane]]
    outline = _outline(axes[:, plane], np.sum(axes * controller.domain.support_point(axes), axis=1))
    for _ in range(_MOST_ROUNDS):
        walls = _tangents(wall_at, controller, plane, base, outline.vertices)
        walls = _higher(walls, outline.vertices, 1 - _CLOSE / 2)
        if not len(walls):
            break
        # The walls are drawn in a little, since M is not defined beyond them.
        bounds = 1 - _CLOSE - walls[:, -1]
        outline = _outline(np.r_[outline.H, walls[:, :-1]], np.r_[outline.h, bounds])

    pieces = np.zeros((1, len(plane) + 1))
    at = outline.vertices
    floor = 0.0
    close = _CLOSE_TO_CURVE if controller.quadratic.any() else _CLOSE
    for _ in range(_MOST_ROUNDS):
        fresh = _higher(_tangents(piece_at, controller, plane, base, at), at, floor)
        pieces = np.r_[pieces, fresh]
        epigraph = _over(outline, np.c_[pieces[:, :-1], -np.ones(len(pieces))], -pieces[:, -1])
        if not len(fresh) or len(pieces) > _MOST_TANGENTS:
            break
        at = epigraph.states
        least = close**2 if controller.quadratic.any() else tolerances.INCIDENCE
        floor = (1 + close) * epigraph.values + least * epigraph.values.max()
    return epigraph  # pyright: ignore[reportPossiblyUnboundVariable]


class Grid(NamedTuple):
    """A mesh over a slice's box, its states in full, and which are in the domain."""

    mesh: list[np.ndarray]
    states: Float[np.ndarray, "k nx"]
    inside: Bool[np.ndarray, " k"]


class Slice(NamedTuple):
    controller: Controller
    plane: list[int]
    # The other states' values, with zeros in the plane.
    base: Float[np.ndarray, " nx"]
    epigraph: Epigraph

    def cut(self, H: np.ndarray, h: np.ndarray) -> Polytope:
        return Polytope(H[:, self.plane], h - H @ self.base)

    def faces(self) -> list[Float[np.ndarray, "corners n"]]:
        """The graph of M over each region."""
        F, _, walls, vertices, incidence = self.epigraph
        members = group(incidence[:, 1], incidence[:, 0], len(F))[walls:]
        return [in_order(vertices[face]) for face in members if len(face) > len(self.plane)]

    def target(self) -> np.ndarray | None:
        if zonotope_of(self.controller.cost) is not None:
            values = self.epigraph.values
            lowest = self.epigraph.states[values <= tolerances.INCIDENCE * values.max()]
            return in_order(lowest) if len(lowest) else None
        target = target_of(self.controller.cost)
        setpoint = self.controller.system.setpoint
        part = None if target is None else self.cut(target.H, target.h + target.H @ setpoint)
        return None if part is None or part.is_empty else in_order(part.vertices)

    def grid(self, count: int) -> Grid:
        corners = self.epigraph.vertices[:, :-1]
        mesh = list(np.meshgrid(*np.linspace(corners.min(0), corners.max(0), count).T))
        states = np.tile(self.base, (mesh[0].size, 1))
        states[:, self.plane] = np.column_stack([axis.ravel() for axis in mesh])
        return Grid(mesh, states, Polytope(*self.epigraph.domain).contains(states[:, self.plane]))


def in_order(corners: np.ndarray) -> np.ndarray:
    """The corners of a convex polygon, in turn."""
    offsets = corners - corners.mean(0)
    return corners[np.argsort(np.arctan2(offsets[:, min(1, offsets.shape[1] - 1)], offsets[:, 0]))]


def take_slice(controller: Controller, plane: Any, at: Any, of_regions: bool = False) -> Slice:
    """With `of_regions`, any quadratic is left out, so that the faces are the law's regions."""
    controller = host_controller(controller)
    nx = controller.system.nx
    if of_regions and nx > 1 and has_quadratic(controller):
        x, _, excess = certificate_of(controller).points
        controller = replace(replace_internal(controller, split=None), vertices=np.c_[x, excess])
    chosen = [0] if nx == 1 else as_vector(plane, "plane", 2).astype(int).tolist()
    if len(set(chosen) & set(range(nx))) < min(nx, 2):
        raise ValueError(f"plane must be two different states from 0 to {nx - 1}, got {plane}.")
    base = as_vector(controller.system.setpoint if at is None else at, "at", nx).copy()
    base[chosen] = 0.0
    sliced = _of_points if isinstance(controller, PointController) else _of_facets
    return Slice(controller, chosen, base, sliced(controller, chosen, base))
