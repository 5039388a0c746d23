"""M and its domain for the stress run, from a controller's public numbers alone."""

import itertools
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag
from scipy.optimize import linprog

import jaxclf

EPSILON = np.finfo(float).eps
# So many directions stand in for the walls of a set that has none listed.
DIRECTIONS = 30
EXACT = {"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10}
# A state on the edge may need a domain that is larger by one of these shares.
EDGES = (1e-9, 2e-7)
# The solver's error in M, which stands in for one rounding.
SOLVER_ERROR = 1e-9


class Effort(NamedTuple):
    samples: int
    # Single steps try at most so many extreme cases of the uncertainty.
    cases: int
    # The steps of a closed loop from the edge. A greedy one tests every wall at every step.
    constant_steps: int
    greedy_steps: int


class Target(NamedTuple):
    """It lies within H x <= h, and holds the corners."""

    H: np.ndarray
    h: np.ndarray
    corners: np.ndarray


class Shape:
    """The domain lies within walls (x - middle) <= 1, and holds the corners."""

    effort: Effort
    middle: np.ndarray
    walls: np.ndarray
    corners: np.ndarray
    target: Target | None = None

    def gauges(self, x: np.ndarray) -> np.ndarray:
        raise NotImplementedError

    def values(self, x: np.ndarray, rounding: float) -> np.ndarray:
        """M, moved by so many roundings."""
        raise NotImplementedError

    def on_edge(self, x: np.ndarray) -> np.ndarray:
        return self.middle + (x - self.middle) / self.gauges(x).clip(1e-300)[:, None]


class Facets(Shape):
    effort = Effort(600, 100, 100_000, 2000)

    def __init__(self, controller: jaxclf.Controller) -> None:
        F, z = controller.template.F, controller.z
        flat = F[:, -1] == 0
        self.corners = controller.vertices[:, :-1]
        self.middle = self.corners.mean(0)
        self.walls = F[flat, :-1] / (z[flat] - F[flat, :-1] @ self.middle)[:, None]
        self.slopes = F[~flat, :-1] / -F[~flat, -1:]
        self.offsets = z[~flat] / F[~flat, -1]
        if (target := getattr(controller.cost, "target", None)) is not None:
            self.target = Target(target.H, target.h, target.vertices)

    def gauges(self, x: np.ndarray) -> np.ndarray:
        return ((x - self.middle) @ self.walls.T).max(-1)

    def values(self, x: np.ndarray, rounding: float) -> np.ndarray:
        terms = np.abs(x) @ np.abs(self.slopes.T) + np.abs(self.offsets)
        return (x @ self.slopes.T + self.offsets + rounding * EPSILON * terms).max(-1)


class Points(Shape):
    """By HiGHS. A state is the middle plus a mix from each group, with weights of at most 1."""

    effort = Effort(18, 4, 2000, 200)

    def __init__(self, controller: jaxclf.Controller) -> None:
        rest = controller.system.setpoint
        points = controller.vertices[1:, :-1] - rest
        target = getattr(controller.cost, "target", None)
        centre = 0 * rest
        groups = [points]
        # A listed target's vertices are among the points, at height 0.
        is_listed = not controller.vertices[1:, -1].all()
        if isinstance(target, jaxclf.Polytope) and not is_listed:
            centre = target.vertices.mean(0)
            groups.append(target.vertices - centre)
        elif target is not None and not is_listed:
            centre = target.center
            groups += [np.array([generator, -generator]) for generator in target.generators]
        self.middle = rest + centre
        # In this frame the points are spread evenly.
        size = np.abs(points).max(0)
        self.frame = np.linalg.inv(np.linalg.qr(points / size, mode="r")) / size[:, None]
        self.columns = (np.concatenate(groups) @ self.frame).T
        self.lengths = np.linalg.norm(self.columns, axis=0)
        self.sums = block_diag(*(np.ones(len(group)) for group in groups))
        # The linear program is for what M has beyond its quadratic.
        self.quadratic = controller.quadratic
        self.heights = controller.vertices[1:, -1] - np.sum(
            points @ self.quadratic * points, axis=1
        )
        self.heights = self.heights.clip(0)

        normals = np.random.default_rng(0).normal(size=(DIRECTIONS, len(rest))) @ self.frame.T
        farthest = np.array([group[(normals @ group.T).argmax(1)] for group in groups])
        self.corners = self.middle + farthest.sum(0)
        self.walls = normals / np.sum(normals * farthest.sum(0), axis=1, keepdims=True)
        if target is not None:
            corners = centre + farthest[1:].sum(0)
            if is_listed:
                corners = target.vertices[(normals @ target.vertices.T).argmax(1)]
            self.target = Target(normals, np.sum(normals * corners, axis=1), corners)

    def _gauge(self, x: np.ndarray) -> float:
        framed = (x - self.middle) @ self.frame
        # The gauge is homogeneous, so the state is taken at about the domain's size.
        size = np.linalg.norm(framed) / self.lengths.max()
        found = linprog(
            np.r_[0 * self.lengths, 1],
            np.c_[self.sums, -np.ones(len(self.sums))],
            np.zeros(len(self.sums)),
            np.c_[self.columns, 0 * x] / self.lengths.max(),
            framed / (np.linalg.norm(framed) or 1),
            options=EXACT,
        )
        return found.fun * size

    def _value(self, x: np.ndarray) -> float:
        framed = (x - self.middle) @ self.frame
        length = np.linalg.norm(framed)
        if not length:
            return 0.0
        # M spans many scales, so the program is scaled to the state and to a point as far out.
        shares = length / np.maximum(self.lengths, length)
        costs = np.pad(self.heights, (0, len(shares) - len(self.heights))) * shares
        distances = np.abs(self.lengths[: len(self.heights)] - length)
        curved = (x - self.middle) @ self.quadratic @ (x - self.middle)
        unit = curved + costs[np.where(self.heights > 0, distances, np.inf).argmin()]
        equations = self.columns * shares / length, framed / length
        # HiGHS's simplex method sometimes gives up.
        for method, edge in itertools.product(("highs", "highs-ipm"), EDGES):
            room = np.full(len(self.sums), 1 + edge)
            found = linprog(
                costs / unit, self.sums * shares, room, *equations, method=method, options=EXACT
            )
            if found.success:
                return curved + found.fun * unit
        return np.inf

    def gauges(self, x: np.ndarray) -> np.ndarray:
        return np.apply_along_axis(self._gauge, -1, x)

    def values(self, x: np.ndarray, rounding: float) -> np.ndarray:
        return np.apply_along_axis(self._value, -1, x) * (1 + rounding * SOLVER_ERROR)


def shape_of(controller: jaxclf.Controller) -> Shape:
    return Facets(controller) if hasattr(controller, "z") else Points(controller)
