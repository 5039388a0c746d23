"""Stage costs. Their values run on NumPy and JAX arrays; cvxpy loads only for `expression`."""

import abc
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from .._base.arguments import as_array, as_matrix, as_rows, as_square, as_weight, require_choice
from .._base.arrays import Numeric, namespace
from .._base.record import Record, freeze, replace
from .._geometry.convex_set import on_host
from .._geometry.polytope import Polytope
from .._geometry.transforms import polytope_in_units
from .expressions import squares_expression
from .system import System
from .units import Units
from .weights import joint_weight, quadratic_form, sized_weight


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

    def _values(
        self, x: Float[np.ndarray, "k nx"], u: Float[np.ndarray, "k nu"]
    ) -> Float[np.ndarray, " k"]:
        """L of each row, in float64. Rows are padded so that few shapes are compiled."""
        rows = np.arange(max(256, 1 << (len(x) - 1).bit_length())) % len(x)
        return on_host(lambda x, u: _each_row(self, x, u), x[rows], u[rows])[: len(x)]

    def _scaled(self, units: Units) -> "Cost":
        return _ScaledCost(self, units)

    def _fitted(self, nx: int, nu: int) -> "Cost":
        """This cost with scalar weights expanded, after a check of its sizes."""
        return self


@eqx.filter_jit
def _each_row(cost: Cost, x: jax.Array, u: jax.Array) -> jax.Array:
    return jax.vmap(cost.__call__)(x, u)


class _ScaledCost(Cost):
    original: Cost
    units: Units

    def __call__(self, x: Float[Numeric, " nx"], u: Float[Numeric, " nu"]) -> Float[Numeric, ""]:
        return self.original(x * self.units.state, u * self.units.input) / self.units.cost

    def expression(self, x: Any, u: Any) -> tuple[Any, list[Any]]:
        state = np.diag(self.units.state)
        inputs = np.diag(self.units.input)
        values, constraints = self.original.expression(x @ state, u @ inputs)
        return values / self.units.cost, constraints

    @property
    def target(self) -> Polytope | None:
        target = target_of(self.original)
        return None if target is None else polytope_in_units(target, self.units.state)

    @property
    def gain(self) -> Float[np.ndarray, "nu nx"]:
        return scaled_gain(self.original, self.units)


