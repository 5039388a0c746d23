"""The one loop: sample where the points fall short, and add points from there."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from ..._base import tolerances
from ..._base.arguments import as_count
from ..._base.messages import log
from ..._geometry.combinations import Combinations
from ..._geometry.epigraph import Mesh, lower_hull
from ..._geometry.hull import facets_per_vertex, support
from ..._geometry.polytope import Polytope
from ..coverage import Domain, Rays, RaySampler
from ..optimal.condensed import Plan
from .proposer import PointSet, Proposer, Roots
from .settings import THINNING, Settings

# At six states this many cover nine tenths of the feasible states, in about a minute.
DEFAULT_POINTS = 12_000
# A lower hull has about this multiple of the facets of one in general position.
_FACETS_TO_SPARE = 1.3


class Finding(NamedTuple):
    """A measure of what is lacking, and plans from where points would mend it, the best first."""

    shortfall: float
    plans: list[Plan]


class _Visit(NamedTuple):
    """The rest of a plan from one of its states."""

    plan: Plan
    # The part of the whole plan's cost that this step stands for.
    share: float


def least_depth(proposer: Proposer, edge: Float[np.ndarray, "k nx"]) -> float:
    """A share of these boundary states at which LQR mostly keeps the limits."""
    lqr = proposer.planner.shortest
    overreach = support(lqr.flat_tail / lqr.tail_bounds[:, None], edge).clip(1)
    return min(proposer.settings.least_depth, 0.5 / float(np.median(overreach)))


class Audit:
    """Compares the domain and the law of some points with a proposer's plans."""

    def __init__(self, proposer: Proposer, region: Polytope) -> None:
        self.proposer = proposer
        self.settings = proposer.settings
        self.plant = proposer.planner.plant
        self.rng = np.random.default_rng(0)
        self.sampler = RaySampler(region, self.rng)

    def _rays(self, points: PointSet, wanted: int) -> Rays:
        settings = self.settings
        count = max(settings.samples_a_root * wanted, settings.least_samples)
        domain = Domain(points.points.states, points.locator.walls_beyond)
        return self.sampler.rays(domain, min(count, settings.most_samples))

    def missed_states(self, points: PointSet, wanted: int) -> Finding:
        """The share of the region's feasible states outside the hull, and within twice it."""
        rays = self._rays(points, wanted)
        count, nx = rays.points.shape
        # The gaps beyond the boundary are spread evenly in the logarithm.
        span = -np.log(self.settings.nearest_probe)
        gaps = np.exp(-span * (np.arange(count) + self.rng.random()) / count)
        missed = 0.0
        plans = []
        reached = np.zeros((1, nx))
        for point, normal, exit, gap in zip(*rays, gaps, strict=True):
            plan = self.proposer.plan((1 + gap) * point) if 1 + gap <= exit else None
            if plan is None:
                continue
            # The volume of the shell at this gap, over the chance of drawing the gap.
            missed += nx * (1 + gap) ** (nx - 1) * gap * span / count
            is_mended = (reached @ normal).max() >= plan.states[0] @ normal
            if len(plans) < wanted and not is_mended:
                plans.append(self.proposer.outermost(plan, normal))
                corner = plans[-1].states[0]
                reached = np.r_[reached, [corner, -corner][: points.copies]]
        return Finding(missed / (1 + missed), plans)

    def _starts(self, points: PointSet, wanted: int) -> Float[np.ndarray, "k nx"]:
        """States of the domain and the region, from full size down to the least depth."""
        edge = self._rays(points, wanted).points
        count, nx = edge.shape
        deepest = least_depth(self.proposer, edge)
        at_full_size = self.settings.at_full_size
        levels = (np.linspace(0, 1, count) - at_full_size).clip(0) / (1 - at_full_size)
        uniform = self.rng.random(count) ** (1 / nx)
        return edge * (deepest**levels * uniform)[:, None]

    def _on_the_way(self, plan: Plan) -> _Visit:
        """Drawn half by the stage cost, and half by the cost to go."""
        stages = np.abs(np.diff(plan.costs))
        chances = (stages / stages.sum() + plan.costs[:-1] / plan.costs[:-1].sum()) / 2
        step = self.rng.choice(len(chances), p=chances)
        return _Visit(plan.after(step), plan.costs[0] * chances[step])

    def costly_states(self, points: PointSet, wanted: int) -> Finding:
        """A closed loop's regret is the sum of what each of its steps adds to the optimal cost.

        So single steps are sampled along optimal plans. Whole loops would take too long.
        """
        proposer = self.proposer
        starts = self._starts(points, wanted)
        visits = [self._on_the_way(plan) for x in starts if (plan := proposer.plan(x))]
        if not visits:
            return Finding(0.0, [])
        x = np.array([visit.plan.states[0] for visit in visits])
        combinations, inside = points.locator.locate(x)
        u = combinations.of(points.points.inputs)
        moves = self.plant.successors(x, u) - x
        stages = self.plant.stage_costs(x, u)
        regrets = np.zeros(len(x))
        for k in np.flatnonzero(inside):
            plan, share = visits[k]
            if onward := proposer.plan(x[k] + plan.stride * moves[k], plan.constrained_steps):
                spent = plan.stride * stages[k] + onward.costs[0]
                regrets[k] = (spent - proposer.attainable_cost(plan)) / share
        optimal = np.array([visit.plan.costs[0] for visit in visits])
        excess = inside * (combinations.of(points.points.values) / optimal - 1).clip(0, 1)
        # It counts less near the set-point: by the root of the depth, whose square the cost is.
        excess *= np.sqrt(np.sqrt(optimal / optimal.max()))
        scores = np.maximum(np.nan_to_num(regrets), self.settings.excess_weight * excess)
        worst = [k for k in np.argsort(-scores)[:wanted] if scores[k] > 0]
        plans = [proposer.plan(x[k], visits[k].plan.constrained_steps) for k in worst]
        bands = np.array_split(scores, min(self.settings.bands, len(scores)))
        return Finding(max(band.mean() for band in bands), [plan for plan in plans if plan])

    def loose_states(self, points: PointSet, wanted: int) -> Finding:
        """The most by which M is seen above the optimal cost, as a share of that cost's top."""
        if len(points) > self.settings.tight_points:
            return Finding(0.0, [])
        states, _, values = points.points
        # M is loosest on the boundary.
        edge = self._rays(points, wanted).points[::2]
        corners, weights = points.locator.locate((1 - self.settings.edge_inset) * edge).combinations
        # A corner of the domain is lowered only by a point in the very same place.
        at_corners = np.eye(corners.shape[1])[values[corners].argmax(1)]
        weights[:: self.settings.corner_every] = at_corners[:: self.settings.corner_every]
        sampled = Combinations(corners, weights)
        plans = [self.proposer.plan(x) for x in sampled.of(states)]
        optimal = np.array([plan.costs[0] if plan else np.nan for plan in plans])
        excess = np.nan_to_num(sampled.of(values) - optimal)
        order = np.argsort(-excess)
        # One in each simplex.
        order = order[np.sort(np.unique(corners[order], axis=0, return_index=True)[1])]
        loose = order[excess[order] > 2 * self.settings.tightening_slack * optimal[order]]
        chosen = [plan for k in loose[:wanted] if (plan := plans[k])]
        return Finding(excess.max(initial=0.0) / (np.nan_to_num(optimal).max() or 1.0), chosen)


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
    # If set, growth goes on past `most`, to be thinned, but never past this.
    ceiling: int | None = None

    def size(self, points: PointSet) -> int:
        if self.unit == "points":
            return len(points)
        if points.locator_type is Mesh:
            return points.locator.facet_count()
        x, _, values = points.points
        return len(lower_hull(np.c_[x, values], merge=False).epigraph.F)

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
    log.info("Growth along %s, up to %d %s.", type(proposer).__name__.lower(), *budget[:2])
    hard = Budget(budget.ceiling or budget.most, budget.unit)
    stages = [proposer.seed(hard.in_points(nx))]
    least_growth = min(settings.least_growth, settings.least_of_budget * budget.in_points(nx))
    ample = THINNING.ample * budget.most if budget.ceiling else np.inf
    if budget.ceiling:
        goal = max(THINNING.overgrowth * budget.most, THINNING.of_seed * budget.size(stages[0]))
        budget = budget._replace(most=min(goal, budget.ceiling))
    bar.set_description(budget.unit, refresh=False)
    bar.reset(budget.most)
    shortfalls = [np.inf]
    weights = np.array([settings.missed_weight, 1.0, settings.excess_weight])
    shares = np.full(len(weights), 1 / 2)
    points_a_root = settings.first_points_a_root * stages[0].copies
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
        is_ample = size >= ample and len(points) >= THINNING.ample_points
        if spent := is_ample and coverage >= THINNING.ample_coverage:
            reason = "it has enough to thin"
            break
        needs = weights * np.minimum([missed.shortfall, costly.shortfall, loose.shortfall], 1)
        shortfalls.append(needs.sum())
        effort = (proposer.work + search_work) / usual_work
        if verdict := _verdict(shortfalls, len(points), effort, settings):
            reason = verdict
            break
        shares = (needs / (needs.sum() or 1.0)).clip(settings.least_share)

        roots = Roots(missed.plans, costly.plans, loose.plans)
        larger = proposer.extended(points, roots, hard.in_points(nx, len(points), size))
        search_work += points.locator.spent_work()
        if larger is None:
            spent = True
            reason = "no more points fit, or their trees do not close"
            break
        if len(larger) > len(points):
            points_a_root = (len(larger) - len(points)) / sum(map(len, roots))
            stages.append(larger)
    log.info("Growth stops with %d points: %s.", len(stages[-1]), reason)
    return Growth(stages, spent, coverage if coverage >= settings.trusted_coverage else None)
