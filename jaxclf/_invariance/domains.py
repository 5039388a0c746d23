"""The domain of a refined M: as much of the maximal contractive set as some walls can bound.

The backward iteration cuts the limits down to that set, or to an outer bound of it. If that has too
many walls, a polytope is inscribed. A seed that a linear feedback proves is the least to expect.
That seed is the invariant polytope of Guglielmi and Protasov (2013), and cannot collapse.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.messages import log
from .._geometry.hull import convex_hull, facets_per_vertex, hull_volume, support
from .._geometry.polytope import Polytope
from .._problem.limits import (
    PolytopicSystem,
    coarsened,
    divided_by_rate,
    feedback_limits,
    rests_inside_limits,
)
from .._problem.successors import is_additive, is_nominal, mean_model
from .._problem.system import models_of
from .gains import cross_of, lqr_gain, other_gains, spectral_radius, stuck_radius, summed_cost
from .inscribed import Rates, inscribe
from .invariant import (
    USUAL_STEPS,
    BackwardIterate,
    affordable_iterate,
    outer_invariant_set,
    predecessors,
    with_clearance,
)

# The set contracts faster than asked, by this share of what the gain allows. Several models
# together contract less than the slowest does alone.
_FASTER_ALONE = 0.3
_FASTER_TOGETHER = 0.05
# It is taken once it has all but this share of that margin.
_UNSETTLED = 0.3
# The growth is given up after so many steps or facets, or at this multiple of its first size.
_MOST_FACETS = 20_000
_RUN_AWAY = 1e6
# With the set-point on a limit, the set contracts by this margin,
_MARGIN = 1e-3
# and has stopped growing when a step gains less than this share of its volume.
_SATURATED = 1e-4

# Each narrower margin is this many times less than the widest.
_NARROWINGS = (1, 4, 16)
# A plant that moves less than this share of its limits in a step is taken to go that far.
_LEAST_STEP = 0.03
# An inscribed polytope has collapsed if it has less than this share of the seed's volume.
_OF_SEED = 0.5
# Where a function on it has too many facets, it gets these shares of the walls.
_FEWER_WALLS = (1.0, 0.5, 0.25)


def _orbit_hull(loops: np.ndarray, contraction: float) -> Float[np.ndarray, "v nx"] | None:
    """A contractive polytope of these loops, grown from a cross until it holds its image."""
    nx = loops.shape[-1]
    radius = max(spectral_radius(loops), spectral_radius(loops.mean(0)))
    if radius >= contraction * tolerances.MARGINAL:
        return None
    margin = (contraction - radius) * (_FASTER_ALONE if len(loops) == 1 else _FASTER_TOGETHER)
    rate = contraction - margin
    energy = summed_cost(loops.mean(0) / rate, np.eye(nx))
    cross = cross_of(energy)
    points = np.r_[cross, -cross]
    for _ in range(USUAL_STEPS):
        hull = convex_hull(points)
        points = points[hull.vertices]
        images = (points @ loops.mT).reshape(-1, nx) / rate
        gauges = support(hull.normals / hull.offsets[:, None], images)
        if gauges.max() <= 1 + _UNSETTLED * margin:
            return points
        ran_away = np.abs(images).max() > _RUN_AWAY * np.abs(cross).max()
        if ran_away or len(hull.offsets) > _MOST_FACETS:
            return None
        points = np.r_[points, images[gauges >= (1 + gauges.max()) / 2]]
    return None


def _domain_of_gain(
    system: PolytopicSystem, gain: np.ndarray, terminal: np.ndarray, contraction: float
) -> Float[np.ndarray, "v nx"] | None:
    """The sum of an invariant terminal and a contractive set contracts towards the terminal."""
    points = _orbit_hull(models_of(system).loops(gain), contraction)
    if points is None:
        return None
    limits = feedback_limits(system, gain)
    room = limits.h - support(terminal, limits.H)
    reach = support(points, limits.H)
    size = (room[reach > 0] / reach[reach > 0]).min()
    if size <= tolerances.INCIDENCE:
        return None
    summed = (terminal[:, None] + size * points).reshape(-1, system.nx)
    return summed[convex_hull(summed).vertices]


def _controllable_set(
    system: PolytopicSystem, contraction: float, walls: int
) -> Float[np.ndarray, "v nx"] | None:
    """The states that reach the set-point exactly, in as many steps as `walls` allows.

    Each iterate contracts, however it meets the set-point. None if they stay flat.
    """
    centre = np.zeros((1, system.nx))
    region = Polytope.from_vertices(centre)
    volume = 0.0
    for step in range(USUAL_STEPS):
        earlier = predecessors(system, region, contraction, centre)
        if earlier is None or (volume and len(earlier.h) > walls):
            break
        previous = volume
        region = earlier
        volume = earlier.volume
        if step > 2 * system.nx and volume <= (1 + _SATURATED) * previous:
            break
    return region.vertices if volume else None


def seed_domain(
    system: PolytopicSystem,
    terminal: np.ndarray,
    gain: np.ndarray | None,
    contraction: float,
    walls: int,
) -> Float[np.ndarray, "v nx"] | None:
    """It exists whenever a linear feedback does the job. On a limit none does."""
    if is_nominal(system) and not rests_inside_limits(system):
        return _controllable_set(system, (1 - _MARGIN) * contraction, walls)
    if not contraction or (gain is None and is_additive(system)):
        return None
    # A gain that stabilises the plant over λ makes the plant itself contract at λ.
    gains = [gain] if gain is not None else other_gains(divided_by_rate(system, contraction))
    found = (_domain_of_gain(system, gain, terminal, contraction) for gain in gains)
    return next((points for points in found if points is not None), None)


class _Trade(NamedTuple):
    """How much volume a domain gives up for contracting faster than it must."""

    # The margin is this share of LQR's settling rate, up to the widest.
    settling_share: float
    widest_margin: float
    # The share of the outer bound's volume at which no narrower margin is tried.
    enough_volume: float


# By the number of states. With up to two a vertex costs one wall, and nearly all can be kept. With
# three the facets run short, and M would be far too high on a slow boundary. With more, no outer
# bound settles, so the volume lost is unknown and the margin stays narrow.
_TRADES = {1: _Trade(0.1, 0.01, 0.975), 2: _Trade(0.1, 0.01, 0.975), 3: _Trade(0.25, 0.03, 0.82)}
_UNMEASURED = _Trade(0.1, 0.01, 0.0)


class _Margined(NamedTuple):
    """The maximal set that contracts by a margin, or an outer bound of it; None if it vanished."""

    iterate: BackwardIterate | None
    margin: float


def _widest_margin(system: PolytopicSystem, contraction: float, trade: _Trade) -> float:
    """How much faster than asked a domain should contract, so that its cost is finite."""
    A, B = mean_model(system)
    gain = lqr_gain(A, B, np.eye(system.nx + system.nu))
    settling = max(1 - spectral_radius(A + B @ gain), tolerances.CONVERGED)
    room = contraction - stuck_radius(A, B)
    return min(trade.widest_margin, trade.settling_share * settling, room / 2)


def _margined(
    system: PolytopicSystem, terminal: np.ndarray, contraction: float, volume: float
) -> _Margined:
    """For the widest margin that costs little of this volume."""
    trade = _TRADES.get(system.nx, _UNMEASURED)
    best = _Margined(None, 0.0)
    for margin in _widest_margin(system, contraction, trade) / np.array(_NARROWINGS):
        found = affordable_iterate(system, contraction - margin, terminal, contraction - margin / 2)
        best = _Margined(found, margin) if found or not best.iterate else best
        if found and found.region.volume >= trade.enough_volume * volume:
            break
    return best


def _in_longer_steps(system: PolytopicSystem, contraction: float) -> PolytopicSystem:
    """Fine sampling would give the set a wall for each step. An interval has two in any case."""
    movement = np.abs(models_of(system).steps - np.eye(system.nx, sum(system.B.shape))).sum(2).max()
    is_fine = system.nx > 1 and contraction == 1 and 0 < movement < _LEAST_STEP
    return coarsened(system, _LEAST_STEP / movement) if is_fine else system


def contractive_domains(
    system: PolytopicSystem,
    terminal: Float[np.ndarray, "t nx"],
    gain: Float[np.ndarray, "nu nx"] | None,
    contraction: float,
    walls: int,
) -> Iterator[Float[np.ndarray, "v nx"]]:
    """The vertices of polytopes around `terminal`, for bounded limits of size 1, the best first.

    The last ones ignore `walls`, so that the caller can say how many facets would be enough.
    """
    outer = outer_invariant_set(system)
    if outer is None or contraction < stuck_radius(*mean_model(system)):
        return

    def fits(region: Polytope) -> bool:
        return len(region.vertices) * facets_per_vertex(system.nx) <= walls

    @functools.cache
    def maximal() -> list[np.ndarray]:
        if contraction < 1 or not outer.contractive:
            return []
        region = with_clearance(system, outer.region, terminal)
        return [] if region is None else [region.vertices]

    if fits(outer.region):
        yield from maximal()
    coarse = _in_longer_steps(system, contraction)
    found, margin = _margined(coarse, terminal, contraction, outer.region.volume)
    log.info("The domain is to contract by a margin of %.2g, with %d walls.", margin, walls)
    seed = seed_domain(system, terminal, gain, contraction, walls)
    whole = [found.region.vertices] if found and found.contractive else []
    if found and found.contractive and len(found.region.h) <= walls:
        yield from whole
    least = 0.0 if seed is None else _OF_SEED * hull_volume(seed)
    rates = Rates(aim=contraction - margin, accepted=contraction - margin / 2)
    for share in _FEWER_WALLS:
        count = max(int(share * walls), 2 * system.nx)
        starts = (each for each in (found and found.region.vertices, seed) if each is not None)
        inscribed = (inscribe(coarse, start, terminal, rates, count) for start in starts)
        points = next((each for each in inscribed if hull_volume(each) > least), None)
        if points is not None:
            yield points
    yield from whole
    yield from maximal()
    if seed is not None:
        yield seed
