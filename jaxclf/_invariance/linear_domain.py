"""A small contractive polytope that a linear feedback proves."""

import numpy as np
from jaxtyping import Float

from .._geometry import tolerances
from .._geometry.hull import convex_hull, support
from .._problem.polytopic import PolytopicSystem, feedback_limits
from .._problem.system import models_of
from .._problem.uncertainty import is_additive, mean_model
from .gains import MARGINAL, candidate_gains, lqr_gain, spectral_radius, summed_cost
from .invariant import USUAL_STEPS

# The set contracts faster than asked, by this share of what the gain allows. Several models
# together contract less than the slowest does alone.
_FASTER_ALONE = 0.3
_FASTER_TOGETHER = 0.05
# It is taken once it has all but this share of that margin.
_UNSETTLED = 0.3
# The growth is given up after so many steps or facets, or at this multiple of its first size.
_MOST_FACETS = 20_000
_RUN_AWAY = 1e6


def _orbit_hull(loops: np.ndarray, contraction: float) -> Float[np.ndarray, "v nx"] | None:
    """A contractive polytope of these loops, grown from a cross until it holds its image."""
    nx = loops.shape[-1]
    radius = max(spectral_radius(loops), spectral_radius(loops.mean(0)))
    if radius >= contraction * MARGINAL:
        return None
    margin = (contraction - radius) * (_FASTER_ALONE if len(loops) == 1 else _FASTER_TOGETHER)
    rate = contraction - margin
    energy = summed_cost(loops.mean(0) / rate, np.eye(nx))
    cross = np.linalg.inv(np.linalg.cholesky(energy))
    points = np.r_[cross, -cross]
    for _ in range(USUAL_STEPS):
        hull = convex_hull(points)
        points = points[hull.vertices]
        images = (points @ loops.mT).reshape(-1, nx) / rate
        gauges = support(hull.normals / hull.offsets[:, None], images)
        if gauges.max() <= 1 + _UNSETTLED * margin:
            return points
        ran_away = np.abs(images).max() > _RUN_AWAY * np.abs(cross).max()
        if ran_away or len(hull.offsets) > _MOST_FACETS:
            return None
        points = np.r_[points, images[gauges >= (1 + gauges.max()) / 2]]
    return None


def _domain_of_gain(
    system: PolytopicSystem, gain: np.ndarray, core: np.ndarray, contraction: float
) -> Float[np.ndarray, "v nx"] | None:
    """The sum of an invariant core and a contractive set contracts towards the core."""
    points = _orbit_hull(models_of(system).loops(gain), contraction)
    if points is None:
        return None
    limits = feedback_limits(system, gain)
    room = limits.h - support(core, limits.H)
    reach = support(points, limits.H)
    size = (room[reach > 0] / reach[reach > 0]).min()
    if size <= tolerances.INCIDENCE:
        return None
    summed = (core[:, None] + size * points).reshape(-1, system.nx)
    return summed[convex_hull(summed).vertices]


def linear_domain(
    system: PolytopicSystem, core: np.ndarray, gain: np.ndarray | None, contraction: float
) -> Float[np.ndarray, "v nx"] | None:
    """A small domain that exists whenever a linear feedback does the job."""
    if gain is None and is_additive(system):
        return None
    weight = np.eye(system.nx + system.nu)
    gains = [gain] if gain is not None else candidate_gains(system, weight)
    if gain is None and 0 < contraction < 1:
        A, B = mean_model(system)
        gains = [lqr_gain(A / contraction, B / contraction, weight), *gains]
    found = (_domain_of_gain(system, gain, core, contraction) for gain in gains)
    return next((points for points in found if points is not None), None)
