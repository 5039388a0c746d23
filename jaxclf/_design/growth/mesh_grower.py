"""Growth for a certain plant within a number of facets, on the triangulation that they give."""

import contextlib
from typing import NamedTuple

import numpy as np

from ..._geometry.hull import GeometryError
from ..._geometry.mesh import Mesh
from ..._geometry.polytope import Polytope
from ..optimal.planner import Planner
from ..points import Points, count_of, joined
from .allotment import Allotment, Order
from .audit import Finding
from .chains import chains_into, lowered
from .loop import Grower
from .mesh_audit import MeshAuditor
from .routes import STARTS_AT_ONCE, Routes, holding
from .seed import seed_points

# Growth stops when the regret and the missed states add up to less than a tolerance that rises
# with the size, since each halving of it costs ever more facets: 0.6 % at 500, 2.4 % at 50,000.
_TOLERANCE = 0.006
_TOLERANCE_SIZE = 500
_TOLERANCE_POWER = 0.3
# It also stops below this, if so many rounds have not brought it down by this factor, once
# the plans have taken some seconds.
_NEARLY = 0.02
_PATIENCE = 2
_PROGRESS = 0.8
_DEAR_WORK = 2e9
# Each round adds this share of the vertices, or this many: more would crowd the same places.
_GROWTH = 0.3
_LEAST_GROWTH = 24
# The most multiplications that the plans may take.
_MOST_WORK = 4e10
# The facets count as spent from this share on.
_SPENT = 0.97
# A round plans for this share of the points that the facets have room for. It takes the second
# multiple of that, since many end up above the hull.
_PRUDENCE = 0.8
_OVERBOOKING = 1.5


class Priorities(NamedTuple):
    """What a share of missed states, of regret, and of M's excess over the optimum each weighs."""

    missed: float
    regret: float
    excess: float
    # Up to so many facets M's excess counts. It falls slowly, and would crowd out the others.
    tight_up_to: int
    # The weighted sum at which growth stops, in place of the usual rule.
    tolerance: float | None = None


# A missed state has no guarantee at all, and a loose bound does the closed loop little harm.
BY_DEFAULT = Priorities(missed=3.0, regret=1.0, excess=0.04, tight_up_to=1500)
# A given number of facets is usually a template to work on, and then M itself matters.
WITHIN_BUDGET = Priorities(missed=3.0, regret=1.0, excess=1.0, tight_up_to=5000)


def within_tolerance(tolerance: float) -> Priorities:
    """For someone who asks only how good the closed loop is."""
    return BY_DEFAULT._replace(excess=0.0, tight_up_to=0, tolerance=tolerance)


class _Hull(NamedTuple):
    """Points, all of them vertices of their mesh or above it."""

    points: Points
    locator: Mesh
    facets: int

    @property
    def vertices(self) -> Points:
        return self.points.take(self.locator.vertices)


def _hull_of(planner: Planner, parts: list[Points]) -> _Hull:
    points = joined(parts)
    mesh = Mesh(points.states, points.heights)
    return _Hull(lowered(planner.plant, mesh, points), mesh, mesh.facet_count())


def _first_chains(chains: list[Points], room: float) -> list[Points]:
    """As many as have about `room` points, and at least one."""
    before = np.cumsum([0, *(len(chain.heights) for chain in chains)])
    return [chain for chain, count in zip(chains, before, strict=False) if count < room]


def _extended(planner: Planner, hull: _Hull, chains: list[Points], facets: int) -> _Hull | None:
    """The hull with as many of the chains as the facets allow; None if not even one."""
    while chains:
        with contextlib.suppress(GeometryError):
            larger = _hull_of(planner, [hull.vertices, *chains])
            if larger.facets <= facets:
                return larger
        chains = chains[1::2]
    return None


def first_hull(starts: list[Routes], facets: int) -> _Hull | None:
    """The least hull that holds the plans' starts; None if the facets do not suffice."""
    planner = starts[0].planner
    seed = seed_points(planner, Mesh)
    hull = seed and _hull_of(planner, [seed])

    def with_all(hull: _Hull, chains: list[Points]) -> _Hull | None:
        return _hull_of(planner, [hull.vertices, *chains]) if hull.facets <= facets else None

    for routes in starts:
        hull = hull and holding(routes, hull, with_all)
    return hull if hull and hull.facets <= facets else None


class MeshGrower(Grower):
    def __init__(
        self, hull: _Hull, routes: Routes, region: Polytope, facets: int, priorities: Priorities
    ) -> None:
        self.hull = hull
        self.planner = routes.planner
        self.region = region
        self.facets = facets
        self.priorities = priorities
        self.weights = [priorities.missed, priorities.regret, priorities.excess]
        self.rng = np.random.default_rng(0)
        moving = [plan.states[0] for plan in routes.plans if plan.states[0].any()]
        self.watched = np.reshape(moving[:STARTS_AT_ONCE], (-1, region.dimension))

    @property
    def points(self) -> Points:
        return self.hull.vertices

    @property
    def size(self) -> int:
        return self.hull.facets

    def room(self) -> float | None:
        if self.size >= _SPENT * self.facets or self.planner.work > _MOST_WORK:
            return None
        count = len(self.hull.locator.vertices)
        affordable = _PRUDENCE * (self.facets - self.size) * count / self.size
        return min(max(_GROWTH * count, _LEAST_GROWTH), affordable)

    def findings(self, order: Order) -> list[Finding]:
        hull = self.hull
        auditor = MeshAuditor(self.planner, self.region, hull.locator, hull.points, self.rng)
        findings = [
            auditor.missed_states(order.samples[0], order.chains[0]),
            auditor.costly_states(self.watched, order.samples[1], order.chains[1]),
        ]
        if self.size <= self.priorities.tight_up_to:
            findings.append(auditor.loose_states(order.samples[2] // 2, order.chains[2]))
        return findings

    def is_enough(self, shortfalls: list[float]) -> bool:
        # One round's samples may be lucky, so the last two count.
        now = np.mean(shortfalls[-2:])
        if self.priorities.tolerance is not None:
            return bool(now < self.priorities.tolerance)
        before = np.mean(shortfalls[:-_PATIENCE][-2:] or np.inf)
        size = max(self.size / _TOLERANCE_SIZE, 1.0)
        stalled = self.planner.work > _DEAR_WORK and now < _NEARLY and now > _PROGRESS * before
        return bool(stalled or now < _TOLERANCE * size**_TOLERANCE_POWER)

    def extend(self, findings: list[Finding], order: Order, allotment: Allotment) -> bool:
        hull = self.hull
        chains = []
        for kind, (_, plans, slack) in enumerate(findings):
            found = chains_into(self.planner, hull.locator, hull.points, plans, slack)
            allotment.note(kind, count_of(found), len(found))
            chains += _first_chains(found, _OVERBOOKING * order.points[kind])
        larger = _extended(self.planner, hull, chains, self.facets)
        self.hull = larger or hull
        return larger is not None or not chains
