"""How good some points are: a sampled loss, and its adjoints through the map to valid points.

The loss is the mean of log M over states of the hull, at all depths, less a multiple of the log of
the hull's volume in the region. Each start adds a term that rises as the boundary comes near it.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ..._base import tolerances
from ..._base.arrays import Numeric, are_finite, constant
from ..._geometry.hull import GeometryError
from ..._geometry.polytope import Polytope
from ..coverage import Domain, Rays, RaySampler
from ..valid_points import (
    PointPlant,
    Simplices,
    interpolation,
    pricing_of,
    shrinking_of,
    with_derivative,
)
from .locator import UNKNOWN, Locator
from .movable_points import (
    Gauge,
    MovablePoints,
    PointMap,
    Stages,
    for_kernel,
    on_cpu,
    padded,
    renumbered,
    room_for,
    value_search,
)
from .settings import THINNING

# A start is still held if it is this much farther out than it was.
_START_NOISE = 2 * tolerances.JITTER


class Terms(NamedTuple):
    """Those of the loss, or their weights."""

    # The mean of log M.
    cost: Float[Numeric, ""]
    # The hull's volume in the region, as a share of the grown hull's.
    coverage: Float[Numeric, ""]
    # The gauge of each start.
    starts: Float[Numeric, " s"]


class Adjoints(NamedTuple):
    """A loss's derivatives in each point's (x, u), its factor and its value, and in the rate."""

    pairs: Float[Numeric, "p nx+nu"]
    factors: Float[Numeric, " p"]
    values: Float[Numeric, " p"]
    rate: Float[Numeric, ""]


class Pull(NamedTuple):
    """The gradient of a further loss, in the valid points' (x, u) and in their values."""

    pairs: Float[Numeric, "p nx+nu"]
    values: Float[Numeric, " p"]


class Nearness(NamedTuple):
    """How near a condition on a factor must be to count as binding: see `Shrinking.binding`."""

    softness: Numeric = THINNING.softness
    reach: Numeric = 0.0


class _Located(NamedTuple):
    states: Float[Numeric, "k nx"]
    simplices: Simplices


class _Linearisation(NamedTuple):
    """Valid points, and every simplex that the loss looks at."""

    points: MovablePoints
    for_factors: Simplices
    for_values: Simplices
    stages: Stages
    # The rays end on the region's boundary, where the grown hull's gauge is `grown`.
    rays: _Located
    grown: Float[Numeric, " k"]
    # States of the hull, and what the loss adds to the interpolated values there.
    inside: _Located
    base: Float[Numeric, " k"]
    starts: _Located


@eqx.filter_jit
def _adjoints(
    given: PointPlant,
    at: _Linearisation,
    weights: Terms,
    nearness: Nearness,
    pull: Pull,
    copies: int,
) -> tuple[Adjoints, Terms]:
    points = at.points
    nx = at.rays.states.shape[1]
    ones = jnp.ones_like(points.values)
    softness = THINNING.softness

    def loss(moved: Adjoints) -> tuple[Array, Terms]:
        plant = given._replace(rate=moved.rate)
        floors, is_free = points.floors, points.is_free
        shrinking = shrinking_of(plant, moved.pairs, floors, is_free, at.for_factors, copies)
        factors = with_derivative(ones, shrinking.binding(ones, *nearness), moved.factors)
        pairs = moved.pairs / factors[:, None]
        stages = at.stages.costs + jnp.sum(at.stages.slopes * (pairs - points.pairs), axis=1)
        pricing = pricing_of(plant, pairs, stages, is_free, at.for_values, copies)
        values = with_derivative(points.values, pricing.binding(points.values), moved.values)

        def interpolated(where: _Located, heights: Array) -> Array:
            return interpolation(where.simplices, where.states, pairs[:, :nx], copies).of(heights)

        levels = interpolated(at.inside, values).clip(0) + at.base
        shares = at.grown / interpolated(at.rays, ones).clip(1)
        terms = Terms(
            cost=jnp.log(levels + tolerances.TINY).mean(),
            coverage=jnp.mean(shares**nx),
            starts=interpolated(at.starts, ones),
        )
        crowding = jax.nn.softplus((terms.starts - 1 + THINNING.start_room) / softness)
        total = weights.cost * terms.cost - weights.coverage * jnp.log(terms.coverage)
        total += jnp.sum(pull.pairs * pairs) + pull.values @ values
        return total + softness * weights.starts @ crowding, constant(terms)

    return jax.grad(loss, has_aux=True)(Adjoints(points.pairs, 0 * ones, 0 * ones, given.rate))


