"""An uncertain plant as its trees see it, with a robust gain and the nominal plans around that."""

import numpy as np
from jaxtyping import Float

from ...._base import tolerances
from ...._invariance.gains import spectral_radius
from ...._invariance.robust_gain import (
    cost_of_gain,
    guaranteed_cost_gain,
    longest_stride,
    switching_rate,
    why_no_gain,
)
from ...._problem.cost_operations import scaled_gain
from ...._problem.polytopic import PolytopicSystem, coarsened, hastened, limit_rows
from ...._problem.problem import Problem
from ...._problem.statement import Statement
from ...._problem.system import models_of
from ...._problem.target_cost import TargetCost
from ...._problem.terminal import gain_of
from ...._problem.tube import tube_of
from ...._problem.uncertainty import Model, distinct_cases
from ...optimal.condensed import Condensed, Plan
from ...optimal.guide import guiding_weight
from ...optimal.linear_quadratic import LinearQuadratic
from ...optimal.planner import Planner
from ..proposer import NoSeed

# The cuts look after the far future, so a plan of one input looks only so many steps ahead.
_HORIZON = 64
# Where no plan is found, that of a state this much nearer is taken.
_SHRINKINGS = (1.0, 0.97, 0.9, 0.7)


def _plant_around(
    system: PolytopicSystem, model: Model, weight: np.ndarray, gain: np.ndarray
) -> LinearQuadratic:
    """The model with the cost for which the gain is optimal, and costs what it does now."""
    nx = system.nx
    riccati = cost_of_gain(model, weight, gain)
    step = np.hstack(model)
    curvature = weight[nx:, nx:] + model.B.T @ riccati @ model.B
    curvature += tolerances.REGULARISATION * np.abs(riccati).max() * np.eye(system.nu)
    departure = np.c_[-gain, np.eye(system.nu)]
    around = departure.T @ curvature @ departure - step.T @ riccati @ step
    around[:nx, :nx] += riccati
    return LinearQuadratic(*model, (around + around.T) / 2, *limit_rows(system))


def _no_gain(system: PolytopicSystem, contraction: float) -> NoSeed:
    goal = "contracts as asked under" if contraction < 1 else "stabilises"
    return NoSeed(
        f"No linear gain was found that {goal} every switching between the models: "
        f"{why_no_gain(system)}."
    )


class TreePlant:
    """For a problem with several models, or a disturbance with listed corners.

    Attributes:
        system: the plant that the trees follow, which takes `stride` steps in one. The true
            successors lie on the chords to its own.
        gain: the target's, or else the one of least guaranteed cost.
        frame: `x @ frame` are coordinates in which the gain's cost to go is round.
        rate: about the factor by which the gain shrinks the state in such a step, at worst.
        terminal: the target's vertices, or the set-point.
    """

    def __init__(self, problem: Problem, contraction: float, stated: Statement) -> None:
        """With a tube, `stated` is what the problem was derived from."""
        true = hastened(problem.polytopic, contraction)
        weight = guiding_weight(problem.cost, true.nx, true.nu)
        robust = guaranteed_cost_gain(true, weight)
        if robust is None:
            raise _no_gain(true, contraction)
        self.gain = robust.gain
        if isinstance(stated.cost, TargetCost) and tube_of(*stated).extent.any():
            self.gain = scaled_gain(gain_of(stated.cost), problem.units)
        loops = models_of(true).loops(self.gain)
        if spectral_radius(loops) >= tolerances.MARGINAL:
            raise _no_gain(true, contraction)
        self.frame = np.linalg.cholesky(cost_of_gain(robust.hardest, weight, self.gain))
        loops = self.frame.T @ loops @ np.linalg.inv(self.frame.T)
        rate = switching_rate(loops)
        if rate >= tolerances.MARGINAL:
            raise _no_gain(true, contraction)
        self.stride = longest_stride(loops)
        self.rate = 1 - self.stride * (1 - rate)
        self.system = coarsened(true, self.stride) if self.stride > 1 else true
        self.cases = distinct_cases(self.system, disturbed=True)
        self.terminal = problem.terminal.states

        identity = np.eye(true.nx)
        A, B = robust.hardest
        model = Model(identity + self.stride * (A - identity), self.stride * B)
        self.planner = Planner(_plant_around(self.system, model, self.stride * weight, self.gain))
        horizon = int(_HORIZON / np.sqrt(true.nu))
        self.receding = Condensed(self.planner.plant, self.planner.regulator, horizon, 1)

    def plan(self, x: Float[np.ndarray, " nx"]) -> Plan | None:
        """From the state, or from a somewhat nearer one."""
        for shrinking in _SHRINKINGS:
            plan = self.receding.plan(shrinking * x, receding=True)
            if isinstance(plan, Plan):
                return plan._replace(costs=plan.costs / shrinking**2)
        return None

    def successors(self, x: np.ndarray, u: np.ndarray) -> Float[np.ndarray, "k*cases nx"]:
        """Those of one point follow one another."""
        return self.cases.successors(x, u).swapaxes(0, 1).reshape(-1, self.system.nx)
