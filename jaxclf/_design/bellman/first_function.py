"""The first function: a cone on a contractive domain that holds the starts."""

import contextlib
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from ..._base.errors import SynthesisError
from ..._control.facets.backstop import find_backstop, walls_through
from ..._geometry import tolerances
from ..._geometry.hull import GeometryError, Hull, convex_hull, facets_per_vertex
from ..._geometry.linear import Halfspaces
from ..._geometry.polytope import Polytope
from ..._invariance.clearance import cleared_rate, with_clearance
from ..._invariance.domains import DomainSearch
from ..._invariance.invariant import no_invariant_set
from ..._problem.costs import ZeroCost
from ..._problem.limits import with_tight_limits
from ..._problem.polytopic import PolytopicSystem, rests_inside_limits
from ..._problem.problem import Problem
from ..._problem.resting import gain_of
from ..coverage import covered_share
from ..points import Points, joined
from ..scope import Scope, outside, start_name
from .holding import Extension, extension
from .policy import PolicyIteration
from .steps import inward_inputs
from .surface import Surface
from .windows import WIDENINGS, windows

# Where the default is too few for the first function, it becomes this many times that one's.
_HEADROOM = 3
# A number to advise grows by at least this factor until it does.
_AHEAD = 1.25
# Up to this many facets, a refinement takes seconds.
CHEAP_FACETS = 2000
# A default that covers less than the first share is tried again at this multiple, and the larger
# function is taken if it covers the second multiple.
_ENOUGH = 0.8
_SECOND_TRY = 5
_WORTH_IT = 1.1
# A domain this many times as wide as LQR's reach needs points for each scale.
WIDE = 40.0
# The walls' share of the facets, where a vertex costs one. Otherwise they get the second share for
# each dimension of a ridge, up to the third. A wall also costs about one sloped facet, so they
# never get more than the last.
_WALLS_OF_A_CURVE = 0.27
_WALLS_A_DIMENSION = 0.125
_USUAL_MOST_WALLS = 0.375
_MOST_WALLS = 0.45
# A corner this near the set-point, in a domain of size 1, is the set-point.
_AT_SETPOINT = 1e-8
# A domain contracts as asked if its factor is within this, which the small programs can err by.
_FACTOR_SLACK = 1e-8


class TooFewFacets(ValueError):
    """Not even the first function fits into the facets that were given."""


class Function(NamedTuple):
    """A control Lyapunov function, in the units of a problem in which its domain has size 1."""

    problem: Problem
    policy: PolicyIteration
    surface: Surface


class Beginning(NamedTuple):
    function: Function
    # The budget, which is raised if it is the default and too small.
    facets: int


def _wall_budgets(problem: Problem, facets: int) -> list[int]:
    """The numbers of walls to try, in turn."""
    nx = problem.system.nx
    share = _WALLS_OF_A_CURVE
    if facets_per_vertex(nx) > 1:
        share = min(_WALLS_A_DIMENSION * (nx - 2), _USUAL_MOST_WALLS)
    walls = facets * np.array([share, _MOST_WALLS, share / 2, share / 2 / 2])
    if isinstance(problem.cost, ZeroCost):
        walls = [facets - 1]
    return list(dict.fromkeys(max(int(count), 2 * nx) for count in walls))


def _near_domain(problem: Problem) -> PolytopicSystem:
    """The system with bounded limits, for a domain of size 1."""
    window = WIDENINGS[-1] * np.outer([-1, 1], np.ones(problem.system.nx))
    return with_tight_limits(problem.polytopic, window)


def _rim_points(rim: np.ndarray, inputs: np.ndarray, hull: Hull, added: Extension) -> Points:
    """Heights that are strictly convex outside the domain keep every added point a vertex."""
    away = hull.offsets > _AT_SETPOINT
    gauges = (added.states @ (hull.normals[away] / hull.offsets[away, None]).T).max(1)
    heights = gauges**2 * (1 + np.sum(added.states**2, axis=1))
    return joined([Points(rim, inputs, np.ones(len(rim))), Points(*added, heights)])


