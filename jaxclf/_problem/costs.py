"""Stage costs: their values on NumPy and JAX arrays alike, in cvxpy, and in other units.

Each operation takes a user's own class, and has a quicker or stricter form for the built-in ones.
"""

import abc
import functools
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._base.arguments import as_array, as_matrix, as_rows, as_square, as_weight, require_choice
from .._base.arrays import Numeric, full_precision, in_batches, namespace, nan_or_largest
from .._base.messages import warn
from .._base.record import Record, freeze, is_traced, replace
from .._geometry.convex_set import on_host
from .._geometry.nearest import square_root
from .._geometry.polytope import Polytope
from .._geometry.solvers import cp
from .._geometry.transforms import polytope_in_units
from .._geometry.zonotope import Zonotope
from .system import Steered, System
from .units import Units

# A cost in JAX is compiled for batches of a power of two, and of at least this size.
_SMALLEST_BATCH = 256
# A target's distance takes memory for each row and face, so NumPy gets so many rows at a time.
_ROWS_AT_ONCE = 256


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


def squares_expression(*terms: tuple[Any, np.ndarray]) -> Any:
    """The sum of rows' weighted squared norms, as one cone a row."""
    parts = []
    for rows, weight in terms:
        root = square_root(sized_weight(weight, "a weight", rows.shape[1], "entries"))
        if root.size:
            parts.append(rows @ root)
    if not parts:
        rows, _ = terms[0]
        return cp.Constant(np.zeros(rows.shape[0]))
    return cp.sum(cp.square(cp.hstack(parts)), axis=1)


def norm_expression(rows: Any, weight: np.ndarray, order: float) -> Any:
    weight = sized_weight(weight, "a weight", rows.shape[1], "entries")
    return cp.norm(rows @ weight.T, 1 if order == 1 else "inf", axis=1)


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


class WeightedCost(BuiltInCost):
    """A cost that is quadratic in the distance from where it is 0, with the weights Q and R."""

    Q: Float[Numeric, "nx nx"]
    R: Float[Numeric, "nu nu"]


def as_operands(*values: Any) -> list[Numeric]:
    xp = namespace(values)
    return [xp.atleast_1d(xp.asarray(value)) for value in values]


class QuadraticCost(WeightedCost):
    """L(x, u) = xᵀ Q x + uᵀ R u + 2 xᵀ N u.

    Args:
        Q, R: positive semidefinite matrices, their diagonals, or scalars times the identity.
        N: the cross term, with a row for each state and a column for each input. L must stay
            non-negative.
    """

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
        return squares_expression((cp.hstack([x, u]), joint_weight(self))), []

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
        return cp.Constant(np.zeros(x.shape[0])), []


def has_target(cost: Cost) -> bool:
    return getattr(cost, "target", None) is not None


def has_plain_weights(cost: Cost) -> bool:
    """Whether its weights say all about it, which they need not for a user's subclass."""
    return WeightedCost in type(cost).__bases__


def target_of(cost: Cost) -> Polytope | None:
    """Its polytope. A zonotope is only for the vertex form, which asks `tube_of`."""
    target = getattr(cost, "target", None)
    return None if isinstance(target, Zonotope) else target


def gain_of(cost: Any) -> Float[np.ndarray, "nu nx"]:
    """The gain of a cost that has a target."""
    return namespace(cost.gain).asarray(cost.gain, float)


def terminal_set(system: System, cost: Cost) -> Steered:
    """Its vertices, measured from the set-point, and the inputs that keep the state in it."""
    target = target_of(cost)
    if target is None:
        return Steered(np.zeros((1, system.nx)), np.zeros((1, system.nu)))
    return Steered(target.vertices, target.vertices @ gain_of(cost).T)


@functools.singledispatch
def fitted_cost(cost: Cost, nx: int, nu: int) -> Cost:
    """The cost with scalar weights expanded, after a check of its sizes."""
    return cost


