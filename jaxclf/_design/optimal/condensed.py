"""The constrained optimum over one horizon: condensed for DAQP, or sparse if it is long."""

import enum
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.linalg import block_diag

from ..._base import tolerances
from ..._base.arrays import blocks
from ..._geometry.convex_set import ConvexSet
from ..._geometry.halfspaces import Halfspaces
from ..._geometry.nearest import square_root
from ..._geometry.solvers import NO_BOUND, Outcome, QuadraticProgram, cp, solve_conic
from ..._invariance.gains import (
    Regulator,
    cross_of,
    optimal_regulator,
    spectral_radius,
    summed_cost,
)

# Shares of the largest weight that are added to every state and input, in turn, where the cost
# alone leaves a mode undamped or the input undetermined.
_PADDINGS = (0.0, *np.geomspace(tolerances.INCIDENCE, 0.1, 5))
# A closed loop that is slower than this counts as undamped while there is padding left to try.
_SLOWEST = 1 - tolerances.CONVERGED

# LQR's tail is checked at each of its first steps, and then at times that grow by this factor.
_DENSE_TAIL = 64
_TAIL_GROWTH = 1.04
# Rows that agree to so many digits are one.
_SAME_DIGITS = 14
# The solver's tolerance on unit rows is not loosened further than for rows of this length.
_SHORTEST_ROW = 1e-3

# Tried in turn, until LQR can take over at the end.
_HORIZONS = (512, 2048, 8192)


class LinearQuadratic(NamedTuple):
    """x⁺ = A x + B u at the cost (x, u)ᵀ weight (x, u), with rows (x, u) <= bounds."""

    A: Float[np.ndarray, "nx nx"]
    B: Float[np.ndarray, "nx nu"]
    weight: Float[np.ndarray, "nx+nu nx+nu"]
    rows: Float[np.ndarray, "m nx+nu"]
    bounds: Float[np.ndarray, " m"]

    @property
    def nx(self) -> int:
        return self.B.shape[0]

    @property
    def nu(self) -> int:
        return self.B.shape[1]

    def successors(
        self, x: Float[np.ndarray, "... nx"], u: Float[np.ndarray, "... nu"]
    ) -> Float[np.ndarray, "... nx"]:
        return x @ self.A.T + u @ self.B.T

    def stage_costs(
        self, x: Float[np.ndarray, "... nx"], u: Float[np.ndarray, "... nu"]
    ) -> Float[np.ndarray, "..."]:
        pairs = np.concatenate([x, u], axis=-1)
        return np.sum(pairs @ self.weight * pairs, axis=-1)

    def state_limits(self) -> Halfspaces:
        """The limits that involve no input."""
        chosen = ~self.rows[:, self.nx :].any(1)
        return Halfspaces(self.rows[chosen, : self.nx], self.bounds[chosen])

    def coarsened(self, stride: int) -> "LinearQuadratic":
        """The plant that goes `stride` times as far along the same line, at that times the cost.

        The true successor lies on the chord, so by convexity a control Lyapunov function of the
        coarse plant is one of this plant too, with the same inputs.
        """
        identity = np.eye(self.nx)
        A = identity + stride * (self.A - identity) if stride > 1 else self.A
        return self._replace(A=A, B=stride * self.B, weight=stride * self.weight)


def stabilising_regulator(plant: LinearQuadratic) -> Regulator | None:
    """The optimal stabilising gain, for the least padding that has one; None if none has."""
    stable = None
    for padding in _PADDINGS:
        weight = plant.weight + padding * np.diag(plant.weight).max() * np.eye(len(plant.weight))
        found = optimal_regulator(plant.A, plant.B, weight)
        radius = np.inf if found is None else spectral_radius(found.loop)
        if radius < _SLOWEST:
            return found
        if radius < tolerances.MARGINAL:
            stable = found
    return stable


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

    def after(self, steps: int) -> "Plan":
        """The rest of it, which is optimal too."""
        remaining = max(self.constrained_steps - steps * self.stride, 0)
        parts = self.states[steps:], self.inputs[steps:], self.costs[steps:]
        return Plan(*parts, self.stride, remaining)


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
    low = np.full(len(first), -NO_BOUND)
    high = np.full(len(first), NO_BOUND)
    np.maximum.at(low, labels[signs < 0], -bounds[signs < 0])
    np.minimum.at(high, labels[signs > 0], bounds[signs > 0])
    return TwoSided(upward[first], low, high)


def tail_rows(limits: Float[np.ndarray, "m nx"], loop: Float[np.ndarray, "nx nx"]) -> np.ndarray:
    """The limits at later and later steps of a stable loop, of shape (times, m, nx)."""
    powers = [np.eye(len(loop))]
    time = 0
    while np.abs(powers[-1]).max() > tolerances.COINCIDENT:
        gap = 1 if time < _DENSE_TAIL else int(time * (_TAIL_GROWTH - 1))
        powers.append(powers[-1] @ np.linalg.matrix_power(loop, gap))
        time += gap
    return limits @ np.array(powers)


def _program(hessian: np.ndarray, rows: np.ndarray) -> QuadraticProgram:
    """No row, however long, may be broken by more than rounding."""
    longest = np.linalg.norm(rows, axis=1).max(initial=_SHORTEST_ROW)
    return QuadraticProgram(hessian, rows, tolerances.NEGLIGIBLE / longest)


