"""Polytopes, held as inequalities and as vertices."""

import functools
import itertools
import math
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base import tolerances
from .._base.arguments import as_rows, as_vector, require_affordable
from .._base.arrays import Numeric, constant, dot, full_precision, namespace
from .._base.record import Record, assemble, freeze, is_traced, to_host
from . import exact as rational
from .convex_set import ConvexSet
from .halfspaces import (
    Corners,
    axis_bounds,
    box_of_rows,
    deep_point,
    enumerate_facets,
    enumerate_vertices,
    is_axis_aligned,
    unit_rows,
    vertices_around,
)
from .hull import GeometryError, coordinate_sizes, extreme_points, hull_volume, round_frame, support

# Every choice of n rows is tried. A box of eight states has 12,870.
MOST_BASES = 20_000
# A corner meets a row to within so many roundings of its terms.
_ROUNDINGS = 1e4

# Up to so many entries of H, the excess is written out term by term.
_WRITTEN_OUT = 64


def _filled(entry: Any, absent: float) -> Any:
    if isinstance(entry, np.ndarray) and entry.dtype == object:
        entry = entry.tolist()
    if isinstance(entry, list | tuple):
        return [_filled(part, absent) for part in entry]
    return absent if entry is None else entry


def as_bounds(value: Any, name: str, absent: float) -> Float[Numeric, " m"]:
    """A vector of bounds, with the infinity `absent` wherever there is none.

    Traced rows cannot be dropped, so there a finite stand-in takes its place.
    """
    bounds = as_vector(_filled(value, absent), name, infinite=True, traceable=True)
    if is_traced(bounds):
        return bounds.clip(-tolerances.NO_LIMIT, tolerances.NO_LIMIT)
    # Float32 rounds 1e15 down a little.
    return np.where(np.sign(absent) * bounds >= np.float32(tolerances.NO_LIMIT), absent, bounds)


class Outline(Record):
    """What is derived from a polytope's H and h."""

    # None when the set is unbounded, or of too high a dimension to enumerate.
    vertices: Float[Numeric, "v n"] | None
    # What each row's excess is measured against.
    sizes: Float[Numeric, " m"]
    # A checksum of H and h, which tells when either has been replaced. It is NaN where the host has
    # not seen the polytope yet.
    stamp: Float[Numeric, ""]


def _row_sizes(
    H: Float[Numeric, "m n"], h: Float[Numeric, " m"], vertices: Float[Numeric, "v n"] | None
) -> Float[Numeric, " m"]:
    """The length by which each row's excess is measured: half the set's width along it."""
    xp = namespace(H, h, vertices)
    sizes = xp.abs(h)
    if vertices is not None and len(vertices):
        # The second term is the scale of the rounding in H x, where the set is flat or far away.
        reach = support(vertices, -H) if xp is np else xp.max(-H @ vertices.T, axis=1)
        extents = xp.abs(vertices).max(0)
        sizes = xp.maximum((h + reach) / 2, tolerances.LEAST_ROW_SIZE * xp.abs(H) @ extents)
        # A row of several terms has the rounding of the largest coordinate in each of them.
        noise = tolerances.ROUNDING * extents.max() * ((H != 0).sum(1) > 1)
        sizes = xp.where(sizes > noise, sizes, 0.0)
    # A row with no size of its own, along which the set is flat or open, takes the least, or 1.
    least = xp.min(xp.where(sizes > 0, sizes, 1.0), initial=1.0)
    return xp.where(sizes > 0, sizes, least)


def _stamp(H: Numeric, h: Numeric, vertices: Numeric, sizes: Numeric) -> Float[Numeric, ""]:
    """The mean of the rows' excess at one point, with weights and a point that no edit matches."""
    xp = namespace(H, h, vertices)
    probe = np.cos(1 + np.arange(H.shape[1]))
    if vertices is not None and len(vertices):
        probe = probe * xp.abs(vertices).max(0)
    weights = 2 + np.cos(1 + np.arange(len(h)))
    return xp.asarray(xp.sum(weights * ((H * probe).sum(1) - h) / sizes) / max(len(h), 1))


@full_precision
def outline_of(H: Numeric, h: Numeric, vertices: Numeric) -> Outline:
    sizes = _row_sizes(H, h, vertices)
    return assemble(Outline, vertices=vertices, sizes=sizes, stamp=_stamp(H, h, vertices, sizes))


