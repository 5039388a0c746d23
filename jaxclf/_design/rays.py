"""Rays from the set-point through the boundary of a domain, whose facets need not be known."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import repeating
from .._geometry.hull import round_frame, support
from .._geometry.polytope import Polytope
from .._geometry.sampling import walked
from .survey import unit_walls

# The domain is approximated from outside by the walls that so many recent rays have met.
_WALLS = 600
# At least so many states walk about in it, since their spread shapes their steps.
_LEAST_WALKERS = 200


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
