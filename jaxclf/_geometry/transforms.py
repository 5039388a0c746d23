"""Convex sets in other coordinates, and several of them as one."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.arrays import Numeric, constant, full_precision, namespace, nan_or_largest
from .._base.record import Tree
from .convex_set import ConvexSet
from .ellipsoid import Ellipsoid
from .linear import unit_rows
from .polytope import Polytope, from_both, refreshed
from .zonotope import Zonotope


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
