"""Which states of an uncertain plant are feasible, as far as the outer cuts tell."""

from collections.abc import Callable
from typing import Any

import numpy as np
from jaxtyping import Bool, Float

from .._base import tolerances
from .._base.record import replace
from .._geometry.halfspaces import Halfspaces
from .._geometry.polytope import Polytope
from .._geometry.sampling import walked
from .._geometry.solvers import solve_each
from .._geometry.transforms import outer_polytope
from .._invariance.cuts import OuterCuts
from .._invariance.gains import lqr_gain, spectral_radius
from .._problem.equilibrium import listed
from .._problem.limits import PolytopicSystem, rests_inside_limits
from .._problem.problem import Problem
from .._problem.successors import is_nominal, mean_model
from .._problem.system import limit_selectors
from .scope import Scope

# So many states sample a set, and so many games are played at once.
_SAMPLES = 600
GAMES = 96
# The first draws from the origin are not yet even.
_WARM_UP = 3
# A game lasts so many time constants of the feedback, within these numbers of steps.
_TIME_CONSTANTS = 5
_SHORTEST_GAME = 20
_LONGEST_GAME = 200
# The cuts have settled when no more than this share of the games is lost, or after so many passes
# or turns. A tree that finds them wanting has them tightened.
_SETTLED = 0.05
_MOST_PASSES = 15
_MOST_TURNS = 1600
# A start is played from so often at once, for so many passes.
_GAMES_A_START = 12
_PASSES_A_START = 6
# A start beyond a cut by more than this share is not there by rounding.
_BEYOND = 10 * tolerances.VERIFICATION
# Games from a start meet the uncertainty's worst only where the cuts are already tight. With up to
# so many states, it is cheap to tighten them all round first.
_SURVEYED_STATES = 3
# Trajectories from the region are taken to stay within this multiple of it.
_FAR_WINDOW = 10.0


def unit_walls(region: Polytope | Halfspaces) -> Float[np.ndarray, "m nx"]:
    """The region as rows x <= 1. A wall through the set-point is moved off it a little."""
    return region.H / region.h.clip(tolerances.INCIDENCE)[:, None]


def box_walls(reach: Float[np.ndarray, " nx"]) -> Float[np.ndarray, "m nx"]:
    return np.r_[np.diag(1 / reach), -np.diag(1 / reach)]


def game_length(rate: float) -> int:
    steps = _TIME_CONSTANTS / max(1 - rate, tolerances.FLAT)
    return int(np.clip(steps, _SHORTEST_GAME, _LONGEST_GAME))


class Survey:
    """Samples of the states within some walls and some cuts, as the cuts close in."""

    def __init__(self, cuts: OuterCuts, walls: np.ndarray, rng: np.random.Generator) -> None:
        self.cuts = cuts
        self.walls = walls
        self.rng = rng
        self.states = np.zeros((_SAMPLES, cuts.system.nx))
        for _ in range(_WARM_UP):
            self.draw()

    def draw(self) -> Float[np.ndarray, "k nx"]:
        rows = np.r_[self.walls, self.cuts.rows]
        self.states = walked(self.states, rows, np.eye(rows.shape[1]), self.rng)
        return self.states

    def corners(
        self,
        x: Float[np.ndarray, "k nx"],
        normals: np.ndarray | None = None,
        overshoot: float = 0.0,
    ) -> Float[np.ndarray, "k nx"]:
        """Boundary points near the states: outwards, or along the normals."""
        nx = x.shape[1]
        # The set is about the unit ball of this metric.
        shape = (nx + 2) * self.states.T @ self.states / len(self.states)
        metric = np.linalg.inv(shape)
        normals = x @ metric if normals is None else normals
        lengths = np.sqrt(np.sum(normals @ shape * normals, axis=1, keepdims=True))
        pulls = x @ metric + normals / lengths.clip(tolerances.TINY)
        rows = np.r_[self.walls / (1 + overshoot), self.cuts.rows]
        found = solve_each(metric, -pulls, rows, np.ones(len(rows)))
        return np.where(np.isfinite(found), found, x)


def settled(survey: Survey, gain: np.ndarray, steps: int, is_given_up: Callable[[], bool]) -> bool:
    """Play from the survey's corners. False if that is given up."""
    for _ in range(min(_MOST_PASSES, _MOST_TURNS // steps)):
        lost = survey.cuts.play(survey.corners(survey.draw()[:GAMES]), gain, steps, survey.rng)
        if is_given_up():
            return False
        if lost <= _SETTLED:
            break
    return True


def play_from_starts(cuts: OuterCuts, starts: np.ndarray, gain: np.ndarray, steps: int) -> None:
    """Until one of them is cut off, or no game is lost."""
    rng = np.random.default_rng(0)
    games = np.tile(starts, (min(_GAMES_A_START, 1 + GAMES // len(starts)), 1))
    for _ in range(_PASSES_A_START):
        if cuts.gauge(starts).max() > 1 + _BEYOND or not cuts.play(games, gain, steps, rng):
            return


def _any_feedback(system: PolytopicSystem) -> tuple[np.ndarray, int]:
    """A gain to play with, and the length of its games."""
    A, B = mean_model(system)
    gain = lqr_gain(A, B, np.eye(system.nx + system.nu))
    return gain, game_length(spectral_radius(A + B @ gain))


def refuse_lost_starts(problem: Problem, starts: Float[np.ndarray, "k nx"]) -> None:
    """Raise if the cuts prove one of these starts, in the user's units, infeasible."""
    system: Any = problem.system
    if not len(starts) or is_nominal(system) or not rests_inside_limits(problem.polytopic):
        return
    # Polytopes inside curved limits would prove nothing.
    limits = {each.name: outer_polytope(each.region) for each in limit_selectors(system)}
    system = replace(system, **limits)
    inner = problem.units.inner_states(starts)
    cuts = OuterCuts(system, inner[:0])
    gain, steps = _any_feedback(system)
    if system.nx <= _SURVEYED_STATES:
        window = box_walls(np.full(system.nx, _FAR_WINDOW))
        survey = Survey(cuts, window, np.random.default_rng(0))
        settled(survey, gain, steps, lambda: cuts.gauge(inner).max() > 1 + _BEYOND)
    play_from_starts(cuts, inner, gain, steps)
    for number in np.flatnonzero(cuts.gauge(inner) > 1 + _BEYOND):
        raise ValueError(
            f"starts[{number}] = {listed(starts[number])} is infeasible: whatever the inputs, the "
            "uncertainty can drive it beyond the limits. Drop it, move it inwards, or widen the "
            "limits."
        )


def share_held(
    scope: Scope,
    contraction: float,
    holds: Callable[[np.ndarray], Bool[np.ndarray, " k"]],
    enough: float,
) -> float:
    """Of the region's states that the cuts leave. They are tightened until that is `enough`."""
    system = scope.problem.polytopic
    rng = np.random.default_rng(0)
    window = box_walls(np.full(system.nx, _FAR_WINDOW))
    cuts = OuterCuts(system, window, 1 - contraction, scope.problem.terminal.states)
    survey = Survey(cuts, unit_walls(scope.region), rng)
    gain, steps = _any_feedback(system)
    share = 0.0
    for _ in range(_MOST_PASSES):
        held = np.asarray(holds(survey.draw()))
        share = float(held.mean())
        if share >= enough:
            break
        missed = survey.corners(survey.states[~held][:GAMES])
        if cuts.play(missed, gain, steps, rng) <= _SETTLED:
            break
    return share
