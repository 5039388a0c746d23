"""Take a vertex layer to other points, and by small moves to another plant, on the host."""

import math
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from ..._base import tolerances
from ..._base.messages import SynthesisError, log
from ..._base.record import to_host
from ..._control.certificate import Quadratic
from ..._control.form import check, host_controller
from ..._control.points.controller import certificate_of
from ..._design.growth.descent import HeldDomain, step_work
from ..._design.growth.movable_points import MovablePoints, PointMap
from ..._design.growth.settings import THINNING
from ..._design.growth.vertex_form import has_tube, points_problem, starts_of_points
from ..._design.quadratic import quadratic_for_gain
from ..._design.target_growth import with_invariant_target
from ..._design.valid_points import PointPlant
from ..._problem.costs import joint_weight
from ..._problem.problem import Statement, checked_statement
from ..._problem.system import Models, models_of
from .anchor import Anchor, Setting, anchored, guide_of, layout_of, listing_of
from .carrying import Layout, carried_quadratic, input_changes, matched_limits
from .evaluation import Arguments, Evaluated, evaluate, keeps_quadratic, lists_target
from .plant import nearest_rows, pinned_pairs

# A change of the points that has no solution is cut to these shares of itself.
_RETREATS = (1, 1 / 2, 1 / 4, 1 / 8)
# A move changes no part of the plant by more than this share, unless that takes more moves than so.
_MOVE = 0.05
_MOST_MOVES = 12
# One that leaves no valid points is cut down, to no less than this share.
_SHORTEST_MOVE = 1 / 32
# Each whole move earns so many steps of descent, and a descent has at least the second number.
_STEPS = 20
_LEAST_STEPS = 10
# Their searches may take about so many multiplications in all.
_WORK = 1.5e10
# Lost starts are sought by at most so many more descents.
_DESCENTS_FOR_STARTS = 3
# The domain seeks to grow as much as a limit has widened, up to this factor.
_LARGEST_REACH = 2.0
_REMEDY = "Change them less, or design again."

_input_changes = jax.jit(input_changes)
_carried_quadratic = eqx.filter_jit(carried_quadratic)
_with_invariant_target = eqx.filter_jit(with_invariant_target)


def _verified(anchor: Anchor, arguments: Arguments) -> Evaluated | None:
    found = to_host(evaluate(anchor, arguments))
    is_valid = found.controller.ok and check(host_controller(found.controller), index=False).ok
    return found if is_valid else None


def _with_points(anchor: Anchor, own: Arguments, wanted: Float[np.ndarray, "p n"]) -> Anchor:
    """With as much of the way to these pairs as has a solution."""
    for share in _RETREATS:
        pairs = wanted + (1 - share) * (own.pairs - wanted)
        if (found := _verified(anchor, own._replace(pairs=pairs))) is None:
            log.info("The vertex layer's points have no solution at %g of the way.", share)
            continue
        points, successors, _ = certificate_of(found.controller)
        pairs = np.r_[anchor.layout.pairs[: anchor.pinned], pairs[1:]]
        return anchor._replace(
            layout=anchor.layout._replace(pairs=pairs, frame=found.controller.internal.frame),
            values=points.values,
            gauge_bases=found.gauge_bases,
            value_bases=successors.corners.swapaxes(0, 1),
        )
    return anchor


def _quadratic(anchor: Anchor, stated: Statement, guide: Quadratic) -> Quadratic:
    """As a design finds it. With several models, the gain is carried from the layer's own."""
    models = models_of(stated.system)
    if anchor.riccati and models.size > 1:
        guide = guide._replace(gain=np.asarray(_carried_quadratic(anchor.riccati, stated).gain))
    sizes = np.abs(anchor.layout.pairs).max(0)
    sizes = np.where(sizes > 0, sizes, 1.0)
    if (found := quadratic_for_gain(guide, models, joint_weight(stated.cost), sizes)) is None:
        raise SynthesisError(
            "No quadratic was found that falls under the layer's gain in every model. Change the "
            "models less at a time, or design again."
        )
    return found


