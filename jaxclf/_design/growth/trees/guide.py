"""Where a tree's next point goes, and its input: a nominal plan's, kept within the cuts."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ...._base import tolerances
from ...._geometry.hull import support
from ...._invariance.cuts import OuterCuts
from ...._problem.statement import Statement
from ...points import Points
from ...scope import Scope
from ..settings import Settings
from .outer_bound import OuterBound
from .plant import TreePlant

# Over all the steps in which the limits bind, the pushes add up to about this share.
_SATURATED_PUSH = 0.4


class Sprouts(NamedTuple):
    """States that the hull must hold, with an estimate of the plan's cost from each."""

    states: Float[np.ndarray, "k nx"]
    costs: Float[np.ndarray, " k"]
    # For about how many steps the limits bind.
    steps: Int[np.ndarray, " k"]

    def take(self, chosen: np.ndarray) -> "Sprouts":
        return Sprouts(*(part[chosen] for part in self))

    def joined(self, other: "Sprouts") -> "Sprouts":
        return Sprouts(*(np.concatenate(parts) for parts in zip(self, other, strict=True)))


class Guide:
    def __init__(
        self, scope: Scope, contraction: float, stated: Statement, settings: Settings
    ) -> None:
        self.settings = settings
        self.scope = scope
        self.plant = TreePlant(scope.problem, contraction, stated)
        self.bound = OuterBound(self.plant, scope, settings)

    @property
    def cuts(self) -> OuterCuts:
        return self.bound.cuts

    @property
    def push(self) -> float:
        usual = self.settings.push * (1 - self.plant.rate)
        return min(max(usual, self.cuts.margin), self.settings.longest_push)

    @property
    def inset(self) -> float:
        """The share by which the hull must reach beyond a successor. The rest is for mending."""
        return self.cuts.margin / 4

    @property
    def clearance(self) -> float:
        """The share of the domain by which every true successor is to stay inside it."""
        least = self.inset * self.bound.room().min()
        return min(tolerances.CLEARANCE, least / self.plant.stride / 2)

    def beyond(
        self, x: Float[np.ndarray, "k nx"], share: float | np.ndarray
    ) -> Float[np.ndarray, " k"]:
        """The factors that take the states outwards by this share of their room."""
        return 1 + share * self.bound.room()[(x @ self.cuts.rows.T).argmax(1)]

    def scatter(self, count: int) -> Float[np.ndarray, " count"]:
        """Factors a little below 1. Points right on one plane would give the searches slivers."""
        return 1 - self.inset * self.bound.rng.random(count)

    def pushed(self, sprouts: Sprouts, least: float) -> Float[np.ndarray, "k nx"]:
        """Outwards as far as the cuts allow, and by the share `least` in any case."""
        x = sprouts.states
        gauges = self.cuts.gauge(x).clip(tolerances.FLAT)
        # Beyond the region a push gains nothing, and must not outrun a saturated input.
        slow = _SATURATED_PUSH / (sprouts.steps + _SATURATED_PUSH / self.push)
        most = np.where(support(self.bound.walls, x) <= 1, self.push, slow).clip(least)
        is_near = gauges > 1 - self.settings.depth - self.cuts.margin - self.push
        most = np.where(is_near, np.inf, self.beyond(x, most))
        allowed = self.scatter(len(x)) / gauges
        return x * allowed.clip(self.beyond(x, least), most)[:, None]

    def inputs(self, x: np.ndarray, wanted: np.ndarray) -> Float[np.ndarray, "k nu"]:
        """The nearest to the wanted ones that leave room for a push, or else keep the cuts."""
        return self.cuts.deep_inputs(x, wanted, self.settings.depth)

    def sprouts_of(self, points: Points) -> Sprouts:
        """Their successors, each taken to cost what its point does."""
        successors = self.plant.successors(points.states, points.inputs)
        costs = np.repeat(points.values, self.plant.cases.size)
        return Sprouts(successors, costs, np.zeros(len(costs), int))

    def sprouted(self, x: Float[np.ndarray, "k nx"]) -> tuple[Points, Sprouts]:
        """The states as points at the cost of their plans, and their successors."""
        wanted = x @ self.plant.gain.T
        lqr = self.plant.planner.shortest
        costs = np.sum(x @ lqr.tail_cost * x, axis=1)
        steps = np.zeros(len(x), int)
        for k in np.flatnonzero(~lqr.all_follow_lqr(x)):
            if (plan := self.plant.plan(x[k])) is not None:
                wanted[k] = plan.inputs[0]
                costs[k] = plan.costs[0]
                steps[k] = plan.constrained_steps
        inputs = self.inputs(x, wanted)
        successors = self.plant.successors(x, inputs)
        # What the limits add to the cost of the nominal successor, they add to the others' too.
        model = self.plant.planner.plant
        nominal = model.successors(x, wanted)
        added = costs - model.stage_costs(x, wanted) - np.sum(nominal @ lqr.tail_cost * nominal, 1)
        estimates = np.sum(successors @ lqr.tail_cost * successors, axis=1)
        estimates += np.repeat(added.clip(0), self.plant.cases.size)
        return Points(x, inputs, costs), Sprouts(
            successors, estimates, np.repeat(steps, self.plant.cases.size)
        )
