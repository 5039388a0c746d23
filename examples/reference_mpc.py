"""A plain cvxpy MPC for the paper's nominal plant, which other examples compare against."""

from collections.abc import Callable

import cvxpy as cp
import numpy as np
from scipy.linalg import solve_discrete_are

import jaxclf

SYSTEM, COST = jaxclf.plants.paper_nominal()
LQR_COST = solve_discrete_are(SYSTEM.A, SYSTEM.B, COST.Q, COST.R)


def mpc(
    horizon: int, terminal: Callable
) -> Callable[[np.ndarray], tuple[float, np.ndarray | None]]:
    """A function from a state to the optimal value and first input. `terminal` maps the last
    state to its cost and constraints."""
    start, x, u = cp.Parameter(2), cp.Variable((horizon + 1, 2)), cp.Variable((horizon, 1))
    final, constraints = terminal(x[-1])
    constraints += [x[0] == start, x[1:] == x[:-1] @ SYSTEM.A.T + u @ SYSTEM.B.T]
    constraints += [*SYSTEM.state_set.constraints(x), *SYSTEM.input_set.constraints(u)]
    running = cp.sum_squares(x[:-1] @ np.sqrt(COST.Q)) + cp.sum_squares(u @ np.sqrt(COST.R))
    problem = cp.Problem(cp.Minimize(running + final), constraints)

    def solve(state: np.ndarray) -> tuple[float, np.ndarray | None]:
        start.value = state
        problem.solve(solver=cp.CLARABEL)
        return problem.value, None if u.value is None else u.value[0]

    return solve


# Twenty steps bring every feasible state to where LQR meets no limit, so this value is M*.
optimal = mpc(20, lambda x: (cp.quad_form(x, LQR_COST), []))
