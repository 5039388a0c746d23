"""The one loop: sample where the points fall short, and add points from there."""

from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from ..._base import tolerances
from ..._base.arguments import as_count
from ..._base.progress import log
from ..._geometry.hull import facets_per_vertex
from ..._geometry.mesh import Mesh
from ..._geometry.polytope import Polytope
from .audit import Audit
from .point_set import PointSet
from .proposer import Proposer, Roots
from .settings import Settings

# At six states this many cover nine tenths of the feasible states, in about a minute.
DEFAULT_POINTS = 12_000
# A lower hull has about this multiple of the facets of one in general position.
_FACETS_TO_SPARE = 1.3
# The points expected of a root before any is known.
_FIRST_YIELD = 5.0
# The audit looks only near the hull, so below this coverage it may overlook much.
_TRUSTED = 0.8


def checked_points(points: Any) -> int:
    points = as_count(points, "points")
    if points > tolerances.MAX_POINTS:
        raise ValueError(
            f"points is {points}, over the limit of {tolerances.MAX_POINTS}; lower it."
        )
    return points


def facets_a_point(nx: int) -> float:
    return _FACETS_TO_SPARE * facets_per_vertex(nx + 1)


class Budget(NamedTuple):
    most: int
    # "points", or the "facets" of their lower hull.
    unit: str

    def size(self, points: PointSet) -> int:
        if self.unit == "points":
            return len(points)
        mesh = points.locator
        if not isinstance(mesh, Mesh):
            mesh = Mesh(points.points.states, points.points.values)
        return mesh.facet_count()

    def in_points(self, nx: int, count: int = 0, size: int = 0) -> int:
        """About how many it allows in all, if `count` of them have this size."""
        if self.unit == "points":
            return self.most
        each = max(facets_a_point(nx), size / max(count, 1))
        return count + int((self.most - size) / each)


class Growth(NamedTuple):
    # The points after each round. Each set is valid by itself.
    stages: list[PointSet]
    # Whether it stopped for want of points or facets.
    spent: bool
    # The coverage that the last audit saw, if it is high enough to be trusted.
    coverage: float | None


def _verdict(shortfalls: list[float], count: int, effort: float, settings: Settings) -> str | None:
    """Why growth should stop at so many points, if it should."""
    goal = settings.tolerance * count**settings.tolerance_power * (1 + effort**3)
    # One round's samples may be lucky, so the last two count.
    if np.mean(shortfalls[-2:]) < goal:
        return f"the shortfall is under {goal:.2g}"
    before = min(shortfalls[: -settings.patience], default=np.inf)
    if min(shortfalls[-settings.patience :]) > settings.progress * before:
        return "the shortfall no longer falls"
    return None


def grow(proposer: Proposer, region: Polytope, budget: Budget, bar: tqdm) -> Growth:
    settings = proposer.settings
    nx = region.dimension
    usual_work = settings.doubling_work * max(budget.in_points(nx) / DEFAULT_POINTS, 1)
    audit = Audit(proposer, region)
    log.info("Growth along %s, up to %d %s.", type(proposer).__name__.lower(), *budget)
    stages = [proposer.seed(budget.in_points(nx))]
    shortfalls = [np.inf]
    weights = np.array([settings.missed_weight, 1.0, settings.excess_weight])
    shares = np.full(len(weights), 1 / 2)
    points_a_root = _FIRST_YIELD * stages[0].copies
    least_growth = min(settings.least_growth, settings.least_of_budget * budget.in_points(nx))
    search_work = 0.0
    coverage = 0.0
    spent = False
    reason = "it has had all its rounds"
    for number in range(1, settings.most_rounds + 1):
        points = stages[-1]
        size = budget.size(points)
        bar.update(size - bar.n)
        if spent := size >= settings.spent * budget.most:
            reason = "the budget is spent"
            break
        most = budget.in_points(nx, len(points), size)
        room = min(max(settings.growth * len(points), least_growth), most - len(points))
        wanted = np.ceil(shares * room / points_a_root).astype(int)

        missed = audit.missed_states(points, wanted[0])
        costly = audit.costly_states(points, wanted[1])
        loose = audit.loose_states(points, wanted[2])
        coverage = 1 - missed.shortfall
        message = "Round %d: %d %s, coverage about %.3f, regret about %.3f."
        log.info(message, number, size, budget.unit, coverage, costly.shortfall)
        needs = weights * np.minimum([missed.shortfall, costly.shortfall, loose.shortfall], 1)
        shortfalls.append(needs.sum())
        effort = (proposer.work + search_work) / usual_work
        if verdict := _verdict(shortfalls, len(points), effort, settings):
            reason = verdict
            break
        shares = (needs / (needs.sum() or 1.0)).clip(settings.least_share)

        roots = Roots(missed.plans, costly.plans, loose.plans)
        larger = proposer.extended(points, roots, most)
        search_work += points.locator.spent_work()
        if larger is None:
            spent = True
            reason = "no more points fit, or their trees do not close"
            break
        if len(larger) > len(points):
            points_a_root = (len(larger) - len(points)) / sum(map(len, roots))
            stages.append(larger)
    log.info("Growth stops with %d points: %s.", len(stages[-1]), reason)
    return Growth(stages, spent, coverage if coverage >= _TRUSTED else None)
