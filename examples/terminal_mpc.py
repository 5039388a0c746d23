"""An MPC of horizon 2 with M as its terminal cost, against one with LQR's terminal ingredients."""

import argparse
from collections.abc import Callable

import cvxpy as cp
import numpy as np
from reference_mpc import COST, LQR_COST, SYSTEM, mpc, optimal

import jaxclf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--starts", type=int, default=200)
count = parser.parse_args().starts

controller = jaxclf.design(SYSTEM, COST, facets=200)
with_clf = mpc(2, lambda x: jaxclf.terminal_ingredients(controller, x))

# LQR's terminal set: the states from which it never meets a limit.
A, B, states, inputs = SYSTEM.A, SYSTEM.B, SYSTEM.state_set, SYSTEM.input_set
gain = -np.linalg.solve(COST.R + B.T @ LQR_COST @ B, B.T @ LQR_COST @ A)
limits = jaxclf.Polytope(np.r_[states.H, inputs.H @ gain], np.r_[states.h, inputs.h])
lqr_set = jaxclf.maximal_contractive_set(jaxclf.System(A + B @ gain, 0 * B, limits, inputs))
with_lqr = mpc(2, lambda x: (cp.quad_form(x, LQR_COST), lqr_set.constraints(x)))


def closed_loop_cost(solve: Callable, x: np.ndarray) -> float:
    total = 0.0
    for _ in range(25):
        u = solve(x)[1]
        if u is None:
            return np.inf
        total, x = total + COST(x, u), A @ x + B @ u
    return total


starts = np.random.default_rng(0).uniform(-1, 2, (3 * count, 2))
starts = starts[controller.domain.contains(starts)][:count]
lost = np.array([with_lqr(x)[1] is None for x in starts])
excess = np.array([closed_loop_cost(with_clf, x) / optimal(x)[0] - 1 for x in starts[lost]])
print(f"LQR's terminal ingredients are infeasible from {lost.sum()} of {count} starts.")
print(f"With M the MPC stays feasible from {np.isfinite(excess).sum()} of those {lost.sum()},")
print(f"at most {100 * excess.max():.2g} % above the optimal cost.")

ax = jaxclf.plot.partition(controller)
ax.plot(*starts[~lost].T, ".", color="0.3", label="both feasible")
ax.plot(*starts[lost].T, ".", color="#c44e2e", label="feasible only with M")
ax.legend()
ax.figure.savefig("terminal_mpc.png", dpi=110)
