"""Thin grown points: remove those of least worth, between the descents of `descent.py`.

Each trial goes through the map to valid points. One that loses a start, or has no finite factors,
is undone. So the points can be certified at any time.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from tqdm import tqdm

from ..._base.messages import log
from ..._control.certificate import Quadratic
from .descent import Descent, step_work
from .hull_loss import HullLoss, Nearness, Trial
from .locator import UNKNOWN
from .loop import Budget
from .movable_points import renumbered, room_for
from .settings import THINNING


class _Records(NamedTuple):
    """What is kept for each point from one removal to the next."""

    # Running means of the adjoints in its factor and in its value.
    of_factor: Float[np.ndarray, " p"]
    of_value: Float[np.ndarray, " p"]
    # What the loss rose by when it was last left out alone, if that was far more than expected.
    measured: Float[np.ndarray, " p"]
    # The last basis of its own state among the other points.
    bases: Int[np.ndarray, "p n"]


class _Worths(NamedTuple):
    # What the loss would rise by without each point.
    rises: Float[np.ndarray, " p"]
    # The points that would stand in for it.
    neighbours: Int[np.ndarray, "p n"]


def _least_worth_apart(worths: _Worths, count: int) -> Int[np.ndarray, " removed"]:
    """Up to so many, of which none stands in for another."""
    is_chosen = np.zeros(len(worths.rises), bool)
    stands_in = np.zeros_like(is_chosen)
    order = np.argsort(worths.rises, kind="stable")[: THINNING.candidates * count]
    for point in order[np.isfinite(worths.rises[order])]:
        if not (stands_in[point] or is_chosen[worths.neighbours[point]].any()):
            is_chosen[point] = True
            stands_in[worths.neighbours[point]] = True
    return order[is_chosen[order]][:count]


class Thinner(Descent):
    """Removals and descents in turn, down to a budget.

    Attributes:
        lost: what removals have added to the loss since the last descent.
        failures: how many removals in a row have been undone.
        is_kept: the points that are not removed. If there are any, those that follow the
            guide's gain are not moved either, as a core is not.
    """

    def __init__(
        self,
        loss: HullLoss,
        first: Trial,
        guide: Quadratic,
        is_kept: Bool[np.ndarray, " p"],
        budget: Budget,
        bar: tqdm,
    ) -> None:
        super().__init__(loss, first, guide)
        self.budget = budget
        self.bar = bar
        self.first_size = self.size()
        bar.set_description("thinning", refresh=False)
        bar.reset(max(self.first_size - budget.most, 1))
        self.is_kept = is_kept
        if is_kept.any():
            x, u = np.split(first.points.pairs, [self.map.nx], axis=1)
            on_gain = np.abs(u - x @ guide.gain.T).max(1) <= THINNING.core * np.abs(x).max(1)
            self.is_pinned |= is_kept | on_gain
        self.lost = 0.0
        self.failures = 0
        count = len(first.points.pairs)
        self.records = _Records(
            of_factor=np.zeros(count),
            of_value=np.zeros(count),
            measured=np.zeros(count),
            bases=np.full((count, self.map.nx + 1), UNKNOWN),
        )

    def size(self) -> int:
        return self.budget.size(self.map.point_set(self.points))

    def fitted(self) -> bool:
        """Whether the budget was reached. The last descents are made, as far as is affordable."""
        work_left = THINNING.work
        for number, (multiple, steps) in enumerate(THINNING.descents):
            if not self.reduced_to(multiple * self.budget.most):
                return False
            if not number:
                self.map.room = room_for(len(self.points.values), step=2)
            later_steps = sum(steps for _, steps in THINNING.descents[number:])
            work = step_work(self.map, self.points, len(self.trial.samples.depths))
            if self.lost > THINNING.worth_a_descent and later_steps * work <= work_left:
                self.descend(steps)
                self.lost = 0.0
                work_left -= steps * work
            message = "Thinning: %d %s, with about %.3f of the grown domain."
            log.info(message, self.size(), self.budget.unit, self.trial.terms.coverage)
        return self.reduced_to(self.budget.most)

    def reduced_to(self, most: float) -> bool:
        while (size := self.size()) > most:
            # Facets take long to count, so they are taken to fall as the points do.
            each = size / (len(self.points.values) - 1)
            wanted = min(round(most / each), len(self.points.values) - 2)
            while (count := len(self.points.values) - 1) > wanted:
                self.bar.update(self.first_size - int(count * each) - self.bar.n)
                is_far = count * each > THINNING.far_above * self.budget.most
                removed = min(THINNING.removed * (1 + is_far) * count, count - wanted)
                if not self._remove(int(np.ceil(removed))):
                    log.info("Thinning stops at %d %s.", self.size(), self.budget.unit)
                    return False
        return True

    def _worths(self) -> _Worths:
        """How far the gauge and M rise at each point's place without it, times their adjoints."""
        points = self.points
        copies = self.map.copies
        # M's derivative in a factor swings either way at each of its kinks, so it is left out.
        weights = self.loss.weights(cost=0.0)
        nearness = Nearness(reach=THINNING.reach)
        of_hull, _ = self.loss.adjoints(self.trial.linearisation, weights, nearness)
        records = self.records
        fresh = 1 - THINNING.adjoint_memory
        records.of_factor[:] += fresh * (of_hull.factors - records.of_factor)
        records.of_value[:] += fresh * (self.trial.adjoints.values - records.of_value)
        records.measured[:] *= THINNING.measure_memory

        free = np.flatnonzero(points.is_free)
        locator = self.map.locator(points)
        x = points.pairs[free, : self.map.nx]
        where = locator.search_from(x, records.bases[free], barred=copies * free)
        records.bases[free] = where.bases
        # Where the hull falls short of the point, M is compared at the hull's boundary.
        others = where.combinations.of(np.repeat(points.values, copies))
        rises = np.full(len(points.values), np.inf)
        lifts = (others - points.values[free] / where.gauges**2).clip(0)
        rises[free] = records.of_value[free] * lifts
        rises[free] += records.of_factor[free].clip(0) * (where.gauges - 1).clip(0)
        neighbours = np.zeros_like(records.bases)
        neighbours[free] = where.corners // copies * (where.weights > 0)
        stays = np.isnan(rises) | self.is_kept
        return _Worths(np.where(stays, np.inf, np.maximum(rises, records.measured)), neighbours)

    def _rise(self, trial: Trial | None) -> float:
        """The samples move in with the hull, so a fall of their cost is no gain."""
        if trial is None or not self.holds_starts(trial):
            return np.inf
        before = self.trial.terms
        lost_volume = np.log(before.coverage / trial.terms.coverage)
        return max(trial.terms.cost - before.cost, 0.0) + self.loss.coverage_weight * lost_volume

    def _remove(self, count: int) -> bool:
        """Up to so many points. False if none is left to try.

        A worth is true to first order only, so a batch that costs far more is tried in halves.
        """
        samples = self.loss.renewed(self.trial.samples, THINNING.renewed_to_remove)
        fresh = self.loss.tried(self.points, samples)
        if fresh is not None and self.holds_starts(fresh):
            self.trial = fresh
        worths = self._worths()
        batches = [_least_worth_apart(worths, count)]
        if not len(batches[0]):
            return False
        copies = self.map.copies
        numbers = np.arange(len(worths.rises))
        while batches and self.failures < THINNING.most_failures:
            batch = batches.pop()
            kept = ~np.isin(numbers, batch)
            samples = self.trial.samples.among(kept, copies)
            trial = self.loss.tried(self.points.take(kept, copies), samples)
            rise = self._rise(trial)
            allowed = THINNING.surprise * worths.rises[batch].sum() + THINNING.least_surprise
            if trial is not None and rise <= allowed:
                self.trial = trial
                self.lost += rise
                self.failures = 0
                records = _Records(*(part[kept] for part in self.records))
                self.records = records._replace(bases=renumbered(records.bases, kept, copies))
                self.is_pinned = self.is_pinned[kept]
                self.is_kept = self.is_kept[kept]
                numbers = numbers[kept]
                continue
            self.failures += 1
            if len(batch) > 1:
                batches += np.array_split(batch, 2)
            else:
                self.records.measured[~kept] = min(rise, THINNING.largest_measure)
        return self.failures < THINNING.most_failures
