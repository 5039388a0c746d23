"""The part of a controller's epigraph above a plane of two states, or a line if there is one."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._base import tolerances
from .._base.arguments import as_vector
from .._control.controller import Controller
from .._control.hosting import host_controller
from .._geometry.epigraph import Epigraph
from .._geometry.polytope import Polytope
from .._geometry.triangulation import group
from .._problem.terminal import target_of
from .._problem.tube import zonotope_of
from .cutting import sliced_epigraph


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


def take_slice(controller: Controller, plane: Any, at: Any) -> Slice:
    controller = host_controller(controller)
    nx = controller.system.nx
    chosen = [0] if nx == 1 else as_vector(plane, "plane", 2).astype(int).tolist()
    if len(set(chosen) & set(range(nx))) < min(nx, 2):
        raise ValueError(f"plane must be two different states from 0 to {nx - 1}, got {plane}.")
    base = as_vector(controller.system.setpoint if at is None else at, "at", nx).copy()
    base[chosen] = 0.0
    return Slice(controller, chosen, base, sliced_epigraph(controller, chosen, base))