def _warn_of_single_entries(cost: QuadraticCost | NormCost, nx: int, nu: int) -> None:
    """A weight that has been fitted already is not spread again."""
    Q_size = nx if np.size(cost.Q) == 1 else 1
    R_size = nu if np.size(cost.R) == 1 else 1
    warn_if_spread(cost.internal, Q=Q_size, R=R_size)


@fitted_cost.register
def _(cost: QuadraticCost, nx: int, nu: int) -> Cost:
    _warn_of_single_entries(cost, nx, nu)
    return replace(
        cost,
        Q=sized_weight(as_weight(cost.Q, "Q", traceable=True), "Q", nx, "states"),
        R=sized_weight(as_weight(cost.R, "R", traceable=True), "R", nu, "inputs"),
        N=None if cost.N is None else as_matrix(cost.N, "N", (nx, nu), traceable=True),
    )


@fitted_cost.register
def _(cost: NormCost, nx: int, nu: int) -> Cost:
    _warn_of_single_entries(cost, nx, nu)
    Q = sized_weight(cost.Q, "Q", nx, "states")
    R = sized_weight(cost.R, "R", nu, "inputs")
    return replace(cost, Q=Q, R=R)


@eqx.filter_jit
def _each_row(cost: Cost, x: Array, u: Array) -> Array:
    return jax.vmap(cost.__call__)(x, u)


def cost_values(
    cost: Cost, x: Float[np.ndarray, "k nx"], u: Float[np.ndarray, "k nu"]
) -> Float[np.ndarray, " k"]:
    """L of each row, in float64."""
    if isinstance(cost, BuiltInCost):
        parts = np.array_split(np.arange(len(x)), 1 + len(x) // _ROWS_AT_ONCE)
        return np.concatenate([cost(x[part], u[part]) for part in parts])
    size = max(_SMALLEST_BATCH, 1 << (len(x) - 1).bit_length())
    return in_batches(functools.partial(on_host, _each_row, cost), size, x, u)


class _ScaledCost(Cost):
    original: Cost
    units: Units

    def __call__(self, x: Float[Numeric, " nx"], u: Float[Numeric, " nu"]) -> Float[Numeric, ""]:
        return self.original(x * self.units.state, u * self.units.input) / self.units.cost

    def expression(self, x: Any, u: Any) -> tuple[Any, list[Any]]:
        states = x @ np.diag(self.units.state)
        inputs = u @ np.diag(self.units.input)
        values, constraints = self.original.expression(states, inputs)
        return values / self.units.cost, constraints

    @property
    def target(self) -> Polytope | None:
        target = target_of(self.original)
        return None if target is None else polytope_in_units(target, self.units.state)

    @property
    def gain(self) -> Float[np.ndarray, "nu nx"]:
        return scaled_gain(gain_of(self.original), self.units)


def scaled_gain(gain: Float[np.ndarray, "nu nx"], units: Units) -> Float[np.ndarray, "nu nx"]:
    return gain * units.state / units.input[:, None]


def scaled_weights(cost: Any, units: Units) -> dict[str, np.ndarray]:
    return {
        "Q": cost.Q * (units.state[:, None] * units.state) / units.cost,
        "R": cost.R * (units.input[:, None] * units.input) / units.cost,
    }


@functools.singledispatch
def scaled_cost(cost: Cost, units: Units) -> Cost:
    """A fitted cost in other units."""
    return _ScaledCost(cost, units)


@scaled_cost.register
def _(cost: _ScaledCost, units: Units) -> Cost:
    return _ScaledCost(cost.original, cost.units.times(units))


@scaled_cost.register
def _(cost: QuadraticCost, units: Units) -> Cost:
    N = None if cost.N is None else cost.N * (units.state[:, None] * units.input) / units.cost
    return replace(cost, N=N, **scaled_weights(cost, units))


@scaled_cost.register
def _(cost: NormCost, units: Units) -> Cost:
    return replace(cost, Q=cost.Q * units.state / units.cost, R=cost.R * units.input / units.cost)


@scaled_cost.register
def _(cost: ZeroCost, units: Units) -> Cost:
    return cost
