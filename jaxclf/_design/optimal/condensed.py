"""The constrained problem over one horizon, condensed around LQR and solved by DAQP."""

import enum
from typing import NamedTuple

import daqp  # pyright: ignore[reportMissingModuleSource]
import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import block_diag

from ..._base.arrays import blocks
from ..._geometry import tolerances
from ..._geometry.polytope import Polytope
from ..._invariance.gains import Regulator, summed_cost
from .linear_quadratic import LinearQuadratic

# How far a plan may break a limit of size 1: rounding, and no more.
_FEASIBILITY = 1e-12
# DAQP's exit flag for an infeasible program, and its stand-in for infinity.
_INFEASIBLE = -1
_NO_BOUND = 1e30
# LQR's tail is checked at each of its first steps, and then at times that grow by this factor.
_DENSE_TAIL = 64
_TAIL_GROWTH = 1.04
# The tail is followed until it has shrunk by this factor.
_TAIL_DECAY = 1e-6
# Keeps the Hessian in a free start definite where the cost does not see a state.
_START_PADDING = 1e-6
# Rows that agree to so many digits are one.
_SAME_DIGITS = 14
# A row this much shorter than the others has no unknown in it.
_NO_VARIABLE = 1e-13
# The solver's tolerance on unit rows is not loosened further than for rows of this length.
_SHORTEST_ROW = 1e-3
# A solve that takes more iterations is cycling.
_ITERATIONS_AN_UNKNOWN = 20
_SPARE_ITERATIONS = 100


class Failure(enum.Enum):
    INFEASIBLE = "no input keeps the limits"
    DOUBTFUL = "no input keeps the limits of the coarse plant, which is much like the true one"
    UNFINISHED = "LQR does not keep the limits from the last state"


class Plan(NamedTuple):
    """An admissible trajectory of the plant coarsened by `stride`, after which LQR takes over."""

    states: Float[np.ndarray, "steps+1 nx"]
    inputs: Float[np.ndarray, "steps nu"]
    # The cost to go from each state.
    costs: Float[np.ndarray, " steps+1"]
    stride: int
    # How many steps of the true plant pass before the plan follows LQR.
    constrained_steps: int


class TwoSided(NamedTuple):
    """low <= rows y <= high. Pairing opposite limits halves the solver's work."""

    rows: Float[np.ndarray, "m n"]
    low: Float[np.ndarray, " m"]
    high: Float[np.ndarray, " m"]


def two_sided(rows: Float[np.ndarray, "k n"], bounds: Float[np.ndarray, " k"]) -> TwoSided:
    if not len(rows):
        return TwoSided(rows, bounds, bounds)
    signs = np.sign(rows[np.arange(len(rows)), np.abs(rows).round(_SAME_DIGITS - 2).argmax(1)])
    upward = rows * signs[:, None]
    _, first, labels = np.unique(
        upward.round(_SAME_DIGITS), axis=0, return_index=True, return_inverse=True
    )
    low = np.full(len(first), -_NO_BOUND)
    high = np.full(len(first), _NO_BOUND)
    np.maximum.at(low, labels[signs < 0], -bounds[signs < 0])
    np.minimum.at(high, labels[signs > 0], bounds[signs > 0])
    return TwoSided(upward[first], low, high)


def tail_rows(limits: Float[np.ndarray, "m nx"], loop: Float[np.ndarray, "nx nx"]) -> np.ndarray:
    """The limits at later and later steps of a stable loop, of shape (times, m, nx)."""
    powers = [np.eye(len(loop))]
    time = 0
    while np.abs(powers[-1]).max() > _TAIL_DECAY:
        gap = 1 if time < _DENSE_TAIL else int(time * (_TAIL_GROWTH - 1))
        powers.append(powers[-1] @ np.linalg.matrix_power(loop, gap))
        time += gap
    return limits @ np.array(powers)


class _Program:
    """Minimise ½ wᵀ hessian w + gradient w subject to low <= rows w <= high, warm."""

    def __init__(self, hessian: np.ndarray, rows: np.ndarray) -> None:
        lengths = np.linalg.norm(rows, axis=1)
        self.live = lengths > _NO_VARIABLE * lengths.max(initial=0.0)
        self.hessian = np.ascontiguousarray(hessian)
        self.lengths = lengths[self.live]
        self.rows = np.ascontiguousarray(rows[self.live] / self.lengths[:, None])
        self.model = None
        self.work = 0

    def solve(
        self, gradient: np.ndarray, low: np.ndarray, high: np.ndarray
    ) -> np.ndarray | Failure:
        fixed = ~self.live
        if (low[fixed] > _FEASIBILITY).any() or (high[fixed] < -_FEASIBILITY).any():
            return Failure.INFEASIBLE
        low = (low[self.live] / self.lengths).clip(-_NO_BOUND)
        high = (high[self.live] / self.lengths).clip(max=_NO_BOUND)
        if self.model is None:
            self.model = daqp.Model()  # pyright: ignore[reportAttributeAccessIssue]
            accuracy = _FEASIBILITY / max(self.lengths.max(initial=0.0), _SHORTEST_ROW)
            iterations = _ITERATIONS_AN_UNKNOWN * len(gradient) + _SPARE_ITERATIONS
            self.model.settings = {"primal_tol": accuracy, "iter_limit": iterations}
            ready, _ = self.model.setup(self.hessian, gradient, self.rows, high, low)
        else:
            ready = self.model.update(f=gradient, bupper=high, blower=low)
        if ready < 0:
            self.model = None
            return Failure.UNFINISHED
        solution, _, status, details = self.model.solve()
        self.work += (details["iterations"] + 1) * self.rows.size
        if status > 0:
            return solution
        # The working set of a failed solve is no start for the next.
        self.model.update(sense=np.zeros(len(high), np.intc))
        return Failure.INFEASIBLE if status == _INFEASIBLE else Failure.UNFINISHED


