"""The best points within a budget: those of growth, or of a longer one that is thinned back."""

import functools
import itertools
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool
from tqdm import tqdm

from ..._base import tolerances
from ..._base.messages import log
from ..._control.certificate import Quadratic
from ..._geometry.epigraph import Mesh
from ..._problem.costs import has_target, joint_weight
from ..._problem.limits import unit_limits
from ..._problem.uncertainty import listed_uncertainty
from ..quadratic import quadratic_for
from ..scope import Scope
from ..valid_points import Charges, PointPlant
from .certification import Grown
from .hull_loss import HullLoss, stock_of_rays
from .loop import Budget, Growth, grow, least_depth
from .movable_points import MovablePoints, PointMap, movable, room_for
from .proposer import PointSet, Proposer, TooFewPoints
from .settings import THINNING
from .thinning import Thinner

# Growth's points keep all of the clearance, and the certificate less than this share. So the
# former need not shrink, and what has shrunk can be certified.
_KEPT = 0.95
# The factors of the last points are found to this share of the clearance, in so many rounds.
_FINAL_ACCURACY = 0.02
_FINAL_ROUNDS = 30
# Steps of policy iteration, when values begin as those of another M or of other points.
_REVISIONS = 2
# A state is in a simplex of the set-point if it has this share of the smallest point's size.
_AROUND_REST = 0.01


class GrowthRequest(NamedTuple):
    scope: Scope
    contraction: float
    # Whether M is to be a quadratic plus an excess.
    is_split: bool
    # It makes a proposer that has not been used yet.
    proposer: Callable[[], Proposer]
    # Whether the law must stay LQR near the set-point, although M has no quadratic.
    keeps_lqr: bool = False


class Sized(NamedTuple):
    grown: Grown
    # Whether growth ran out of points or facets.
    spent: bool
    # An estimate of the share of the region's feasible states that it holds, if one is at hand.
    coverage: float | None
    # Whether these are growth's own points and values.
    is_as_grown: bool = False


