"""What the host does with any cost: fit it to a plant, evaluate it, and change its units.

Each works for a user's own class, and has a quicker or stricter form for the built-in ones.
"""

import functools
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float

from .._base.arguments import as_matrix, as_weight
from .._base.arrays import Numeric
from .._base.record import replace
from .._geometry.convex_set import on_host
from .._geometry.polytope import Polytope
from .._geometry.transforms import polytope_in_units
from .costs import BuiltInCost, Cost, NormCost, QuadraticCost, ZeroCost
from .terminal import gain_of, target_of
from .units import Units
from .weights import sized_weight, warn_if_spread

# A cost in JAX is compiled for batches of a power of two, and of at least this size.
_SMALLEST_BATCH = 256
# A target's distance takes memory for each row and face, so NumPy gets so many rows at a time.
_ROWS_AT_ONCE = 256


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
    rows = np.arange(max(_SMALLEST_BATCH, 1 << (len(x) - 1).bit_length())) % len(x)
    padded = on_host(functools.partial(_each_row, cost), x[rows], u[rows])
    return padded[: len(x)]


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
