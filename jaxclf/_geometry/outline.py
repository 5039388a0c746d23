"""What a polytope derives from its inequalities, and whether that is still current."""

import numpy as np
from jaxtyping import Bool, Float

from .._base import tolerances
from .._base.arrays import Numeric, full_precision, namespace
from .._base.record import Record, assemble
from .hull import support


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
    return assemble(
        Outline, vertices=vertices, sizes=_row_sizes(H, h, None), stamp=np.array(np.nan)
    )


def is_current(outline: Outline, H: Numeric, h: Numeric) -> Bool[Numeric, ""]:
    """Whether the outline is that of these inequalities."""
    vertices = outline.vertices
    same_rows = h.shape == outline.sizes.shape == H.shape[:1]
    if not same_rows or (vertices is not None and vertices.shape[1:] != H.shape[1:]):
        return np.False_
    stamp = _stamp(H, h, vertices, outline.sizes)
    return namespace(stamp).isclose(stamp, outline.stamp, tolerances.MERGE, tolerances.MERGE)
