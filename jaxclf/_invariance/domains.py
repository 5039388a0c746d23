"""The domain of a refined M: as much of the maximal contractive set as some walls can bound.

The backward iteration cuts the limits down to that set, or to an outer bound of it. If that has too
many walls, a polytope is inscribed. A seed that a linear feedback proves is the least to expect.
"""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.progress import log
from .._geometry.hull import facets_per_vertex, hull_volume
from .._geometry.polytope import Polytope
from .._problem.polytopic import PolytopicSystem, coarsened
from .._problem.system import models_of
from .._problem.uncertainty import mean_model
from .clearance import with_clearance
from .gains import lqr_gain, spectral_radius, stuck_radius
from .inscribed import Rates, inscribe
from .invariant import Iterate, affordable_iterate, outer_invariant_set
from .seed import seed_domain

# Each narrower margin is this many times less than the widest.
_NARROWINGS = (1, 4, 16)
# A plant that moves less than this share of its limits in a step is taken to go that far.
_LEAST_STEP = 0.03
# An inscribed polytope has collapsed if it has less than this share of the seed's volume.
_OF_SEED = 0.5
# Where a function on it has too many facets, it gets these shares of the walls.
_FEWER_WALLS = (1.0, 0.5, 0.25)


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

    iterate: Iterate | None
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
