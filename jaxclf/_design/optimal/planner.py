"""Optimal trajectories of the constrained plant, at whatever horizon a start needs."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base import tolerances
from ..._base.messages import SynthesisError
from ..._geometry.halfspaces import Halfspaces
from ..._geometry.transforms import box_around
from ..._invariance.gains import Regulator, summed_cost
from ..._problem.costs import Cost, WeightedCost, cost_values, joint_weight
from ..._problem.limits import unstable_rows
from ..._problem.problem import Problem
from ..._problem.successors import mean_model
from ..._problem.system import limit_rows
from .condensed import Condensed, Failure, LinearQuadratic, Plan, long_plan, stabilising_regulator

# Near the set-point the limits bind for a few steps at most.
_SHORTEST_HORIZON = 8
# A farthest start is optional, so few horizons are tried for it.
_FARTHEST_TRIES = 3
# DAQP's work grows with the cube of the unknowns. Longer trajectories take longer steps instead.
_USUAL_UNKNOWNS = 128
_MOST_UNKNOWNS = 256
_LONGEST_STRIDE = 2**16
# A long step must not move a mode by more than this share, if its modulus makes it last.
_COARSE_TURN = 0.3
_LASTING = 0.9
# Every state is charged a little, at most this share of the largest cost to go. Then M is
# definite, and falls strictly, even where the cost sees nothing.
_EXTRA_COST = 1e-4

# A start on the very edge of the feasible states is moved in by one of these shares, which are
# well within what a controller counts as its boundary.
NUDGES = tolerances.VERIFICATION * np.array([0.0, 0.1, 0.5])


class _Horizon(NamedTuple):
    steps: int
    stride: int


def _horizons(plant: LinearQuadratic) -> list[_Horizon]:
    """Each is twice as long as the one before."""
    modes = np.linalg.eigvals(plant.A)
    fastest_turn = np.abs(modes - 1)[np.abs(modes) > _LASTING].max(initial=0.0)
    horizons = [_Horizon(_SHORTEST_HORIZON, 1)]
    while True:
        steps, stride = horizons[-1]
        unknowns = steps * np.sqrt(plant.nu)
        faithful = 2 * stride * fastest_turn <= _COARSE_TURN and stride < _LONGEST_STRIDE
        if unknowns >= _USUAL_UNKNOWNS and faithful:
            horizons.append(_Horizon(steps, 2 * stride))
        elif unknowns < _MOST_UNKNOWNS and stride < _LONGEST_STRIDE:
            horizons.append(_Horizon(2 * steps, stride))
        else:
            return horizons


class Planner:
    """Solves at the shortest horizon that gives a complete plan.

    Attributes:
        plant: the problem, with the extra cost that M and the plans are charged.
        regulator: LQR for the cost as given.
    """

    def __init__(self, plant: LinearQuadratic, regulator: Regulator | None = None) -> None:
        """Given another's `regulator`, the plans depart from its gain as little as they can."""
        if regulator is None:
            regulator = stabilising_regulator(plant)
        else:
            regulator = regulator._replace(loop=plant.A + plant.B @ regulator.gain)
        if regulator is None:
            raise SynthesisError(
                "No linear gain was found that stabilises (A, B), so a mode is all but out of the "
                "inputs' reach. Add an input that acts on it, or remove it from the model."
            )
        lingering = summed_cost(regulator.loop, np.eye(plant.nx))
        # With Q = 0 on a stable plant, doing nothing costs nothing, and sets no scale.
        least = tolerances.REGULARISATION * plant.weight.max()
        largest = max(np.linalg.norm(regulator.riccati, 2), least)
        extra = _EXTRA_COST * largest / np.linalg.norm(lingering, 2)
        charged = np.diag(np.r_[np.full(plant.nx, extra), np.zeros(plant.nu)])
        self.given = plant
        self.regulator = regulator
        self.plant = plant._replace(weight=plant.weight + charged)
        self.horizons = _horizons(plant)
        self.shortest = Condensed(self.plant, regulator, *self.horizons[0])
        self.programs: dict[_Horizon, Condensed | None] = {self.horizons[0]: self.shortest}

    @property
    def work(self) -> int:
        """About how many multiplications the solver has spent."""
        return sum(program.work for program in self.programs.values() if program is not None)

    def plan(self, start: Float[np.ndarray, " nx"], steps: int = 0) -> Plan | Failure:
        """The optimal plan from a start, for which the limits are expected to bind `steps`."""
        steps = 0 if steps and self.shortest.follows_lqr(start) else steps
        return self._search(lambda program: program.plan(start), steps)

    def farthest(
        self, reward: Float[np.ndarray, " nx"], region: Halfspaces, steps: int
    ) -> Plan | Failure:
        """The plan from the start in `region` with the most reward x₀ less the cost."""
        return self._search(lambda each: each.farthest(reward, region), steps, _FARTHEST_TRIES)

    def _search(
        self, solve: Callable[[Condensed], Plan | Failure], steps: int, tries: int | None = None
    ) -> Plan | Failure:
        long_enough = [h for h in self.horizons if h.steps * h.stride >= steps]
        for horizon in long_enough[:tries]:
            program = self._program(horizon)
            found = Failure.UNFINISHED if program is None else solve(program)
            if found is Failure.INFEASIBLE and horizon.stride > 1:
                return Failure.DOUBTFUL
            if found is not Failure.UNFINISHED:
                return found
        return Failure.UNFINISHED

    def _program(self, horizon: _Horizon) -> Condensed | None:
        if horizon not in self.programs:
            regulator = self.regulator
            if horizon.stride > 1:
                regulator = stabilising_regulator(self.given.coarsened(horizon.stride))
            plant = self.plant.coarsened(horizon.stride)
            self.programs[horizon] = regulator and Condensed(plant, regulator, *horizon)
        return self.programs[horizon]


def start_plan(planner: Planner, start: Float[np.ndarray, " nx"]) -> Plan | Failure:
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
    if isinstance(cost, WeightedCost) and joint_weight(cost).any():
        return joint_weight(cost)
    x, u = np.split(np.eye(nx + nu), [nx], axis=1)
    whole = np.maximum(cost_values(cost, x, u), cost_values(cost, -x, -u))
    half = np.maximum(cost_values(cost, x / 2, u / 2), cost_values(cost, -x / 2, -u / 2))
    if not half.any():
        return np.eye(nx + nu)
    degree = max(np.log2(whole.max() / half.max()), 1.0)
    return np.diag((whole / whole.max()) ** (2 / degree))


def planner_for(
    problem: Problem, contraction: float = 1.0, regulator: Regulator | None = None
) -> Planner:
    """For the mean model, with quadratic weights like the cost's.

    A set contracts at λ exactly if it is invariant for the plant (A, B) / λ.
    """
    system = problem.polytopic
    A, B = (part / contraction for part in mean_model(system))
    rows, bounds = limit_rows(system)
    # These follow from the others, but show an infeasible start at a short horizon.
    modes, reach = unstable_rows(A, B, np.abs(box_around(system.input_set)).max(0))
    weight = guiding_weight(problem.cost, system.nx, system.nu)
    plant = LinearQuadratic(A, B, weight, np.r_[rows, modes], np.r_[bounds, reach])
    return Planner(plant, regulator)
