"""Points with their inputs, the weights of their successors, and the values that those cost.

The uncertainty's worst choices are found by Howard's policy iteration.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.sparse import csc_array, csr_array, eye_array
from scipy.sparse.linalg import splu

from .._base import tolerances
from .._geometry.combinations import Combinations

# So many points are solved for exactly. All at once would fill in, with many states.
_BLOCK = 512
# The worst cases are chosen anew after at most so many sweeps, and at most so often.
_SWEEPS = 25
_MOST_REVISIONS = 200


class Points(NamedTuple):
    states: Float[np.ndarray, "p nx"]
    inputs: Float[np.ndarray, "p nu"]
    values: Float[np.ndarray, " p"]

    def take(self, chosen: np.ndarray | slice) -> "Points":
        return Points(*(part[chosen] for part in self))


def joined(parts: list[Points]) -> Points:
    return Points(*(np.concatenate(column) for column in zip(*parts, strict=True)))


def _swept(values: np.ndarray, stages: np.ndarray, transitions: csr_array) -> np.ndarray:
    """Block Gauss-Seidel on v = stages + transitions v, the lowest first; NaN if it is singular."""
    order = np.argsort(values)
    system = csr_array(eye_array(len(order)) - transitions)[order][:, order]
    blocks = [slice(first, first + _BLOCK) for first in range(0, len(order), _BLOCK)]
    rows = [system[block] for block in blocks]
    try:
        factors = [splu(csc_array(system[block, block])) for block in blocks]
    except RuntimeError:
        return np.full(len(values), np.nan)
    found = values[order]
    for _ in range(_SWEEPS):
        before = found.copy()
        for block, own_rows, factor in zip(blocks, rows, factors, strict=True):
            found[block] += factor.solve(stages[order[block]] - own_rows @ found)
        if (np.abs(found - before) <= tolerances.NEGLIGIBLE * before).all():
            break
    return found[np.argsort(order)] * (stages > 0)


def _paid_shares(values: np.ndarray, stages: np.ndarray, later: np.ndarray) -> np.ndarray:
    """How much of each stage cost the fall to the worst successor pays for."""
    return (values - later.max(0))[stages > 0] / stages[stages > 0]


def estimated_values(
    guess: Float[np.ndarray, " p"],
    stages: Float[np.ndarray, " p"],
    successors: Combinations,
    accuracy: float,
    revisions: int = _MOST_REVISIONS,
) -> Float[np.ndarray, " p"]:
    """Values that pay for each stage cost to within a share. They are 0 where there is none."""
    weights = successors.weights * (stages > 0)[:, None]
    points = np.arange(len(stages))
    values = guess * (stages > 0)
    later = successors.of(values)
    for _ in range(revisions):
        worst = later.argmax(0)
        chosen = Combinations(successors.corners[worst, points], weights[worst, points])
        before = values
        values = _swept(values, stages, chosen.matrix(len(points)))
        later = successors.of(values)
        is_unpaid = np.abs(_paid_shares(values, stages, later) - 1) > accuracy
        if not is_unpaid.any() or np.allclose(values, before, tolerances.NEGLIGIBLE, 0.0):
            break
    return values


def guaranteed_values(
    guess: Float[np.ndarray, " p"],
    stages: Float[np.ndarray, " p"],
    successors: Combinations,
    accuracy: float,
) -> Float[np.ndarray, " p"] | None:
    """Values that exceed every successor's by the stage cost. None if the cost is infinite."""
    values = estimated_values(guess, stages, successors, accuracy)
    paid = _paid_shares(values, stages, successors.of(values)).min()
    return values / paid if paid > 0 and values.min() >= 0 else None