def _setting_for(anchor: Anchor, wanted: Arguments) -> Setting:
    system, cost = wanted.stated
    # A target that no growth makes invariant comes back as it was, and is refused here.
    stated = checked_statement(system, _with_invariant_target(system, cost)[0])
    own = anchor.setting.listing
    listing = listing_of(stated, own.order) if own and lists_target(anchor, cost) else None
    guide = guide_of(stated, wanted.contraction, listing is not None)
    quadratic = _quadratic(anchor, stated, guide) if keeps_quadratic(anchor, cost) else None
    changes = {"listing": listing, "quadratic": quadratic, "guide": guide}
    return anchor.setting._replace(stated=stated, contraction=wanted.contraction, **changes)


def held_domain(setting: Setting, points: MovablePoints, reach: float) -> HeldDomain:
    stated, starts = setting.stated, setting.starts
    if len(starts) and has_tube(stated, problem := points_problem(stated, bool(setting.listing))):
        try:
            starts = starts_of_points(stated, problem, starts)
        except ValueError as error:
            raise SynthesisError(f"With these arguments a start cannot be held: {error}") from None
    return HeldDomain(points, starts - stated.system.setpoint, setting.guide, reach)


class _Stop(NamedTuple):
    """What changes on the way to another setting. Two stops have the same shapes."""

    plant: PointPlant
    pinned: Float[np.ndarray, "t nx+nu"]
    quadratic: Quadratic | None
    guide: Quadratic

    def towards(self, other: "_Stop", share: float) -> "_Stop":
        return jax.tree.map(lambda own, end: end + (1 - share) * (own - end), self, other)


def _first_stop(anchor: Anchor, last: _Stop) -> _Stop:
    """The anchor's own, with a case and a limit for each of the last stop's."""
    plant, pairs, _, _ = anchor.layout
    A, B, w = plant.cases
    places = np.arange(last.plant.cases.size) * len(A) // last.plant.cases.size
    w_sizes = np.abs(w).max(0) + tolerances.TINY**0.5
    cases = Models(A[places], B[places], w[nearest_rows(last.plant.cases.w / w_sizes, w / w_sizes)])
    limits = matched_limits(plant.limits, last.plant.limits, np.abs(pairs).max(0))
    pinned = pairs[: anchor.pinned] if anchor.pinned == len(last.pinned) else last.pinned
    quadratic = last.quadratic and anchor.setting.quadratic
    return _Stop(PointPlant(cases, limits, plant.rate), pinned, quadratic, anchor.setting.guide)


def _distance(layout: Layout, first: _Stop, last: _Stop) -> float:
    """The largest share by which the points' motion, its spread, their costs or a limit change."""
    _, pairs, frame, _ = layout
    x, u = np.split(pairs, [len(frame)], axis=1)

    def parts(stop: _Stop) -> list[np.ndarray]:
        cases, limits, rate = stop.plant
        later = cases.successors(x, u) @ frame
        costs = np.sum(pairs @ stop.guide.on_pairs() * pairs, axis=1)
        motions = later.mean(0) - rate * x @ frame, u @ cases.B.mean(0).T @ frame
        return [*motions, later - later.mean(0), costs / costs.sum(), *limits @ pairs.T]

    def change(one: np.ndarray, other: np.ndarray) -> float:
        size = max(np.linalg.norm(one), np.linalg.norm(other), tolerances.JOGGLED)
        return float(np.linalg.norm(one - other) / size)

    return max(map(change, parts(first), parts(last)))


def _widenings(before: _Stop, after: _Stop) -> Float[np.ndarray, " m"]:
    """The factor by which each limit moves outwards."""
    old, new = (np.abs(stop.plant.limits).sum(1) + tolerances.TINY for stop in (before, after))
    return old / new


def _carried(layout: Layout, before: _Stop, stop: _Stop) -> np.ndarray:
    """The pairs at the next stop.

    Where a limit widens they all grow as much. The other limits then draw them back, at worst to
    where they were. Inputs that followed that limit alone could lose some of the domain.
    """
    widenings = _widenings(before, stop)
    narrower = stop.plant._replace(limits=stop.plant.limits * widenings.clip(1)[:, None])
    changes = _input_changes(layout, narrower, layout.pairs, before.quadratic, stop.quadratic)
    pairs = (layout.pairs + np.asarray(changes)) * widenings.max().clip(1, _LARGEST_REACH)
    return np.r_[stop.pinned, pairs[len(stop.pinned) :]]


