"""Where a tree's next point goes, and its input: a nominal plan's, kept within the fence."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._geometry import tolerances
from ..._geometry.hull import support
from ..._invariance.cuts import OuterCuts
from ..._problem.statement import Statement
from ..points import Points
from ..scope import Scope
from .fence import Fence
from .tree_plant import TreePlant

# A new point lies this share of the gain's rate of decay beyond the state that it is to hold, so
# that it holds its neighbours too. More than the second figure would blur the law.
_PUSH = 0.25
_LONGEST_PUSH = 0.04
# Over all the steps in which the limits bind, the pushes add up to about this share.
_SATURATED_PUSH = 0.4
# Where they can, inputs keep the successors this share inside the cuts. A state that near is pushed
# right onto them, so that a flat side of the hull takes few points.
_DEPTH = 0.03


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


class TreeGuide:
    def __init__(self, scope: Scope, contraction: float, stated: Statement) -> None:
        self.scope = scope
        self.plant = TreePlant(scope.problem, contraction, stated)
        self.fence = Fence(self.plant, scope)

    @property
    def cuts(self) -> OuterCuts:
        return self.fence.cuts

    @property
    def push(self) -> float:
        return min(max(_PUSH * (1 - self.plant.rate), self.cuts.margin), _LONGEST_PUSH)

    @property
    def inset(self) -> float:
        """The share by which the hull must reach beyond a successor. The rest is for mending."""
        return self.cuts.margin / 4

    @property
    def clearance(self) -> float:
        """The share of the domain by which every true successor is to stay inside it."""
        least = self.inset * self.fence.room().min()
        return min(tolerances.CLEARANCE, least / self.plant.stride / 2)

    def beyond(
        self, x: Float[np.ndarray, "k nx"], share: float | np.ndarray
    ) -> Float[np.ndarray, " k"]:
        """The factors that take the states outwards by this share of their room."""
        return 1 + share * self.fence.room()[(x @ self.cuts.rows.T).argmax(1)]

    def scatter(self, count: int) -> Float[np.ndarray, " count"]:
        """Factors a little below 1. Points right on one plane would give the searches slivers."""
        return 1 - self.inset * self.fence.rng.random(count)

    def pushed(self, sprouts: Sprouts, least: float) -> Float[np.ndarray, "k nx"]:
        """Outwards as far as the cuts allow, and by the share `least` in any case."""
        x = sprouts.states
        gauges = self.cuts.gauge(x).clip(tolerances.FLAT)
        # Beyond the region a push gains nothing, and must not outrun a saturated input.
        slow = _SATURATED_PUSH / (sprouts.steps + _SATURATED_PUSH / self.push)
        most = np.where(support(self.fence.walls, x) <= 1, self.push, slow).clip(least)
        is_near = gauges > 1 - _DEPTH - self.cuts.margin - self.push
        most = np.where(is_near, np.inf, self.beyond(x, most))
        allowed = self.scatter(len(x)) / gauges
        return x * allowed.clip(self.beyond(x, least), most)[:, None]

    def inputs(self, x: np.ndarray, wanted: np.ndarray) -> Float[np.ndarray, "k nu"]:
        """The nearest to the wanted ones that leave room for a push, or else keep the cuts."""
        return self.cuts.deep_inputs(x, wanted, _DEPTH)

    def sprouts_of(self, points: Points) -> Sprouts:
        """Their successors, each taken to cost what its point does."""
        successors = self.plant.successors(points.states, points.inputs)
        costs = np.repeat(points.heights, self.plant.cases.size)
        return Sprouts(successors, costs, np.zeros(len(costs), int))

    def sprouted(self, x: Float[np.ndarray, "k nx"]) -> tuple[Points, Sprouts]:
        """The states as points at the height of their plans, and their successors."""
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
