"""Recheck a controller in facet form, by the paper's Theorems 1 and 2.

The conditions are at the vertices, and convexity carries them inside. Each function gives the worst
breach of one, relative to the size of what it limits.
"""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base import tolerances
from ..._base.arrays import are_finite
from ..._geometry.hull import cone_volumes, farthest, simplex_volumes, support
from ..._problem.costs import ZeroCost, cost_values, terminal_set
from ..._problem.successors import is_additive, margins, step_rounding, step_terms
from ..._problem.system import models_of
from ..._problem.uncertainty import no_tube
from ..controller import has_sound_statement, starts_of
from ..outside import input_bounds
from ..report import NOT_IN_FLOAT32, Report, limit_breaches, report_of
from .barycentric import BarycentricMaps
from .controller import (
    FacetController,
    backstop_of,
    epigraph_of,
    successor_bounds,
    wall_normals,
    with_index,
)
from .law import find_backstop, walls_through
from .walk import Walk, is_sound

# A row of M is evaluated to within so many roundings of its terms.
_ROUNDINGS = 8
# The size of M near a target is the cost this many times as far out as its vertices.
_NEARBY = 30
# A vertex below this share of that size is on the target.
_ON_TARGET = 1e-4

# A map less sensitive than this comes out the same however it is computed.
_SOLID = 1e6

# What a controller that was saved under the first rule may lack.
_WEAKER = {
    "clearance": "It was saved under format version 1's rule, and has no clearance: rounding may "
    "take a state at the domain's edge out of it. Design it again.",
    "descent": "It was saved under format version 1's rule: its descent holds to a share of M's "
    "largest value, and not of M at each state. Design it again.",
}


class _NearRest(NamedTuple):
    """Up to the value `zero`, M counts as 0, and the size of M nearby stands in for its own."""

    zero: float
    size: float


class VertexConditions:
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
        outside = (support(vertices, F) - z) / sizes
        return max(outside.max(), max(above.max(), unused.max()) / self.top)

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
        at_rest = 0.0 if is_additive(self.system) else self.epigraph.values_at(setpoint[None])[0]
        lowest = max(abs(self.epigraph.values.min()), -self.values.min(), at_rest)
        size = self.top if self.controller.internal.first_rule else self.near_rest.size
        negative = -self.stage / np.maximum(self.values, size)
        return max(lowest / size, negative.max(), outside)


def missing_clearance(conditions: VertexConditions, gap: float, dtype: Any) -> float:
    """The share of the room for rounding in this precision that some successor lacks.

    `gap` is the share of the domain by which the simplices may stop short of a wall.
    """
    system = conditions.system
    models = models_of(system)
    x = conditions.epigraph.states
    u = conditions.controller.vertex_inputs
    H, h = conditions.epigraph.domain
    rounding = step_rounding(system, x, u, dtype)
    # In the gap the law acts on a state that is so far off, and it clips its input.
    # A start on the domain's edge is known only to this share, by the hulls that found it.
    offsets = (gap + tolerances.MERGE) * np.abs(x - conditions.controller.internal.centre).max(0)
    clipped = np.abs(u - u.clip(*input_bounds(system, dtype))).max(0)
    needed = np.abs(H) @ rounding + np.abs(H @ models.steps).max(0) @ np.r_[offsets, clipped]
    lacking = 1 - (h - conditions.reached) / needed
    touching = walls_through(system.setpoint, H, h, x.mean(0))
    if touching.any() and find_backstop(system, H, h, x) is None:
        return 1.0
    return lacking[~touching].max(initial=0.0)


class Tiling(NamedTuple):
    error: float
    # The share of the domain by which the simplices may stop short of a wall.
    gap: float


def _maps_around(x: np.ndarray, simplices: np.ndarray, probe: np.ndarray) -> BarycentricMaps:
    """Those of the simplices whose box holds the probe."""
    corners = x[simplices]
    is_near = ((corners.min(1) <= probe) & (corners.max(1) >= probe)).all(1)
    return BarycentricMaps(x, simplices[is_near], np.zeros(len(probe)))