def provisional_outline(H: Numeric, h: Numeric, vertices: Numeric = None) -> Outline:
    """For a polytope that the host is to build again when it meets it."""
    sizes = _row_sizes(H, h, None)
    return assemble(Outline, vertices=vertices, sizes=sizes, stamp=np.array(np.nan))


def is_current(outline: Outline, H: Numeric, h: Numeric) -> Bool[Numeric, ""]:
    """Whether the outline is that of these inequalities."""
    vertices = outline.vertices
    same_rows = h.shape == outline.sizes.shape == H.shape[:1]
    if not same_rows or (vertices is not None and vertices.shape[1:] != H.shape[1:]):
        return np.False_
    stamp = _stamp(H, h, vertices, outline.sizes)
    return namespace(stamp).isclose(stamp, outline.stamp, tolerances.MERGE, tolerances.MERGE)


@full_precision
def traced_corners(H: Float[Numeric, "m n"], h: Float[Numeric, " m"]) -> Float[Array, "bases n"]:
    """Every vertex of the bounded set {H x <= h}, some of them many times; NaN if it is empty."""
    count, n = H.shape
    if not 0 < math.comb(count, n) <= MOST_BASES:
        raise ValueError(
            f"A traced polytope with {count} rows in dimension {n} has no list of vertices; build "
            "it by Polytope.from_vertices, or outside jit and grad."
        )
    H = jnp.asarray(H)
    h = jnp.asarray(h)
    bases = np.array(list(itertools.combinations(range(count), n)))
    regular = jnp.abs(jnp.linalg.det(constant(H)[bases])) > tolerances.NEGLIGIBLE
    rows = jnp.where(regular[:, None, None], H[bases], jnp.eye(n))
    points = jnp.linalg.solve(rows, h[bases, None])[..., 0]
    rounding = _ROUNDINGS * jnp.finfo(h.dtype).eps * (jnp.abs(points) @ jnp.abs(H).T + jnp.abs(h))
    inside = regular & (points @ H.T - h <= rounding).all(1)
    stand_in = jnp.where(inside.any(), points[inside.argmax()], jnp.nan)
    return jnp.where(inside[:, None], points, stand_in)


