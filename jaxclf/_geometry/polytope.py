"""Polytopes, held as inequalities and as vertices."""

import functools
import itertools
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base.arguments import as_rows, as_vector
from .._base.arrays import Numeric, dot, full_precision, namespace
from .._base.record import Record, assemble, freeze, is_traced
from . import exact as rational
from . import tolerances
from .convex_set import ConvexSet
from .enumeration import Corners, deep_point, enumerate_facets, enumerate_vertices, vertices_around
from .hull import GeometryError, coordinate_sizes, extreme_points, hull_volume, support
from .linear import unit_rows

# Up to so many entries of H, the excess is written out term by term.
_WRITTEN_OUT = 64
# A row is measured against at least this share of its terms, which is where they round.
_LEAST_SIZE = 0.05
# The origin is no good centre if a facet is this much nearer to it than the others are.
_OFF_CENTRE = 1e-6
# A checksum that moves by less has only been rounded.
_UNEDITED = 1e-11


class Outline(Record):
    """What is derived from a polytope's H and h."""

    # None when the set is unbounded, or of too high a dimension to enumerate.
    vertices: Float[Numeric, "v n"] | None
    # What each row's excess is measured against.
    sizes: Float[Numeric, " m"]
    # A checksum of H and h, which tells when either has been replaced.
    stamp: Float[Numeric, ""]


