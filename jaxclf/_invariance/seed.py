"""A small contractive polytope that is grown outwards from the set-point, and so cannot collapse.

Under a linear feedback it is the invariant polytope of Guglielmi and Protasov (2013).
"""

import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._geometry.hull import convex_hull, support
from .._geometry.polytope import Polytope
from .._problem.polytopic import PolytopicSystem, feedback_limits, hastened, rests_inside_limits
from .._problem.system import models_of
from .._problem.uncertainty import is_additive, is_nominal
from .gains import spectral_radius, summed_cost
from .invariant import USUAL_STEPS, predecessors
from .robust_gain import other_gains

# The set contracts faster than asked, by this share of what the gain allows. Several models
# together contract less than the slowest does alone.
_FASTER_ALONE = 0.3
_FASTER_TOGETHER = 0.05
# It is taken once it has all but this share of that margin.
_UNSETTLED = 0.3
# The growth is given up after so many steps or facets, or at this multiple of its first size.
_MOST_FACETS = 20_000
_RUN_AWAY = 1e6
# With the set-point on a limit, the set contracts by this margin,
_MARGIN = 1e-3
# and has stopped growing when a step gains less than this share of its volume.
_SATURATED = 1e-4


def _orbit_hull(loops: np.ndarray, contraction: float) -> Float[np.ndarray, "v nx"] | None:
    """A contractive polytope of these loops, grown from a cross until it holds its image."""
    nx = loops.shape[-1]
    radius = max(spectral_radius(loops), spectral_radius(loops.mean(0)))
    if radius >= contraction * tolerances.MARGINAL:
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
    system: PolytopicSystem, gain: np.ndarray, terminal: np.ndarray, contraction: float
) -> Float[np.ndarray, "v nx"] | None:
    """The sum of an invariant terminal and a contractive set contracts towards the terminal."""
    points = _orbit_hull(models_of(system).loops(gain), contraction)
    if points is None:
        return None
    limits = feedback_limits(system, gain)
    room = limits.h - support(terminal, limits.H)
    reach = support(points, limits.H)
    size = (room[reach > 0] / reach[reach > 0]).min()
    if size <= tolerances.INCIDENCE:
        return None
    summed = (terminal[:, None] + size * points).reshape(-1, system.nx)
    return summed[convex_hull(summed).vertices]


def _controllable_set(
    system: PolytopicSystem, contraction: float, walls: int
) -> Float[np.ndarray, "v nx"] | None:
    """The states that reach the set-point exactly, in as many steps as `walls` allows.

    Each iterate contracts, however it meets the set-point. None if they stay flat.
    """
    centre = np.zeros((1, system.nx))
    region = Polytope.from_vertices(centre)
    volume = 0.0
    for step in range(USUAL_STEPS):
        earlier = predecessors(system, region, contraction, centre)
        if earlier is None or (volume and len(earlier.h) > walls):
            break
        previous = volume
        region = earlier
        volume = earlier.volume
        if step > 2 * system.nx and volume <= (1 + _SATURATED) * previous:
            break
    return region.vertices if volume else None


def seed_domain(
    system: PolytopicSystem,
    terminal: np.ndarray,
    gain: np.ndarray | None,
    contraction: float,
    walls: int,
) -> Float[np.ndarray, "v nx"] | None:
    """It exists whenever a linear feedback does the job. On a limit none does."""
    if is_nominal(system) and not rests_inside_limits(system):
        return _controllable_set(system, (1 - _MARGIN) * contraction, walls)
    if not contraction or (gain is None and is_additive(system)):
        return None
    # A gain that stabilises the plant over λ makes the plant itself contract at λ.
    gains = [gain] if gain is not None else other_gains(hastened(system, contraction))
    found = (_domain_of_gain(system, gain, terminal, contraction) for gain in gains)
    return next((points for points in found if points is not None), None)
