"""By how much the points of a controller of either form pass the limits."""

import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._geometry.convex_set import on_host
from .._geometry.hull import support
from .._geometry.polytope import Polytope
from .._problem.system import System, limited
from .._problem.tube import Tube

# The quantile that gives a typical point. No single point can raise it beyond another.
_TYPICAL = 0.75


def _typical(points: np.ndarray, rest: np.ndarray) -> np.ndarray:
    distances = np.quantile(np.abs(points - rest), _TYPICAL, axis=0, method="lower")
    return np.maximum(distances, tolerances.LEAST_ROW_SIZE * np.abs(rest))


def _row_sizes(region: Polytope, typical: np.ndarray, rest: np.ndarray) -> Float[np.ndarray, " m"]:
    """A bound of 1e9 on the other side must not make a limit count as large.

    So a row's size is at most its distance from the set-point, or from a typical point.
    """
    sizes = np.maximum(region.h - region.H @ rest, np.abs(region.H) @ typical)
    return np.where(sizes > 0, np.minimum(sizes, region.internal.sizes), region.internal.sizes)


def limit_breaches(system: System, x: np.ndarray, u: np.ndarray, tube: Tube) -> dict[str, float]:
    """For each set, the worst at any point plus a state of the tube, relative to the set's size."""
    typical_x = _typical(x, system.setpoint)
    # An input that is hardly used still has a size: the one that moves a state that far.
    floor = tolerances.ROUNDING * (typical_x.max() or 1.0)
    effects = (np.abs(system.B) / typical_x.clip(floor)[:, None]).max(0)
    moving = np.divide(1, effects, out=np.zeros(system.nu), where=effects > 0)
    typical_u = np.maximum(_typical(u, system.setpoint_input), moving)
    of_points = limited(system, x, u)
    of_tube = limited(system, np.eye(system.nx), tube.gain.T)
    at_rest = limited(system, system.setpoint, system.setpoint_input)
    found = {}
    of_sizes = limited(system, typical_x, typical_u)
    every = zip(of_points, of_tube, at_rest, of_sizes, strict=True)
    for (name, region, points), image, rest, typical in every:
        if isinstance(region, Polytope):
            reached = support(points, region.H) + tube.support(region.H @ image.points.T)
            sizes = _row_sizes(region, typical.points, rest.points)
            excess = ((reached - region.h) / sizes).max(initial=0.0)
        else:
            shifts = (tube.corners if len(tube.corners) else tube.centre[None]) @ image.points
            excess = np.max([on_host(region.excess, points + shift).max() for shift in shifts])
            excess = np.inf if len(tube.generators) else excess
        found[name.replace("_set", " limits")] = excess
    return found
