"""Grow the vertices of M from optimal trajectories, where samples show that they are lacking."""

import contextlib
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from ..._geometry.hull import GeometryError
from ..._geometry.mesh import Mesh
from ..._geometry.polytope import Polytope
from ..optimal.condensed import Plan
from ..optimal.planner import Planner
from ..points import Points, joined
from .audit import Auditor
from .chains import chains_into, lowered
from .seed import seed_points

# Growth stops when the regret and the missed states add up to less than a tolerance that rises
# with the size, since each halving of it costs ever more facets: 0.6 % at 500, 2.4 % at 50,000.
_TOLERANCE = 0.006
_TOLERANCE_SIZE = 500
_TOLERANCE_POWER = 0.3
# Each round adds this share of the vertices, or this many: more would crowd the same places.
_GROWTH = 0.3
_LEAST_GROWTH = 24
# No kind of point ever gets less than this share of a round.
_LEAST_SHARE = 0.12
# Samples for each chain that is wanted, and the fewest that give a usable estimate.
_SAMPLES_PER_CHAIN = 3
_LEAST_SAMPLES = 150
# Limits on the effort, counted in rounds and multiplications so that a design repeats exactly.
_MOST_ROUNDS = 60
_MOST_WORK = 4e10
# The starts' chains join in batches, since later starts often lie inside the earlier ones' hull.
_STARTS_AT_ONCE = 16
# The facets count as spent from this share on.
_SPENT = 0.97


class Priorities(NamedTuple):
    """What a share of missed states, of regret, and of M's excess over the optimum each weighs."""

    missed: float
    regret: float
    excess: float
    # Up to so many facets M's excess counts. It falls slowly, and would crowd out the others.
    tight_up_to: int


# A missed state has no guarantee at all, and a loose bound does the closed loop little harm.
BY_DEFAULT = Priorities(missed=3.0, regret=1.0, excess=0.04, tight_up_to=1500)
# A given number of facets is usually a template to work on, and then M itself matters.
WITHIN_BUDGET = Priorities(missed=3.0, regret=1.0, excess=1.0, tight_up_to=5000)


class Growth(NamedTuple):
    """Valid sets of points, each larger than the one before, and whether the last is enough."""

    stages: list[Points]
    finished: bool


class Routes(NamedTuple):
    """Plans whose starts the domain must hold, and the planner that made them."""

    planner: Planner
    plans: list[Plan]


class _Hull(NamedTuple):
    """Points, all of them vertices of their mesh or above it."""

    points: Points
    mesh: Mesh
    facets: int

    @property
    def vertices(self) -> Points:
        return self.points.take(self.mesh.vertices)


def _hull_of(planner: Planner, parts: list[Points]) -> _Hull:
    points = joined(parts)
    mesh = Mesh(points.states, points.heights)
    walls = len(np.unique(mesh.sides().normals.round(7), axis=0))
    return _Hull(lowered(planner.plant, mesh, points), mesh, len(mesh.simplices) + walls)


def _holding(planner: Planner, hull: _Hull, routes: Routes, facets: int) -> _Hull | None:
    """The hull grown to hold the start of every plan; None if that takes too many facets."""
    moving = (plan for plan in routes.plans if plan.states[0].any())
    waiting = sorted(moving, key=lambda plan: -plan.costs[0])
    while waiting and hull.facets <= facets:
        batch = waiting[:_STARTS_AT_ONCE]
        waiting = waiting[_STARTS_AT_ONCE:]
        chains = chains_into(routes.planner, hull.mesh, hull.points, batch, patient=True)
        if len(chains) < len(batch):
            return None
        hull = _hull_of(planner, [hull.vertices, *chains])
        if waiting:
            inside = hull.mesh.locate(np.array([plan.states[0] for plan in waiting])).inside
            waiting = [plan for plan, held in zip(waiting, inside, strict=True) if not held]
    return hull if hull.facets <= facets else None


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


def grow_points(
    planner: Planner,
    region: Polytope,
    starts: list[Routes],
    facets: int,
    priorities: Priorities,
    bar: tqdm,
) -> Growth:
    """Points that hold the plans' starts and cover the region, with at most about `facets`."""
    seed = seed_points(planner)
    hull = seed and _hull_of(planner, [seed])
    for routes in starts:
        hull = hull and _holding(planner, hull, routes, facets)
    if hull is None:
        return Growth([], False)
    rng = np.random.default_rng(0)
    stages = [hull.vertices]
    moving = [plan for plan in starts[0].plans if plan.states[0].any()]
    first_states = _first_states(planner, moving[:_STARTS_AT_ONCE])
    # For the chains that widen the domain, lower the regret and lower M: their share of the next
    # round's points, and the mean length of the last round's.
    shares = np.full(3, 1 / 3)
    lengths = np.full(3, 5.0)
    shortfalls = [np.inf]
    for _ in range(_MOST_ROUNDS):
        bar.update(hull.facets - bar.n)
        if hull.facets >= _SPENT * facets or planner.work > _MOST_WORK:
            break
        count = len(hull.mesh.vertices)
        affordable = 0.8 * (facets - hull.facets) * count / hull.facets
        rooms = shares * min(max(_GROWTH * count, _LEAST_GROWTH), affordable)
        wanted = np.ceil(rooms / lengths).astype(int)
        samples = np.maximum(_SAMPLES_PER_CHAIN * wanted, _LEAST_SAMPLES)
        auditor = Auditor(planner, region, hull.mesh, hull.points, rng)
        missed = auditor.missed_states(samples[0], wanted[0])
        costly = auditor.costly_states(first_states, samples[1], wanted[1])
        findings = [missed, costly]
        if hull.facets <= priorities.tight_up_to:
            findings.append(auditor.loose_states(samples[2] // 2, wanted[2]))
        needs = np.zeros(3)
        for kind, finding in enumerate(findings):
            needs[kind] = priorities[kind] * min(finding.shortfall, 1.0)
        shortfalls.append(needs.sum())
        # One round's samples may be lucky, so the last two count.
        size = max(hull.facets / _TOLERANCE_SIZE, 1.0)
        if np.mean(shortfalls[-2:]) < _TOLERANCE * size**_TOLERANCE_POWER:
            return Growth(stages, True)
        shares = (needs / (needs.sum() or 1.0)).clip(_LEAST_SHARE)
        shares /= shares[: len(findings)].sum()
        chains = []
        for kind, finding in enumerate(findings):
            found = chains_into(planner, hull.mesh, hull.points, finding.plans, finding.slack)
            if found:
                lengths[kind] = np.mean([len(chain.heights) for chain in found])
            chains += _first_chains(found, 1.5 * rooms[kind])
        larger = _extended(planner, hull, chains, facets)
        if larger is not None:
            hull = larger
            stages.append(hull.vertices)
        elif chains:
            break
    return Growth(stages, False)


def _first_states(planner: Planner, plans: list[Plan]) -> Float[np.ndarray, "k nx"]:
    return np.reshape([plan.states[0] for plan in plans], (-1, planner.plant.nx))