def check_tiling(controller: FacetController) -> Tiling:
    """How far the simplices are from covering the domain exactly once.

    If every unpaired side of a simplex lies in a wall, the parity of the cover is the same all
    over the domain; one point shows that it is odd. The volumes then rule out overlaps.
    """
    x = controller.vertices[:, :-1] - controller.internal.centre
    simplices = controller.template.internal.simplices
    nx = x.shape[1]
    normals = wall_normals(controller)
    sides = simplices[:, list(itertools.combinations(range(nx + 1), nx))].reshape(-1, nx)
    sides, counts = np.unique(np.sort(sides), axis=0, return_counts=True)
    boundary = x[sides[counts % 2 == 1]]
    volumes = simplex_volumes(x[simplices])
    if not len(boundary) or not volumes.sum():
        return Tiling(np.inf, 0.0)
    # A wall through a side's middle passes through all its corners, since none is beyond it.
    walls = normals[farthest(normals, boundary.mean(1)).places]
    off_wall = (1 - np.einsum("kcn,kn->kc", boundary, walls)).max()
    cones = cone_volumes(boundary)
    generic = np.sqrt(np.arange(2, nx + 3))
    probe = generic @ x[simplices[volumes.argmax()]] / generic.sum()
    covers = np.sum(_maps_around(x, simplices, probe).score(list(probe), None) > 0)
    error = max(off_wall, abs(volumes.sum() / cones.sum() - 1), float(covers != 1))
    return Tiling(error, max(off_wall, 0.0))


def _has_own_index(controller: FacetController) -> bool:
    tables = controller.internal
    if isinstance(tables.index, Walk):
        solid = np.isfinite(tables.barycentric.sensitivity)
        is_own = is_sound(tables.index, solid, controller.template.walls)
        return is_own and tables.backstop == backstop_of(controller)
    return tables.index is None or controller == with_index(controller)


def table_error(controller: FacetController, index: bool) -> float:
    """Whether the tables that the feedback reads are those of these vertices."""
    x = controller.vertices[:, :-1]
    stored = controller.internal.barycentric
    fresh = BarycentricMaps(x, controller.template.internal.simplices, controller.internal.centre)
    solid = fresh.sensitivity < _SOLID
    if not np.allclose(stored.sensitivity[solid], fresh.sensitivity[solid], tolerances.COINCIDENT):
        return np.inf
    if (stored.sensitivity[~solid] < _SOLID / 2).any():
        return np.inf
    if not np.allclose(stored.sizes, fresh.sizes, tolerances.COINCIDENT, 0.0):
        return np.inf
    chosen = np.flatnonzero(solid)
    corners = x[controller.template.internal.simplices[chosen]]
    found = np.array(stored.coordinates(list(corners.T), chosen))
    error = np.abs(found - np.eye(len(found))[..., None]).max(initial=0.0)
    # The index is built from the maps, so it can be compared only once they are known to be right.
    if index and error <= tolerances.VERIFICATION and not _has_own_index(controller):
        return np.inf
    return error


def _is_well_formed(controller: FacetController) -> bool:
    F = controller.template.F
    z = controller.z
    walls = controller.template.walls
    return bool(
        has_sound_statement(controller)
        and are_finite(F, z, controller.internal.centre_input)
        and (F[:walls, -1] == 0).all()
        and (F[walls:, -1] < 0).all()
        and (z[:walls] > F[:walls, :-1] @ controller.internal.centre).all()
        and (controller.template.internal.regions >= walls).all()
    )


def facets_miss(controller: FacetController, states: Float[np.ndarray, "k nx"]) -> float:
    gauges = (states - controller.internal.centre) @ wall_normals(controller).T
    return gauges.max(initial=1.0) - 1


def check_facets(controller: FacetController, index: bool) -> Report:
    if not _is_well_formed(controller):
        return Report({"well formed": np.inf})
    conditions = VertexConditions(controller)
    tiling = check_tiling(controller)
    residuals = {
        "configuration": conditions.configuration(),
        **limit_breaches(controller, no_tube(controller.system)),
        "contraction": conditions.contraction(),
        "clearance": missing_clearance(conditions, tiling.gap, np.float64),
        "descent": conditions.descent(),
        "zero minimum": conditions.zero_minimum(),
        "tiling": tiling.error,
        "tables": table_error(controller, index),
        "starts": facets_miss(controller, starts_of(controller)),
    }
    caveats = []
    if controller.internal.first_rule:
        caveats += [_WEAKER[name] for name in _WEAKER if residuals[name] > tolerances.VERIFICATION]
        residuals["descent"] = conditions.descent_beside_top()
        del residuals["clearance"]
    if missing_clearance(conditions, tiling.gap, np.float32) > 0:
        caveats.append(NOT_IN_FLOAT32)
    return report_of(residuals, caveats)
