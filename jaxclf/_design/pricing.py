"""Policy evaluation: the values of a certificate's points, from their stage costs.

The uncertainty's worst choices are found by Howard's policy iteration.
"""

import numpy as np
from jaxtyping import Float
from scipy.sparse import csc_array, csr_array, eye_array
from scipy.sparse.linalg import splu

from .._base import tolerances
from .._control.certificate import Certificate
from .._geometry.combinations import sparse_rows

# So many points are solved for exactly. All at once would fill in, with many states.
_BLOCK = 512
# The worst cases are chosen anew after at most so many sweeps, and at most so often.
_SWEEPS = 25
_MOST_REVISIONS = 200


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


def priced(
    certificate: Certificate,
    stages: Float[np.ndarray, " p"],
    accuracy: float,
    revisions: int | None = None,
) -> Float[np.ndarray, " p"] | None:
    """The values v = stages + the largest combination of v over the cases; 0 where no stage costs.

    They pay for each stage cost in full, or are None if the cost is infinite. With a limit on the
    `revisions` of the worst cases they are an estimate, which starts from the present values.
    """
    successors = certificate.successors
    weights = successors.weights * (stages > 0)[:, None]
    points = np.arange(len(stages))
    values = certificate.points.values * (stages > 0)
    later = successors.of(values)
    for _ in range(revisions or _MOST_REVISIONS):
        worst = later.argmax(0)
        chosen = sparse_rows(successors.corners[worst, points], weights[worst, points], len(points))
        before = values
        values = _swept(values, stages, chosen)
        later = successors.of(values)
        is_unpaid = np.abs(_paid_shares(values, stages, later) - 1) > accuracy
        if not is_unpaid.any() or np.allclose(values, before, tolerances.NEGLIGIBLE, 0.0):
            break
    if revisions is not None:
        return values
    paid = _paid_shares(values, stages, later).min()
    return values / paid if paid > 0 and values.min() >= 0 else None
