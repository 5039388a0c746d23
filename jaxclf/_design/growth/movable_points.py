"""The map of `valid_points.py` on the host, for points that change a little at a time.

The searches begin from their last bases, and the arrays are padded, so that little is compiled.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._base import tolerances
from ..._base.arrays import Numeric, in_batches
from ..._base.record import to_host
from ..._control.certificate import Points
from ..valid_points import (
    Charges,
    FixedPoint,
    PointPlant,
    Simplices,
    pricing_of,
    shrinking_of,
    with_images,
)
from .locator import UNKNOWN, Locator
from .proposer import PointSet

# Arrays are padded to at least this many points.
_LEAST_ROOM = 512
_COSTS_AT_ONCE = 128
# A gauge is found from a state on the same ray, with this share of the hull's size.
DEEP_INSIDE = 0.02
# The factors are swept to this share of the accuracy that is wanted of them.
_SWEPT_SHARE = 1e-3
# Values are swept until none changes by more than this share.
_VALUE_ACCURACY = 1e-4
# A point is idle if its value is this share above the others' hull.
_IDLE = 1e-3


class MovablePoints(NamedTuple):
    """The first is the set-point. Each array has a row for each point."""

    pairs: Float[Numeric, "p nx+nu"]
    values: Float[Numeric, " p"]
    # Those that may shrink, and the least factor of each: below 1 if it has shrunk before.
    is_free: Bool[Numeric, " p"]
    floors: Float[Numeric, " p"]
    # The last bases of each case's successor, for the gauge and for the values.
    gauge_bases: Int[Numeric, "p cases n"]
    value_bases: Int[Numeric, "p cases n"]

    def divided(self, factors: Float[np.ndarray, " p"]) -> "MovablePoints":
        return self._replace(pairs=self.pairs / factors[:, None], floors=self.floors / factors)

    def take(self, kept: Bool[np.ndarray, " p"], copies: int) -> "MovablePoints":
        rest = MovablePoints(*(part[kept] for part in self))
        gauge_bases = renumbered(rest.gauge_bases, kept, copies)
        value_bases = renumbered(rest.value_bases, kept, copies)
        return rest._replace(gauge_bases=gauge_bases, value_bases=value_bases)


def movable(points: Points, is_free: Bool[np.ndarray, " p"], cases: int) -> MovablePoints:
    count, nx = points.states.shape
    unknown = np.full((count, cases, nx + 1), UNKNOWN)
    pairs = np.c_[points.states, points.inputs]
    return MovablePoints(pairs, points.values, is_free, np.ones(count), unknown, unknown)


def renumbered(bases: np.ndarray, kept: Bool[np.ndarray, " p"], copies: int) -> np.ndarray:
    """Bases among the points that are kept."""
    kept = np.repeat(kept, copies)
    numbers = np.where(kept, np.cumsum(kept) - 1, UNKNOWN)
    return np.where(bases < 0, bases, numbers[bases])


def room_for(count: int, step: int = 4) -> int:
    """A size to pad to. A longer step between the sizes saves compilations, and wastes work."""
    room = _LEAST_ROOM
    while room < count:
        room *= step
    return room


def padded(array: np.ndarray, room: int, axis: int = 0) -> np.ndarray:
    """With rows of zeros, which stand for more copies of the set-point."""
    shape = list(array.shape)
    shape[axis] = room - shape[axis]
    return np.concatenate([array, np.zeros(shape, array.dtype)], axis)


def on_cpu(function: Callable, *arguments: Any) -> Any:
    """In float64, with NumPy results."""
    with jax.enable_x64(True), jax.default_device(jax.local_devices(backend="cpu")[0]):
        return to_host(function(*arguments))


class Found(NamedTuple):
    simplices: Simplices
    bases: Int[np.ndarray, "... n"]


class Gauge:
    """That of some points' hull: the least multiple of it that holds a state."""

    def __init__(self, states: Float[np.ndarray, "p nx"], copies: int) -> None:
        every = with_images(states, copies)
        # With all values alike, the least value is the least sum of weights.
        self.locator = Locator(every, every.any(1) * 1.0)
        self.copies = copies

    def search(self, x: Float[np.ndarray, "k nx"], bases: Int[np.ndarray, "k n"]) -> Found:
        """The weights sum to the gauge. They are NaN where the search failed."""
        sizes = np.abs(x @ self.locator.frame).max(1, keepdims=True) / DEEP_INSIDE
        where = self.locator.search_from(x / sizes.clip(tolerances.TINY), bases)
        weights = where.weights * (where.corners >= self.copies) * sizes * where.gauges[:, None]
        return Found(Simplices(where.corners, weights, where.slopes), where.bases)

    def at(self, x: Float[np.ndarray, "k nx"]) -> Float[np.ndarray, " k"]:
        unknown = np.full((len(x), x.shape[1] + 1), UNKNOWN)
        return self.search(x, unknown).simplices.weights.sum(1)