class Polytope(ConvexSet):
    """The set {x : H x <= h}. It may be flat, empty or unbounded.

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
        h = _as_bounds(h, "h", np.inf)
        rows = as_rows(H, "H")
        if np.ndim(H) == 1 and len(h) == 1:
            rows = rows.T
        if len(rows) != len(h) or not rows.shape[1]:
            raise ValueError(
                f"H has shape {rows.shape} and h has {len(h)} entries; need one a row."
            )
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
        self.internal = _outline(rows, h, vertices)

    @classmethod
    def from_vertices(cls, vertices: Any, *, exact: bool = False) -> "Polytope":
        """The convex hull of points, one a row. A flat list is points on a line."""
        points = as_rows(vertices, "vertices")
        if not points.size:
            raise ValueError("vertices is empty; give at least one point.")
        if points.shape[1] > tolerances.MAX_ENUMERATED_DIMENSION:
            raise ValueError(
                f"vertices has {points.shape[1]} columns, over the limit of "
                f"{tolerances.MAX_ENUMERATED_DIMENSION}; give one point a row, or reduce the model."
            )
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
        lower = _as_bounds(lower, "lower", -np.inf)
        upper = _as_bounds(upper, "upper", np.inf)
        if not len(lower) * len(upper) or len({len(lower), len(upper)} - {1}) > 1:
            raise ValueError(f"lower has {len(lower)} entries and upper {len(upper)}; match them.")
        lower, upper = np.broadcast_arrays(lower, upper)
        for k in np.flatnonzero((lower > upper) | (lower == np.inf) | (upper == -np.inf)):
            raise ValueError(
                f"lower[{k}] = {lower[k]:g} is above upper[{k}] = {upper[k]:g}, or no number lies "
                "between them, so the box is empty; swap or correct them."
            )
        n = len(lower)
        h = np.r_[upper, 0.0 - lower]
        vertices = None
        finite = np.isfinite(h)
        if finite.all() and n <= tolerances.MAX_ENUMERATED_DIMENSION:
            sides = [sorted({low, high}) for low, high in zip(lower, upper, strict=True)]
            vertices = np.array(list(itertools.product(*sides)))
        return from_both(np.r_[np.eye(n), 0.0 - np.eye(n)][finite], h[finite], vertices)

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return self.H.shape[1]

    @property
    def is_empty(self) -> bool:
        """Whether no point meets the inequalities."""
        vertices = self._enumerated()
        return vertices is not None and not len(vertices)

    @property
    def is_bounded(self) -> bool:
        """Whether the set fits in a box."""
        return self._enumerated() is not None

    @property
    def vertices(self) -> Float[Numeric, "v n"]:
        """One vertex a row. Raises `ValueError` if the set is empty or unbounded."""
        vertices = self._enumerated()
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
        if self.dimension > tolerances.MAX_ENUMERATED_DIMENSION:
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
            terms = (
                dot(list(row), parts) - bound
                for row, bound in zip(rows, self.h / self.internal.sizes, strict=True)
            )
            return functools.reduce(xp.maximum, terms, xp.full(x.shape[:-1], -1.0, x.dtype))
        return xp.max((x @ self.H.T - self.h) / self.internal.sizes, axis=-1, initial=-1.0)

    @full_precision
    def support_point(self, direction: Float[Numeric, "... n"]) -> Float[Numeric, "... n"]:
        xp = namespace(direction, self)
        vertices = xp.asarray(self.vertices)
        return vertices[xp.argmax(direction @ vertices.T, axis=-1)]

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


def _as_bounds(value: Any, name: str, absent: float) -> Float[np.ndarray, " m"]:
    """A vector of bounds, with the infinity `absent` wherever there is none."""

    def filled(entry: Any) -> Any:
        if isinstance(entry, np.ndarray) and entry.dtype == object:
            entry = entry.tolist()
        if isinstance(entry, list | tuple):
            return [filled(part) for part in entry]
        return absent if entry is None else entry

    bounds = as_vector(filled(value), name, infinite=True)
    # Float32 rounds 1e15 down a little.
    return np.where(np.sign(absent) * bounds >= np.float32(tolerances.NO_LIMIT), absent, bounds)


def _row_sizes(
    H: Float[Numeric, "m n"], h: Float[Numeric, " m"], vertices: Float[Numeric, "v n"] | None
) -> Float[Numeric, " m"]:
    xp = namespace(H, h, vertices)
    sizes = xp.abs(h)
    if vertices is not None and len(vertices):
        # The second term is the scale of the rounding in H x, where the set is flat or far away.
        reach = support(vertices, -H) if xp is np else xp.max(-H @ vertices.T, axis=1)
        extents = xp.abs(vertices).max(0)
        sizes = xp.maximum((h + reach) / 2, _LEAST_SIZE * xp.abs(H) @ extents)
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
def _outline(H: Numeric, h: Numeric, vertices: Numeric) -> Outline:
    sizes = _row_sizes(H, h, vertices)
    return assemble(Outline, vertices=vertices, sizes=sizes, stamp=_stamp(H, h, vertices, sizes))


def refreshed(region: Polytope) -> Polytope:
    """The polytope itself, or a new one if its H or h has been replaced, as by `eqx.tree_at`."""
    outline = region.internal
    if is_traced(region.H, region.h, outline.stamp) or np.ndim(outline.stamp):
        return region
    H = np.asarray(region.H, float)
    h = np.asarray(region.h, float)
    vertices = None if outline.vertices is None else np.asarray(outline.vertices, float)
    same_shape = h.shape == outline.sizes.shape == H.shape[:1]
    if same_shape and (vertices is None or vertices.shape[1:] == H.shape[1:]):
        stamp = _stamp(H, h, vertices, np.asarray(outline.sizes, float))
        if np.isclose(stamp, np.asarray(outline.stamp), _UNEDITED, _UNEDITED):
            return region
    return Polytope(H, h)


def from_both(
    H: Float[Numeric, "m n"], h: Float[Numeric, " m"], vertices: Float[Numeric, "v n"] | None
) -> Polytope:
    """A polytope from two representations that are known to agree."""
    return assemble(Polytope, H=H, h=h, internal=_outline(H, h, vertices))


def from_bounded(H: Float[np.ndarray, "m n"], h: Float[np.ndarray, " m"]) -> Polytope:
    """A polytope known to be bounded. It needs no linear program if the origin is well inside."""
    H, h = unit_rows(H, h)
    inside = np.zeros(H.shape[1])
    if h.min() <= _OFF_CENTRE * np.median(h) or h.min() <= 0:
        inside = deep_point(H, h, _OFF_CENTRE * np.abs(np.median(h)))
    if inside is None:
        found = Polytope(H, h)
        if not found.is_bounded:
            raise GeometryError("A set is too thin for float64 to tell that it is bounded.")
        return found
    vertices, needed = vertices_around(H, h, inside)
    return from_both(H[needed], h[needed], vertices)
