"""The paper's Theorems 1 and 2: conditions at the vertices, which convexity carries inside.

Each function gives the worst breach of one condition, relative to the size of what it limits.
"""

from typing import NamedTuple

import numpy as np

from ..._base import tolerances
from ..._geometry.hull import farthest, support
from ..._problem.cost_operations import cost_values
from ..._problem.costs import ZeroCost
from ..._problem.system import models_of
from ..._problem.terminal import terminal_set
from ..._problem.tube import no_tube
from ..._problem.uncertainty import is_additive, margins, step_terms
from ..limit_breaches import limit_breaches
from .facet_controller import FacetController, epigraph_of, successor_bounds

# A row of M is evaluated to within so many roundings of its terms.
_ROUNDINGS = 8
# The size of M near a target is the cost this many times as far out as its vertices.
_NEARBY = 30
# A vertex below this share of that size is on the target.
_ON_TARGET = 1e-4


class _NearRest(NamedTuple):
    """Up to the value `zero`, M counts as 0, and the size of M nearby stands in for its own."""

    zero: float
    size: float


class Certificate:
    """A controller's epigraph, and what the worst successor of each vertex makes of its rows."""

    def __init__(self, controller: FacetController) -> None:
        self.controller = controller
        self.system = system = controller.system
        self.epigraph = epigraph = epigraph_of(controller)
        x = epigraph.states
        u = controller.vertex_inputs
        self.stage = cost_values(controller.cost, x - system.setpoint, u - system.setpoint_input)
        # No tolerance goes by a stored value that M itself does not reach.
        self.values = np.minimum(epigraph.values, epigraph.values_at(x))
        self.top = max(self.values.max(), self.stage.max()) or 1.0
        self.near_rest = self._size_near_rest()
        H, h = epigraph.domain
        self.depths = h - H @ controller.internal.centre
        drifts = models_of(system).drifts(x, u)
        # The largest H x⁺ on each wall; and each vertex's largest M(x⁺), less its rounding.
        self.reached = ([support(each, H) for each in drifts] + margins(system, H)).max(0)
        self.later = self._largest_later(drifts, step_terms(system, x, u))

    def _largest_later(self, drifts: np.ndarray, terms: np.ndarray) -> np.ndarray:
        F, z, walls, _, _ = self.epigraph
        shifts = margins(self.system, F[walls:, :-1]) - z[walls:]
        later = []
        for drift, shift in zip(drifts, shifts, strict=True):
            rows = np.c_[F[walls:, :-1], shift]
            pieces, values = farthest(rows, np.c_[drift, np.ones(len(drift))])
            later.append(values - self._rounding(walls + pieces, terms))
        return np.max(later, axis=0)

    def _rounding(self, facets: np.ndarray, sizes: np.ndarray) -> np.ndarray:
        terms = np.sum(np.abs(self.epigraph.F[facets, :-1]) * sizes, axis=-1)
        return _ROUNDINGS * np.finfo(float).eps * (terms + np.abs(self.epigraph.z[facets]))

    def _size_near_rest(self) -> _NearRest:
        cost = self.controller.cost
        x, u = terminal_set(self.system, cost)
        around = min(cost_values(cost, _NEARBY * x, _NEARBY * u).max(), self.top)
        around = self.top if isinstance(cost, ZeroCost) else around
        simplices = self.controller.template.internal.simplices
        stored = self.epigraph.values[simplices]
        lowest = max(stored.min(), 0)
        rising = (stored.min(1) <= lowest) & (stored.max(1) > lowest)
        tips = np.unique(simplices[rising, stored[rising].argmax(1)])
        # The lower median, which no single vertex can raise beyond another's value.
        beside = np.quantile(self.values[tips], 0.5, method="lower") if len(tips) else self.top
        return _NearRest(_ON_TARGET * around, max(around, beside, tolerances.TINY))

    def configuration(self) -> float:
        """Each vertex is in the epigraph, and on the facet of each of its regions."""
        F, z, walls, vertices, _ = self.epigraph
        cells = self.controller.template.internal
        # A steep facet magnifies the rounding of a vertex that lies a hair beyond it.
        spans = np.abs(F[walls:, :-1]) @ np.ptp(self.epigraph.states, axis=0) / 2
        sizes = np.r_[self.depths, np.maximum(spans, self.top)]
        on_facets = np.einsum("scn,sn->sc", vertices[cells.simplices], F[cells.regions])
        above = z[cells.regions, None] - on_facets
        unused = self.epigraph.values - self.values
        return max(
            ((support(vertices, F) - z) / sizes).max(), max(above.max(), unused.max()) / self.top
        )

    def limits(self) -> dict[str, float]:
        inputs = self.controller.vertex_inputs
        return limit_breaches(self.system, self.epigraph.states, inputs, no_tube(self.system))

    def contraction(self) -> float:
        bounds = successor_bounds(self.controller, self.controller.contraction)
        bounds = bounds[: self.epigraph.walls]
        return ((self.reached - bounds) / self.depths).max()

    def descent(self) -> float:
        """L + M(x⁺) <= M(x), as a share of M(x).

        On a simplex, M is at least the piece of its region. So that piece stands for M(x).
        """
        F, z, _, vertices, _ = self.epigraph
        cells = self.controller.template.internal
        solid = np.isfinite(self.controller.internal.barycentric.sensitivity)
        simplices = cells.simplices[solid]
        regions = cells.regions[solid, None]
        x = vertices[simplices, :-1]
        now = np.sum(F[regions, :-1] * x, axis=2) - z[regions] + self._rounding(regions, np.abs(x))
        breaches = (self.stage + self.later)[simplices] - now
        sizes = np.where(self.values > self.near_rest.zero, self.values, self.near_rest.size)
        return (breaches / sizes[simplices]).max(initial=0.0)

    def descent_beside_top(self) -> float:
        """The same as a share of M's largest value, which is the first rule."""
        return (self.stage + self.later - self.epigraph.values).max() / self.top

    def zero_minimum(self) -> float:
        """The set-point is in the domain, and M is 0 there unless something pushes it off."""
        setpoint = self.system.setpoint
        H, h = self.epigraph.domain
        outside = ((H @ setpoint - h) / self.depths).max()
        at_rest = (
            0.0 if is_additive(self.system) else self.epigraph.values_at(setpoint[None]).item()
        )
        lowest = max(abs(self.epigraph.values.min()), -self.values.min(), at_rest)
        size = self.top if self.controller.internal.first_rule else self.near_rest.size
        negative = -self.stage / np.maximum(self.values, size)
        return max(lowest / size, negative.max(), outside)