class Condensed:
    """With u = gain x + curvature^(-1/2) w, the cost is x₀ᵀ to_go x₀ + |w|².

    The horizon has no terminal limit. So a program without a solution proves the start
    infeasible, and a solution whose LQR tail keeps the limits is optimal for all time.
    """

    def __init__(
        self, plant: LinearQuadratic, regulator: Regulator, steps: int, stride: int
    ) -> None:
        """`plant` is already coarsened by `stride`. Its weight prices the plans."""
        self.plant = plant
        self.regulator = regulator
        self.steps = steps
        self.stride = stride
        nx = plant.nx
        nu = plant.nu
        root = np.linalg.inv(np.linalg.cholesky(regulator.curvature)).T
        # Each state and input as a linear function of (x₀, w).
        self.states = np.zeros((steps + 1, nx, nx + steps * nu))
        self.states[0, :, :nx] = np.eye(nx)
        self.inputs = np.zeros((steps, nu, nx + steps * nu))
        for step in range(steps):
            self.inputs[step] = regulator.gain @ self.states[step]
            self.inputs[step, :, nx + step * nu : nx + (step + 1) * nu] = root
            self.states[step + 1] = plant.A @ self.states[step] + plant.B @ self.inputs[step]
        limits = two_sided(plant.rows, plant.bounds)
        rows = limits.rows @ np.concatenate([self.states[:-1], self.inputs], axis=1)
        self.limits = TwoSided(
            rows.reshape(-1, rows.shape[-1]),
            np.tile(limits.low, steps),
            np.tile(limits.high, steps),
        )
        feedback = np.r_[np.eye(nx), regulator.gain]
        self.tail = tail_rows(plant.rows @ feedback, regulator.loop)
        self.flat_tail = self.tail.reshape(-1, nx)
        self.tail_bounds = np.tile(plant.bounds + _FEASIBILITY, len(self.tail))
        self.tail_cost = summed_cost(regulator.loop, feedback.T @ plant.weight @ feedback)
        self.programs: dict[str, _Program] = {}

    @property
    def work(self) -> int:
        """About how many multiplications the solver has spent."""
        return sum(program.work for program in self.programs.values())

    def follows_lqr(self, x: Float[np.ndarray, " nx"]) -> bool:
        return bool((self.flat_tail @ x <= self.tail_bounds).all())

    def all_follow_lqr(self, x: Float[np.ndarray, "k nx"]) -> Bool[np.ndarray, " k"]:
        parts = blocks(len(x), len(self.tail_bounds))
        return np.concatenate(
            [(x[part] @ self.flat_tail.T <= self.tail_bounds).all(1) for part in parts]
        )

    def costs_to_go(
        self, states: Float[np.ndarray, "steps+1 nx"], inputs: Float[np.ndarray, "steps nu"]
    ) -> Float[np.ndarray, " steps+1"]:
        tail = states[-1] @ self.tail_cost @ states[-1]
        stages = np.append(self.plant.stage_costs(states[:-1], inputs), tail)
        return np.cumsum(stages[::-1])[::-1]

    def plan(self, start: Float[np.ndarray, " nx"], receding: bool = False) -> Plan | Failure:
        """A `receding` plan is taken even if LQR would break a limit after it."""
        nx = self.plant.nx
        size = self.steps * self.plant.nu
        if self.follows_lqr(start):
            return self._finished(np.append(start, np.zeros(size)))
        if "fixed start" not in self.programs:
            self.programs["fixed start"] = _Program(np.eye(size), self.limits.rows[:, nx:])
        used = self.limits.rows[:, :nx] @ start
        found = self.programs["fixed start"].solve(
            np.zeros(size), self.limits.low - used, self.limits.high - used
        )
        return (
            found
            if isinstance(found, Failure)
            else self._finished(np.append(start, found), receding)
        )

    def farthest(self, reward: Float[np.ndarray, " nx"], region: Polytope) -> Plan | Failure:
        """The plan from the start in `region` with the most reward x₀ less the cost.

        Every call must pass the same region.
        """
        nx = self.plant.nx
        size = self.steps * self.plant.nu
        if "free start" not in self.programs:
            to_go = self.regulator.to_go
            to_go = to_go + _START_PADDING * np.abs(to_go).max() * np.eye(nx)
            rows = np.r_[self.limits.rows, np.pad(region.H, ((0, 0), (0, size)))]
            hessian = np.asarray(block_diag(to_go, np.eye(size)))
            self.programs["free start"] = _Program(hessian, rows)
        found = self.programs["free start"].solve(
            np.r_[-reward / 2, np.zeros(size)],
            np.r_[self.limits.low, np.full(len(region.h), -_NO_BOUND)],
            np.r_[self.limits.high, region.h],
        )
        return found if isinstance(found, Failure) else self._finished(found)

    def _finished(self, unknowns: np.ndarray, receding: bool = False) -> Plan | Failure:
        plant = self.plant
        states = self.states @ unknowns
        inputs = self.inputs @ unknowns
        breach = np.concatenate([states[:-1], inputs], axis=1) @ plant.rows.T - plant.bounds
        has_tail = receding or self.follows_lqr(states[-1])
        if not has_tail or breach.max(initial=0.0) > tolerances.SOLVER:
            return Failure.UNFINISHED
        departures = np.flatnonzero(
            np.abs(unknowns[plant.nx :]) > tolerances.INCIDENCE * np.abs(unknowns).max()
        )
        constrained = departures[-1] // plant.nu + 1 if len(departures) else 0
        costs = self.costs_to_go(states, inputs)
        return Plan(states, inputs, costs, self.stride, int(constrained) * self.stride)
