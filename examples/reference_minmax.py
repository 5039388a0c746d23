"""The optimal min-max cost of the paper's robust plant, in plain cvxpy and with no template."""

import cvxpy as cp
import numpy as np

import jaxclf

SYSTEM, COST = jaxclf.plants.paper_robust()


def minmax_costs(starts: np.ndarray, branching: int = 4, horizon: int = 12) -> np.ndarray:
    """The worst-case cost on a tree that branches at first, and then holds its last disturbance.

    It is a lower bound on M*, so an error measured against it is never too small.
    """
    noise, count = SYSTEM.disturbance.vertices, len(starts)
    x, pushes = cp.Constant(starts), np.zeros((count, 2))
    worst = cp.Variable(count)
    total, constraints = cp.Constant(np.zeros(count)), []
    for step in range(horizon):
        rows = x.shape[0]
        u, nearest, spent = cp.Variable((rows, 1)), cp.Variable((rows, 2)), cp.Variable(rows)
        errors = cp.hstack(
            [(x - nearest) @ np.sqrt(COST.Q), (u - x @ COST.gain.T) @ np.sqrt(COST.R)]
        )
        constraints += [total + cp.sum(cp.square(errors), axis=1) <= spent, cp.abs(u) <= 0.5]
        constraints += COST.target.constraints(nearest)
        drift, total = x @ SYSTEM.A.T + u @ SYSTEM.B.T, spent
        if step < branching:
            drift, total = cp.vstack([drift, drift]), cp.hstack([spent, spent])
            pushes = np.repeat(noise, rows, axis=0)
        x = cp.Variable(pushes.shape)
        constraints += [x == drift + pushes, x >= -1, x <= 2]
    constraints.append(total <= cp.hstack([worst] * (total.size // count)))
    cp.Problem(cp.Minimize(cp.sum(worst)), constraints).solve(solver=cp.CLARABEL)
    return worst.value
