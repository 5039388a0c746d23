"""Policy iteration on the vertices of one domain. Every step keeps M a valid function."""

import numpy as np
from jaxtyping import Float

from ..._geometry.epigraph import Epigraph
from ..._invariance.invariant import shrunk_bounds
from ..._problem.cost_operations import cost_values
from ..._problem.costs import Cost
from ..._problem.polytopic import PolytopicSystem
from ..._problem.resting import resting_set
from ..points import Points, joined
from .evaluation import policy_heights
from .steps import improve_inputs
from .surface import Surface, surface_of

# A closed loop that lingers for longer than this has, for our purposes, an infinite cost.
_LONGEST_STAY = 1e5
# A little extra cost makes M strictly decrease even where L is 0, and leaves the convex program
# on its facets an interior.
_EXTRA_COST = 1e-5
# A vertex next to the target can be fixed by the directions alone. It gets this much more cost, so
# that the program stays feasible when they move.
_RING_SLACK = 0.05
# Heights have settled when they would change by less than this share of the top; or of their own,
# where relative accuracy counts.
_SETTLED_OF_TOP = 1e-5
_SETTLED_OF_OWN = 1e-3
# Sweeps for the first function, and after each change to its points.
_FIRST_SWEEPS = 10
_SWEEPS = 3


class PolicyIteration:
    """`calm` is the share of the domain down to which M must be relatively accurate, if any."""

    def __init__(
        self,
        system: PolytopicSystem,
        cost: Cost,
        rim: Points,
        contraction: float,
        calm: float | None,
    ) -> None:
        self.system = system
        self.cost = cost
        self.rim = rim
        self.contraction = contraction
        self.calm = calm
        self.resting = resting_set(system, cost)
        self.extra = _EXTRA_COST * cost_values(cost, rim.states, rim.inputs).max()

    def start(self) -> Surface | None:
        """The cone from the resting set to the domain's vertices; None if its cost is infinite."""
        core = Points(*self.resting, np.zeros(len(self.resting.states)))
        points = joined([core, self.rim])
        if not self.extra:
            return surface_of(points._replace(heights=0 * points.heights))
        surface = self.evaluated(surface_of(points))
        return surface and self.settled(surface, _FIRST_SWEEPS)

    def with_points(self, surface: Surface, points: Points) -> Surface:
        """The function lowered to the vertices of another, which is valid on a smaller domain."""
        lowered = surface_of(joined([surface.points, points.take(points.heights > 0)]))
        return self.settled(self.evaluated(lowered) or lowered)

    def extra_cost(self, x: Float[np.ndarray, "k nx"]) -> Float[np.ndarray, " k"]:
        return self.extra * np.sum(x**2, axis=1)

    def evaluated(self, surface: Surface) -> Surface | None:
        """At the heights that its inputs cost; None if those are infinite."""
        x, u, heights = surface.points
        stage = cost_values(self.cost, x, u) * (1 + self._ring_slack(surface))
        stage = np.where(heights > 0, stage + self.extra_cost(x), 0)
        longest = _LONGEST_STAY / (self.calm or 1.0)
        costs = policy_heights(self.system, surface.epigraph, surface.cells, u, stage, longest)
        return None if costs is None else surface_of(Points(x, u, costs))

    def improved(self, epigraph: Epigraph, x: np.ndarray, u: np.ndarray) -> Points:
        """One Bellman step at these states, from admissible inputs."""
        bounds = shrunk_bounds(*epigraph.domain, self.contraction, self.resting.states)
        better = improve_inputs(self.system, self.cost, epigraph, bounds, x, u)
        return better._replace(heights=better.heights + self.extra_cost(x))

    def settled(self, surface: Surface, sweeps: int = _SWEEPS) -> Surface:
        for _ in range(sweeps):
            x, u, heights = surface.points
            moving = heights > 0
            better = self.improved(surface.epigraph, x, u)
            slack = self._ring_slack(surface) * cost_values(self.cost, x, better.inputs)
            allowed = _SETTLED_OF_TOP * heights.max()
            if self.calm is not None:
                allowed = _SETTLED_OF_OWN * heights[moving]
            if (np.abs(heights - (better.heights + slack))[moving] < allowed).all():
                break
            inputs = np.where(moving[:, None], better.inputs, u)
            surface = self.evaluated(surface._replace(inputs=inputs)) or surface
        return surface

    def _ring_slack(self, surface: Surface) -> Float[np.ndarray, " v"]:
        heights = surface.epigraph.heights
        vertex, facet = surface.epigraph.incidence.T
        ring = vertex[np.isin(facet, facet[heights[vertex] == 0])]
        has_target = len(self.resting.states) > 1
        return _RING_SLACK * has_target * np.isin(np.arange(len(heights)), ring)
