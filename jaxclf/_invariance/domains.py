"""The domain of a design: as much of the maximal contractive set as a facet budget allows."""

import contextlib
import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from .._base.errors import SynthesisError
from .._geometry.hull import GeometryError, facets_per_vertex, hull_volume
from .._geometry.polytope import Polytope
from .._problem.polytopic import PolytopicSystem, coarsened, rests_inside_limits
from .._problem.system import models_of
from .._problem.uncertainty import extreme_cases, is_certain, mean_model
from .clearance import with_clearance
from .gains import lqr_gain, spectral_radius, stuck_radius
from .inscribed import Rates, inscribe
from .invariant import (
    MOST_PROJECTED,
    USUAL_STEPS,
    Iterate,
    affordable_vertices,
    controllable_set,
    iterate_backward,
    no_invariant_set,
    outer_invariant_set,
)
from .linear_domain import linear_domain

# Each narrower margin is this many times less than the one before.
_NARROWINGS = (1, 4, 16)
# The slowest settling that a margin is taken from.
_LEAST_SETTLING = 1e-5
# A narrower margin must gain this much volume.
_WORTH_NARROWING = 1.01
# A plant with a margin below this is slow, and pays dearly for every corner that is cut.
_SLOW = 2e-3
# The volume of a set grown from the set-point, over the outer bound's, that ends the search.
_GROWN_ENOUGH = 0.9
# A plant that moves less than the first share of its limits in a step is also tried at the second.
# That domain is taken if it has the third share of the outer bound's volume.
_FINE_STEP = 0.02
_COARSE_STEP = 0.05
_COARSE_ENOUGH = 0.6
# A searched polytope counts if it has this share of the volume that a linear feedback gives.
_OF_LINEAR = 0.5


class _Trade(NamedTuple):
    """How much volume a domain gives up for contracting faster than it must."""

    # The margin is this share of LQR's settling rate, up to the widest.
    settling_share: float
    widest_margin: float
    # The share of the outer bound's volume at which no narrower margin is tried.
    enough_volume: float
    # The backward steps that may be taken.
    steps: int


# Where a vertex costs one wall, steps are cheap and nearly the whole set can be kept.
_WALLS_SUFFICE = _Trade(0.1, 0.01, 0.975, 10 * USUAL_STEPS)
# Where it costs more, the facets run short, and M would be far too high on a slow boundary.
_WALLS_RUN_SHORT = _Trade(0.25, 0.03, 0.82, USUAL_STEPS)
# Where no outer bound is at hand, the volume lost is unknown, so the margin stays narrow.
_UNMEASURED = _Trade(0.1, 0.01, 0.0, USUAL_STEPS)
# Up to so many facets a vertex, an outer bound settles within the vertices that are affordable.
_MEASURABLE = 2


class _Margined(NamedTuple):
    """The maximal set that contracts by a margin, or an outer bound of it; None if it vanished."""

    iterate: Iterate | None
    margin: float


