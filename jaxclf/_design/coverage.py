"""How much of a region's feasible states a domain holds."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._control.controller import Controller
from .._geometry.hull import convex_hull
from .._geometry.transforms import polytope_in_units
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
# A domain that holds less than this share of the region's feasible states gets a warning.
WORTH_A_WARNING = 0.5


class Covering(NamedTuple):
    controller: Controller
    # An estimate of the share of the region's feasible states that its domain holds.
    share: float
    # Whether float64 could resolve M on the whole region.
    resolvable: bool
    # Whether it stopped for want of facets or points.
    spent: bool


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