def value_search(locator: Locator, x: np.ndarray, bases: np.ndarray, rate: float = 1.0) -> Found:
    """For states that lie in the share `rate` of the hull."""
    where = locator.search_from(x / rate, bases)
    weights = rate * where.weights * where.gauges[:, None]
    return Found(Simplices(where.corners, weights, where.slopes), where.bases)


@eqx.filter_jit
def _least_factors(
    plant: PointPlant, points: MovablePoints, simplices: Simplices, accuracy: Array, copies: int
) -> FixedPoint:
    shrinking = shrinking_of(plant, points.pairs, points.floors, points.is_free, simplices, copies)
    return shrinking.least(accuracy)


class Stages(NamedTuple):
    """Each point's stage cost, and its gradient in (x, u)."""

    costs: Float[Numeric, " p"]
    slopes: Float[Numeric, "p nx+nu"]


@eqx.filter_jit
def _stages(charges: Charges, pairs: Float[Array, "k nx+nu"]) -> Stages:
    return Stages(*jax.vmap(jax.value_and_grad(charges.stage))(pairs))


@eqx.filter_jit
def _least_values(
    plant: PointPlant, points: MovablePoints, stages: Array, simplices: Simplices, copies: int
) -> FixedPoint:
    pricing = pricing_of(plant, points.pairs, stages, points.is_free, simplices, copies)
    return pricing.least(points.values, _VALUE_ACCURACY)


def for_kernel(points: MovablePoints, room: int) -> MovablePoints:
    """Padded, and without the bases."""
    bare = points._replace(gauge_bases=None, value_bases=None)
    return jax.tree.map(lambda part: padded(part, room), bare)


class Shrunk(NamedTuple):
    points: MovablePoints
    # Those of each case's successors, padded.
    simplices: Simplices


class Priced(NamedTuple):
    points: MovablePoints
    # Both are padded.
    simplices: Simplices
    stages: Stages


