"""States spread evenly over a polytope around the origin, of which only rows x <= 1 are known."""

import numpy as np
from jaxtyping import Float
from scipy.spatial import KDTree

from .._base import tolerances
from .hull import support

# So many steps of hit-and-run lie between two draws.
_STEPS = 12


def walked(
    states: Float[np.ndarray, "k n"],
    rows: Float[np.ndarray, "m n"],
    axes: Float[np.ndarray, "n n"],
    rng: np.random.Generator,
) -> Float[np.ndarray, "k n"]:
    """The states, drawn into the polytope and moved on. `axes` are a first guess at its shape."""
    x = states / support(rows, states).clip(1)[:, None]
    for _ in range(_STEPS):
        # The states' own spread shapes the steps, once they have one.
        ways = x[rng.permutation(len(x))] - x[rng.permutation(len(x))]
        still = ~ways.any(1)
        ways[still] = rng.normal(size=ways[still].shape) @ axes
        rates = ways @ rows.T / (1 - x @ rows.T).clip(tolerances.ROUNDING)
        x += ways * rng.uniform(1 / rates.min(1), 1 / rates.max(1))[:, None]
    return x


def is_mirrored(rows: Float[np.ndarray, "m n"]) -> bool:
    """Whether minus each row is a row too."""
    gaps = KDTree(rows).query(-rows, p=np.inf)[0] if len(rows) else np.zeros(0)
    return bool(np.all(gaps <= tolerances.MERGE * np.abs(rows).max(1, initial=0.0)))
