"""The linear-quadratic problem that guides a design, whatever its cost and uncertainty."""

import numpy as np
from jaxtyping import Float

from ..._base import tolerances
from ..._geometry.approximation import box_around
from ..._problem.cost_operations import cost_values
from ..._problem.costs import Cost, QuadraticCost
from ..._problem.limits import unstable_rows
from ..._problem.polytopic import limit_rows
from ..._problem.problem import Problem
from ..._problem.target_cost import TargetCost
from ..._problem.uncertainty import mean_model
from ..._problem.weights import joint_weight
from .condensed import Failure, Plan
from .linear_quadratic import LinearQuadratic
from .long_plan import long_plan
from .planner import Planner

# A start on the very edge of the feasible states is moved in by one of these shares, which are
# well within what a controller counts as its boundary.
NUDGES = tolerances.VERIFICATION * np.array([0.0, 0.1, 0.5])


def patient_plan(planner: Planner, start: Float[np.ndarray, " nx"]) -> Plan | Failure:
    """The plan from a start that matters enough to try it nudged, and at any horizon."""
    found = Failure.UNFINISHED
    for nudge in NUDGES:
        found = planner.plan(start * (1 - nudge))
        if isinstance(found, Plan):
            return found
    if found is Failure.INFEASIBLE:
        return found
    return long_plan(planner.shortest, start * (1 - NUDGES[-1]))


def lqr_extent(planner: Planner) -> Float[np.ndarray, " nx"]:
    """How far along each axis LQR keeps the limits, on the more generous side."""
    bounds = planner.plant.bounds
    # A limit through the set-point has no scale.
    away = bounds > tolerances.INCIDENCE * bounds.clip(max=1).max(initial=0.0)
    loads = planner.shortest.tail[:, away] / bounds[away, None]
    load = np.minimum(loads.max((0, 1), initial=0.0), (-loads).max((0, 1), initial=0.0))
    return np.divide(1.0, load, out=np.full(len(load), np.inf), where=load > 0)


def guiding_weight(cost: Cost, nx: int, nu: int) -> Float[np.ndarray, "nx+nu nx+nu"]:
    """The cost's own weights, or those of a quadratic with its level sets along the axes."""
    if isinstance(cost, QuadraticCost | TargetCost) and joint_weight(cost).any():
        return joint_weight(cost)
    x, u = np.split(np.eye(nx + nu), [nx], axis=1)
    whole = np.maximum(cost_values(cost, x, u), cost_values(cost, -x, -u))
    half = np.maximum(cost_values(cost, x / 2, u / 2), cost_values(cost, -x / 2, -u / 2))
    if not half.any():
        return np.eye(nx + nu)
    degree = max(np.log2(whole.max() / half.max()), 1.0)
    return np.diag((whole / whole.max()) ** (2 / degree))


def planner_for(problem: Problem, contraction: float = 1.0) -> Planner:
    """For the mean model, with quadratic weights like the cost's.

    A set contracts at λ exactly if it is invariant for the plant (A, B) / λ.
    """
    system = problem.polytopic
    A, B = (part / contraction for part in mean_model(system))
    rows, bounds = limit_rows(system)
    # These follow from the others, but show an infeasible start at a short horizon.
    modes, reach = unstable_rows(A, B, np.abs(box_around(system.input_set)).max(0))
    rows = np.r_[rows, np.pad(modes, ((0, 0), (0, system.nu)))]
    weight = guiding_weight(problem.cost, system.nx, system.nu)
    plant = LinearQuadratic(A, B, weight, rows, np.r_[bounds, reach])
    return Planner(plant)
