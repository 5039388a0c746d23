"""Points along trees: trajectories with a successor for each model and corner of the disturbance.

A branch ends where the hull holds it. The values here are the guide's estimates of the cost, which
only say where the points are too sparse.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..locator import Located
from ..point_set import PointSet
from .guide import Guide, Sprouts

# The costliest states are taken first, since their points may hold the others: those down to this
# share of the highest cost.
_BAND = 0.7
# A batch has the successors of at least so many points, within a largest size.
_LEAST_PARENTS = 48
_LARGEST_BATCH = 2048
# Of missed states this near to each other, for their size, one waits for the other's point.
_NEAR = 0.25
# A state also waits unless it is outside by this share of what the farthest is.
_FAR_OUTSIDE = 0.3
# From this share of the budget on, or once trees stray, only states outside the hull get points.
NEARLY_SPENT = 0.9
# Shrinking the points mends a breach of the cuts by up to this share at little cost.
_MOST_BREACH = 0.015
# A worse one is repaired with tighter cuts, at most so often.
_MOST_REPAIRS = 100
# A branch has strayed at this multiple of the highest cost so far, and of the region.
_STRAY_COST = 4.0
_STRAY_REACH = 2.0


class Demands(NamedTuple):
    """What the hull must do for a state, for its branch to end."""

    # Reach beyond it by this share, or else by the guide's usual one.
    inset: float | None
    # Be at most this share above its cost, unless that is below the floor.
    slack: float
    floor: float


class Closure(NamedTuple):
    points: PointSet
    # Whether every branch has ended before the points ran out.
    complete: bool
    # About how many multiplications the searches took.
    work: float


def _apart(
    guide: Guide, missed: Sprouts, pushed: np.ndarray, where: Located
) -> Int[np.ndarray, " k"]:
    """Those of the states that no neighbour's point is likely to hold, the neediest first."""
    x = missed.states
    round_ones = x @ guide.plant.frame
    radii = _NEAR * np.linalg.norm(round_ones, axis=1)
    reach = np.sum(where.normals * x, axis=1)
    outside_by = np.where(where.inside, 0.0, np.nan_to_num(where.gauges))
    # A hull that is still spreading would soon swallow the points of states just outside it.
    farthest = outside_by.max() - 1
    free = where.inside | ~(where.gauges - 1 < _FAR_OUTSIDE * (farthest - 2 * guide.push))
    chosen = []
    for k in np.lexsort((-missed.costs, -outside_by)):
        if not free[k]:
            continue
        chosen.append(k)
        for sign in (1, -1)[: 1 + guide.bound.symmetric]:
            near = np.linalg.norm(round_ones - sign * round_ones[k], axis=1) < radii
            free &= ~(near & (where.inside | (sign * where.normals @ pushed[k] >= reach)))
    return np.array(chosen, int)


class _Trees:
    """Trees as they grow from some points, and the states that they have yet to hold."""

    def __init__(
        self, guide: Guide, points: PointSet, roots: np.ndarray, demands: Demands, budget: int
    ) -> None:
        self.roots = roots
        self.guide = guide
        self.points = points
        self.demands = demands
        self.budget = budget
        self.first = len(points.own.values)
        self.work = 0.0
        self.repairs = 0
        self._begin_again()

    def add(self, x: Float[np.ndarray, "k nx"]) -> None:
        new, sprouts = self.guide.sprouted(x)
        self.points = self.points.extended([new])
        self.waiting = self.waiting.joined(sprouts)

    def advance(self) -> bool:
        """Look at the costliest states, and add points for some. False if the budget is spent."""
        guide = self.guide
        points = self.points
        _, slack, floor = self.demands
        inset = self.demands.inset or guide.inset
        costs = self.waiting.costs
        order = np.argsort(-costs)
        count = np.clip(
            np.sum(costs > _BAND * costs.max()),
            _LEAST_PARENTS * guide.plant.cases.size,
            _LARGEST_BATCH,
        )
        # In their own order, the successors of one point stay together.
        batch = self.waiting.take(np.sort(order[:count]))
        self.waiting = self.waiting.take(np.sort(order[count:]))

        where = points.locator.search(
            batch.states * guide.beyond(batch.states, inset)[:, None], grouped=True
        )
        self.work += points.locator.spent_work()
        values = where.combinations.of(points.points.values)
        is_loose = (values > (1 + slack) * batch.costs) & (batch.costs > floor)
        has_spare = len(points) < NEARLY_SPENT * self.budget and not guide.bound.has_strays
        is_missed = ~where.inside | (is_loose & has_spare)
        if not is_missed.any():
            return True

        missed = batch.take(is_missed)
        pushed = guide.pushed(missed, 2 * inset)
        chosen = _apart(guide, missed, pushed, Located(*(part[is_missed] for part in where)))
        chosen = chosen[: max(self.budget - len(points), 0) // points.copies]
        if not len(chosen):
            return False
        self.waiting = self.waiting.joined(missed.take(np.delete(np.arange(len(pushed)), chosen)))
        self.add(pushed[chosen])
        if not guide.bound.has_strays and self._strays():
            guide.bound.expect_strays(self.budget)
            self._begin_again()
        elif guide.cuts.gauge(pushed[chosen]).max() > 1 + _MOST_BREACH:
            self._repair()
        return self.repairs < _MOST_REPAIRS

    def _strays(self) -> bool:
        """Whether the guide's inputs let the uncertainty carry a branch far from the region."""
        x, _, costs = self.points.own
        is_dear = costs.max() > _STRAY_COST * costs[: self.first + len(self.roots)].max()
        return bool(is_dear and (self.guide.bound.walls @ x[costs.argmax()]).max() > _STRAY_REACH)

    def _begin_again(self) -> None:
        self.points = self.points.with_own(self.points.own.take(slice(self.first)))
        self.waiting = self.guide.sprouts_of(self.points.own.take(slice(0)))
        self.add(self.guide.bound.drawn_in(self.roots))

    def _repair(self) -> None:
        """Tighten the cuts along the trees, and grow again from the points that then break them."""
        guide = self.guide
        own = self.points.own
        guide.bound.learn_from(own.states[self.first :])
        later = guide.plant.successors(own.states, own.inputs)
        gauges = guide.cuts.gauge(later).reshape(-1, guide.plant.cases.size).max(1)
        is_broken = np.maximum(gauges, guide.cuts.gauge(own.states)) > 1 + guide.cuts.depth
        is_broken[: self.first] = False
        self.points = self.points.with_own(own.take(~is_broken))
        self.waiting = self.waiting.take(
            guide.cuts.gauge(self.waiting.states) <= 1 + guide.cuts.depth
        )
        again = guide.bound.drawn_in(own.states[is_broken])
        self.add(again * guide.scatter(len(again))[:, None])
        self.repairs += 1


def closed(
    guide: Guide, points: PointSet, roots: Float[np.ndarray, "k nx"], demands: Demands, budget: int
) -> Closure:
    """The points with a tree from each root."""
    trees = _Trees(guide, points, roots, demands, budget)
    checked = 0
    while len(trees.waiting.costs):
        if not trees.advance():
            return Closure(trees.points, False, trees.work)
        if not len(trees.waiting.costs) and checked < trees.repairs:
            # A repair may have taken away what an ended branch relied on.
            checked = trees.repairs
            trees.demands = demands._replace(slack=np.inf)
            trees.waiting = guide.sprouts_of(trees.points.own.take(slice(trees.first, None)))
    return Closure(trees.points, True, trees.work)