class Polytope(ConvexSet):
    """The set {x : H x <= h}. It may be flat, empty or unbounded.

    Under `jit` or `grad` it may be built from traced values, of which only the shapes are checked.

    Args:
        H: one inequality a row.
        h: their bounds. A row whose bound is `None`, `inf`, or 1e15 or more is dropped.
        exact: enumerate in rational arithmetic, which needs the extra `exact`.

    Attributes:
        H, h: the inequalities, with rows of length 1. A bounded set has no redundant row.
    """

    H: Float[Numeric, "m n"]
    h: Float[Numeric, " m"]
    internal: Outline

    def __init__(self, H: Any, h: Any, *, exact: bool = False) -> None:
        h = as_bounds(h, "h", np.inf)
        rows = as_rows(H, "H", traceable=True)
        if np.ndim(H) == 1 and len(h) == 1:
            rows = rows.T
        if len(rows) != len(h) or not rows.shape[1]:
            raise ValueError(
                f"H has shape {rows.shape} and h has {len(h)} entries; need one a row."
            )
        if is_traced(rows, h):
            self.H, self.h = unit_rows(rows, jnp.minimum(h, tolerances.NO_LIMIT))
            self.internal = provisional_outline(self.H, self.h)
            return
        impossible = (h == -np.inf) | (~rows.any(1) & (h < 0))
        live = np.isfinite(h) & rows.any(1)
        given = rows[live], h[live]
        rows, h = unit_rows(*given)
        n = rows.shape[1]
        vertices = None
        needed = None
        if impossible.any():
            rows = np.zeros((1, n))
            h = -np.ones(1)
            vertices = np.empty((0, n))
        elif len(h) and n <= tolerances.MAX_ENUMERATED_DIMENSION:
            vertices, needed = (
                Corners(rational.vertices(*given)) if exact else enumerate_vertices(rows, h)
            )
        if needed is not None:
            rows = rows[needed]
            h = h[needed]
        elif vertices is not None and len(vertices):
            facets = enumerate_facets(vertices)
            rows = facets.H
            h = facets.h
        self.H = freeze(rows)
        self.h = freeze(h)
        self.internal = outline_of(rows, h, vertices)

    @classmethod
    def from_vertices(cls, vertices: Any, *, exact: bool = False) -> "Polytope":
        """The convex hull of points, one a row. A flat list is points on a line.

        Traced points give a set with no inequalities yet, which can serve as a disturbance only.
        """
        points = as_rows(vertices, "vertices", traceable=True)
        if not points.size:
            raise ValueError("vertices is empty; give at least one point.")
        if points.shape[1] > tolerances.MAX_ENUMERATED_DIMENSION and not is_traced(points):
            spanned = len(round_frame(points).inverse)
            if spanned > tolerances.MAX_ENUMERATED_DIMENSION:
                raise ValueError(
                    f"vertices span {spanned} dimensions, over the limit of "
                    f"{tolerances.MAX_ENUMERATED_DIMENSION}; give one point a row, or use "
                    "Polytope.box or inequalities."
                )
        if is_traced(points):
            return provisional(np.full((1, points.shape[1]), np.nan), np.full(1, np.nan), points)
        if not exact:
            # A coordinate that is rounding throughout, as sin(π) is, is 0.
            points = points * (np.abs(points).max(0) >= coordinate_sizes(points))
            return from_both(*enumerate_facets(points))
        H, h = rational.halfspaces(points)
        return from_both(H, h, points[extreme_points(points, H, h)])

    @classmethod
    def box(cls, lower: Any, upper: Any) -> "Polytope":
        """The box lower <= x <= upper. A scalar is repeated.

        `None`, `inf`, and a size of 1e15 or more all mean no bound.
        """
        lower = as_bounds(lower, "lower", -np.inf)
        upper = as_bounds(upper, "upper", np.inf)
        if not len(lower) * len(upper) or len({len(lower), len(upper)} - {1}) > 1:
            raise ValueError(f"lower has {len(lower)} entries and upper {len(upper)}; match them.")
        lower, upper = namespace(lower, upper).broadcast_arrays(lower, upper)
        n = len(lower)
        require_affordable((2 * n, n), "The box's H")
        rows = np.r_[np.eye(n), 0.0 - np.eye(n)]
        if is_traced(lower, upper):
            return cls(rows, jnp.concatenate([upper, -lower]))
        for k in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
            raise ValueError(
                f"lower[{k}] = {lower[k]:g} is above upper[{k}] = {upper[k]:g}, or no number lies "
                "between them, so the box is empty; swap or correct them."
            )
        h = np.r_[upper, 0.0 - lower]
        vertices = None
        finite = np.isfinite(h)
        if finite.all() and n <= tolerances.MAX_ENUMERATED_DIMENSION:
            sides = [sorted({low, high}) for low, high in zip(lower, upper, strict=True)]
            vertices = np.array(list(itertools.product(*sides)))
        return from_both(rows[finite], h[finite], vertices)

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return self.H.shape[1]

    @property
    def is_empty(self) -> bool:
        """Whether no point meets the inequalities."""
        if is_unlisted(self):
            return box_of_rows(self.H, self.h) is None
        vertices = self._enumerated()
        return vertices is not None and not len(vertices)

    @property
    def is_bounded(self) -> bool:
        """Whether the set fits in a box."""
        if is_unlisted(self):
            box = box_of_rows(self.H, self.h)
            return box is None or bool(np.isfinite(box).all())
        return self._enumerated() is not None

    @property
    def vertices(self) -> Float[Numeric, "v n"]:
        """One vertex a row. Raises `ValueError` if the set is empty or unbounded."""
        vertices = self._enumerated()
        if vertices is None and is_traced(self):
            return traced_corners(self.H, self.h)
        if vertices is None:
            raise ValueError("The polytope is unbounded and has no vertex list; add bounds.")
        if not len(vertices):
            raise ValueError("The polytope is empty and has no vertices; check H and h.")
        return vertices

    @property
    def volume(self) -> float:
        """The volume: 0 if the set is flat or empty. Raises `ValueError` if it is unbounded."""
        return 0.0 if self.is_empty else hull_volume(np.asarray(self.vertices))

    def _enumerated(self) -> Float[Numeric, "v n"] | None:
        if is_unlisted(self):
            raise ValueError(
                f"A polytope of dimension {self.dimension} is over the limit of "
                f"{tolerances.MAX_ENUMERATED_DIMENSION} for vertices; use H and h."
            )
        return refreshed(self).internal.vertices

    @full_precision
    def excess(self, x: Float[Numeric, "... n"]) -> Float[Numeric, "..."]:
        xp = namespace(x, self)
        if xp is not np and self.H.size <= _WRITTEN_OUT:
            # Written out, since XLA fuses these terms and would not fuse a tiny matrix product.
            parts = [x[..., k] for k in range(self.dimension)]
            rows = self.H / self.internal.sizes[:, None]
            bounds = self.h / self.internal.sizes
            terms = (dot(list(row), parts) - h for row, h in zip(rows, bounds, strict=True))
            excess = functools.reduce(xp.maximum, terms, xp.full(x.shape[:-1], -1.0, x.dtype))
        else:
            excess = xp.max((x @ self.H.T - self.h) / self.internal.sizes, axis=-1, initial=-1.0)
        # A maximum may pass over NaN, and a set with no rows would not see it at all.
        return xp.where(xp.isnan(x).any(-1), np.nan, excess)[()]

    @full_precision
    def support_point(self, direction: Float[Numeric, "... n"]) -> Float[Numeric, "... n"]:
        xp = namespace(direction, self)
        if not is_unlisted(self):
            vertices = xp.asarray(self.vertices)
            return vertices[xp.argmax(direction @ vertices.T, axis=-1)]
        is_box = is_axis_aligned(self.H)
        if not is_traced(self) and not is_box:
            raise ValueError(
                f"Above {tolerances.MAX_ENUMERATED_DIMENSION} dimensions, only a polytope from "
                "Polytope.box or Polytope.from_vertices has support points; build it with one."
            )
        lower, upper = axis_bounds(self.H, self.h)
        return xp.where(is_box, xp.where(direction > 0, upper, lower), np.nan)

    def constraints(self, x: Any) -> list[Any]:
        bounds = np.broadcast_to(self.h, (*x.shape[:-1], len(self.h)))
        return [x @ self.H.T <= bounds] if len(self.h) else []

    def __repr__(self) -> str:
        vertices = self.internal.vertices
        if vertices is not None:
            shape = f"vertices={len(vertices)}" if len(vertices) else "empty"
        else:
            listed = self.dimension <= tolerances.MAX_ENUMERATED_DIMENSION
            shape = "unbounded" if listed else "not enumerated"
        return f"Polytope(dimension={self.dimension}, facets={len(self.h)}, {shape})"


