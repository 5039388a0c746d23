"""Stage costs. Their values run on NumPy and JAX arrays alike."""

import abc
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._base.arguments import as_array, as_rows, as_square, as_weight, require_choice
from .._base.arrays import Numeric, full_precision, namespace, nan_or_largest
from .._base.record import Record, freeze, is_traced
from .expressions import norm_expression, side_by_side, squares_expression
from .weights import (
    SingleEntries,
    joint_weight,
    quadratic_form,
    single_entry_matrices,
    sized_weight,
    warn_if_spread,
)


class Cost(Record):
    """A convex, non-negative stage cost L(x, u) with L(0, 0) = 0.

    Its x and u, and any target, are measured from the set-point.

    To bring your own, subclass it and define `__call__` and `expression`. Under an additive
    disturbance also give it the fields `gain` and `target`, with L(x, gain x) = 0 on the target.
    """

    @abc.abstractmethod
    def __call__(self, x: Float[Numeric, " nx"], u: Float[Numeric, " nu"]) -> Float[Numeric, ""]:
        """L(x, u). It must run under `jax.jit`."""

    @abc.abstractmethod
    def expression(self, x: Any, u: Any) -> tuple[Any, list[Any]]:
        """L of each row of the cvxpy expressions `x` and `u`, and any constraints that it needs."""


class BuiltInCost(Cost):
    """A cost whose `__call__` takes any leading axes, and stays in NumPy if given NumPy."""


def as_operands(*values: Any) -> list[Numeric]:
    xp = namespace(values)
    return [xp.atleast_1d(xp.asarray(value)) for value in values]


class QuadraticCost(BuiltInCost):
    """L(x, u) = xᵀ Q x + uᵀ R u + 2 xᵀ N u.

    Args:
        Q, R: positive semidefinite matrices, their diagonals, or scalars times the identity.
        N: the cross term, with a row for each state and a column for each input. L must stay
            non-negative.
    """

    Q: Float[Numeric, "nx nx"]
    R: Float[Numeric, "nu nu"]
    N: Float[Numeric, "nx nu"] | None
    internal: SingleEntries = eqx.field(static=True)

    def __init__(self, Q: Any, R: Any, N: Any = None) -> None:
        self.internal = single_entry_matrices(Q=Q, R=R)
        Q = as_weight(Q, "Q", traceable=True)
        R = as_weight(R, "R", traceable=True)
        if N is not None and not is_traced(N) and np.size(N) == 1 and not as_rows(N, "N").any():
            N = None
        if N is not None:
            N = as_rows(N, "N", traceable=True)
            N = N.T if N.shape[1] == 1 and len(Q) == 1 < len(R) else N
            warn_if_spread(self.internal, Q=N.shape[0], R=N.shape[1])
            Q = freeze(sized_weight(Q, "Q", N.shape[0], "states, going by the rows of N"))
            R = freeze(sized_weight(R, "R", N.shape[1], "inputs, going by the columns of N"))
            try:
                as_weight(namespace(Q, R, N).block([[Q, N], [N.T, R]]), "N", traceable=True)
            except ValueError:
                raise ValueError(
                    "N is too large for Q and R, so that the cost is negative for some x and u. "
                    "[[Q, N], [N.T, R]] must be positive semidefinite."
                ) from None
        self.Q = Q
        self.R = R
        self.N = N

    def __call__(self, x: Float[Numeric, " nx"], u: Float[Numeric, " nu"]) -> Float[Numeric, ""]:
        x, u = as_operands(x, u)
        separate = quadratic_form(self.Q, x) + quadratic_form(self.R, u)
        if self.N is None:
            return separate
        pairs = np.ndindex(*self.N.shape)
        return separate + 2 * sum(self.N[i, j] * x[..., i] * u[..., j] for i, j in pairs)

    def expression(self, x: Any, u: Any) -> tuple[Any, list[Any]]:
        if self.N is None:
            return squares_expression((x, self.Q), (u, self.R)), []
        return squares_expression((side_by_side(x, u), joint_weight(self))), []

    def __repr__(self) -> str:
        return f"QuadraticCost(nx={len(self.Q)}, nu={len(self.R)})"


def _norm_weight(value: Any, name: str) -> Float[Numeric, "rows n"]:
    weight = as_array(value, name, traceable=True)
    return weight if weight.ndim == 2 else as_square(weight, name, traceable=True)


class NormCost(BuiltInCost):
    """L(x, u) = ‖Q x‖ + ‖R u‖ in the 1-norm or the ∞-norm.

    Args:
        Q, R: matrices with any number of rows, diagonals, or scalars times the identity.
        order: 1 or `float("inf")`.
    """

    Q: Float[Numeric, "rows nx"]
    R: Float[Numeric, "others nu"]
    order: float = eqx.field(static=True)
    internal: SingleEntries = eqx.field(static=True)

    def __init__(self, Q: Any, R: Any, order: float = 1) -> None:
        require_choice(order, "order", (1, np.inf))
        self.Q = _norm_weight(Q, "Q")
        self.R = _norm_weight(R, "R")
        self.order = float(order)
        self.internal = single_entry_matrices(Q=Q, R=R)

    @full_precision
    def __call__(self, x: Float[Numeric, " nx"], u: Float[Numeric, " nu"]) -> Float[Numeric, ""]:
        xp = namespace(x, u, self)
        pairs = zip((self.Q, self.R), as_operands(x, u), strict=True)
        images = [v * W[0, 0] if W.shape == (1, 1) else v @ W.T for W, v in pairs]
        sizes = [xp.abs(image) for image in images]
        return sum(size.sum(-1) if self.order == 1 else nan_or_largest(size) for size in sizes)

    def expression(self, x: Any, u: Any) -> tuple[Any, list[Any]]:
        return norm_expression(x, self.Q, self.order) + norm_expression(u, self.R, self.order), []

    def __repr__(self) -> str:
        return f"NormCost(order={self.order:g})"


class ZeroCost(BuiltInCost):
    """L = 0. Then M is 0 on a (robust) control invariant set, and the controller stays in it."""

    def __call__(self, x: Float[Numeric, " nx"], u: Float[Numeric, " nu"]) -> Float[Numeric, ""]:
        x, u = as_operands(x, u)
        return 0.0 * x.sum(-1)

    def expression(self, x: Any, u: Any) -> tuple[Any, list[Any]]:
        return squares_expression((x, np.zeros((1, 1)))), []
