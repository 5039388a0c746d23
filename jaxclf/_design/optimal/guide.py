"""The linear-quadratic problem that guides a design, whatever its cost and uncertainty."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._geometry import tolerances
from ..._geometry.approximation import box_around, inner_polytope
from ..._invariance.target_cost import TargetCost
from ..._problem.costs import Cost, QuadraticCost
from ..._problem.limits import unstable_rows
from ..._problem.scaling import Scaled
from ..._problem.system import stage_limits
from ..._problem.uncertainty import mean_model
from ..._problem.units import Units
from ..._problem.weights import joint_weight
from .condensed import Failure, Plan
from .linear_quadratic import LinearQuadratic
from .long_plan import long_plan
from .planner import Planner

# A start that rounding has put just outside the feasible states is moved in by this share, which
# is well within what a controller counts as its boundary.
_NUDGE = tolerances.VERIFICATION / 2


class Guide(NamedTuple):
    planner: Planner
    units: Units

    def plan(self, start: Float[np.ndarray, " nx"]) -> Plan | Failure:
        """The plan, in scaled units, from a start that is measured from the set-point."""
        scaled = start / self.units.state
        found = self.planner.plan(scaled)
        if not isinstance(found, Plan):
            found = self.planner.plan(scaled * (1 - _NUDGE))
        if found in (Failure.UNFINISHED, Failure.DOUBTFUL):
            found = long_plan(self.planner.shortest, scaled * (1 - _NUDGE))
        return found

    def calm_extent(self) -> Float[np.ndarray, " nx"]:
        """How far along each axis LQR keeps the limits, on the more generous side."""
        bounds = self.planner.plant.bounds
        tail = self.planner.shortest.tail
        # A limit through the set-point has no scale.
        away = bounds > tolerances.INCIDENCE * bounds.clip(max=1).max(initial=0.0)
        loads = tail[:, away] / bounds[away, None]
        load = np.minimum(loads.max((0, 1), initial=0.0), (-loads).max((0, 1), initial=0.0))
        return np.divide(self.units.state, load, out=np.full(len(load), np.inf), where=load > 0)


def _weight(cost: Cost, nx: int, nu: int) -> Float[np.ndarray, "nx+nu nx+nu"]:
    """The cost's own weights, or those of a quadratic with its level sets along the axes."""
    if isinstance(cost, QuadraticCost | TargetCost) and joint_weight(cost).any():
        return joint_weight(cost)
    x, u = np.split(np.eye(nx + nu), [nx], axis=1)
    whole = np.maximum(cost._values(x, u), cost._values(-x, -u))
    half = np.maximum(cost._values(x / 2, u / 2), cost._values(-x / 2, -u / 2))
    if not half.any():
        return np.eye(nx + nu)
    degree = max(np.log2(whole.max() / half.max()), 1.0)
    return np.diag((whole / whole.max()) ** (2 / degree))


def guide_for(problem: Scaled, contraction: float = 1.0) -> Guide:
    """For the mean model, with quadratic weights like the cost's.

    A set contracts at λ exactly if it is invariant for the plant (A, B) / λ.
    """
    system = problem.system
    A, B = (part / contraction for part in mean_model(system))
    rows, bounds = stage_limits(system, inner_polytope)
    # These follow from the others, but show an infeasible start at a short horizon.
    modes, reach = unstable_rows(A, B, np.abs(box_around(system.input_set)).max(0))
    rows = np.r_[rows, np.pad(modes, ((0, 0), (0, system.nu)))]
    weight = _weight(problem.cost, system.nx, system.nu)
    plant = LinearQuadratic(A, B, weight, rows, np.r_[bounds, reach])
    return Guide(Planner(plant), problem.units)