class _Follower:
    """The points on their way to another setting.

    Attributes:
        points, map: valid points for the present stop, and its map.
        done: the share of the way that lies behind them.
    """

    def __init__(self, anchor: Anchor, setting: Setting) -> None:
        pinned = pinned_pairs(setting.stated, setting.listing)
        self.setting = setting
        self.map = setting.point_map(len(pinned) + len(anchor.own_rows))
        self.last = _Stop(self.map.plant, pinned, setting.quadratic, setting.guide)
        self.first = _first_stop(anchor, self.last)
        anchor = anchor.resized(setting.listing, self.map.plant.cases.size)
        pairs = np.r_[self.first.pinned, anchor.layout.pairs[len(pinned) :]]
        self.points = anchor.points()._replace(pairs=pairs)
        self.layout = anchor.layout._replace(plant=self.first.plant, pairs=pairs)
        reach = _widenings(self.first, self.last).max().clip(1, _LARGEST_REACH)
        self.domain = held_domain(setting, self.points, reach)
        self.done = 0.0

    def _take(self, points: MovablePoints) -> None:
        self.points = points._replace(floors=np.ones(len(points.values)))
        self.layout = layout_of(self.points, self.map)

    def move_to(self, share: float) -> bool:
        """False if no factors make the points valid there."""
        before, stop = (self.first.towards(self.last, each) for each in (self.done, share))
        points = self.points._replace(pairs=_carried(self.layout, before, stop))
        charges = self.map.charges._replace(quadratic=stop.quadratic)
        point_map = PointMap(stop.plant, 1, self.map.room, charges, self.map.clearance)
        shrunk = point_map.shrunk(points, THINNING.softness, THINNING.shrink_rounds)
        if shrunk is None:
            return False
        self.map = point_map
        self.done = share
        self._take(point_map.priced(shrunk.points).points)
        return True

    def descend(self, steps: int) -> None:
        if (descent := self.domain.descent(self.map, self.points)) is not None:
            descent.descend(steps)
            self._take(descent.points)

    def lacks_a_start(self) -> bool:
        gauges = self.map.gauge(self.points).at(self.domain.starts)
        return bool((gauges > 1 + tolerances.RECHECK).any())


def _to_setting(anchor: Anchor, setting: Setting) -> Anchor:
    """By small moves, with as many steps of descent between them as are affordable."""
    follower = _Follower(anchor, setting)
    distance = _distance(follower.layout, follower.first, follower.last)
    moves = min(math.ceil(distance / _MOVE) or 1, _MOST_MOVES)
    affordable = _WORK / step_work(follower.map, follower.points, follower.map.room)
    steps = min(max(_STEPS * distance / _MOVE, _LEAST_STEPS), affordable)
    log.info("The vertex layer follows a change of %.3g, with %d steps.", distance, steps)

    stride = 1 / moves
    made = 0
    while follower.done < 1:
        share = follower.done + stride
        if not follower.move_to(1.0 if share > 1 - tolerances.NUDGE else share):
            stride /= 2
        if stride * moves < _SHORTEST_MOVE:
            raise SynthesisError(
                f"No valid points were found beyond {follower.done:.0%} of this change. Change "
                "less, raise contraction, or design again."
            )
        if (earned := int(follower.done * steps) - made) >= _LEAST_STEPS:
            follower.descend(earned)
            made += earned
    for _ in range(_DESCENTS_FOR_STARTS):
        if follower.lacks_a_start():
            follower.descend(_STEPS)
    if follower.lacks_a_start():
        raise SynthesisError(f"With these arguments a start cannot be held. {_REMEDY}")
    return anchored(setting, follower.points, follower.map)


def followed(anchor: Anchor, own: Arguments, wanted: Arguments) -> Anchor:
    if not np.array_equal(wanted.pairs, own.pairs):
        anchor = _with_points(anchor, own, wanted.pairs)
    if (wanted.contraction, wanted.stated) == (own.contraction, own.stated):
        return anchor
    anchor = _to_setting(anchor, _setting_for(anchor, wanted))
    if _verified(anchor, wanted._replace(pairs=anchor.own_rows)) is None:
        raise SynthesisError(f"With these arguments the points fail verification. {_REMEDY}")
    return anchor
