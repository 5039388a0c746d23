"""Quadratic weights."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base.arguments import as_array
from .._base.arrays import Numeric, namespace
from .._base.errors import warn


@dataclass(frozen=True)
class SingleEntries:
    """Which weights came as 1 × 1 matrices. Costs that differ only in this are equal."""

    names: tuple[str, ...] = field(default=(), compare=False)


def single_entry_matrices(**weights: Any) -> SingleEntries:
    shapes = {name: as_array(each, name, traceable=True).shape for name, each in weights.items()}
    return SingleEntries(tuple(name for name, shape in shapes.items() if shape == (1, 1)))


def warn_if_spread(typed: SingleEntries, **sizes: int) -> None:
    """A scalar is meant for every entry, but a 1 × 1 matrix is more likely a slip, such as C Cᵀ."""
    for name in typed.names:
        if (size := sizes[name]) > 1:
            warn(
                f"{name} is a 1 × 1 matrix, and is taken as that number times the {size} × {size} "
                "identity. Pass a scalar if you mean that, or else the whole matrix."
            )


def sized_weight(weight: Numeric, name: str, size: int, what: str) -> Numeric:
    if weight.shape == (1, 1):
        return weight[0, 0] * np.eye(size)
    if weight.shape[1] != size:
        raise ValueError(f"{name} has shape {weight.shape}, but the plant has {size} {what}.")
    return weight


def quadratic_form(weight: Numeric, vectors: Numeric) -> Numeric:
    xp = namespace(weight, vectors)
    if weight.shape == (1, 1):
        return weight[0, 0] * xp.sum(vectors**2, axis=-1)
    # Written out, since XLA fuses these terms and would not fuse a tiny matrix product.
    pairs = np.ndindex(*weight.shape)
    return sum(weight[i, j] * vectors[..., i] * vectors[..., j] for i, j in pairs)


def joint_weight(cost: Any) -> Float[Numeric, "nx+nu nx+nu"]:
    """The matrix of a cost with the quadratic weights Q, R and perhaps N, on (x, u)."""
    xp = namespace(cost)
    N = getattr(cost, "N", None)
    N = xp.zeros((len(cost.Q), len(cost.R))) if N is None else N
    return xp.block([[cost.Q, N], [N.T, cost.R]])
