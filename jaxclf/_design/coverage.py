"""How much of a region's feasible states a domain holds."""

import contextlib
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._control.controller import Controller
from .._geometry.hull import GeometryError, convex_hull
from .._geometry.polytope import from_bounded
from .._geometry.transforms import polytope_in_units
from .._invariance.invariant import outer_invariant_set
from .._problem.limits import with_tight_limits
from .optimal.condensed import Failure
from .optimal.guide import planner_for
from .optimal.planner import Planner
from .rays import Rays, draw_rays
from .scope import Scope

# Enough to tell a half from two thirds.
RAYS = 100
# Each ray is searched up to this multiple of the domain, by this many halvings. Its first trial
# is this near, since it mostly ends the search.
_FARTHEST = 64.0
_HALVINGS = 7
_FIRST_TRIAL = 1.03
# Trajectories from the region are taken to stay within this multiple of it.
_FAR_WINDOW = 10.0


class Covering(NamedTuple):
    controller: Controller
    # An estimate of the share of the region's feasible states that its domain holds.
    share: float
    # Whether float64 could resolve M on the whole region.
    resolvable: bool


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


def share_along(rays: Rays, planner: Planner) -> float:
    pairs = zip(rays.points, rays.exits, strict=True)
    reaches = np.array([_feasible_reach(planner, point, exit) for point, exit in pairs])
    return float(1 / np.mean((reaches / rays.exits.clip(max=1)) ** planner.plant.nx))


def covered_share(scope: Scope, contraction: float, rim: Float[np.ndarray, "v nx"]) -> float:
    """An estimate, along rays, for the domain with these vertices."""
    if not contraction:
        return 1.0
    size = np.abs(rim).max(0)
    planner = planner_for(scope.problem.zoomed(size), contraction)
    region = polytope_in_units(scope.region, size)
    rim = rim / size
    hull = convex_hull(rim)
    rng = np.random.default_rng(0)
    rays = draw_rays(rim[hull.simplices], hull.normals[hull.owners], region, RAYS, rng)
    return share_along(rays, planner)


def without_lost_states(scope: Scope) -> Scope:
    """The scope, less the states from which the uncertainty is sure to win."""
    window = _FAR_WINDOW * np.outer([-1, 1], np.ones(scope.problem.system.nx))
    with contextlib.suppress(GeometryError):
        outer = outer_invariant_set(with_tight_limits(scope.problem.polytopic, window))
        if outer is not None:
            H = np.r_[scope.region.H, outer.region.H]
            return scope._replace(region=from_bounded(H, np.r_[scope.region.h, outer.region.h]))
    return scope
