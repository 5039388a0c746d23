"""Shrink the points of new trees until they keep the limits, and their hull holds their successors.

The cuts are a little too wide, so a few points pass a limit. And where the budget ran out, some
successors lie just outside the hull.
"""

import numpy as np
from jaxtyping import Float

from ...._base import tolerances
from ...._geometry.combinations import Combinations
from ...._geometry.hull import support
from ...._problem.polytopic import limit_rows
from ...points import Points
from ..point_set import PointSet
from .closure import Closure
from .guide import Guide

# The points are shrunk and their successors found again, at most so often.
_MENDINGS = 8
# The shrinking is passed on from successors to their points for at most so many steps.
_MENDING_STEPS = 500
# Trees whose typical point must shrink by more than this were not near to closing.
_MOST_SHRINKING = 1.15


def _least_factors(
    floors: Float[np.ndarray, " p"], first: int, successors: Combinations
) -> np.ndarray:
    """The least g >= floors that, from `first` on, is at least what each successor has of it."""
    factors = floors.copy()
    for _ in range(_MENDING_STEPS):
        needed = successors.of(factors).max(1)
        is_settled = (needed - factors[first:]).max() <= tolerances.INCIDENCE
        if is_settled or np.median(needed) > _MOST_SHRINKING:
            break
        factors[first:] = np.maximum(factors[first:], needed)
    return factors


def mended(guide: Guide, closure: Closure, first: int) -> PointSet | None:
    """With its own points from `first` on shrunk; None if that takes too much."""
    rows, bounds = limit_rows(guide.plant.system)
    points = closure.points
    x, u, values = points.own
    use = support(rows / bounds[:, None], np.c_[x, u])
    factors = np.r_[np.ones(first), use[first:].clip(1)]
    if closure.complete and factors.max() <= 1 + tolerances.ROUNDING:
        return points
    shape = len(x) - first, guide.plant.cases.size
    combinations = Combinations(
        np.zeros((*shape, x.shape[1] + 1), int), np.zeros((*shape, x.shape[1] + 1))
    )
    stale = np.ones(shape, bool)
    total = np.ones(len(x))
    for _ in range(_MENDINGS):
        # With all values alike, the weights sum to the gauge.
        level = points.with_own(Points(x, u, np.where(x.any(1), 1.0, 0.0)))
        successors = guide.plant.cases.successors(x[first:], u[first:]).swapaxes(0, 1)[stale]
        insets = guide.beyond(successors, guide.inset)
        where = level.locator.search(successors * insets[:, None], grouped=True)
        # A search that fails is tried again when the points are certified.
        where = where._replace(gauges=np.nan_to_num(where.gauges))
        combinations.corners[stale] = points.originals(where.corners)
        combinations.weights[stale] = where.weights * (where.corners > 0) * where.gauges[:, None]
        is_held = where.gauges * (1 + guide.clearance * guide.plant.stride) <= insets
        if is_held.all() and factors.max() == 1:
            break
        factors = _least_factors(factors, first, combinations)
        total *= factors
        if np.median(total[first:]) > _MOST_SHRINKING:
            return None
        x = x / factors[:, None]
        u = u / factors[:, None]
        moved = factors > 1
        stale = moved[first:, None] | moved[combinations.corners].any(2)
        factors = np.ones(len(x))
        if not stale.any():
            break
    else:
        return None
    return points.with_own(Points(x, u, values / total**2))
