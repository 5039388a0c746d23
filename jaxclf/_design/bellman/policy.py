"""Policy iteration on the vertices of one domain. Every step keeps M a valid function."""

import numpy as np
from jaxtyping import Float

from ..._base import tolerances
from ..._geometry.combinations import Combinations
from ..._geometry.epigraph import Epigraph, locate
from ..._invariance.invariant import shrunk_bounds
from ..._problem.cost_operations import cost_values
from ..._problem.costs import Cost
from ..._problem.polytopic import PolytopicSystem
from ..._problem.terminal import terminal_set
from ..._problem.uncertainty import extreme_successors
from ..evaluation import guaranteed_values
from ..points import Points, joined
from .steps import improve_inputs
from .surface import Surface, surface_of

# A closed loop that lingers for longer than this has, for our purposes, an infinite cost.
_LONGEST_STAY = 1e5
# A vertex next to the target can be fixed by the directions alone. It gets this much more cost, so
# that the program stays feasible when they move.
_RING_SLACK = 0.05
# Where relative accuracy counts, values have settled when each would change by this share.
_SETTLED_OF_OWN = 1e-3
# Sweeps for the first function, and after each change to its points.
_FIRST_SWEEPS = 10
_SWEEPS = 3


class PolicyIteration:
    """M must be relatively accurate down to the share `lqr_reach` of the domain, if given."""

    def __init__(
        self,
        system: PolytopicSystem,
        cost: Cost,
        boundary: Points,
        contraction: float,
        lqr_reach: float | None,
    ) -> None:
        self.system = system
        self.cost = cost
        self.boundary = boundary
        self.contraction = contraction
        self.lqr_reach = lqr_reach
        self.terminal = terminal_set(system, cost)
        # A little extra cost makes M fall even where L is 0, and leaves the convex program
        # on its facets an interior.
        self.extra = (
            tolerances.SPARE_DESCENT * cost_values(cost, boundary.states, boundary.inputs).max()
        )

    def start(self) -> Surface | None:
        """The cone from the terminal set to the domain's vertices; None if its cost is infinite."""
        terminal = Points(*self.terminal, np.zeros(len(self.terminal.states)))
        points = joined([terminal, self.boundary])
        if not self.extra:
            return surface_of(points._replace(values=0 * points.values))
        surface = self.evaluated(surface_of(points))
        return surface and self.settled(surface, _FIRST_SWEEPS)

    def with_points(self, surface: Surface, points: Points) -> Surface:
        """The function lowered to the vertices of another, which is valid on a smaller domain."""
        lowered = surface_of(joined([surface.points, points.take(points.values > 0)]))
        return self.settled(self.evaluated(lowered) or lowered)

    def extra_cost(self, x: Float[np.ndarray, "k nx"]) -> Float[np.ndarray, " k"]:
        return self.extra * np.sum(x**2, axis=1)

    def evaluated(self, surface: Surface) -> Surface | None:
        """At the values that its inputs cost; None if those are infinite."""
        x, u, values = surface.points
        stage = cost_values(self.cost, x, u) * (1 + self._ring_slack(surface))
        stage = np.where(values > 0, stage + self.extra_cost(x), 0)
        later = extreme_successors(self.system, x, u)
        where = locate(surface.epigraph, surface.cells, later.reshape(-1, self.system.nx))
        successors = Combinations(*(part.reshape(len(later), len(x), -1) for part in where))
        costs = guaranteed_values(values, stage, successors, tolerances.COINCIDENT)
        if costs is None or costs.max() > stage.max() * _LONGEST_STAY / (self.lqr_reach or 1.0):
            return None
        return surface_of(Points(x, u, costs))

    def improved(self, epigraph: Epigraph, x: np.ndarray, u: np.ndarray) -> Points:
        """One Bellman step at these states, from admissible inputs."""
        bounds = shrunk_bounds(*epigraph.domain, self.contraction, self.terminal.states)
        better = improve_inputs(self.system, self.cost, epigraph, bounds, x, u)
        return better._replace(values=better.values + self.extra_cost(x))

    def settled(self, surface: Surface, sweeps: int = _SWEEPS) -> Surface:
        for _ in range(sweeps):
            x, u, values = surface.points
            moving = values > 0
            better = self.improved(surface.epigraph, x, u)
            slack = self._ring_slack(surface) * cost_values(self.cost, x, better.inputs)
            allowed = tolerances.CONVERGED * values.max()
            if self.lqr_reach is not None:
                allowed = _SETTLED_OF_OWN * values[moving]
            if (np.abs(values - (better.values + slack))[moving] < allowed).all():
                break
            inputs = np.where(moving[:, None], better.inputs, u)
            surface = self.evaluated(surface._replace(inputs=inputs)) or surface
        return surface

    def _ring_slack(self, surface: Surface) -> Float[np.ndarray, " v"]:
        values = surface.epigraph.values
        vertex, facet = surface.epigraph.incidence.T
        ring = vertex[np.isin(facet, facet[values[vertex] == 0])]
        has_target = len(self.terminal.states) > 1
        return _RING_SLACK * has_target * np.isin(np.arange(len(values)), ring)
