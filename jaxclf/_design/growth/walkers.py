"""Rays through the boundary of a hull whose facets are not known."""

import numpy as np
from jaxtyping import Float

from ..._geometry.hull import support
from ..._geometry.polytope import Polytope
from ..._geometry.sampling import walked
from ..rays import Rays
from ..survey import unit_walls
from .locator import Locator

# The hull is approximated from outside by the walls that so many recent rays have met.
_WALLS = 600
# So many states walk about in that approximation.
_WALKERS = 1000


class Walkers:
    """States that hit-and-run spreads evenly over the part of the region in or near the hull."""

    def __init__(self, region: Polytope, rng: np.random.Generator) -> None:
        self.limits = unit_walls(region)
        self.rng = rng
        self.walls = np.zeros((0, region.dimension))
        self.states = np.zeros((_WALKERS, region.dimension))

    def _walk(self, points: Float[np.ndarray, "p nx"], frame: np.ndarray) -> None:
        normals = np.r_[frame.T, -frame.T, self.walls]
        rows = np.r_[self.limits, normals / support(points, normals)[:, None]]
        self.states = walked(self.states, rows, np.linalg.inv(frame), self.rng)

    def rays(self, points: Float[np.ndarray, "p nx"], locator: Locator, count: int) -> Rays:
        """A ray that leaves the region first ends there, and has no normal."""
        drawn = []
        for first in range(0, count, _WALKERS):
            self._walk(points, locator.frame)
            drawn.append(self.rng.permutation(self.states)[: count - first])
        x = np.concatenate(drawn)
        edges = x / support(self.limits, x)[:, None]
        where = locator.locate(edges)
        beyond = ~where.inside & np.isfinite(where.gauges)
        self.walls = np.r_[where.normals[beyond], self.walls][:_WALLS]
        exits = np.where(beyond, where.gauges, 1.0)
        return Rays(edges / exits[:, None], where.normals * beyond[:, None], exits)