def is_unlisted(region: Polytope) -> bool:
    """Whether it is known by its inequalities alone, since its vertices would be too many."""
    if region.dimension <= tolerances.MAX_ENUMERATED_DIMENSION:
        return False
    return refreshed(region).internal.vertices is None


def refreshed(region: Polytope) -> Polytope:
    """The polytope itself, or a new one if it is provisional or its H or h has been replaced."""
    if is_traced(region) or np.ndim(region.internal.stamp):
        return region
    seen = to_host(region)
    H = np.asarray(seen.H, float)
    h = np.asarray(seen.h, float)
    if is_current(seen.internal, H, h):
        return region
    if np.isnan(H).all() and seen.internal.vertices is not None:
        return Polytope.from_vertices(seen.internal.vertices)
    return Polytope(H, h)


def provisional(H: Numeric, h: Numeric, vertices: Numeric = None) -> Polytope:
    """A polytope that `refreshed` builds again: from H and h, or from the vertices if H is NaN."""
    return assemble(Polytope, H=H, h=h, internal=provisional_outline(H, h, vertices))


def from_both(
    H: Float[Numeric, "m n"], h: Float[Numeric, " m"], vertices: Float[Numeric, "v n"] | None
) -> Polytope:
    """A polytope from two representations that are known to agree."""
    return assemble(Polytope, H=H, h=h, internal=outline_of(H, h, vertices))


def from_bounded(H: Float[np.ndarray, "m n"], h: Float[np.ndarray, " m"]) -> Polytope:
    """A polytope known to be bounded. It needs no linear program if the origin is well inside."""
    H, h = unit_rows(H, h)
    inside = np.zeros(H.shape[1])
    if h.min() <= tolerances.COINCIDENT * np.median(h) or h.min() <= 0:
        inside = deep_point(H, h, tolerances.COINCIDENT * np.abs(np.median(h)))
    if inside is None:
        found = Polytope(H, h)
        if not found.is_bounded:
            raise GeometryError("A set is too thin for float64 to tell that it is bounded.")
        return found
    vertices, needed = vertices_around(H, h, inside)
    return from_both(H[needed], h[needed], vertices)
