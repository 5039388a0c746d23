"""A small contractive polytope that a linear feedback proves."""

import numpy as np
from jaxtyping import Float

from .._geometry.hull import convex_hull
from .._problem.polytopic import PolytopicSystem, feedback_limits
from .._problem.uncertainty import is_additive, mean_model
from .gains import lqr_gain, riccati, spectral_radius
from .targets import candidate_gains


def _orbit_hull(
    system: PolytopicSystem, gain: np.ndarray, core: np.ndarray, contraction: float
) -> Float[np.ndarray, "v nx"] | None:
    """A contractive polytope of a linear feedback, grown from a cross until it holds its image."""
    loops = system._As + system._Bs @ gain
    radius = max(map(spectral_radius, loops))
    if radius >= contraction:
        return None
    rate = contraction - (contraction - radius) * (0.3 if len(loops) == 1 else 0.05)
    energy = riccati(loops.mean(0) / rate, 0 * system.B, np.eye(system.nx + system.nu))
    cross = np.linalg.inv(np.linalg.cholesky(energy))
    points = np.r_[cross, -cross]
    for _ in range(300):
        hull = convex_hull(points)
        points = points[hull.vertices]
        images = (points @ loops.mT).reshape(-1, system.nx) / rate
        gauges = (images @ (hull.normals / hull.offsets[:, None]).T).max(1)
        if gauges.max() <= 1 + 0.3 * (contraction - rate):
            break
        if len(hull.offsets) > 20_000 or np.abs(images).max() > 1e6 * np.abs(cross).max():
            return None
        points = np.r_[points, images[gauges >= (1 + gauges.max()) / 2]]
    else:
        return None
    # The sum of an invariant core and a contractive set contracts towards the core.
    rows, bounds = feedback_limits(system, gain)
    room = bounds - (core @ rows.T).max(0)
    reach = (points @ rows.T).max(0)
    size = (room[reach > 0] / reach[reach > 0]).min()
    if size <= 1e-9:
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
    found = (_orbit_hull(system, gain, core, contraction) for gain in gains)
    return next((points for points in found if points is not None), None)