class Bases(NamedTuple):
    """The last bases of the samples' searches."""

    rays: Int[np.ndarray, "k n"]
    inside: Int[np.ndarray, "k n"]
    starts: Int[np.ndarray, "s n"]


class Samples(NamedTuple):
    # Each is a ray from the stock, with one state at this share of its way through the hull.
    numbers: Int[np.ndarray, " k"]
    depths: Float[np.ndarray, " k"]
    bases: Bases

    def among(self, kept: Bool[np.ndarray, " p"], copies: int) -> "Samples":
        return self._replace(bases=Bases(*(renumbered(part, kept, copies) for part in self.bases)))


class Trial(NamedTuple):
    """Valid points, with the loss on some samples and its adjoints."""

    points: MovablePoints
    samples: Samples
    terms: Terms
    adjoints: Adjoints
    linearisation: _Linearisation


def stock_of_rays(region: Polytope, states: Float[np.ndarray, "p nx"], locator: Locator) -> Rays:
    domain = Domain(states, locator.walls_beyond)
    sampler = RaySampler(region, np.random.default_rng(0))
    # The first rays find the walls that spread the next ones evenly.
    sampler.rays(domain, THINNING.rays // 8)
    return sampler.rays(domain, THINNING.rays)


class HullLoss:
    """`rays` are a stock of them, drawn in proportion to the grown hull's volume."""

    def __init__(
        self,
        point_map: PointMap,
        rays: Rays,
        least_depth: float,
        starts: Float[np.ndarray, "s nx"],
        first: MovablePoints,
    ) -> None:
        self.map = point_map
        self.ends = rays.points * rays.exits[:, None]
        self.grown = rays.exits
        self.least_depth = least_depth
        self.starts = starts
        self.rng = np.random.default_rng(0)
        self.drawn = 0
        self.coverage_weight = THINNING.coverage_weight
        # A start on the very edge of the feasible states is held only to within rounding.
        self.start_limits = self.start_gauges(first).clip(1) + _START_NOISE

    def start_gauges(self, points: MovablePoints) -> Float[np.ndarray, " s"]:
        return self.map.gauge(points).at(self.starts)

    def lost_starts(self, gauges: Float[np.ndarray, " s"]) -> Bool[np.ndarray, " s"]:
        return ~(gauges <= self.start_limits)

    def start_breach(self, trial: Trial) -> float:
        """How far the starts are outside the hull, in all."""
        return float((trial.terms.starts - 1 - _START_NOISE).clip(0).sum())

    def reweigh(self, coverage: float) -> None:
        weight = THINNING.coverage_weight + THINNING.weight_per_miss * max(1 - coverage, 0.0)
        self.coverage_weight = min(weight, THINNING.largest_coverage_weight)

    def weights(self, cost: float = 1.0) -> Terms:
        starts = np.full(len(self.starts), THINNING.start_weight)
        return Terms(cost, self.coverage_weight, starts)

    def samples(self, count: int) -> Samples:
        nx = self.map.nx
        numbers = (self.drawn + np.arange(count)) % len(self.grown)
        self.drawn += count
        levels = (self.rng.random(count) - THINNING.at_full_size) / (1 - THINNING.at_full_size)
        depths = self.least_depth ** levels.clip(0) * self.rng.random(count) ** (1 / nx)
        unknown = (np.full((each, nx + 1), UNKNOWN) for each in (count, count, len(self.starts)))
        return Samples(numbers, depths, Bases(*unknown))

    def renewed(self, samples: Samples, share: float) -> Samples:
        """With fresh ones in place of the oldest."""
        count = int(share * len(samples.depths))
        both = jax.tree.map(lambda old, new: np.r_[old[count:], new], samples, self.samples(count))
        return both._replace(bases=both.bases._replace(starts=samples.bases.starts))

    def adjoints(
        self, at: _Linearisation, weights: Terms, nearness: Nearness, pull: Pull | None = None
    ) -> tuple[Adjoints, Terms]:
        room = room_for(len(self.starts))
        starts = jax.tree.map(lambda part: padded(part, room), at.starts)
        count = len(at.for_values.corners[0])
        padding = at._replace(points=for_kernel(at.points, count), starts=starts)
        weights, nearness = jax.tree.map(np.asarray, (weights, nearness))
        weights = weights._replace(starts=padded(weights.starts, room))
        pull = pull or Pull(0 * at.points.pairs, 0 * at.points.values)
        pull = Pull(*(padded(part, count) for part in pull))
        given = self.map.plant, padding, weights, nearness, pull, self.map.copies
        adjoints, terms = on_cpu(_adjoints, *given)
        # The searches' own sums have no error from the linearisation.
        terms = terms._replace(starts=at.starts.simplices.weights.sum(1))
        of_points = (part[: len(at.points.values)] for part in adjoints[:-1])
        return Adjoints(*of_points, rate=adjoints.rate), terms

    def tried(self, points: MovablePoints, samples: Samples) -> Trial | None:
        """None if no factors make these points valid."""
        try:
            shrunk = self.map.shrunk(points, THINNING.shrink_accuracy, THINNING.shrink_rounds)
        except GeometryError:
            return None
        if shrunk is None:
            return None
        points = shrunk.points
        # A point that a limit holds stays just outside it, so that its gradient runs along it.
        uses = (points.pairs @ self.map.plant.limits.T).max(1, initial=0.0)
        floors = points.floors.clip(uses / THINNING.outside).clip(THINNING.least_floor)
        points, for_values, stages = self.map.priced(points._replace(floors=floors))

        gauge = self.map.gauge(points)
        ends = self.ends[samples.numbers]
        grown = self.grown[samples.numbers]
        on_rays = gauge.search(ends, samples.bases.rays)
        at_starts = gauge.search(self.starts, samples.bases.starts)
        gauges = on_rays.simplices.weights.sum(1)
        x = ends * (samples.depths / np.where(gauges > 0, gauges, grown).clip(1))[:, None]
        locator = self.map.locator(points)
        inside = value_search(locator, x, samples.bases.inside)

        at = _Linearisation(
            points,
            shrunk.simplices,
            for_values,
            stages,
            rays=_Located(ends, jax.tree.map(np.nan_to_num, on_rays.simplices)),
            grown=grown,
            inside=_Located(x, jax.tree.map(np.nan_to_num, inside.simplices)),
            base=self.map.charges.base(x),
            starts=_Located(self.starts, at_starts.simplices),
        )
        adjoints, terms = self.adjoints(at, self.weights(), Nearness())
        if not are_finite(adjoints, terms):
            return None
        bases = Bases(on_rays.bases, inside.bases, at_starts.bases)
        return Trial(points, samples._replace(bases=bases), terms, adjoints, at)

    def coverage(self, gauge: Gauge) -> float:
        """The share of the grown hull's volume in the region, on the whole stock of rays."""
        return float(np.nanmean((self.grown / gauge.at(self.ends).clip(1)) ** self.map.nx))

    def gain(self, before: MovablePoints, after: MovablePoints, count: int) -> float:
        """By how much the loss falls, on so many fresh states that both hulls hold."""
        numbers, depths, _ = self.samples(count)
        ends = self.ends[numbers]
        gauges = np.array([self.map.gauge(each).at(ends).clip(1) for each in (before, after)])
        is_found = np.isfinite(gauges).all(0)
        x = (ends * (depths / gauges.max(0))[:, None])[is_found]
        shares = (self.grown[numbers] / gauges)[:, is_found]
        losses = -self.coverage_weight * np.log(np.mean(shares**self.map.nx, axis=1))
        for k, points in enumerate((before, after)):
            where = self.map.locator(points).search(x).combinations
            levels = where.of(np.repeat(points.values, self.map.copies)) + self.map.charges.base(x)
            losses[k] += np.log(levels + tolerances.TINY).mean()
        return float(losses[0] - losses[1])
