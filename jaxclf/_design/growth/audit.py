"""Sample where a set of points falls short: in its domain, in the cost of its law, and in M."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._geometry.combinations import Combinations
from ..._geometry.polytope import Polytope
from ..optimal.condensed import Plan
from ..rays import Domain, Rays, RaySampler
from .point_set import PointSet
from .proposer import Proposer

# This share of the closed loops starts anywhere in the region. The others start nearer and nearer
# to the set-point, down to where LQR holds or to the least depth, whichever is less.
_AT_FULL_SIZE = 0.25
_LEAST_DEPTH = 0.02
# The regret is the mean in the worst of this many bands of depth.
_BANDS = 4
# M is sampled this share inside the boundary.
_INSIDE = 1e-3
# One sample in so many is a corner of its simplex.
_CORNER_EVERY = 4


class Finding(NamedTuple):
    """A measure of what is lacking, and plans from where points would mend it, the best first."""

    shortfall: float
    plans: list[Plan]


class _Visit(NamedTuple):
    """The rest of a plan from one of its states."""

    plan: Plan
    # The part of the whole plan's cost that this step stands for.
    share: float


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
        lqr = self.proposer.planner.shortest
        overreach = (edge @ lqr.flat_tail.T / lqr.tail_bounds).max(1, initial=1.0)
        deepest = min(_LEAST_DEPTH, 0.5 / float(np.median(overreach)))
        levels = (np.linspace(0, 1, count) - _AT_FULL_SIZE).clip(0) / (1 - _AT_FULL_SIZE)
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
        bands = np.array_split(scores, min(_BANDS, len(scores)))
        return Finding(max(band.mean() for band in bands), [plan for plan in plans if plan])

    def loose_states(self, points: PointSet, wanted: int) -> Finding:
        """The most by which M is seen above the optimal cost, as a share of that cost's top."""
        if len(points) > self.settings.tight_points:
            return Finding(0.0, [])
        states, _, values = points.points
        # M is loosest on the boundary.
        edge = self._rays(points, wanted).points[::2]
        corners, weights = points.locator.locate((1 - _INSIDE) * edge).combinations
        # A corner of the domain is lowered only by a point in the very same place.
        at_corners = np.eye(corners.shape[1])[values[corners].argmax(1)]
        weights[::_CORNER_EVERY] = at_corners[::_CORNER_EVERY]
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