class DomainSearch:
    """Finds contractive polytopes around `core` for a system with bounded limits of size 1."""

    def __init__(
        self,
        system: PolytopicSystem,
        core: Float[np.ndarray, "t nx"],
        gain: Float[np.ndarray, "nu nx"] | None,
        contraction: float,
        bar: tqdm,
    ) -> None:
        self.system = system
        self.core = core
        self.gain = gain
        self.contraction = contraction
        self.bar = bar
        self.walls_a_vertex = facets_per_vertex(system.nx)
        self.trade = _WALLS_SUFFICE if self.walls_a_vertex == 1 else _WALLS_RUN_SHORT
        if self.walls_a_vertex > _MEASURABLE:
            self.trade = _UNMEASURED

    def candidates(self, budgets: list[int]) -> Iterator[Float[np.ndarray, "v nx"]]:
        """Their vertices, the most desirable first.

        `budgets` are numbers of walls to try in turn. The last candidates ignore them, so that the
        caller can say how many facets would be enough.
        """
        outer = self._outer_bound()
        if len(outer.region.vertices) * self.walls_a_vertex <= budgets[0]:
            yield from self._maximal(outer)
        yield from self._in_longer_steps(budgets, outer.region)
        grown = self._grown_outwards(budgets[0])
        if grown is not None and grown.volume >= _GROWN_ENOUGH * outer.region.volume:
            yield grown.vertices
        margined = self._margined(outer.region)
        if margined.iterate is None and extreme_cases(self.system).size > 1:
            yield from self._maximal(outer)
            raise no_invariant_set(self.system, self.contraction)
        yield from self._within_budgets(margined, budgets)
        if margined.iterate is not None and margined.iterate.contractive:
            yield margined.iterate.region.vertices
        if grown is not None:
            yield grown.vertices
        yield from self._maximal(outer)
        if self._linear is not None:
            yield self._linear

    @functools.cached_property
    def _linear(self) -> Float[np.ndarray, "v nx"] | None:
        return linear_domain(self.system, self.core, self.gain, self.contraction)

    def _maximal(self, outer: Iterate) -> Iterator[Float[np.ndarray, "v nx"]]:
        if self.contraction < 1 or not outer.contractive:
            return
        if (region := with_clearance(self.system, outer.region, self.core)) is not None:
            yield region.vertices

    def _in_longer_steps(self, budgets: list[int], outer: Polytope) -> Iterator[np.ndarray]:
        """Fine sampling gives the maximal set a wall for each step, and a coarser plant fewer."""
        nx = self.system.nx
        movement = (
            np.abs(models_of(self.system).steps - np.eye(nx, nx + self.system.nu)).sum(2).max()
        )
        # An interval has two walls at any sampling.
        if nx == 1 or self.contraction < 1 or self.trade is _UNMEASURED:
            return
        if not 0 < movement < _FINE_STEP:
            return
        coarse = coarsened(self.system, _COARSE_STEP / movement)
        with contextlib.suppress(SynthesisError):
            found = next(
                DomainSearch(coarse, self.core, self.gain, 1.0, self.bar).candidates(budgets), None
            )
            if found is not None and hull_volume(found) >= _COARSE_ENOUGH * outer.volume:
                yield found

    def _outer_bound(self) -> Iterate:
        if self.trade is _UNMEASURED:
            return Iterate(self.system.state_set, False)
        outer = outer_invariant_set(self.system)
        if outer is None:
            raise no_invariant_set(self.system, 1.0)
        return outer

    def _widest_margin(self) -> float:
        """How much faster than asked a domain should contract, so that its cost is finite.

        A wider margin settles sooner and lowers the cost on the boundary, but gives up more volume.
        """
        A, B = mean_model(self.system)
        room = self.contraction - stuck_radius(A, B)
        if room < 0:
            raise no_invariant_set(self.system, self.contraction)
        gain = lqr_gain(A, B, np.eye(self.system.nx + self.system.nu))
        settling = max(1 - spectral_radius(A + B @ gain), _LEAST_SETTLING)
        return min(self.trade.widest_margin, self.trade.settling_share * settling, room / 2)

    def _grown_outwards(self, walls: int) -> Polytope | None:
        """From outside, walls through a set-point on a limit may settle only in the limit."""
        if rests_inside_limits(self.system) or not is_certain(self.system):
            return None
        rate = self.contraction - self._widest_margin()
        return controllable_set(self.system, rate, walls, USUAL_STEPS)

    def _margined(self, outer: Polytope) -> _Margined:
        """The maximal set for the widest margin that costs little volume."""
        system = self.system
        steps = self.trade.steps if rests_inside_limits(system) else USUAL_STEPS
        widest = self._widest_margin()
        best = _Margined(None, 0.0)
        volume = 0.0
        for narrowing in _NARROWINGS:
            margin = widest / narrowing
            found = iterate_backward(
                system,
                self.contraction - margin,
                self.core,
                accepted=self.contraction - margin / 2,
                max_vertices=affordable_vertices(system.nx),
                max_steps=steps if system.nx + system.nu < MOST_PROJECTED else 0,
            )
            if found is None:
                best = best if best.iterate else _Margined(None, margin)
                continue
            if best.iterate and found.region.volume < _WORTH_NARROWING * volume:
                break
            best = _Margined(found, margin)
            volume = found.region.volume
            if volume >= self.trade.enough_volume * outer.volume:
                break
        return best

    def _within_budgets(self, margined: _Margined, budgets: list[int]) -> Iterator[np.ndarray]:
        """Where walls suffice, more of them are tried until nearly all of the set is kept."""
        found, margin = margined
        wanted = 0.0
        if found is not None and self.trade is _WALLS_SUFFICE:
            wanted = self.trade.enough_volume * found.region.volume
            if found.contractive and margin <= _SLOW:
                budgets = sorted(budgets, reverse=True)
            # That set contracts by half the margin, and aiming lower would only shrink it.
            margin = margin / 2 if found.contractive else margin
        waiting = []
        for walls in budgets:
            if (points := self._with_walls(found, margin, walls)) is not None:
                waiting = sorted([*waiting, points], key=hull_volume, reverse=True)
            if waiting and (hull_volume(waiting[0]) >= wanted or max(budgets) <= walls):
                yield from waiting
                waiting = []
                wanted = 0.0
        yield from waiting

    def _with_walls(self, found: Iterate | None, margin: float, walls: int) -> np.ndarray | None:
        if found is not None and found.contractive and len(found.region.h) <= walls:
            return found.region.vertices
        rates = Rates(aim=self.contraction - margin, accepted=self.contraction - margin / 2)
        floor = 0.0 if self._linear is None else _OF_LINEAR * hull_volume(self._linear)
        for start in (found and found.region.vertices, self._linear):
            if start is None:
                continue
            with contextlib.suppress(GeometryError):
                points = inscribe(self.system, start, self.core, rates, walls, self.bar)
                if points is not None and hull_volume(points) > floor:
                    return points
        return None
