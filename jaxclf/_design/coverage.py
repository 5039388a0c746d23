"""How much of a region's feasible states a domain holds, by rays through its boundary."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import repeating
from .._control.controller import Controller
from .._geometry.epigraph import walls_beyond
from .._geometry.halfspaces import unit_rows
from .._geometry.hull import round_frame, support
from .._geometry.polytope import Polytope
from .._geometry.sampling import walked
from .._geometry.transforms import polytope_in_units
from .._problem.limits import rests_inside_limits
from .._problem.problem import Problem
from .._problem.successors import is_nominal
from .optimal.condensed import Failure
from .optimal.planner import Planner, planner_for
from .scope import Scope
from .survey import share_held, unit_walls

# The domain is approximated from outside by the walls that so many recent rays have met.
_WALLS = 600
# At least so many states walk about in it, since their spread shapes their steps.
_LEAST_WALKERS = 200

# Enough to tell a half from two thirds.
_RAYS = 100
# Each ray is searched up to this multiple of the domain, by this many halvings. Its first trial
# is this near, since it mostly ends the search.
_FARTHEST = 64.0
_HALVINGS = 7
_FIRST_TRIAL = 1.03
# A domain that holds less than this share of the region's feasible states gets a warning.
WORTH_A_WARNING = 0.5


class Domain(NamedTuple):
    """The convex hull of some states."""

    states: Float[np.ndarray, "p nx"]
    # For each state outside, the row of walls x <= 1 that its ray meets; 0 for one inside.
    walls_beyond: Callable[[np.ndarray], np.ndarray]


class Rays(NamedTuple):
    """Where each leaves the domain, or else the region, in which case its normal is 0."""

    points: Float[np.ndarray, "k nx"]
    normals: Float[np.ndarray, "k nx"]
    # The multiple of each point at which its ray leaves the region.
    exits: Float[np.ndarray, " k"]


class RaySampler:
    """Draws rays in proportion to the domain's volume in the region, by hit-and-run."""

    def __init__(self, region: Polytope, rng: np.random.Generator) -> None:
        self.limits = unit_walls(region)
        self.rng = rng
        self.walls = np.zeros((0, region.dimension))
        self.states = np.zeros((_LEAST_WALKERS, region.dimension))

    def rays(self, domain: Domain, count: int) -> Rays:
        frame = round_frame(domain.states, centred=False)
        normals = np.r_[frame.inverse, -frame.inverse, self.walls]
        reach = support(domain.states, normals)
        rows = np.r_[self.limits, normals[reach > 0] / reach[reach > 0, None]]
        walkers = self.states[repeating(len(self.states), max(count, _LEAST_WALKERS))]
        self.states = self.rng.permutation(walked(walkers, rows, frame.axes.T, self.rng))
        x = self.states[:count]
        edges = x / support(self.limits, x)[:, None]
        walls = domain.walls_beyond(edges)
        self.walls = np.r_[np.unique(walls[walls.any(1)], axis=0), self.walls][:_WALLS]
        exits = np.sum(walls * edges, axis=1).clip(1)
        return Rays(edges / exits[:, None], walls, exits)


class Designed(NamedTuple):
    controller: Controller
    # Whether it stopped for want of facets or points.
    spent: bool
    # An estimate of the share of the region's feasible states that its domain holds, if known.
    share: float | None = None
    # Whether float64 could resolve M on the whole region.
    resolvable: bool = True


def _feasible_reach(planner: Planner, point: Float[np.ndarray, " nx"], exit: float) -> float:
    """The multiple of a feasible point, up to `exit`, at which its ray turns infeasible."""

    def feasible(multiple: float) -> bool:
        return planner.plan(multiple * point) not in (Failure.INFEASIBLE, Failure.DOUBTFUL)

    if exit <= _FIRST_TRIAL or not feasible(_FIRST_TRIAL):
        return min(exit, 1.0)
    low = _FIRST_TRIAL
    high = min(exit, _FARTHEST)
    for _ in range(_HALVINGS):
        middle = np.sqrt(low * high)
        low, high = (middle, high) if feasible(middle) else (low, middle)
    return float(low)


def covered_share(scope: Scope, contraction: float, problem: Problem, domain: Domain) -> float:
    """An estimate, for a domain in the units of `problem`.

    Under uncertainty the outer cuts say what is feasible, and otherwise optimal plans do.
    """
    if not contraction:
        return 1.0
    size = problem.units.over(scope.problem.units).state
    system = scope.problem.polytopic
    if not is_nominal(system) and rests_inside_limits(system):

        def holds(x: np.ndarray) -> np.ndarray:
            return np.all(domain.walls_beyond(x / size) == 0, axis=1)

        return share_held(scope, contraction, holds, WORTH_A_WARNING)
    sampler = RaySampler(polytope_in_units(scope.region, size), np.random.default_rng(0))
    # The first rays find the walls that spread the next ones evenly.
    sampler.rays(domain, _RAYS)
    points, _, exits = sampler.rays(domain, _RAYS)
    planner = planner_for(problem, contraction)
    reaches = [_feasible_reach(planner, *ray) for ray in zip(points, exits, strict=True)]
    return float(1 / np.mean(np.power(reaches, system.nx)))


def share_of_facets(scope: Scope, controller: Controller) -> float:
    """The same for a controller with facets."""
    x = controller.vertices[:, :-1]
    problem = scope.problem.zoomed(np.abs(scope.problem.units.inner_states(x)).max(0))
    units = problem.units
    count = controller.template.walls
    H = controller.template.F[:count, :-1]
    walls = unit_walls(unit_rows(H * units.state, controller.z[:count] - H @ units.setpoint))
    domain = Domain(units.inner_states(x), functools.partial(walls_beyond, walls))
    return covered_share(scope, float(controller.contraction), problem, domain)
