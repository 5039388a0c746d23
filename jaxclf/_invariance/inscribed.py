"""Contractive polytopes with a bounded number of facets.

The vertices climb the volume's gradient and are projected back on the states that can be steered
into the current polytope. Where they come to rest, the polytope is contractive.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.arrays import blocks
from .._geometry.hull import Hull, convex_hull, facets_per_vertex, round_frame
from .._geometry.solvers import solve_each
from .._problem.limits import PolytopicSystem, rests_inside_limits
from .._problem.successors import worst_rows
from .._problem.system import Steered
from .invariant import admissible_rows, shrunk_bounds

_CLIMBING_STEPS = 80
_SETTLING_STEPS = 400
# Facets split while the vertices settle. Dropping vertices then would set off a collapse, so the
# climb uses only this share of the walls.
_CLIMBING_SHARE = 0.8
# A vertex is worth its facets if it adds this share of the volume that one step contracts away.
_WORTHWHILE = 5e-3
# The first step moves a vertex by this share of the polytope's radius.
_FIRST_STRIDE = 0.3
# A step tries new vertices over so many facets.
_PROBES = 200
# It adds at most these shares of those that the walls have room for, and of those that there are.
_ADDED_SPARE = 1 / 3
_ADDED_SHARE = 0.2


class Rates(NamedTuple):
    """The contraction that the search aims at, and the one at which its result is taken."""

    aim: float
    accepted: float


def _areas(hull: Hull, points: np.ndarray) -> Float[np.ndarray, " s"]:
    """The area of each boundary simplex, over the dimension and the volume."""
    cones = hull.cone_volumes(points)
    depths = hull.offsets - hull.normals @ points[hull.vertices].mean(0)
    return cones / cones.sum() / depths[hull.owners]


def _greedy_subset(
    points: np.ndarray, terminal: np.ndarray, walls: int, least: float
) -> np.ndarray:
    """Points chosen for volume, whose hull with the terminal set has about `walls` facets."""
    frame = round_frame(points)
    local = frame.local(points)
    inner = frame.local(terminal)
    chosen = np.unique(np.r_[local.argmax(0), local.argmin(0)])
    while len(flat := round_frame(local[chosen]).flat):
        chosen = np.union1d(chosen, np.abs((local - local[chosen[0]]) @ flat[0]).argmax())
    while True:
        cloud = np.r_[local[chosen], inner]
        hull = convex_hull(cloud)
        beyond = (local @ hull.normals.T - hull.offsets).clip(0)
        gains = beyond @ np.bincount(hull.owners, _areas(hull, cloud))
        if len(hull.offsets) >= walls or gains.max() < least:
            return points[chosen]
        chosen = np.r_[chosen, gains.argmax()]


class _Step:
    """One polytope, in coordinates where it is round, and the projection on its predecessors."""

    def __init__(
        self, system: PolytopicSystem, points: np.ndarray, terminal: np.ndarray, contraction: float
    ) -> None:
        cloud = np.r_[points, terminal]
        frame = round_frame(cloud)
        self.system = system
        self.axes = frame.axes
        self.inverse = frame.inverse
        self.local = cloud @ frame.inverse.T
        self.hull = convex_hull(self.local if not len(frame.flat) else cloud)
        self.kept = self.hull.vertices[self.hull.vertices < len(points)]
        self.H = self.hull.normals @ frame.inverse
        self.h = self.hull.offsets
        bounds = shrunk_bounds(self.H, self.h, contraction, terminal)
        self.rows, self.bounds = admissible_rows(system, self.H, bounds)
        self.rows[:, : system.nx] = self.rows[:, : system.nx] @ frame.axes

    def project(self, goals: np.ndarray) -> Steered:
        """The nearest steerable states, in round coordinates, and their inputs."""
        nx = self.system.nx
        nu = self.system.nu
        hessian = np.diag(np.r_[np.ones(nx), np.full(nu, tolerances.REGULARISATION)])
        gradients = np.c_[-goals, np.zeros((len(goals), nu))]
        pairs = np.nan_to_num(solve_each(hessian, gradients, self.rows, self.bounds))
        return Steered(pairs[:, :nx], pairs[:, nx:])

    def climb(self, stride: float, walls: int, least: float) -> np.ndarray:
        """The vertices after a step up the volume, with some added or dropped to meet `walls`."""
        hull = self.hull
        local = self.local
        kept = self.kept
        areas = _areas(hull, local)
        pulls = areas[:, None] * hull.normals[hull.owners]
        gradient = np.zeros_like(local)
        loss = np.zeros(len(local))
        np.add.at(gradient, hull.simplices, pulls[:, None])
        outward = gradient / np.linalg.norm(gradient, axis=1, keepdims=True).clip(tolerances.TINY)
        centres = local[hull.simplices].mean(1)
        rise = np.sum((local[hull.simplices] - centres[:, None]) * outward[hull.simplices], axis=2)
        np.add.at(loss, hull.simplices, rise * areas[:, None])
        spare = (walls - len(hull.offsets)) * len(kept) / len(hull.offsets)
        if spare < 0:
            dropped = min(int(np.ceil(-spare / 2)), max(len(kept) - 2 * local.shape[1], 0))
            kept = kept[np.argsort(loss[kept])[dropped:]]
        moved = self.project(local[kept] + stride * outward[kept]).states
        if spare >= 1 and stride > 0:
            count = int(min(np.ceil(spare * _ADDED_SPARE), 1 + _ADDED_SHARE * len(kept)))
            moved = self._with_new_vertices(moved, areas, count, least)
        return moved @ self.axes.T

    def _with_new_vertices(
        self, moved: np.ndarray, areas: np.ndarray, count: int, least: float
    ) -> np.ndarray:
        """Up to `count` more, over the largest facets, that each gain `least` of the volume."""
        hull = self.hull
        probes = np.argsort(-areas)[:_PROBES]
        centres = self.local[hull.simplices[probes]].mean(1)
        found = self.project(centres + hull.normals[hull.owners[probes]]).states
        beyond = (found @ hull.normals.T - hull.offsets).clip(0)
        weights = np.bincount(hull.owners, areas)
        # What the moved vertices gain anyway is no reason to add another.
        taken = (moved @ hull.normals.T - hull.offsets).clip(0).max(0)
        for _ in range(count):
            gains = (beyond - taken).clip(0) @ weights
            if gains.max() < least:
                break
            moved = np.r_[moved, found[[gains.argmax()]]]
            taken = np.maximum(taken, beyond[gains.argmax()])
        return moved


def inscribe(
    system: PolytopicSystem,
    start: Float[np.ndarray, "p nx"],
    terminal: Float[np.ndarray, "t nx"],
    rates: Rates,
    walls: int,
) -> Float[np.ndarray, "v nx"]:
    """The vertices of a large polytope around `terminal` with at most `walls` facets.

    If it collapses or does not settle, the set-point alone is left.
    """
    aim, accepted = rates
    least = _WORTHWHILE * 2 * (accepted - aim)
    climbing = walls
    # Moving the vertices splits facets only where a vertex can have more than one.
    if facets_per_vertex(system.nx) > 1:
        climbing = max(int(_CLIMBING_SHARE * walls), 2 * system.nx)
    points = _greedy_subset(start, terminal, climbing, least)
    inputs = None
    # Where the set-point is on a limit, so is a wall, up to rounding.
    depth = tolerances.COINCIDENT if rests_inside_limits(system) else -np.inf
    slack = 0.0 if rests_inside_limits(system) else tolerances.FLAT
    for count in range(_CLIMBING_STEPS + _SETTLING_STEPS):
        step = _Step(system, points, terminal, aim)
        has_vanished = not len(step.kept) or np.abs(points).max() < tolerances.COINCIDENT
        if has_vanished or step.h.min() < depth:
            break
        if count < _CLIMBING_STEPS or len(step.h) > walls:
            stride = _FIRST_STRIDE * max(1 - count / _CLIMBING_STEPS, 0) ** 2
            points = step.climb(stride, climbing if stride else walls, least)
            inputs = None
            continue
        if inputs is not None:
            x = points[step.kept]
            u = inputs[step.kept]
            bounds = shrunk_bounds(step.H, step.h, accepted, terminal) + slack
            parts = blocks(len(x), len(bounds))
            if all((worst_rows(system, step.H, x[i], u[i]) <= bounds).all() for i in parts):
                return np.r_[points, terminal][step.hull.vertices]
        moved, inputs = step.project(step.local[step.kept])
        points = moved @ step.axes.T
    return np.zeros((1, system.nx))