class _Search:
    """Tries domains until one has a function that holds the starts within the facets."""

    def __init__(self, scope: Scope, contraction: float, bar: tqdm) -> None:
        self.scope = scope
        self.contraction = contraction
        self.rate = cleared_rate(contraction, tolerances.CLEARANCE)
        self.bar = bar
        # What the failed tries came nearest to.
        self.smallest: Function | None = None
        self.missed_start: int | None = None
        self.factor = np.inf
        self.unguarded = False

    def function_within(self, facets: int) -> Function | None:
        for rim in self._domains(facets):
            with contextlib.suppress(GeometryError):
                found = self._function_on(rim)
                if found is None:
                    continue
                if found.surface.facets <= facets:
                    return found
                if self.smallest is None or found.surface.facets < self.smallest.surface.facets:
                    self.smallest = found
        return None

    def covered(self, function: Function) -> float:
        """About what share of the region's feasible states its domain holds."""
        size = function.problem.units.over(self.scope.problem.units).state
        return covered_share(self.scope, self.contraction, function.surface.points.states * size)

    def failure(self) -> SynthesisError:
        scope = self.scope
        if self.unguarded:
            return SynthesisError(
                "The set-point is on a limit, and on the boundary of every domain that was found. "
                "No input could hold a state that rounding has put beyond it. Widen that limit, "
                "or move setpoint off it."
            )
        if scope.domain is not None:
            return SynthesisError(
                f"domain is not contractive enough: its factor, {self.factor:.6g}, must be at "
                f"most contraction = {self.contraction:g}, leave room for rounding, and give a "
                "finite cost. Pass maximal_contractive_set(system, λ) for a smaller λ."
            )
        if self.missed_start is not None:
            start = start_name(scope.problem, scope.starts, self.missed_start)
            return SynthesisError(
                f"No domain was found that holds {start}. It may be infeasible under the "
                "uncertainty, or at this contraction. Drop it, move it inwards, or widen the "
                "limits."
            )
        return no_invariant_set(scope.problem.polytopic, self.contraction)

    def _domains(self, facets: int) -> Iterator[Float[np.ndarray, "v nx"]]:
        """Their vertices, in the scope's units."""
        if self.scope.domain is not None:
            yield from self._own_domains(self.scope.domain)
            return
        for window in windows(self.scope):
            problem = self.scope.problem.bounded(window)
            size = problem.units.over(self.scope.problem.units).state
            core = problem.resting.states
            gain = gain_of(problem.cost) if len(core) > 1 else None
            search = DomainSearch(problem.polytopic, core, gain, self.contraction, self.bar)
            # A window that holds no domain says nothing of the next.
            with contextlib.suppress(SynthesisError):
                yield from (rim * size for rim in search.candidates(_wall_budgets(problem, facets)))
            if self.smallest is not None:
                return

    def _own_domains(self, domain: Polytope) -> Iterator[Float[np.ndarray, "v nx"]]:
        """The user's domain, drawn in a little if it is invariant with no room for rounding."""
        problem = self.scope.problem
        system = _near_domain(problem)
        core = problem.resting.states
        walls = Halfspaces(domain.H, domain.h)
        factor = inward_inputs(system, walls, core, domain.vertices, self.rate).factors.max()
        if self.rate + _FACTOR_SLACK < factor <= self.contraction + _FACTOR_SLACK:
            cleared = with_clearance(system, domain, core)
            if cleared is not None and not outside(cleared, self.scope.starts).any():
                yield cleared.vertices
        yield domain.vertices

    def _function_on(self, rim: Float[np.ndarray, "v nx"]) -> Function | None:
        size = np.abs(np.r_[rim, self.scope.starts]).max(0)
        problem = self.scope.problem.zoomed(size)
        rim = rim / size
        starts = self.scope.starts / size
        core = problem.resting.states
        system = _near_domain(problem)
        added = extension(problem, system, rim, core, starts, self.contraction)
        if added is None:
            self.missed_start = int(outside(Polytope.from_vertices(rim), starts).argmax())
            return None
        # Where the set-point is on a limit, it may be a corner of the domain itself.
        rim = np.where(np.abs(rim).max(1, keepdims=True) < _AT_SETPOINT, 0.0, rim)
        hull = convex_hull(rim)
        walls = Halfspaces(hull.normals, hull.offsets)
        on_wall = walls_through(system.setpoint, *walls, rim.mean(0)).any()
        if on_wall and find_backstop(system, *walls, rim) is None:
            self.unguarded = True
            return None
        rim = rim[rim.any(1)]
        inward = inward_inputs(system, walls, core, rim, self.rate)
        self.factor = inward.factors.max()
        if self.factor > min(self.contraction + _FACTOR_SLACK, 1 - tolerances.LEAST_CLEARANCE):
            return None
        rate = min(max(self.rate, self.factor), self.contraction)
        points = _rim_points(rim, inward.inputs, hull, added)
        policy = PolicyIteration(system, problem.cost, points, rate, self._calm(size))
        surface = policy.start()
        return surface and Function(problem, policy, surface)

    def _calm(self, size: Float[np.ndarray, " nx"]) -> float | None:
        """LQR's reach as a share of the domain, if accuracy down there needs points of its own."""
        scope = self.scope
        spread = float((size / scope.calm).max())
        if spread > WIDE or scope.chosen or not rests_inside_limits(scope.problem.polytopic):
            return 1 / max(spread, 1.0)
        return None


def _enough_facets(scope: Scope, contraction: float, facets: int, bar: tqdm) -> int:
    """A number that is known to do. More facets buy other domains, which may need more again."""
    while True:
        search = _Search(scope, contraction, bar)
        if search.function_within(facets) is not None or search.smallest is None:
            return facets
        facets = max(search.smallest.surface.facets, int(_AHEAD * facets))


def first_function(
    scope: Scope, facets: int | None, default: int, contraction: float, bar: tqdm
) -> Beginning:
    search = _Search(scope, contraction, bar)
    budget = facets or default
    found = search.function_within(budget)
    if found is None and search.smallest is not None:
        fewest = search.smallest.surface.facets
        if facets is not None:
            fewest = _enough_facets(scope, contraction, fewest, bar)
            raise TooFewFacets(
                f"facets is {facets}, too few for this plant: no function was found with so few. "
                f"Pass facets={fewest} or more, or leave it out."
            )
        budget = _HEADROOM * fewest
        return Beginning(search.function_within(budget) or search.smallest, budget)
    if found is None:
        raise search.failure()
    may_grow = facets is None and scope.domain is None and _SECOND_TRY * budget <= CHEAP_FACETS
    if may_grow and (covered := search.covered(found)) < _ENOUGH:
        larger = search.function_within(_SECOND_TRY * budget)
        if larger is not None and search.covered(larger) > _WORTH_IT * covered:
            return Beginning(larger, _SECOND_TRY * budget)
    return Beginning(found, budget)
