"""The first function: a cone on a contractive domain that holds the starts."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base import tolerances
from ..._base.arrays import joined
from ..._base.messages import SynthesisError, log
from ..._control.certificate import Points
from ..._control.facets.law import find_backstop, walls_through
from ..._geometry.halfspaces import Halfspaces
from ..._geometry.hull import Hull, convex_hull
from ..._geometry.polytope import Polytope
from ..._geometry.transforms import box_around
from ..._invariance.domains import contractive_domains
from ..._invariance.invariant import cleared_rate, no_invariant_set, predecessors, with_clearance
from ..._problem.costs import ZeroCost, gain_of
from ..._problem.limits import PolytopicSystem, rests_inside_limits, with_tight_limits
from ..._problem.problem import Problem
from ..._problem.system import Steered
from ..._problem.uncertainty import listed_uncertainty
from ..growth.trajectories import links
from ..optimal.condensed import Plan
from ..optimal.planner import NUDGES, planner_for, start_plan
from ..scope import FAR, START_CLEARANCES, Scope, outside, start_name, start_plans
from .policy import PolicyIteration, Surface, inward_inputs

# These multiples of the box around the region's trajectories are tried in turn.
WIDENINGS = (1.3, 3.0, 10.0)
# Under generous limits that give no domain, it is sought within these multiples of LQR's reach.
_RETREATS = (1e4, 1e3, 100.0, 10.0)
# The limits must be this many times farther out still.
_WORTH_RETREATING = 3
# Trajectories start from about so many of the region's corners. An infeasible one is drawn in to
# these shares, until it is feasible.
_REGION_CORNERS = 64
_DRAWN_IN = 0.8 ** np.arange(12)

# Backward steps are exact, and so limited in their number and their size.
_MOST_STEPS = 300
_MOST_VERTICES = 2000
_MOST_LINKS = 5000

# The default budget is at least this many times the facets of the first function.
_HEADROOM = 3
# Up to this many facets, a refinement takes seconds.
CHEAP_FACETS = 2000
# Within that, the default's domain may take this multiple of its usual walls.
_CHEAP_WALL_FACTOR = 5
# A domain this many times as wide as LQR's reach needs points for each scale.
WIDE = 40.0
# The walls' share of the facets, by the number of states. A wall costs a sloped facet too.
_WALL_SHARES = {1: 0.3, 2: 0.3, 3: 0.125, 4: 0.25}
_WALL_SHARE_BEYOND = 0.375


def _trajectory_box(scope: Scope) -> Float[np.ndarray, "2 nx"]:
    """A box around the region, the target, and the trajectories from its corners and the starts."""
    planner = planner_for(scope.problem)
    corners = scope.region.vertices
    plans = start_plans(scope.problem, planner, scope.starts)
    for corner in corners[:: 1 + len(corners) // _REGION_CORNERS]:
        trials = (planner.plan(share * corner) for share in _DRAWN_IN)
        plans.append(next((plan for plan in trials if isinstance(plan, Plan)), None))
    paths = [plan.states for plan in plans if plan is not None]
    points = np.concatenate([corners, scope.starts, 2 * scope.problem.terminal.states, *paths])
    return np.array([points.min(0), points.max(0)])


def windows(scope: Scope) -> Iterator[Float[np.ndarray, "2 nx"] | None]:
    """None is no box."""
    if scope.confined:
        yield box_around(scope.region)
        return
    if scope.chosen:
        box = _trajectory_box(scope)
        yield from (widening * box for widening in WIDENINGS)
    else:
        yield None
    least = np.abs(np.r_[scope.starts, 2 * scope.problem.terminal.states]).max(0)
    for spread in _RETREATS:
        if scope.spread > max(_WORTH_RETREATING * spread, FAR):
            reach = np.maximum(np.minimum(1.0, spread * scope.lqr_reach), 2 * least)
            yield np.array([-reach, reach])


def _along_trajectories(
    problem: Problem, domain: Polytope, starts: np.ndarray, contraction: float
) -> Steered | None:
    """Points on the optimal trajectory from each start into the domain; None if one fails."""
    planner = planner_for(problem, contraction)
    found = []
    for start in starts[outside(domain, starts)]:
        for link in itertools.islice(links(planner, start_plan(planner, start)), _MOST_LINKS):
            found.append(Steered(link.states, link.inputs))
            if not outside(domain, link.next_state):
                break
        else:
            return None
    return joined(found)


def _by_backward_steps(
    system: PolytopicSystem,
    domain: Polytope,
    terminal: np.ndarray,
    starts: np.ndarray,
    contraction: float,
) -> Steered | None:
    """The vertices of the first k-step backward reachable set that holds the starts, if any."""
    for _ in range(_MOST_STEPS):
        earlier = predecessors(system, domain, contraction, terminal)
        if earlier is None or len(earlier.vertices) > _MOST_VERTICES:
            return None
        if not outside(earlier, (1 - NUDGES[-1]) * starts).any():
            x = earlier.vertices
            inward = inward_inputs(system, Halfspaces(domain.H, domain.h), terminal, x, contraction)
            return Steered(x, inward.inputs)
        if not outside(domain, earlier.vertices).any():
            return None
        domain = earlier
    return None


def extension(
    problem: Problem,
    system: PolytopicSystem,
    boundary: Float[np.ndarray, "v nx"],
    terminal: Float[np.ndarray, "t nx"],
    starts: Float[np.ndarray, "k nx"],
    contraction: float,
) -> Steered | None:
    """Vertices that the hull of `boundary` lacks to hold the starts; None if none are found.

    Their inputs lead into their own hull, and on into that of `boundary`.
    """
    domain = Polytope.from_vertices(boundary) if len(starts) else None
    if domain is None or not outside(domain, starts).any():
        return Steered(np.zeros((0, system.nx)), np.zeros((0, system.nu)))
    for clearance in START_CLEARANCES:
        rate = cleared_rate(contraction, clearance)
        found = None
        if listed_uncertainty(system).cases.size == 1 and rate > 0:
            found = _along_trajectories(problem, domain, starts, rate)
        found = found or _by_backward_steps(system, domain, terminal, starts, rate)
        if found is not None or rate == contraction:
            return found
    return None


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


def _wall_budget(problem: Problem, facets: int) -> int:
    if isinstance(problem.cost, ZeroCost):
        return facets - 1
    return int(facets * _WALL_SHARES.get(problem.system.nx, _WALL_SHARE_BEYOND))


def _near_domain(problem: Problem) -> PolytopicSystem:
    """The system with bounded limits, for a domain of size 1."""
    window = WIDENINGS[-1] * np.outer([-1, 1], np.ones(problem.system.nx))
    return with_tight_limits(problem.polytopic, window)


def _boundary_points(
    boundary: np.ndarray, inputs: np.ndarray, hull: Hull, added: Steered
) -> Points:
    """Values that are strictly convex outside the domain keep every added point a vertex."""
    away = hull.offsets > tolerances.MOVED
    gauges = (added.states @ (hull.normals[away] / hull.offsets[away, None]).T).max(1)
    values = gauges**2 * (1 + np.sum(added.states**2, axis=1))
    return joined([Points(boundary, inputs, np.ones(len(boundary))), Points(*added, values)])


class _Trials:
    """Tries domains until one has a function that holds the starts within the facets."""

    def __init__(self, scope: Scope, contraction: float) -> None:
        self.scope = scope
        self.contraction = contraction
        self.rate = cleared_rate(contraction, tolerances.CLEARANCE)
        # What the failed tries came nearest to.
        self.too_large: Function | None = None
        self.missed_start: int | None = None
        self.factor = np.inf
        self.unguarded = False

    def function_within(self, facets: int) -> Function | None:
        for boundary in self._domains(facets):
            found = self._function_on(boundary)
            if found is None:
                continue
            if found.surface.facets <= facets:
                return found
            self.too_large = found
        return None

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
            terminal = problem.terminal.states
            gain = gain_of(problem.cost) if len(terminal) > 1 else None
            walls = _wall_budget(problem, facets)
            found = contractive_domains(problem.polytopic, terminal, gain, self.contraction, walls)
            yield from (boundary * size for boundary in found)
            if self.too_large is not None:
                return

    def _own_domains(self, domain: Polytope) -> Iterator[Float[np.ndarray, "v nx"]]:
        """The user's domain, drawn in a little if it is invariant with no room for rounding."""
        problem = self.scope.problem
        system = _near_domain(problem)
        terminal = problem.terminal.states
        walls = Halfspaces(domain.H, domain.h)
        factor = inward_inputs(system, walls, terminal, domain.vertices, self.rate).factors.max()
        if self.rate + tolerances.MOVED < factor <= self.contraction + tolerances.MOVED:
            cleared = with_clearance(system, domain, terminal)
            if cleared is not None and not outside(cleared, self.scope.starts).any():
                yield cleared.vertices
        yield domain.vertices

    def _function_on(self, boundary: Float[np.ndarray, "v nx"]) -> Function | None:
        """One on the hull of these states and the starts; None if that does not contract."""
        size = np.abs(np.r_[boundary, self.scope.starts]).max(0)
        problem = self.scope.problem.zoomed(size)
        boundary = boundary / size
        starts = self.scope.starts / size
        terminal = problem.terminal.states
        system = _near_domain(problem)
        added = extension(problem, system, boundary, terminal, starts, self.contraction)
        if added is None:
            self.missed_start = int(outside(Polytope.from_vertices(boundary), starts).argmax())
            return None
        # Where the set-point is on a limit, it may be a corner of the domain itself.
        is_at_rest = np.abs(boundary).max(1, keepdims=True) < tolerances.MOVED
        boundary = np.where(is_at_rest, 0.0, boundary)
        hull = convex_hull(boundary)
        walls = Halfspaces(hull.normals, hull.offsets)
        on_wall = walls_through(system.setpoint, *walls, boundary.mean(0)).any()
        if on_wall and find_backstop(system, *walls, boundary) is None:
            self.unguarded = True
            return None
        boundary = boundary[boundary.any(1)]
        inward = inward_inputs(system, walls, terminal, boundary, self.rate)
        self.factor = inward.factors.max()
        if self.factor > min(self.contraction + tolerances.MOVED, 1 - tolerances.LEAST_CLEARANCE):
            return None
        rate = min(max(self.rate, self.factor), self.contraction)
        points = _boundary_points(boundary, inward.inputs, hull, added)
        policy = PolicyIteration(system, problem.cost, points, rate, self._lqr_reach(size))
        surface = policy.start()
        return surface and Function(problem, policy, surface)

    def _lqr_reach(self, size: Float[np.ndarray, " nx"]) -> float | None:
        """LQR's reach as a share of the domain, if accuracy down there needs points of its own."""
        scope = self.scope
        spread = float((size / scope.lqr_reach).max())
        if spread > WIDE or scope.chosen or not rests_inside_limits(scope.problem.polytopic):
            return 1 / max(spread, 1.0)
        return None


def first_function(scope: Scope, facets: int | None, default: int, contraction: float) -> Beginning:
    trials = _Trials(scope, contraction)
    is_cheap = _CHEAP_WALL_FACTOR * default <= CHEAP_FACETS
    allowed = _CHEAP_WALL_FACTOR * default if is_cheap else default
    found = trials.function_within(facets or allowed)
    if found is None and trials.too_large is not None and facets is not None:
        # The last domain that is tried does not depend on the budget.
        raise TooFewFacets(
            f"facets is {facets}, too few for this plant: no function was found with so few. "
            f"Pass facets={trials.too_large.surface.facets} or more, or leave it out."
        )
    found = found or trials.too_large
    if found is None:
        raise trials.failure()
    log.info("The Bellman refinement begins with %d facets.", found.surface.facets)
    has_room = not is_cheap and found.surface.facets <= default
    headroom = 0 if has_room else _HEADROOM * found.surface.facets
    return Beginning(found, facets or max(default, headroom))
