"""One optimal trajectory over thousands of steps, by a sparse solver."""

from typing import Any

import numpy as np
from jaxtyping import Float

from ..._base import tolerances
from ..._geometry.conic import solve_conic
from ..._geometry.convex_set import ConvexSet
from ..._geometry.nearest import square_root
from ..._geometry.outcome import Outcome
from .condensed import Condensed, Failure, Plan

# Tried in turn, until LQR can take over at the end.
_HORIZONS = (512, 2048, 8192)


def long_plan(
    lqr: Condensed, start: Float[np.ndarray, " nx"], leeway: ConvexSet | None = None
) -> Plan | Failure:
    """The plan of the true plant, for a start that needs more steps than the planner affords.

    Its first state may fall short of the start by one in `leeway`.
    """
    import cvxpy as cp

    plant = lqr.plant
    for steps in _HORIZONS:
        x = cp.Variable((steps + 1, plant.nx))
        u = cp.Variable((steps, plant.nu))
        pairs = cp.hstack([x[:-1], u])
        constraints: list[Any] = [x[1:] == x[:-1] @ plant.A.T + u @ plant.B.T]
        constraints += [x[0] == start] if leeway is None else leeway.constraints(start - x[0])
        constraints.append(pairs @ plant.rows.T <= np.tile(plant.bounds, (steps, 1)))
        cost = cp.sum_squares(pairs @ square_root(plant.weight))
        cost += cp.sum_squares(x[-1] @ square_root(lqr.tail_cost))
        problem = cp.Problem(cp.Minimize(cost / steps), constraints)
        outcome = solve_conic(problem, tolerances.MERGE).outcome
        if outcome is not Outcome.SOLVED:
            return Failure.INFEASIBLE if outcome is Outcome.INFEASIBLE else Failure.UNFINISHED
        states = np.asarray(x.value)
        inputs = np.asarray(u.value)
        breach = (np.asarray(pairs.value) @ plant.rows.T - plant.bounds).max()
        if breach <= tolerances.INCIDENCE and lqr.follows_lqr(states[-1]):
            departures = (
                np.abs(inputs - states[:-1] @ lqr.regulator.gain.T).max(1) > tolerances.COINCIDENT
            )
            constrained = int(np.flatnonzero(departures).max(initial=-1)) + 1
            return Plan(states, inputs, lqr.costs_to_go(states, inputs), 1, constrained)
    return Failure.UNFINISHED
