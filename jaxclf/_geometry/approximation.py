"""Polytopes inside and around a convex set."""

import numpy as np
from jaxtyping import Float

from .convex_set import ConvexSet, on_host
from .hull import round_frame
from .polytope import Polytope


def spread_directions(n: int, count: int) -> Float[np.ndarray, "directions n"]:
    """Unit vectors that cover the sphere evenly, the signed axes among them."""
    if n == 2:
        angles = np.linspace(0, 2 * np.pi, 4 * max(count // 4, 1), endpoint=False)
        return np.c_[np.cos(angles), np.sin(angles)].round(15)
    chosen = np.r_[np.eye(n), -np.eye(n)]
    pool = np.random.default_rng(0).normal(size=(40 * count, n))
    pool /= np.linalg.norm(pool, axis=1, keepdims=True)
    closeness = (pool @ chosen.T).max(1)
    while n > 1 and len(chosen) < count:
        farthest = pool[closeness.argmin()]
        chosen = np.r_[chosen, [farthest, -farthest]]
        closeness = np.maximum(closeness, np.abs(pool @ farthest))
    return chosen


def support_values(
    region: ConvexSet, directions: Float[np.ndarray, "m n"]
) -> Float[np.ndarray, " m"]:
    return np.sum(on_host(region.support_point, directions) * directions, axis=-1)


def extent(region: ConvexSet) -> Float[np.ndarray, " n"]:
    """The largest magnitude of each coordinate in a bounded set."""
    axes = np.eye(region.dimension)
    return np.maximum(support_values(region, axes), support_values(region, -axes))


def _fitted_directions(region: ConvexSet, count: int) -> Float[np.ndarray, "m n"]:
    """Directions that are even once the set is made round."""
    n = region.dimension
    size = extent(region)
    directions = even = spread_directions(n, count)
    directions = directions / np.where(size > 0, size, 1.0)
    for _ in range(3):
        cloud = on_host(region.support_point, directions)
        frame = round_frame(cloud)
        if len(frame.flat):
            return np.r_[directions, frame.flat, -frame.flat]
        directions = even @ np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(cloud.T))))
    return directions


def inner_polytope(region: ConvexSet) -> Polytope:
    if isinstance(region, Polytope):
        return region
    count = 48 if region.dimension == 2 else 96 if region.dimension < 5 else 32
    return Polytope.from_vertices(on_host(region.support_point, _fitted_directions(region, count)))


def outer_polytope(region: ConvexSet) -> Polytope:
    if isinstance(region, Polytope):
        return region
    directions = _fitted_directions(region, 24)
    return Polytope(directions, support_values(region, directions))