class _Points:
    """Those of one growth, and the map that they go through."""

    def __init__(self, request: GrowthRequest, proposer: Proposer, growth: Growth) -> None:
        self.request = request
        self.proposer = proposer
        self.growth = growth
        self.known: dict[PointSet, MovablePoints] = {}
        problem = request.scope.problem
        cases = listed_uncertainty(problem.polytopic).distinct().cases
        self.quadratic: Quadratic | None = None
        if request.is_split:
            self.quadratic = quadratic_for(proposer.regulator, cases, joint_weight(problem.cost))
        rate = request.contraction * (1 - _KEPT * proposer.clearance)
        plant = PointPlant(cases, unit_limits(problem.polytopic), np.asarray(rate))
        definite = proposer.planner.shortest.tail_cost
        on_target = np.asarray(float(has_target(problem.cost)))
        charges = Charges(problem.cost, self.quadratic, definite, on_target)
        last = growth.stages[-1]
        room = room_for(len(last.own.values), step=2)
        self.map = PointMap(plant, last.copies, room, charges, proposer.clearance)

    def repriced(self, points: MovablePoints) -> MovablePoints:
        for _ in range(_REVISIONS):
            points = self.map.priced(points).points
        return points

    def useful(self, stage: PointSet) -> MovablePoints:
        """Less the idle ones, and with any quadratic taken out of their values."""
        if stage not in self.known:
            points = movable(stage.own, stage.own.values > 0, self.map.plant.cases.size)
            points = self.repriced(points) if self.quadratic else points
            self.known[stage] = self.map.without_idle(points)
        return self.known[stage]

    def priced(self, stage: PointSet) -> MovablePoints:
        """The same, with values that the map has given them."""
        points = self.useful(stage)
        return points if self.quadratic else self.repriced(points)

    def _core(self, points: MovablePoints) -> Bool[np.ndarray, " p"]:
        """With all that its successors lean on. Without one of those, its values would rise."""
        is_core = self.map.in_core(points, tolerances.COINCIDENT)
        if not is_core.any():
            return is_core
        corners, weights, _ = self.map.priced(points).simplices
        newest = np.flatnonzero(is_core)
        while len(newest):
            used = corners[:, newest][weights[:, newest] > 0] // self.map.copies
            newest = np.unique(used[points.is_free[used] & ~is_core[used]])
            is_core[newest] = True
        return is_core

    def kept(self, points: MovablePoints, budget: Budget) -> Bool[np.ndarray, " p"]:
        """Those that make the law LQR near the set-point. The loss hardly sees their worth.

        They are an affordable core, or for a tracker those that share a simplex with the set-point.
        """
        is_kept = self._core(points)
        is_kept &= self.map.copies * is_kept.sum() <= THINNING.for_core * budget.most
        if self.request.keeps_lqr:
            x = points.pairs[points.is_free, : self.map.nx]
            sizes = np.abs(x).max(1, keepdims=True)
            where = self.map.locator(points).search(x * (_AROUND_REST * sizes.min() / sizes))
            is_kept[where.corners[where.weights > 0] // self.map.copies] = True
        return is_kept

    def grown(self, points: MovablePoints) -> Grown:
        return Grown(self.map.point_set(points).points, self.proposer.clearance, self.quadratic)

    def loss(self, first: MovablePoints) -> HullLoss:
        scope = self.request.scope
        whole = self.map.point_set(first)
        rays = stock_of_rays(scope.region, whole.points.states, whole.locator)
        depth = least_depth(self.proposer, rays.points)
        return HullLoss(self.map, rays, depth, scope.starts, first)


def _thinned(source: _Points, thinner: Thinner) -> Iterator[MovablePoints]:
    """Ever fewer points that fit the budget, with factors exact enough to be certified."""
    loss = thinner.loss
    accuracy = _FINAL_ACCURACY * source.proposer.clearance
    fits = thinner.fitted()
    while fits:
        shrunk = source.map.shrunk(thinner.points, accuracy, _FINAL_ROUNDS)
        if shrunk is None or loss.lost_starts(loss.start_gauges(shrunk.points)).any():
            return
        yield source.map.without_idle(source.repriced(shrunk.points))
        fits = thinner.reduced_to(thinner.size() * (1 - THINNING.removed / 2))


def _grown(request: GrowthRequest, budget: Budget, bar: tqdm) -> _Points:
    proposer = request.proposer()
    return _Points(request, proposer, grow(proposer, request.scope.region, budget, bar))


def _stages(source: _Points) -> Iterator[Sized]:
    """Growth's own, from the last back to the first."""
    stages, spent, coverage = source.growth
    for stage in reversed(stages):
        grown = Grown(stage.points, source.proposer.clearance)
        # A hull leaves out the idle points by itself.
        if stage.locator_type is not Mesh:
            grown = source.grown(source.useful(stage))
        yield Sized(grown, spent, coverage, is_as_grown=True)
        spent = True
        coverage = None


def _fits(source: _Points, budget: Budget) -> bool:
    """Whether growth has ended within the budget, at least without its idle points."""
    last = source.growth.stages[-1]
    if budget.size(last) <= budget.most:
        return True
    return budget.unit == "points" and len(source.map.point_set(source.useful(last))) <= budget.most


def _past_budget(
    source: _Points, budget: Budget, within: Callable[[], _Points], bar: tqdm
) -> Iterator[Sized]:
    """The thinned points, for as long as they are better than those of growth `within` it."""
    stages = source.growth.stages
    points = source.priced(stages[-1])
    loss = source.loss(points)
    samples = room_for(budget.in_points(source.map.nx) // source.map.copies)
    first = loss.tried(points, loss.samples(samples))
    if first is None:
        return
    # Growth within the budget cannot beat the first stage beyond it, so that often settles it.
    beyond = source.priced(next(stage for stage in stages if budget.size(stage) > budget.most))

    def is_best(points: MovablePoints) -> bool:
        if loss.gain(beyond, points, THINNING.compared) > 0:
            return True
        try:
            rival = within()
        except TooFewPoints:
            return True
        return loss.gain(rival.priced(rival.growth.stages[-1]), points, THINNING.compared) > 0

    gain, _, riccati, curvature = source.proposer.regulator
    guide = Quadratic(riccati, gain, curvature)
    thinner = Thinner(loss, first, guide, source.kept(points, budget), budget, bar)
    for points in itertools.takewhile(is_best, _thinned(source, thinner)):
        coverage = (source.growth.coverage or 0.0) * loss.coverage(source.map.gauge(points))
        is_trusted = coverage >= source.proposer.settings.trusted_coverage
        yield Sized(source.grown(points), True, coverage if is_trusted else None)


def sized(request: GrowthRequest, budget: Budget, usual: int, bar: tqdm) -> Iterator[Sized]:
    """Sets of points, the best first. They fit a budget of points, and about fit one of facets.

    Growth passes a budget that binds, but never the `usual` one, which sets the longest design.
    """
    within = functools.cache(lambda: _grown(request, budget, bar))
    # A cross around the set-point has two points for each state.
    if 2 * request.scope.region.dimension < budget.most < THINNING.of_usual * usual:
        ceiling = min(THINNING.ceiling * budget.most, usual)
        try:
            source = _grown(request, budget._replace(ceiling=ceiling), bar)
        except TooFewPoints:
            log.info("Not even %d %s hold the first points.", ceiling, budget.unit)
        else:
            if _fits(source, budget):
                yield from _stages(source)
            else:
                yield from _past_budget(source, budget, within, bar)
        log.info("The points are those of growth within the budget.")
    yield from _stages(within())
