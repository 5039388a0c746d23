"""Grow a control Lyapunov function point by point, as the lower hull of its vertices."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array, eye_array, vstack
from scipy.sparse.linalg import splu
from tqdm import tqdm

from ..._base.arrays import blocks
from ..._geometry.epigraph import Epigraph, heights_at, lower_hull
from ..._geometry.hull import GeometryError, convex_hull
from ..._invariance.invariant import shrunk_bounds
from ..._problem.costs import Cost, resting_set
from ..._problem.polytopic import PolytopicSystem
from ..._problem.uncertainty import extreme_successors
from ..points import Points
from .holding import Extension
from .steps import LONGEST_STAY, improve_inputs, interpolation_matrix, inward_inputs, policy_heights

# A little extra cost makes M strictly decrease even where L is 0, and leaves the convex program
# on its facets an interior.
_EXTRA_COST = 1e-5
# A vertex next to the target can be fixed by the directions alone. It gets this much more cost, so
# that the program stays feasible when they move.
_RING_SLACK = 0.05
_CANDIDATES = 6000
# So many times, this share of the inner vertices is given up and placed anew.
_EXCHANGES = 2
_EXCHANGED = 0.2
# A corner this near the set-point, in a domain of size 1, is the set-point.
_AT_SETPOINT = 1e-8
# Relative accuracy is sought down to this share of LQR's reach.
_FINEST = 0.05
# The power of the estimated error that weights a state: high, since the largest error counts.
_FOCUS = 8
# With fewer vertices the estimate of the error is too coarse to beat the plain residual.
_ESTIMATE_FROM = 64


class Surface(NamedTuple):
    """A control Lyapunov function and the inputs at its vertices."""

    epigraph: Epigraph
    inputs: Float[np.ndarray, "v nu"]
    cells: tuple[Int[np.ndarray, "s n"], Int[np.ndarray, " s"]]


def _surface(points: np.ndarray, heights: np.ndarray, inputs: np.ndarray) -> Surface:
    epigraph, kept = lower_hull(np.c_[points, heights])
    return Surface(epigraph, inputs[kept], epigraph.triangulate())


def _candidates(surface: Surface) -> csr_array:
    """Convex weights on the vertices, one row for each point of a lattice in the simplices."""
    simplices = surface.cells[0]
    vertices = surface.epigraph.vertices
    simplices = simplices[vertices[simplices, -1].max(1) > 0]
    n = simplices.shape[1]
    affordable = [d for d in (3, 4, 6) if len(simplices) * math.comb(n + d - 1, d) <= 1500]
    order = max(affordable, default=2)
    patterns = [list(itertools.combinations_with_replacement(range(n), order))]
    patterns += [
        list(itertools.combinations(range(n), k)) for k in sorted({3, n}) if order < k <= n
    ]
    parts = []
    for picks in patterns:
        sets = np.unique(np.sort(simplices[:, picks].reshape(-1, len(picks[0]))), axis=0)
        sets = sets[np.ptp(sets, axis=1) > 0]
        places = np.repeat(np.arange(len(sets)), sets.shape[1]), sets.ravel()
        shares = np.full(sets.size, 1 / sets.shape[1])
        parts.append(csr_array((shares, places), (len(sets), len(vertices))))
    mixing = csr_array(vstack(parts))
    count = sum(part.shape[0] for part in parts)
    limit = min(_CANDIDATES, 20_000_000 // len(surface.epigraph.F))
    return csr_array(mixing[np.random.default_rng(count).permutation(count)[:limit]])


def _apart(vertices: Int[np.ndarray, " k"], touching: np.ndarray) -> list[int]:
    """Those of the vertices, in order, that touch none taken before."""
    taken: list[int] = []
    for vertex in vertices:
        if not touching[vertex, taken].any():
            taken.append(vertex)
    return taken


class Refinement:
    """Policy iteration and point insertion on one domain. Every step keeps M a valid function."""

    def __init__(
        self,
        system: PolytopicSystem,
        cost: Cost,
        rim: Float[np.ndarray, "p nx"],
        added: Extension,
        contraction: float,
        calm: float | None,
    ) -> None:
        """`calm` is the share of the domain down to which M must be relatively accurate, if any."""
        self.system = system
        self.cost = cost
        self.contraction = contraction
        self.calm = calm
        self.core, self.core_inputs = resting_set(system, cost)
        # Where the set-point is on a limit, it may be a corner of the domain itself.
        rim = np.where(np.abs(rim).max(1, keepdims=True) < _AT_SETPOINT, 0.0, rim)
        hull = convex_hull(rim)
        rim = rim[rim.any(1)]
        inputs, factors = inward_inputs(
            system, hull.normals, hull.offsets, self.core, rim, contraction
        )
        self.factor = factors.max()
        self.rim = np.r_[rim, added.states]
        self.rim_inputs = np.r_[inputs, added.inputs]
        # Heights that are strictly convex outside the domain keep every added point a vertex.
        walls = hull.offsets > _AT_SETPOINT
        gauges = (self.rim @ (hull.normals[walls] / hull.offsets[walls, None]).T).max(1)
        squares = np.sum(added.states**2, axis=1)
        self.first_heights = np.r_[np.ones(len(rim)), gauges[len(rim) :] ** 2 * (1 + squares)]
        self.extra = _EXTRA_COST * cost._values(self.rim, np.nan_to_num(self.rim_inputs)).max()

    def start(self) -> Surface | None:
        """The cone from the resting set to the domain's vertices; None if its cost is infinite."""
        states = np.r_[self.core, self.rim]
        inputs = np.r_[self.core_inputs, self.rim_inputs]
        if not self.extra:
            return _surface(states, np.zeros(len(states)), inputs)
        heights = np.r_[np.zeros(len(self.core)), self.first_heights]
        surface = self._evaluated(_surface(states, heights, inputs))
        return surface and self._settled(surface, 10)

    def with_points(self, surface: Surface, points: Points) -> Surface:
        """The function lowered to the vertices of another, which is valid on a smaller domain."""
        moving = points.take(points.heights > 0)
        x = surface.epigraph.vertices[:, :-1]
        heights = surface.epigraph.vertices[:, -1]
        joined = _surface(
            np.r_[x, moving.states],
            np.r_[heights, moving.heights],
            np.r_[surface.inputs, moving.inputs],
        )
        return self._settled(self._evaluated(joined) or joined, 3)

    def _extra_cost(self, x: np.ndarray) -> np.ndarray:
        return self.extra * np.sum(x**2, axis=1)

    def _ring_slack(self, surface: Surface) -> Float[np.ndarray, " v"]:
        heights = surface.epigraph.vertices[:, -1]
        vertex, facet = surface.epigraph.incidence.T
        ring = vertex[np.isin(facet, facet[heights[vertex] == 0])]
        return _RING_SLACK * (len(self.core) > 1) * np.isin(np.arange(len(heights)), ring)

    def _evaluated(self, surface: Surface) -> Surface | None:
        x = surface.epigraph.vertices[:, :-1]
        heights = surface.epigraph.vertices[:, -1]
        stage = self.cost._values(x, surface.inputs) * (1 + self._ring_slack(surface))
        stage = np.where(heights > 0, stage + self._extra_cost(x), 0)
        heights = policy_heights(
            self.system,
            surface.epigraph,
            surface.cells,
            surface.inputs,
            stage,
            LONGEST_STAY / (self.calm or 1.0),
        )
        return None if heights is None else _surface(x, heights, surface.inputs)

    def _improved(
        self, epigraph: Epigraph, x: np.ndarray, u: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        H = epigraph.F[: epigraph.walls, :-1]
        h = epigraph.z[: epigraph.walls]
        bounds = shrunk_bounds(H, h, self.contraction, self.core)
        u, values = improve_inputs(self.system, self.cost, epigraph, bounds, x, u)
        return u, values + self._extra_cost(x)

    def _settled(self, surface: Surface, sweeps: int) -> Surface:
        for _ in range(sweeps):
            x = surface.epigraph.vertices[:, :-1]
            heights = surface.epigraph.vertices[:, -1]
            inputs, values = self._improved(surface.epigraph, x, surface.inputs)
            values += self._ring_slack(surface) * self.cost._values(x, inputs)
            scale = heights.max() if self.calm is None else 100 * heights[heights > 0]
            if (np.abs(heights - values)[heights > 0] < 1e-5 * scale).all():
                break
            inputs = np.where(heights[:, None] > 0, inputs, surface.inputs)
            surface = self._evaluated(surface._replace(inputs=inputs)) or surface
        return surface

    def _traffic(
        self, surface: Surface, mixing: csr_array, x: np.ndarray, residuals: np.ndarray
    ) -> Float[np.ndarray, " pieces"]:
        """How often the trajectories on which M is least accurate pass under each facet.

        Residuals add up along a trajectory, so a small one that many meet can outweigh a large one.
        """
        F, z, walls, vertices, _ = surface.epigraph
        moving = vertices[:, -1] > 0
        successors = extreme_successors(self.system, vertices[:, :-1], surface.inputs)
        later = heights_at(F, z, walls, successors.reshape(-1, self.system.nx))
        worst = successors[later.reshape(-1, len(vertices)).argmax(0), np.arange(len(vertices))]
        chain = interpolation_matrix(surface.epigraph, surface.cells, worst)
        pairs = chain @ surface.inputs
        met = heights_at(F, z, walls, worst) - self._improved(surface.epigraph, worst, pairs)[1]
        visits = splu((eye_array(len(vertices)) - chain.multiply(moving[:, None])).tocsc())
        errors = (residuals + mixing @ visits.solve(met.clip(0) * moving)).clip(0)
        starts = (errors / errors.max()) ** _FOCUS
        passes = visits.solve(mixing.T @ starts, trans="T") * moving
        places = np.r_[x, worst]
        pieces = [
            (places[part] @ F[walls:, :-1].T - z[walls:]).argmax(1)
            for part in blocks(len(places), len(F))
        ]
        return np.bincount(np.concatenate(pieces), np.r_[starts, passes], len(F) - walls)

    def _best_points(self, surface: Surface, count: int) -> tuple[np.ndarray, ...]:
        """Up to `count` points that lower M the most where it matters, on different facets."""
        F, z, walls, vertices, _ = surface.epigraph
        mixing = _candidates(surface)
        x = mixing @ vertices[:, :-1]
        # Interpolated inputs are admissible, so every candidate has a finite value.
        u, values = self._improved(surface.epigraph, x, mixing @ surface.inputs)
        residuals = mixing @ vertices[:, -1] - values
        useful = residuals > 1e-6 * vertices[:, -1].max()
        if not useful.any():
            return x[:0], values[:0], u[:0]
        traffic = self._traffic(surface, mixing, x, residuals)
        x = x[useful]
        u = u[useful]
        values = values[useful]

        def drops(part: np.ndarray) -> np.ndarray:
            return (x[part] @ F[walls:, :-1].T - z[walls:] - values[part, None]).clip(0)

        gains = np.concatenate([drops(part) @ traffic for part in blocks(len(x), len(F))])
        scores = residuals[useful]
        if len(vertices) >= _ESTIMATE_FROM:
            scores = np.sqrt(scores * gains.clip(0))
        chosen = []
        for k in np.argsort(-scores.round(12), kind="stable"):
            if scores[k] < 0.25 * scores.max() or len(chosen) == count:
                break
            drop = drops(k[None])[0]
            if drop @ traffic >= 0.7 * gains[k]:
                chosen.append(k)
                traffic = np.where(drop > 0, 0.0, traffic)
        return x[chosen], values[chosen], u[chosen]

    def _least_accurate(self, surface: Surface, count: int) -> tuple[np.ndarray, ...]:
        """Up to `count` points, on different facets, whose residual is the most stage costs.

        If it is at most ε stage costs everywhere, M is within 1 + ε of the optimum at every scale.
        """
        F, z, walls, vertices, _ = surface.epigraph
        mixing = _candidates(surface)
        x = mixing @ vertices[:, :-1]
        u, values = self._improved(surface.epigraph, x, mixing @ surface.inputs)
        heights = mixing @ vertices[:, -1]
        axes = _FINEST * (self.calm or 1.0) * np.eye(self.system.nx)
        least = self.cost._values(axes, np.zeros((len(axes), self.system.nu))).max()
        stage = self.cost._values(x, u) + self._extra_cost(x)
        scores = (heights - values) / (stage + least + 1e-3 * values + 1e-300)
        chosen = []
        taken = np.zeros(len(F) - walls, bool)
        for k in np.argsort(-scores.round(12), kind="stable"):
            if scores[k] < max(0.1 * scores.max(), 1e-4) or len(chosen) == count:
                break
            cut = F[walls:, :-1] @ x[k] - z[walls:] > values[k]
            if not (cut & taken).any():
                chosen.append(k)
                taken |= cut
        return x[chosen], values[chosen], u[chosen]

    def _pruned(self, surface: Surface) -> Surface | None:
        """The function without the inner vertices that lower it least, no two on one facet."""
        F, _, walls, vertices, incidence = surface.epigraph
        x = vertices[:, :-1]
        heights = vertices[:, -1]
        on_facets = csr_array((np.ones(len(incidence)), incidence.T), (len(x), len(F)))[:, walls:]
        touching = (on_facets @ on_facets.T).toarray() > 0
        waiting = heights > 0
        waiting[convex_hull(x).vertices] = False
        losses = np.full(len(x), np.inf)
        while waiting.any():
            batch = _apart(np.flatnonzero(waiting), touching)
            rest = lower_hull(np.delete(vertices, batch, axis=0))[0]
            losses[batch] = heights_at(rest.F, rest.z, rest.walls, x[batch]) - heights[batch]
            waiting[batch] = False
        count = int(_EXCHANGED * np.isfinite(losses).sum())
        dropped = _apart(np.argsort(losses)[:count], touching)
        if not len(dropped):
            return None
        kept = np.delete(np.arange(len(x)), dropped)
        pruned = self._evaluated(_surface(x[kept], heights[kept], surface.inputs[kept]))
        return pruned and self._settled(pruned, 3)

    def grow(self, surface: Surface, facets: int, bar: tqdm) -> Surface:
        """The function with up to `facets` facets. Points that later ones made idle are reused."""
        surface = self._filled(surface, facets, bar)
        worthwhile = self.calm is None and len(surface.inputs) >= _ESTIMATE_FROM
        for _ in range(_EXCHANGES if worthwhile else 0):
            pruned = self._pruned(surface)
            if pruned is None or len(pruned.epigraph.F) > facets:
                break
            surface = self._filled(pruned, facets, bar)
        return surface

    def _filled(self, surface: Surface, facets: int, bar: tqdm) -> Surface:
        """Insert points while the function has at most `facets` facets."""
        for turn in range(2000 if self.extra else 0):
            size = len(surface.epigraph.F)
            vertices = surface.epigraph.vertices
            bar.update(size - bar.n)
            if size == facets:
                break
            room = (facets - size) * len(vertices) / size
            count = int(np.clip(min(0.6 * room, len(vertices) / 8 - 2), 1, None))
            # One turn in three still goes to the largest error, which is far out.
            relative = self.calm is not None and turn % 3 < 2
            new = (self._least_accurate if relative else self._best_points)(surface, count)
            if relative and not len(new[0]):
                new = self._best_points(surface, count)
            old = (vertices[:, :-1], vertices[:, -1], surface.inputs)
            count = len(new[0])
            grown = None
            while count and grown is None:
                try:
                    joined = (np.r_[a, b[:count]] for a, b in zip(old, new, strict=True))
                    grown = self._settled(_surface(*joined), 3)
                except GeometryError:
                    pass
                if grown is None or len(grown.epigraph.F) > facets:
                    count = count // 2
                    grown = None
            if grown is None and (self.calm is None or relative):
                break
            surface = grown or surface
        return surface