class PointMap:
    """The map for one plant.

    Attributes:
        copies: 2 if each point stands for its mirror image too.
        room: the number of points that arrays are padded to.
        charges, clearance: for the values alone. The plant's rate is that share short of λ.
    """

    def __init__(
        self, plant: PointPlant, copies: int, room: int, charges: Any = None, clearance: float = 0.0
    ) -> None:
        self.plant = plant
        self.copies = copies
        self.room = room
        self.charges = charges
        self.clearance = clearance
        self.nx = plant.cases.w.shape[1]

    def gauge(self, points: MovablePoints) -> Gauge:
        return Gauge(points.pairs[:, : self.nx], self.copies)

    def in_core(self, points: MovablePoints, share: float) -> Bool[np.ndarray, " p"]:
        """Those where M is its quadratic, up to this share. From them the law follows the gain."""
        if self.charges.quadratic is None:
            return np.zeros_like(points.is_free)
        base = self.charges.base(points.pairs[:, : self.nx])
        return points.is_free & (points.values <= share * base)

    def _successors_found(
        self, points: MovablePoints, search: Callable[..., Found], bases: np.ndarray
    ) -> Found:
        """Those of the free points alone."""
        free = points.is_free
        x, u = np.split(points.pairs[free], [self.nx], axis=1)
        later = self.plant.cases.successors(x, u).swapaxes(0, 1)
        found = search(later.reshape(-1, self.nx), bases[free].reshape(-1, self.nx + 1))

        def for_all(part: np.ndarray) -> np.ndarray:
            whole = np.zeros((len(free), later.shape[1], part.shape[1]), part.dtype)
            whole[free] = part.reshape(*later.shape[:2], -1)
            return whole

        simplices, bases = jax.tree.map(for_all, found)
        # A search that fails is made again when the points are certified.
        parts = (np.nan_to_num(part.swapaxes(0, 1)) for part in simplices)
        return Found(Simplices(*(padded(part, self.room, 1) for part in parts)), bases)

    def shrunk(self, points: MovablePoints, accuracy: float, rounds: int) -> Shrunk | None:
        """Divided by their least factors; None if those have not settled after so many rounds.

        Each round finds the simplices anew, and the last changes no point by more than `accuracy`.
        """
        for _ in range(rounds):
            gauge = self.gauge(points)
            simplices, bases = self._successors_found(points, gauge.search, points.gauge_bases)
            swept = np.asarray(_SWEPT_SHARE * min(accuracy, tolerances.CLEARANCE))
            given = self.plant, for_kernel(points, self.room), simplices, swept, self.copies
            factors, is_reached = on_cpu(_least_factors, *given)
            points = points._replace(gauge_bases=bases).divided(factors[: len(bases)])
            if is_reached and np.abs(factors - 1).max() <= accuracy:
                shares = factors[simplices.corners // self.copies] / factors[:, None]
                return Shrunk(points, simplices._replace(weights=simplices.weights * shares))
        return None

    def locator(self, points: MovablePoints) -> Locator:
        states = with_images(points.pairs[:, : self.nx], self.copies)
        return Locator(states, np.repeat(points.values, self.copies))

    def point_set(self, points: MovablePoints) -> PointSet:
        x, u = np.split(points.pairs, [self.nx], axis=1)
        return PointSet(Points(x, u, points.values), self.copies > 1, Locator)

    def without_idle(self, points: MovablePoints) -> MovablePoints:
        """Less those above the others' hull, which changes neither M nor the law."""
        x = points.pairs[:, : self.nx]
        # In the core all inputs are the gain's, so only the corners of its hull matter.
        least = points.values[points.is_free].min()
        values = np.where(self.in_core(points, tolerances.COINCIDENT), least, points.values)
        locator = self.locator(points._replace(values=values))
        where = locator.search(x)
        hull = where.combinations.of(np.repeat(values, self.copies))
        is_idle = points.is_free & where.inside & (values > (1 + _IDLE) * hull)
        return points.take(~is_idle, self.copies)

    def stages(self, points: MovablePoints) -> Stages:
        """Padded. A cost can take long to compile, so it gets batches of one size."""
        stages_of = functools.partial(on_cpu, _stages, self.charges)
        costs, slopes = in_batches(stages_of, _COSTS_AT_ONCE, points.pairs)
        # A cost may have no derivative where it is 0.
        return Stages(padded(costs, self.room), padded(np.nan_to_num(slopes), self.room))

    def priced(self, points: MovablePoints) -> Priced:
        """One step of policy iteration, from the simplices of the present values."""
        locator = self.locator(points)
        # A successor that is right on the boundary might be found outside it.
        rate = self.plant.rate * (1 + self.clearance / 2)
        search = functools.partial(value_search, locator, rate=rate)
        simplices, bases = self._successors_found(points, search, points.value_bases)
        stages = self.stages(points)
        padding = for_kernel(points, self.room)
        values, _ = on_cpu(_least_values, self.plant, padding, stages.costs, simplices, self.copies)
        # Rounding must not leave a free point at the value of the set-point.
        values = values[: len(bases)].clip(tolerances.LEAST_VALUE * values.max()) * points.is_free
        return Priced(points._replace(values=values, value_bases=bases), simplices, stages)
