"""Inequalities around the states that some feedback keeps within the limits, with no hull.

At a state, one small program finds the least t such that the limits, and every cut at every
successor, hold at scale t. If t is above 1, the program's dual is a new cut that excludes the
state. Games against the uncertainty lead to the states where that happens. The forward and
backward passes are those of dual dynamic programming (Pereira and Pinto, 1991).
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from .._base import tolerances
from .._geometry.convex_set import on_host
from .._geometry.hull import support
from .._geometry.polytope import Polytope
from .._geometry.sampling import is_mirrored
from .._geometry.solvers import Outcome, QuadraticProgram, QuadraticSolution, solve_each
from .._geometry.transforms import box_around
from .._problem.limits import PolytopicSystem, unit_limits
from .._problem.system import models_of

# In the program, a change of the input by this much counts as much as a scale of 1.
_INPUT_SCALE = 1e3
# An input with no bound is taken to stay within this multiple of its usual size.
_FAR_INPUT = 1e3
# A cut must exclude its state by a quarter of the margin, within these shares.
_DEPTHS = 3e-4, 1e-2
# States on the way to a breach are gone through in at most so many parts.
_MOST_BACKWARD_STEPS = 300
# A game is given up once the state is this much nearer to the origin than at its start.
_SAFE = 0.4
# This share of the games keeps to one model, and this share of all moves takes one at random.
_CONSTANT_MODEL_SHARE = 1 / 3
_RANDOM_MOVE_SHARE = 0.05
# This share of the games stays on the boundary,
_BOUNDARY_SHARE = 0.5
# and puts a successor on it that is within this share.
_BOUNDARY_RANGE = 0.05


class Moves(NamedTuple):
    """For each state, the input nearest to the wanted one among those of the least scale."""

    inputs: Float[np.ndarray, "k nu"]
    # Above 1 where no input keeps the limits and the cuts.
    scales: Float[np.ndarray, " k"]
    cuts: Float[np.ndarray, "k nx"]


class _Turn(NamedTuple):
    states: Float[np.ndarray, "k nx"]
    lost: Bool[np.ndarray, " k"]
    # The games that have a next turn.
    going: Bool[np.ndarray, " k"]


def is_symmetric(system: PolytopicSystem) -> bool:
    """Whether the mirror image of a trajectory within the limits is one too."""
    if models_of(system).w.any() or not is_mirrored(unit_limits(system)):
        return False
    noise = system.disturbance
    if noise is None:
        return True
    vertices = noise.internal.vertices if isinstance(noise, Polytope) else None
    return is_mirrored(np.asarray(vertices)) if vertices is not None else False


class OuterCuts:
    """Rows x <= 1 that hold on the maximal contractive set of a centred system with room at rest.

    With no margin and no first rows, a state beyond a cut is infeasible for certain.

    Args:
        rows: known or wanted cuts, beside the limits.
        margin: the share by which successors must lie nearer to the hull of `terminal`.
        curvature: the metric in which inputs are near to the wanted ones.
    """

    def __init__(
        self,
        system: PolytopicSystem,
        rows: Float[np.ndarray, "c nx"],
        margin: float = 0.0,
        terminal: Float[np.ndarray, "t nx"] | None = None,
        curvature: Float[np.ndarray, "nu nu"] | None = None,
    ) -> None:
        nx = system.nx
        self.system = system
        self.margin = margin
        self.terminal = np.zeros((1, nx)) if terminal is None else terminal
        self.depth = np.clip(margin / 4, *_DEPTHS)
        self.symmetric = is_symmetric(system) and is_mirrored(rows) and is_mirrored(self.terminal)
        metric = np.eye(system.nu) if curvature is None else curvature / np.abs(curvature).max()
        self.to_inputs = _INPUT_SCALE * np.linalg.inv(np.linalg.cholesky(metric)).T
        self.input_reach = np.abs(box_around(system.input_set)).max(0).clip(max=_FAR_INPUT)
        limits = unit_limits(system)
        on_inputs = limits[:, nx:].any(1)
        self.input_rows = limits[on_inputs]
        # A row of zeros stands for no cut at all.
        self.first = np.unique(np.r_[np.zeros((1, nx)), limits[~on_inputs, :nx], rows], axis=0)
        # The states that new cuts were made for. A cut that is the deepest at none is dropped.
        self.trial_states = np.zeros((0, nx))
        self._take(self.first)

    def _take(self, rows: Float[np.ndarray, "c nx"]) -> None:
        self.rows = rows
        noise = self.system.disturbance
        # The disturbance that is worst for each cut, and what it adds under each model.
        self.worst = np.zeros_like(rows) if noise is None else on_host(noise.support_point, rows)
        self.disturbances = models_of(self.system).w @ rows.T + np.sum(self.worst * rows, axis=1)
        self.beyond_terminal = 1 - support(self.terminal, rows)
        allowed = 1 - self.margin * self.beyond_terminal
        # Where the disturbance alone passes a cut, more room than there is keeps the rows valid.
        room = (allowed - self.disturbances).clip(tolerances.INCIDENCE)
        later = rows @ models_of(self.system).steps / room[..., None]
        self.pair_rows = np.r_[self.input_rows, later.reshape(-1, later.shape[-1])]
        self.program = None

    def gauge(self, x: Float[np.ndarray, "k nx"]) -> Float[np.ndarray, " k"]:
        return support(self.rows, x)

    def _solved(self, used: np.ndarray) -> QuadraticSolution:
        """For the change of the input, and then t. The last row is t >= 1."""
        nx, nu = self.system.B.shape
        if self.program is None:
            rows = np.pad(self.pair_rows[:, nx:] @ self.to_inputs, ((0, 1), (0, 1)))
            rows[:, -1] = -1.0
            self.program = QuadraticProgram(np.eye(nu + 1), rows, tolerances.ROUNDING)
        return self.program.solve(np.zeros(nu + 1), np.append(-used, -1.0))

    def moves(self, x: Float[np.ndarray, "k nx"], wanted: Float[np.ndarray, "k nu"]) -> Moves:
        return self._moves(wanted, np.c_[x, wanted] @ self.pair_rows.T)

    def _moves(self, wanted: Float[np.ndarray, "k nu"], used: Float[np.ndarray, "k m"]) -> Moves:
        """`used` is the share of each row that the wanted inputs take."""
        nx = self.system.nx
        found = Moves(wanted.copy(), used.max(1), np.zeros((len(wanted), nx)))
        for k in np.flatnonzero(found.scales > 1):
            outcome, solution, multipliers = self._solved(used[k])
            if outcome is not Outcome.SOLVED:
                continue
            found.inputs[k] += self.to_inputs @ solution[:-1]
            found.scales[k] = solution[-1]
            active = np.flatnonzero(multipliers[:-1] > 0)
            row = multipliers[active] @ self.pair_rows[active]
            # The row keeps a trace of the input, which its bounds pay for.
            total = multipliers[active].sum() + np.abs(row[nx:]) @ self.input_reach
            found.cuts[k] = row[:nx] / (total or 1.0)
        return found

    def deep_inputs(
        self, x: Float[np.ndarray, "k nx"], wanted: Float[np.ndarray, "k nu"], depth: float
    ) -> Float[np.ndarray, "k nu"]:
        """As `moves`, but with the successors up to `depth` farther inside, as the limits allow."""
        nx, nu = self.system.B.shape
        used = np.c_[x, wanted] @ self.pair_rows.T
        inputs, scales, _ = self._moves(wanted, used)
        count = len(self.input_rows)
        is_feasible = scales <= 1 + tolerances.INCIDENCE
        near = np.flatnonzero(is_feasible & (used[:, count:].max(1) > 1 - depth))
        # The unknowns are the change of the input, and the share of the depth that is given up.
        rows = np.pad(self.pair_rows[:, nx:] @ self.to_inputs, ((0, 0), (0, 1)))
        rows[count:, -1] = -depth
        bounds = 1 - used[near]
        bounds[:, count:] -= depth
        found = solve_each(np.eye(nu + 1), np.zeros((len(near), nu + 1)), rows, bounds)
        solved = np.isfinite(found).all(1)
        inputs[near[solved]] = wanted[near[solved]] + found[solved, :-1] @ self.to_inputs.T
        return inputs

    def _learn(self, x: Float[np.ndarray, "k nx"], cuts: Float[np.ndarray, "k nx"]) -> None:
        depths = np.sum(cuts * x, axis=1)
        known = self.gauge(x).clip(1)
        signs = np.array([[1], [-1]])[: 1 + self.symmetric]
        new = []
        for k in np.argsort(-depths):
            if depths[k] > (1 + self.depth) * known[k]:
                new.append(signs * cuts[k])
                self.trial_states = np.r_[self.trial_states, signs * x[k]]
                known = np.maximum(known, (x @ new[-1].T).max(1))
        if new:
            self._take(np.concatenate([self.rows, *new]))

    def learn_along(self, x: Float[np.ndarray, "k nx"], gain: np.ndarray) -> None:
        """From states of which the later ones succeed the earlier."""
        for part in np.array_split(x[::-1], min(len(x), _MOST_BACKWARD_STEPS)):
            self._learn(part, self.moves(part, part @ gain.T).cuts)

    def _worst_successors(
        self, x: np.ndarray, u: np.ndarray, chosen: np.ndarray
    ) -> Float[np.ndarray, "k nx"]:
        """Under the chosen model, or where that is -1 under the one that goes the farthest."""
        models = models_of(self.system)
        games = np.arange(len(x))
        drifts = models.drifts(x, u)
        reach = drifts @ self.rows.T + self.disturbances[:, None]
        model = np.where(chosen < 0, reach.max(2).argmax(0), chosen)
        return drifts[model, games] + models.w[model] + self.worst[reach[model, games].argmax(1)]

    def play(
        self, x: Float[np.ndarray, "k nx"], gain: np.ndarray, steps: int, rng: np.random.Generator
    ) -> float:
        """Play from each state, and add cuts on the way back. Returns the share of games lost."""
        count = models_of(self.system).size
        keeps_model = rng.random(len(x)) < _CONSTANT_MODEL_SHARE
        constant_models = np.where(keeps_model, rng.integers(count, size=len(x)), -1)
        safe = _SAFE * self.gauge(x)
        on_boundary = rng.random(len(x)) < _BOUNDARY_SHARE
        turns: list[_Turn] = []
        while len(x) and len(turns) < steps:
            inputs, scales, _ = self.moves(x, x @ gain.T)
            is_random = rng.random(len(x)) < _RANDOM_MOVE_SHARE
            chosen = np.where(is_random, rng.integers(count, size=len(x)), constant_models)
            later = self._worst_successors(x, inputs, chosen)
            lost = scales > 1 + self.depth
            gauges = self.gauge(later)
            going = ~lost & (gauges > safe)
            # A game that stays on the boundary tries a new part of it at each turn.
            later /= np.where(on_boundary & (gauges > 1 - _BOUNDARY_RANGE), gauges, 1.0)[:, None]
            turns.append(_Turn(x, lost, going))
            x = later[going]
            constant_models = constant_models[going]
            safe = safe[going]
            on_boundary = on_boundary[going]

        is_infeasible = np.zeros(len(x), bool)
        for turn in reversed(turns):
            suspect = turn.lost.copy()
            suspect[turn.going] = is_infeasible
            if suspect.any():
                states = turn.states[suspect]
                found = self.moves(states, states @ gain.T)
                self._learn(states, found.cuts)
                suspect[suspect] = found.scales > 1 + self.depth
            is_infeasible = suspect
        if len(self.trial_states):
            deepest = np.unique((self.trial_states @ self.rows.T).argmax(1))
            self._take(self.rows[np.union1d(np.arange(len(self.first)), deepest)])
        return sum(turn.lost.sum() for turn in turns) / max(len(turns[0].lost), 1)
