"""The certificate of a control Lyapunov function, as a design builds it."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._geometry.combinations import Combinations


class Points(NamedTuple):
    """States with their inputs and values. M is the lower convex hull of the pairs (x, value)."""

    states: Float[np.ndarray, "p nx"]
    inputs: Float[np.ndarray, "p nu"]
    values: Float[np.ndarray, " p"]

    def take(self, chosen: np.ndarray | slice) -> "Points":
        return Points(*(part[chosen] for part in self))


def joined(parts: list[Points]) -> Points:
    return Points(*(np.concatenate(column) for column in zip(*parts, strict=True)))


class Certificate(NamedTuple):
    """Points whose successors are convex combinations of those same points.

    It is valid if each point keeps the limits, and its value pays for its stage cost and for the
    combined values of its costliest successor. Convexity carries that to the points' whole hull.
    """

    points: Points
    # For each case of the `Uncertainty` and each point. What they lack of 1 is on the set-point.
    successors: Combinations
