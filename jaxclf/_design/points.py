"""Points (x, value) with their inputs. M is their lower convex hull."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float


class Points(NamedTuple):
    states: Float[np.ndarray, "p nx"]
    inputs: Float[np.ndarray, "p nu"]
    values: Float[np.ndarray, " p"]

    def take(self, chosen: np.ndarray | slice) -> "Points":
        return Points(*(part[chosen] for part in self))


def joined(parts: list[Points]) -> Points:
    return Points(*(np.concatenate(column) for column in zip(*parts, strict=True)))
