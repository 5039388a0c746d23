"""Move valid points down `hull_loss.py`'s loss, by steps that each go through the map."""

import functools

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import block_diag

from ..._base import tolerances
from ..._control.certificate import Quadratic
from ..._geometry.hull import whitening
from ..._geometry.polytope import Polytope
from ..coverage import Rays
from .hull_loss import HullLoss, Nearness, Terms, Trial, stock_of_rays
from .movable_points import Gauge, MovablePoints, PointMap, room_for
from .settings import POINTS, THINNING


class Adam:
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


def step_work(point_map: PointMap, points: MovablePoints, samples: int) -> float:
    """About how many multiplications the searches of one step take."""
    searches = points.gauge_bases[points.is_free, :, 0].size + samples
    return THINNING.rounds_a_sample * searches * point_map.locator(points).round_work


class Descent:
    """From a first trial on. The guide is LQR's quadratic, which measures the steps.

    Attributes:
        trial: the present points. They are valid, and hold the starts as the first did.
        is_pinned: the points that stay, since a start was lost by moving them.
        caution: the share of a step that is taken.
    """

    def __init__(
        self, loss: HullLoss, first: Trial, guide: Quadratic, rate: float = THINNING.rate
    ) -> None:
        self.rate = rate
        self.loss = loss
        self.map = loss.map
        self.trial = first
        self.is_pinned = np.zeros_like(first.points.is_free)
        self.caution = 1.0
        x, u = np.split(first.points.pairs, [self.map.nx], axis=1)
        frame = whitening(x)
        input_sizes = np.abs(u).max(0).clip(tolerances.FLAT)
        on_inputs = np.diag(THINNING.input_metric / input_sizes**2)
        self.hull_metric = np.asarray(block_diag(frame.T @ frame, on_inputs))
        self.cost_metric = guide.on_pairs()

    @property
    def points(self) -> MovablePoints:
        return self.trial.points

    def scheduled_rate(self, step: int, steps: int) -> float:
        """It rises at first, and then falls to 0."""
        return self.rate * min((step + 1) / THINNING.warm_up, 1 - step / steps)

    def holds_starts(self, trial: Trial | None) -> bool:
        return trial is not None and not self.loss.lost_starts(trial.terms.starts).any()

    def metrics(self) -> Float[np.ndarray, "p nx+nu nx+nu"]:
        """In each point's, a move of length 1 is as large as that point, by the hull or by M."""
        pairs = self.points.pairs
        lengths = np.sum(pairs @ self.hull_metric * pairs, axis=1)
        levels = np.sum(pairs @ self.cost_metric * pairs, axis=1)
        if self.map.charges.quadratic is not None:
            levels = self.points.values + self.map.charges.base(pairs[:, : self.map.nx])
        lengths, levels = np.where(self.points.is_free, [lengths, levels], 1.0)[..., None, None]
        return self.hull_metric / lengths + THINNING.cost_metric * self.cost_metric / levels

    def step(self, moves: Float[np.ndarray, "p nx+nu"]) -> bool:
        """Whether it was made. One that is undone makes the next ones shorter."""
        moves = self.caution * moves * ~self.is_pinned[:, None]
        samples = self.loss.renewed(self.trial.samples, THINNING.renewed)
        trial = self.loss.tried(self.points._replace(pairs=self.points.pairs + moves), samples)
        if trial is not None and self.holds_starts(trial):
            self.trial = trial
            self.loss.reweigh(float(trial.terms.coverage))
            self.caution = min(THINNING.recovery * self.caution, 1.0)
            return True
        self.caution /= 2
        if trial is not None:
            self._pin_for_starts(trial)
        return False

    def may_move(self) -> Bool[np.ndarray, "p 1"]:
        """The gradient is blind to what keeps the core invariant, since M's excess is 0 there."""
        return (self.points.is_free & ~self.map.in_core(self.points, THINNING.core))[:, None]

    def descend(self, steps: int) -> None:
        """So many steps. They are undone unless the loss has fallen, or starts have come nearer."""
        before = self.trial
        adam = Adam(self.points.pairs)
        may_move = self.may_move()
        self.caution = 1.0
        for step in range(steps):
            uphill = adam.direction(self.trial.adjoints.pairs, self.metrics())
            self.step(-self.scheduled_rate(step, steps) * uphill * may_move)
        regains = self.loss.start_breach(self.trial) < self.loss.start_breach(before)
        if not (regains or self.loss.gain(before.points, self.points, THINNING.compared) > 0):
            self.trial = before

    def _pin_for_starts(self, trial: Trial) -> None:
        """The points on which the gauges of this trial's lost starts depend."""
        weights = Terms(0.0, 0.0, 1.0 * self.loss.lost_starts(trial.terms.starts))
        adjoints, _ = self.loss.adjoints(trial.linearisation, weights, Nearness())
        self.is_pinned[adjoints.factors > THINNING.needed] = True


class HeldDomain:
    """The aim of descents that keep some points' hull, and gain up to a multiple of it."""

    def __init__(
        self,
        points: MovablePoints,
        starts: Float[np.ndarray, "k nx"],
        guide: Quadratic,
        reach: float,
    ) -> None:
        self.states = points.pairs[:, : starts.shape[1]]
        self.starts = starts
        self.guide = guide
        self.reach = reach

    @functools.cached_property
    def rays(self) -> Rays:
        sizes = 2 * np.abs(self.states).max(0)
        locator = Gauge(self.states, 1).locator
        rays = stock_of_rays(Polytope.box(-sizes, sizes), self.states, locator)
        return rays._replace(exits=np.full(len(rays.exits), self.reach))

    def descent(self, point_map: PointMap, points: MovablePoints) -> Descent | None:
        """None if no factors make the points valid."""
        shrunk = point_map.shrunk(points, THINNING.shrink_accuracy, THINNING.shrink_rounds)
        if shrunk is None:
            return None
        points = point_map.priced(shrunk.points).points
        edge = self.rays.points
        uses = (np.c_[edge, edge @ self.guide.gain.T] @ point_map.plant.limits.T).max(1)
        # The samples go as deep as where LQR mostly keeps the limits.
        depth = min(POINTS.least_depth, 0.5 / max(float(np.median(uses)), 1.0))
        loss = HullLoss(point_map, self.rays, depth, self.starts, points)
        first = loss.tried(points, loss.samples(room_for(len(points.values), step=2)))
        return first and Descent(loss, first, self.guide, THINNING.tuning_rate)
