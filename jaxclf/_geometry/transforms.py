"""Sets made from others: in other coordinates, combined, or as polytopes inside and around."""

from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.arrays import Numeric, Tree, constant, full_precision, namespace, nan_or_largest
from .convex_set import ConvexSet, Ellipsoid, on_host
from .halfspaces import axis_bounds, box_of_rows, unit_rows
from .hull import round_frame
from .polytope import Polytope, from_both, is_unlisted, refreshed
from .zonotope import Zonotope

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


class Combined(ConvexSet):
    """The points y with `maps[k] @ y` in `parts[k]` for every k."""

    parts: tuple[ConvexSet, ...]
    maps: tuple[Float[Numeric, "own n"], ...]

    @property
    def dimension(self) -> int:
        return self.maps[0].shape[1]

    @full_precision
    def excess(self, x: Float[Numeric, "... n"]) -> Float[Numeric, "..."]:
        each = [part.excess(x @ into.T) for part, into in zip(self.parts, self.maps, strict=True)]
        return nan_or_largest(namespace(each).stack(each, axis=-1))

    @full_precision
    def support_point(self, direction: Float[Numeric, "... n"]) -> Float[Numeric, "... n"]:
        if sum(len(into) for into in self.maps) != self.dimension:
            raise ValueError("Only a product of sets has a support point; use its constraints.")
        back = namespace(self).linalg.inv(namespace(self).concatenate(self.maps))
        turned = direction @ back
        points = []
        for part in self.parts:
            points.append(part.support_point(turned[..., : part.dimension]))
            turned = turned[..., part.dimension :]
        return namespace(points).concatenate(points, axis=-1) @ back.T

    def constraints(self, x: Any) -> list[Any]:
        pairs = zip(self.parts, self.maps, strict=True)
        return [row for part, into in pairs for row in part.constraints(x @ into.T)]

    def __repr__(self) -> str:
        return f"Combined({', '.join(map(repr, self.parts))})"


class _Rescaled(ConvexSet):
    original: ConvexSet
    unit: Float[Numeric, " n"]
    origin: Float[Numeric, " n"]

    @property
    def dimension(self) -> int:
        return self.original.dimension

    @full_precision
    def excess(self, x: Float[Numeric, "... n"]) -> Float[Numeric, "..."]:
        return self.original.excess(self.origin + x * self.unit)

    @full_precision
    def support_point(self, direction: Float[Numeric, "... n"]) -> Float[Numeric, "... n"]:
        return (self.original.support_point(direction / self.unit) - self.origin) / self.unit

    def constraints(self, x: Any) -> list[Any]:
        origins = np.broadcast_to(self.origin, x.shape)
        return self.original.constraints(origins + x @ np.diag(self.unit))


def combine(parts: Sequence[ConvexSet], maps: Sequence[np.ndarray]) -> ConvexSet:
    """The points y with `maps[k] @ y` in `parts[k]` for every k: a polytope if the parts are."""
    polytopes = [part for part in parts if isinstance(part, Polytope)]
    if len(polytopes) < len(parts):
        return Combined(tuple(parts), tuple(maps))
    rows = [part.H @ into for part, into in zip(polytopes, maps, strict=True)]
    return Polytope(np.concatenate(rows), np.concatenate([part.h for part in polytopes]))


def polytope_in_units(region: Polytope, unit: Numeric, origin: Numeric = 0.0) -> Polytope:
    """The polytope of (x - origin) / unit."""
    xp = namespace(region, unit, origin)
    origin = xp.broadcast_to(origin, (region.dimension,))
    bounds = region.h - region.H @ origin
    # A bound that a shift leaves this small, beside the terms that cancelled, is exactly 0.
    cancelled = xp.abs(bounds) <= tolerances.NEGLIGIBLE * xp.abs(region.H) @ xp.abs(origin)
    rows, bounds = unit_rows(region.H * unit, bounds - cancelled * constant(bounds))
    vertices = region.internal.vertices
    vertices = None if vertices is None else (vertices - origin) / unit
    return from_both(rows, bounds, vertices)


def in_units(region: ConvexSet, unit: Numeric, origin: Numeric = 0.0) -> ConvexSet:
    """The set of (x - origin) / unit."""
    xp = namespace(region, unit, origin)
    unit, origin = (xp.broadcast_to(part, (region.dimension,)) for part in (unit, origin))
    if isinstance(region, Polytope):
        return polytope_in_units(region, unit, origin)
    if isinstance(region, Ellipsoid):
        return Ellipsoid(region.P * xp.outer(unit, unit), (region.center - origin) / unit)
    if isinstance(region, Zonotope):
        proof = region.internal._replace(spread=region.internal.spread * unit)
        return Zonotope((region.center - origin) / unit, region.generators / unit, proof)
    if not isinstance(region, Combined):
        return _Rescaled(region, unit, origin)
    parts = []
    maps = []
    for part, into in zip(region.parts, region.maps, strict=True):
        own_unit = xp.linalg.norm(into * unit, axis=1)
        parts.append(in_units(part, own_unit, into @ origin))
        maps.append(into * unit / own_unit[:, None])
    return Combined(tuple(parts), tuple(maps))


def with_fresh_polytopes(tree: Tree) -> Tree:
    """The pytree with every polytope in it `refreshed`."""

    def is_polytope(node: Any) -> bool:
        return isinstance(node, Polytope)

    return jax.tree.map(
        lambda node: refreshed(node) if is_polytope(node) else node, tree, is_leaf=is_polytope
    )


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


def support_values(region: ConvexSet | None, directions: Numeric) -> Float[Numeric, " m"]:
    """None stands for the origin alone."""
    if region is None:
        return np.zeros(directions.shape[:-1], directions.dtype)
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
