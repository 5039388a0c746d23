"""The weights that a vertex layer holds fixed: exact for the design, and as sparse as they can be.

Most successors are the next point of a trajectory, or lie on the chord to it. Those links make
trees, whose equations do not fill in. Only where a trajectory ends is a whole simplex needed.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from ..._base import tolerances
from ..._base.arrays import Numeric, blocks
from ..._control.certificate import Points
from ..._design.growth.locator import Locator
from ..._design.optimal.condensed import LinearQuadratic
from ..._geometry.combinations import Combinations
from ..._geometry.hull import whitening

# The layer keeps this share of the design's clearance, so that its own successors have room.
_KEPT = 0.5
# On a chord the weights lack only the design's clearance of 1.
_WHOLE = 1 - tolerances.CLEARANCE
# A chord takes a simplex's place if the fall of M along it pays this share of the stage cost.
_LEAST_FALL = 0.5
# A start within this share of the domain is left free until a solution loses it. Its equations
# would pin the points around it, whose inputs are often saturated, and the solution would be rough.
_DEEP = 0.8


class Links(NamedTuple):
    """Weights on the points, which hold however those move."""

    # Of each point's successor, over the rate λ (1 - clearance).
    successors: Combinations
    clearance: Float[Numeric, ""]
    # Of each start, less any state of the tube, and whether that is among the equations.
    holding: Combinations
    is_held: Bool[Numeric, " k"]

    @property
    def is_end(self) -> Bool[np.ndarray, " p"]:
        """Whether a point's successor depends on several other points, the set-point among them."""
        corners, weights = self.successors
        is_other = corners != np.arange(len(corners))[:, None]
        uses_setpoint = weights.sum(1) < _WHOLE
        return np.count_nonzero(weights * is_other, axis=1) + uses_setpoint > 1


def _stored(found: Combinations) -> Combinations:
    """With sums of at most 1. The set-point comes first, and has no part in any weight."""
    weights = found.weights * (found.corners > 0)
    weights[0] = 0.0
    weights /= weights.sum(1, keepdims=True).clip(1.0)
    return Combinations((found.corners * (weights > 0)).astype(np.int32), weights)


def _chords(
    x: Float[np.ndarray, "p nx"], values: np.ndarray, own: np.ndarray, later: np.ndarray
) -> Combinations:
    """The lowest way to write each successor as a x_own + b x_next. NaN where there is none."""
    squares = np.sum(x**2, axis=1).clip(tolerances.TINY)
    overlaps = x[own] @ x.T
    along = np.sum(later * x[own], axis=1) / squares[own]
    across = later - along[:, None] * x[own]
    # The part of a successor that is across its own point is b times that part of the next.
    products = across @ x.T
    squares_across = squares - overlaps**2 / squares[own, None]
    b = products / squares_across.clip(tolerances.ROUNDING * squares)
    a = along[:, None] - b * overlaps / squares[own, None]
    misses = np.sum(across**2, axis=1)[:, None] - b * products
    fits = misses <= tolerances.COINCIDENT**2 * squares[own, None]
    fits &= (a >= -tolerances.COINCIDENT) & (b > 0)
    fits &= (a + b >= _WHOLE) & (a + b <= 1 + tolerances.COINCIDENT)
    fits[np.arange(len(own)), own] = False
    following = np.where(fits, a * values[own, None] + b * values, np.inf).argmin(1)
    chosen = np.arange(len(own)), following
    weights = np.c_[a[chosen] * (a[chosen] > tolerances.COINCIDENT), b[chosen]]
    return Combinations(np.c_[own, following], np.where(fits[chosen][:, None], weights, np.nan))


def _all_chords(points: Points, later: Float[np.ndarray, "p nx"]) -> Combinations:
    frame = whitening(points.states).T
    x = points.states @ frame
    parts = [_chords(x, points.values, own, later[own] @ frame) for own in blocks(len(x), len(x))]
    joined = (np.concatenate(part) for part in zip(*parts, strict=True))
    # As wide as a simplex.
    return Combinations(*(np.pad(part, ((0, 0), (0, x.shape[1] - 1))) for part in joined))


def _clearance(locator: Locator, later: Float[np.ndarray, "p nx"]) -> float:
    """A slow plant, or a start on the edge, has left its design less than the usual one."""
    usual = 1 - tolerances.CLEARANCE
    reached = usual * np.nanmax(locator.search(later / usual, grouped=True).gauges)
    return max(_KEPT * (1 - reached), tolerances.COINCIDENT)


def links_of(plant: LinearQuadratic, points: Points, held: np.ndarray, contraction: float) -> Links:
    """`plant` is divided by λ, as a planner's is."""
    x, u, values = points
    locator = Locator(x, values)
    later = plant.successors(x, u)
    clearance = _clearance(locator, later)
    later /= 1 - clearance
    corners, weights = chords = _all_chords(points, later)
    falls = values - contraction * chords.of(values)
    is_end = ~(falls >= _LEAST_FALL * plant.stage_costs(x, u))
    corners[is_end], weights[is_end] = locator.locate(later[is_end]).combinations
    successors = _stored(Combinations(corners, weights))

    # The set-point is asked for too, since there may be no start.
    asked = np.pad(held, ((1, 0), (0, 0)))
    holding = Combinations(*(part[1:] for part in _stored(locator.locate(asked).combinations)))
    is_deep = locator.locate(asked / _DEEP).inside[1:]
    return Links(successors, np.array(clearance), holding, ~is_deep)


def relinked(links: Links, plant: LinearQuadratic, optimal: Points) -> Links:
    """Where a trajectory ends between others, it now ends where its optimal input leads."""
    later = plant.successors(optimal.states, optimal.inputs) / (1 - links.clearance)
    found = Locator(optimal.states, optimal.values).search(later, grouped=True)
    is_new = links.is_end & np.isfinite(found.gauges)
    pairs = zip(_stored(found.combinations), links.successors, strict=True)
    return links._replace(successors=Combinations(*(np.where(is_new[:, None], *p) for p in pairs)))
