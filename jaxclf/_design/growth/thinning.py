"""Thin grown points: remove those of least worth, and move the rest down `hull_loss.py`'s loss.

Each trial goes through the map to valid points. One that loses a start, or has no finite factors,
is undone. So the points can be certified at any time.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import block_diag

from ..._base import tolerances
from ..._geometry.hull import whitening
from ..._invariance.gains import Regulator
from .hull_loss import HullLoss, Nearness, Terms, Trial
from .locator import UNKNOWN
from .movable_points import MovablePoints, renumbered
from .settings import THINNING


class _Adam:
    """Adam's moments, with one second moment for each point, in that point's own metric."""

    def __init__(self, pairs: Float[np.ndarray, "p nx+nu"]) -> None:
        self.mean = np.zeros_like(pairs)
        self.square = np.zeros(len(pairs))
        self.steps = 0

    def _spreads(self) -> Float[np.ndarray, " p"]:
        spreads = np.sqrt(self.square / (1 - THINNING.square_memory**self.steps))
        return spreads + THINNING.least_spread / len(spreads)

    def direction(
        self, gradient: Float[np.ndarray, "p nx+nu"], metrics: Float[np.ndarray, "p nx+nu nx+nu"]
    ) -> Float[np.ndarray, "p nx+nu"]:
        """Uphill, and of a length up to about 1 for each point."""
        inverses = np.linalg.inv(metrics)
        sizes = np.sqrt(np.einsum("pi,pij,pj->p", gradient, inverses, gradient).clip(0))
        # A successor on a steep sliver of M gives a spike, which would throw its point far.
        most = THINNING.largest_spike * self._spreads() if self.steps else sizes
        shares = (most / (sizes + tolerances.TINY)).clip(max=1)
        self.steps += 1
        self.mean += (1 - THINNING.momentum) * (shares[:, None] * gradient - self.mean)
        self.square += (1 - THINNING.square_memory) * ((shares * sizes) ** 2 - self.square)
        mean = self.mean / (1 - THINNING.momentum**self.steps)
        return np.einsum("pij,pj->pi", inverses, mean) / self._spreads()[:, None]


class _Records(NamedTuple):
    """What is kept for each point from one removal to the next."""

    # Running means of the adjoints in its factor and in its value.
    of_factor: Float[np.ndarray, " p"]
    of_value: Float[np.ndarray, " p"]
    # What the loss rose by when it was last left out alone, if that was far more than expected.
    measured: Float[np.ndarray, " p"]
    # Whether a start was lost by moving it.
    is_pinned: Bool[np.ndarray, " p"]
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


class Thinner:
    """Removals and descents, from a first trial on.

    Attributes:
        trial: the present points. They are valid, and hold the starts.
        lost: what removals have added to the loss since the last descent.
        failures: how many removals in a row have been undone.
    """

    def __init__(self, loss: HullLoss, first: Trial, regulator: Regulator) -> None:
        self.loss = loss
        self.map = loss.map
        self.trial = first
        self.lost = 0.0
        self.failures = 0
        x, u = np.split(first.points.pairs, [self.map.nx], axis=1)
        count, nx = x.shape
        self.records = _Records(
            of_factor=np.zeros(count),
            of_value=np.zeros(count),
            measured=np.zeros(count),
            is_pinned=np.zeros(count, bool),
            bases=np.full((count, nx + 1), UNKNOWN),
        )

        frame = whitening(x)
        input_sizes = np.abs(u).max(0).clip(tolerances.FLAT)
        on_inputs = np.diag(THINNING.input_metric / input_sizes**2)
        self.hull_metric = np.asarray(block_diag(frame.T @ frame, on_inputs))
        departure = np.c_[-regulator.gain, np.eye(u.shape[1])]
        self.cost_metric = departure.T @ regulator.curvature @ departure
        self.cost_metric[:nx, :nx] += regulator.riccati

    @property
    def points(self) -> MovablePoints:
        return self.trial.points

    def step_work(self) -> float:
        """About how many multiplications the searches of one step take."""
        searches = self.points.gauge_bases[self.points.is_free, :, 0].size + len(
            self.trial.samples.depths
        )
        return THINNING.rounds_a_sample * searches * self.map.locator(self.points).round_work

    def _holds_starts(self, trial: Trial | None) -> bool:
        return trial is not None and not self.loss.lost_starts(trial.terms.starts).any()

    def _metrics(self) -> Float[np.ndarray, "p nx+nu nx+nu"]:
        """In each point's, a move of length 1 is as large as that point, by the hull or by M."""
        pairs = self.points.pairs
        lengths = np.sum(pairs @ self.hull_metric * pairs, axis=1)
        levels = np.sum(pairs @ self.cost_metric * pairs, axis=1)
        if self.map.charges.quadratic is not None:
            levels = self.points.values + self.map.charges.base(pairs[:, : self.map.nx])
        lengths, levels = np.where(self.points.is_free, [lengths, levels], 1.0)[..., None, None]
        return self.hull_metric / lengths + THINNING.cost_metric * self.cost_metric / levels

    def descend(self, steps: int) -> None:
        """So many steps, at a rate that falls to 0. They are undone unless the loss has fallen."""
        before = self.trial
        adam = _Adam(self.points.pairs)
        # The gradient is blind to what keeps the core invariant, since M's excess is 0 all over it.
        may_move = self.points.is_free & ~self.map.in_core(self.points, THINNING.core)
        caution = 1.0
        for step in range(steps):
            rate = THINNING.rate * caution * min((step + 1) / THINNING.warm_up, 1 - step / steps)
            moves = rate * adam.direction(self.trial.adjoints.pairs, self._metrics())
            moves *= (may_move & ~self.records.is_pinned)[:, None]
            samples = self.loss.renewed(self.trial.samples, THINNING.renewed)
            trial = self.loss.tried(self.points._replace(pairs=self.points.pairs - moves), samples)
            if trial is not None and self._holds_starts(trial):
                self.trial = trial
                caution = min(THINNING.recovery * caution, 1.0)
                continue
            caution /= 2
            if trial is not None:
                self._pin_for_starts(trial)
        if not self.loss.gain(before.points, self.points, THINNING.compared) > 0:
            self.trial = before
        self.lost = 0.0

    def _pin_for_starts(self, trial: Trial) -> None:
        """The points on which the gauges of this trial's lost starts depend."""
        weights = Terms(0.0, 0.0, 1.0 * self.loss.lost_starts(trial.terms.starts))
        adjoints, _ = self.loss.adjoints(trial.linearisation, weights, Nearness())
        self.records.is_pinned[adjoints.factors > THINNING.needed] = True

    def _worths(self) -> _Worths:
        """How far the gauge and M rise at each point's place without it, times their adjoints."""
        points = self.points
        copies = self.map.copies
        # M's derivative in a factor swings either way at each of its kinks, so it is left out.
        weights = self.loss.weights(cost=0.0)
        of_hull, _ = self.loss.adjoints(
            self.trial.linearisation, weights, Nearness(reach=THINNING.reach)
        )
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
        rises[free] = records.of_value[free] * (
            others - points.values[free] / where.gauges**2
        ).clip(0)
        rises[free] += records.of_factor[free].clip(0) * (where.gauges - 1).clip(0)
        neighbours = np.zeros_like(records.bases)
        neighbours[free] = where.corners // copies * (where.weights > 0)
        rises = np.where(np.isnan(rises), np.inf, np.maximum(rises, records.measured))
        return _Worths(rises, neighbours)

    def _rise(self, trial: Trial | None) -> float:
        """The samples move in with the hull, so a fall of their cost is no gain."""
        if trial is None or not self._holds_starts(trial):
            return np.inf
        before = self.trial.terms
        lost_volume = np.log(before.coverage / trial.terms.coverage)
        return max(trial.terms.cost - before.cost, 0.0) + THINNING.coverage_weight * lost_volume

    def remove(self, count: int) -> bool:
        """Up to so many points. False if none is left to try.

        A worth is true to first order only, so a batch that costs far more is tried in halves.
        """
        samples = self.loss.renewed(self.trial.samples, THINNING.renewed_to_remove)
        fresh = self.loss.tried(self.points, samples)
        if fresh is not None and self._holds_starts(fresh):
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
                numbers = numbers[kept]
                continue
            self.failures += 1
            if len(batch) > 1:
                batches += np.array_split(batch, 2)
            else:
                self.records.measured[~kept] = min(rise, THINNING.largest_measure)
        return self.failures < THINNING.most_failures