def _solved(
    program: QuadraticProgram, gradient: np.ndarray, low: np.ndarray, high: np.ndarray
) -> np.ndarray | Failure:
    if (np.maximum(low, -high)[~program.live] > tolerances.NEGLIGIBLE).any():
        return Failure.INFEASIBLE
    found = program.solve(gradient, high, low)
    if found.outcome is Outcome.SOLVED:
        return found.point
    return Failure.INFEASIBLE if found.outcome is Outcome.INFEASIBLE else Failure.UNFINISHED


class Condensed:
    """With u = gain x + curvature^(-1/2) w, the cost is x₀ᵀ riccati x₀ + |w|².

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
        rows, low, high = two_sided(plant.rows, plant.bounds)
        rows = np.concatenate(rows @ np.concatenate([self.states[:-1], self.inputs], axis=1))
        self.limits = TwoSided(rows, np.tile(low, steps), np.tile(high, steps))
        feedback = np.r_[np.eye(nx), regulator.gain]
        self.tail = tail_rows(plant.rows @ feedback, regulator.loop)
        self.flat_tail = self.tail.reshape(-1, nx)
        self.tail_bounds = np.tile(plant.bounds + tolerances.NEGLIGIBLE, len(self.tail))
        self.tail_cost = summed_cost(regulator.loop, feedback.T @ plant.weight @ feedback)
        self.programs: dict[str, QuadraticProgram] = {}

    @property
    def work(self) -> int:
        """About how many multiplications the solver has spent."""
        return sum(program.work for program in self.programs.values())

    def follows_lqr(self, x: Float[np.ndarray, " nx"]) -> bool:
        return bool((self.flat_tail @ x <= self.tail_bounds).all())

    def cross(self, headroom: float, of_region: float) -> Float[np.ndarray, "nx nx"]:
        """A seed's tips: within this share of the box, and with the factor `headroom` to spare."""
        tips = cross_of(self.tail_cost)
        use = (np.abs(tips @ self.tail.mT) / self.plant.bounds).max(initial=0.0)
        return tips / max(headroom * use, np.abs(tips).max() / of_region)

    def all_follow_lqr(self, x: Float[np.ndarray, "k nx"]) -> Bool[np.ndarray, " k"]:
        reaches = (x[part] @ self.flat_tail.T for part in blocks(len(x), len(self.tail_bounds)))
        return np.concatenate([(each <= self.tail_bounds).all(1) for each in reaches])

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
        rows, low, high = self.limits
        if "fixed start" not in self.programs:
            self.programs["fixed start"] = _program(np.eye(size), rows[:, nx:])
        used = rows[:, :nx] @ start
        found = _solved(self.programs["fixed start"], np.zeros(size), low - used, high - used)
        if isinstance(found, Failure):
            return found
        return self._finished(np.append(start, found), receding)

    def farthest(self, reward: Float[np.ndarray, " nx"], region: Halfspaces) -> Plan | Failure:
        """The plan from the start in `region` with the most reward x₀ less the cost.

        Every call must pass the same region.
        """
        nx = self.plant.nx
        size = self.steps * self.plant.nu
        if "free start" not in self.programs:
            riccati = self.regulator.riccati
            # Keeps the Hessian in a free start definite where the cost does not see a state. If it
            # sees none, only the extra cost in the tail's gives a scale.
            scale = max(np.abs(riccati).max(), np.abs(self.tail_cost).max() / 2)
            riccati = riccati + tolerances.REGULARISATION * scale * np.eye(nx)
            rows = np.r_[self.limits.rows, np.pad(region.H, ((0, 0), (0, size)))]
            hessian = np.asarray(block_diag(riccati, np.eye(size)))
            self.programs["free start"] = _program(hessian, rows)
        low = np.r_[self.limits.low, np.full(len(region.h), -NO_BOUND)]
        high = np.r_[self.limits.high, region.h]
        found = _solved(self.programs["free start"], np.r_[-reward / 2, np.zeros(size)], low, high)
        return found if isinstance(found, Failure) else self._finished(found)

    def _finished(self, unknowns: np.ndarray, receding: bool = False) -> Plan | Failure:
        """The plan of these unknowns, if it keeps the limits and LQR can take over at its end."""
        plant = self.plant
        states = self.states @ unknowns
        inputs = self.inputs @ unknowns
        breach = np.concatenate([states[:-1], inputs], axis=1) @ plant.rows.T - plant.bounds
        has_tail = receding or self.follows_lqr(states[-1])
        if not has_tail or breach.max(initial=0.0) > tolerances.SOLVER:
            return Failure.UNFINISHED
        noise = tolerances.INCIDENCE * np.abs(unknowns).max()
        departures = np.flatnonzero(np.abs(unknowns[plant.nx :]) > noise)
        constrained = departures[-1] // plant.nu + 1 if len(departures) else 0
        costs = self.costs_to_go(states, inputs)
        return Plan(states, inputs, costs, self.stride, int(constrained) * self.stride)


def long_plan(
    lqr: Condensed, start: Float[np.ndarray, " nx"], leeway: ConvexSet | None = None
) -> Plan | Failure:
    """The plan of the true plant, for a start that needs more steps than the planner affords.

    Its first state may fall short of the start by one in `leeway`.
    """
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
            departures = np.abs(inputs - states[:-1] @ lqr.regulator.gain.T).max(1)
            last = np.flatnonzero(departures > tolerances.COINCIDENT).max(initial=-1)
            return Plan(states, inputs, lqr.costs_to_go(states, inputs), 1, int(last) + 1)
    return Failure.UNFINISHED
