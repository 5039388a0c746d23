"""Polytopes inside and around a convex set."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.arrays import namespace
from .convex_set import ConvexSet, on_host
from .hull import round_frame
from .linear import axis_bounds, box_of_rows
from .polytope import Polytope, is_unlisted
from .transforms import Combined, combine

# Even directions are picked from so many times as many random ones.
_POOL = 40
# Each pass makes the set rounder in the directions' frame.
_ROUNDING_PASSES = 3
# So many vertices lose 0.3 % of a disc. A hull of v vertices has up to v^⌈n/2⌉ facets.
_VERTICES_A_CIRCLE = 48
_MOST_INNER_FACETS = 96**2
_FEWEST_VERTICES = 32
# Each vertex of a disturbance is a case to check, so its polytope is coarse.
_OUTER_FACETS = 24


def spread_directions(n: int, count: int) -> Float[np.ndarray, "directions n"]:
    """Unit vectors that cover the sphere evenly, the signed axes among them."""
    if n == 2:
        # On a circle the even spacing is known.
        angles = np.linspace(0, 2 * np.pi, 2 * n * max(count // (2 * n), 1), endpoint=False)
        return np.c_[np.cos(angles), np.sin(angles)].round(np.finfo(float).precision)
    chosen = np.r_[np.eye(n), -np.eye(n)]
    pool = np.random.default_rng(0).normal(size=(_POOL * count, n))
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
    if namespace(region, directions) is np:
        return np.sum(on_host(region.support_point, directions) * directions, axis=-1)
    return (region.support_point(directions) * directions).sum(-1)


def extent(region: ConvexSet) -> Float[np.ndarray, " n"]:
    """The largest magnitude of each coordinate in a bounded set."""
    axes = np.eye(region.dimension)
    return np.maximum(support_values(region, axes), support_values(region, -axes))


def box_around(region: ConvexSet) -> Float[np.ndarray, "2 n"]:
    """The lower and upper bounds of each coordinate in a non-empty set. They may be infinite."""
    if isinstance(region, Combined):
        region = outer_polytope(region)
    axes = np.eye(region.dimension)
    if not isinstance(region, Polytope) or (not is_unlisted(region) and region.is_bounded):
        return np.array([-support_values(region, -axes), support_values(region, axes)])
    box = box_of_rows(region.H, region.h)
    return axis_bounds(region.H, region.h) if box is None else box


def _fitted_directions(region: ConvexSet, count: int) -> Float[np.ndarray, "m n"]:
    """Directions that are even once the set is made round."""
    n = region.dimension
    size = extent(region)
    directions = even = spread_directions(n, count)
    directions = directions / np.where(size > 0, size, 1.0)
    for _ in range(_ROUNDING_PASSES):
        cloud = on_host(region.support_point, directions)
        frame = round_frame(cloud)
        if len(frame.flat):
            return np.r_[directions, frame.flat, -frame.flat]
        directions = even @ np.linalg.inv(np.linalg.cholesky(np.atleast_2d(np.cov(cloud.T))))
    return directions


def _combined(region: Combined, approximate: Callable[[ConvexSet], Polytope]) -> Polytope:
    return approximate(combine([approximate(part) for part in region.parts], region.maps))


def _inner_vertices(dimension: int) -> int:
    """More for each dimension of the boundary, until the hull's facets would be too many."""
    affordable = _MOST_INNER_FACETS ** (1 / ((dimension + 1) // 2))
    return max(round(min(_VERTICES_A_CIRCLE * (dimension - 1), affordable)), _FEWEST_VERTICES)


def inner_polytope(region: ConvexSet) -> Polytope:
    if isinstance(region, Polytope):
        return region
    if isinstance(region, Combined):
        return _combined(region, inner_polytope)
    if region.dimension > tolerances.MAX_ENUMERATED_DIMENSION:
        raise ValueError(
            f"Above {tolerances.MAX_ENUMERATED_DIMENSION} dimensions the limits must be "
            f"polytopes, but one is a {type(region).__name__}; give a Polytope inside it."
        )
    count = _inner_vertices(region.dimension)
    return Polytope.from_vertices(on_host(region.support_point, _fitted_directions(region, count)))


def outer_polytope(region: ConvexSet) -> Polytope:
    if isinstance(region, Polytope):
        return region
    if isinstance(region, Combined):
        return _combined(region, outer_polytope)
    directions = _fitted_directions(region, _OUTER_FACETS)
    return Polytope(directions, support_values(region, directions))
