"""Online MPC on the same problem: by DAQP from Python, and by qpax inside JAX."""

from collections.abc import Callable
from typing import NamedTuple

import daqp
import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

import jaxclf

# DAQP reads a bound this large as none.
NO_BOUND = 1e30


class Answer(NamedTuple):
    """As DAQP returns it. The plan is measured from the set-point's input."""

    plan: np.ndarray
    cost: float
    flag: int
    report: dict


def box_bounds(limits: jaxclf.Polytope, centre: np.ndarray) -> np.ndarray:
    """Its lower and upper bounds, measured from the centre."""
    bounds = np.outer([-NO_BOUND, NO_BOUND], np.ones(len(centre)))
    for row, bound in zip(limits.H, limits.h, strict=True):
        (axis,) = np.flatnonzero(row)
        bounds[int(row[axis] > 0), axis] = bound / row[axis] - centre[axis]
    return bounds


def state_bounds(system: jaxclf.System) -> np.ndarray:
    """The same for the states, with a joint set that bounds only single ones."""
    bounds = box_bounds(system.state_set, system.setpoint)
    if system.joint_set is None:
        return bounds
    lower, upper = box_bounds(system.joint_set, np.r_[system.setpoint, system.setpoint_input])
    assert (np.abs([lower, upper])[:, system.nx :] == NO_BOUND).all()
    return bounds.clip(lower[: system.nx], upper[: system.nx])


class Mpc:
    """Minimise ½ Uᵀ H U + (gradient x)ᵀ U over the inputs, with LQR's terminal cost, in a box.

    It is condensed beforehand. The inputs' limits are simple bounds, and free states have no rows.
    """

    def __init__(self, system: jaxclf.System, cost: jaxclf.QuadraticCost, horizon: int) -> None:
        A, B = system.A, system.B
        self.system = system
        powers = [np.linalg.matrix_power(A, k) for k in range(horizon + 1)]
        free = np.vstack(powers[1:])
        steps = range(horizon)
        forced = np.block([[powers[i - j] @ B if j <= i else 0 * B for j in steps] for i in steps])
        weights = block_diag(*[cost.Q] * (horizon - 1), solve_discrete_are(A, B, cost.Q, cost.R))
        self.H = forced.T @ weights @ forced + np.kron(np.eye(horizon), cost.R)
        self.gradient = forced.T @ weights @ free

        inputs = np.tile(box_bounds(system.input_set, system.setpoint_input), horizon)
        states = np.tile(state_bounds(system), horizon)
        limited = (np.abs(states) < NO_BOUND).any(0)
        self.rows = forced[limited]
        self.lower, self.upper = np.c_[inputs, states[:, limited]]
        self.shift = np.r_[np.zeros((len(self.H), system.nx)), free[limited]]
        self.sense = np.zeros(len(self.upper), np.int32)
        self.model = daqp.Model()
        self.model.setup(self.H, np.zeros(len(self.H)), self.rows, self.upper, self.lower)

    def cold(self, error: np.ndarray) -> tuple:
        """The fields of an `Answer`, for a state that is measured from the set-point."""
        shift = self.shift @ error
        linear = self.gradient @ error
        return daqp.solve(
            self.H, linear, self.rows, self.upper - shift, self.lower - shift, self.sense
        )

    def warm(self, error: np.ndarray) -> tuple:
        """With DAQP's workspace, factorisation and active set kept from the last step."""
        shift = self.shift @ error
        linear = self.gradient @ error
        self.model.update(f=linear, bupper=self.upper - shift, blower=self.lower - shift)
        return self.model.solve()

    def by_qpax(self) -> Callable:
        """The first inputs for a batch of such states, at qpax's default tolerance."""
        import qpax

        rows = np.r_[np.eye(len(self.H)), self.rows]
        bounds = np.r_[self.upper, -self.lower]
        kept = bounds < NO_BOUND
        G = np.r_[rows, -rows][kept]
        shift = np.r_[self.shift, -self.shift][kept]
        no_equations = jnp.zeros((0, len(self.H))), jnp.zeros(0)

        def first_input(error: jax.Array) -> jax.Array:
            h = bounds[kept] - shift @ error
            plan, *_ = qpax.solve_qp(self.H, self.gradient @ error, *no_equations, G, h)
            return plan[: self.system.nu]

        return jax.jit(jax.vmap(first_input))
