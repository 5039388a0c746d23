"""How much of a region's feasible states a domain holds."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._control.controller import Controller
from .._geometry.linear import unit_rows
from .._geometry.mesh import walls_beyond
from .._geometry.transforms import polytope_in_units
from .._problem.polytopic import rests_inside_limits
from .._problem.problem import Problem
from .._problem.uncertainty import is_nominal
from .optimal.condensed import Failure
from .optimal.guide import planner_for
from .optimal.planner import Planner
from .rays import Domain, RaySampler
from .scope import Scope
from .survey import share_held, unit_walls

# Enough to tell a half from two thirds.
_RAYS = 100
# Each ray is searched up to this multiple of the domain, by this many halvings. Its first trial
# is this near, since it mostly ends the search.
_FARTHEST = 64.0
_HALVINGS = 7
_FIRST_TRIAL = 1.03
# A domain that holds less than this share of the region's feasible states gets a warning.
WORTH_A_WARNING = 0.5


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