class BuiltInCost(Cost):
    """A cost whose `__call__` takes any leading axes, and stays in NumPy if given NumPy."""

    def _values(
        self, x: Float[np.ndarray, "k nx"], u: Float[np.ndarray, "k nu"]
    ) -> Float[np.ndarray, " k"]:
        parts = np.array_split(np.arange(len(x)), 1 + len(x) // 64)
        return np.concatenate([self(x[part], u[part]) for part in parts])


def as_operands(*values: Any) -> list[Numeric]:
    xp = namespace(values)
    return [xp.atleast_1d(xp.asarray(value)) for value in values]


def scaled_weights(cost: Any, units: Units) -> tuple[np.ndarray, np.ndarray]:
    Q = cost.Q * np.outer(units.state, units.state)
    R = cost.R * np.outer(units.input, units.input)
    return Q / units.cost, R / units.cost


def scaled_gain(cost: Any, units: Units) -> Float[np.ndarray, "nu nx"]:
    return gain_of(cost) * units.state / units.input[:, None]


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

    def __init__(self, Q: Any, R: Any, N: Any = None) -> None:
        Q = as_weight(Q, "Q")
        R = as_weight(R, "R")
        if N is not None and np.size(N) == 1 and not as_rows(N, "N").any():
            N = None
        if N is not None:
            N = as_rows(N, "N")
            N = N.T if N.shape[1] == 1 and len(Q) == 1 < len(R) else N
            Q = freeze(sized_weight(Q, "Q", N.shape[0], "states, going by the rows of N"))
            R = freeze(sized_weight(R, "R", N.shape[1], "inputs, going by the columns of N"))
            try:
                as_weight(np.block([[Q, N], [N.T, R]]), "N")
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
        import cvxpy as cp

        if self.N is None:
            return squares_expression((x, self.Q), (u, self.R)), []
        return squares_expression((cp.hstack([x, u]), joint_weight(self))), []

    def _scaled(self, units: Units) -> "QuadraticCost":
        Q, R = scaled_weights(self, units)
        N = None if self.N is None else self.N * np.outer(units.state, units.input) / units.cost
        return replace(self, Q=Q, R=R, N=N)

    def _fitted(self, nx: int, nu: int) -> "QuadraticCost":
        N = None if self.N is None else as_matrix(self.N, "N", (nx, nu))
        Q = sized_weight(self.Q, "Q", nx, "states")
        R = sized_weight(self.R, "R", nu, "inputs")
        return replace(self, Q=Q, R=R, N=N)

    def __repr__(self) -> str:
        return f"QuadraticCost(nx={len(self.Q)}, nu={len(self.R)})"


class NormCost(BuiltInCost):
    """L(x, u) = ‖Q x‖ + ‖R u‖ in the 1-norm or the ∞-norm.

    Args:
        Q, R: matrices with any number of rows, diagonals, or scalars times the identity.
        order: 1 or `float("inf")`.
    """

    Q: Float[Numeric, "rows nx"]
    R: Float[Numeric, "others nu"]
    order: float = eqx.field(static=True)

    def __init__(self, Q: Any, R: Any, order: float = 1) -> None:
        require_choice(order, "order", (1, np.inf))
        weights = {"Q": as_array(Q, "Q"), "R": as_array(R, "R")}
        self.Q, self.R = (W if W.ndim == 2 else as_square(W, name) for name, W in weights.items())
        self.order = float(order)

    def __call__(self, x: Float[Numeric, " nx"], u: Float[Numeric, " nu"]) -> Float[Numeric, ""]:
        xp = namespace(x, u, self)
        pairs = zip((self.Q, self.R), as_operands(x, u), strict=True)
        images = [v * W[0, 0] if W.shape == (1, 1) else v @ W.T for W, v in pairs]
        return sum(xp.linalg.norm(image, self.order, axis=-1) for image in images)

    def expression(self, x: Any, u: Any) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        cost = self._fitted(x.shape[1], u.shape[1])
        order = 1 if self.order == 1 else "inf"
        return cp.norm(x @ cost.Q.T, order, axis=1) + cp.norm(u @ cost.R.T, order, axis=1), []

    def _scaled(self, units: Units) -> "NormCost":
        Q = self.Q * units.state
        R = self.R * units.input
        return replace(self, Q=Q / units.cost, R=R / units.cost)

    def _fitted(self, nx: int, nu: int) -> "NormCost":
        return replace(
            self,
            Q=sized_weight(self.Q, "Q", nx, "states"),
            R=sized_weight(self.R, "R", nu, "inputs"),
        )

    def __repr__(self) -> str:
        return f"NormCost(order={self.order:g})"


class ZeroCost(BuiltInCost):
    """L = 0. Then M is 0 on a (robust) control invariant set, and the controller stays in it."""

    def __call__(self, x: Float[Numeric, " nx"], u: Float[Numeric, " nu"]) -> Float[Numeric, ""]:
        x, u = as_operands(x, u)
        return 0.0 * x.sum(-1)

    def expression(self, x: Any, u: Any) -> tuple[Any, list[Any]]:
        import cvxpy as cp

        return cp.Constant(np.zeros(x.shape[0])), []

    def _scaled(self, units: Units) -> "ZeroCost":
        return self


def target_of(cost: Cost) -> Polytope | None:
    return getattr(cost, "target", None)


def gain_of(cost: Any) -> Float[np.ndarray, "nu nx"]:
    """The gain of a cost that has a target."""
    return np.asarray(cost.gain, float)


def resting_set(system: System, cost: Cost) -> tuple[np.ndarray, np.ndarray]:
    """The vertices of the set where no cost is due, the origin or the target, and their inputs."""
    target = target_of(cost)
    if target is None:
        return np.zeros((1, system.nx)), np.zeros((1, system.nu))
    return target.vertices, target.vertices @ gain_of(cost).T
