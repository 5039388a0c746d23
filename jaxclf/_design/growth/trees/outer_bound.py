"""The cuts that keep a design's trees in: those of a set that contracts by a margin.

A wide margin lets trees close with few points, and a narrow one keeps more of the region.
"""

import numpy as np
from jaxtyping import Float

from ...._base.progress import log
from ...._geometry.sampling import is_mirrored
from ...._invariance.cuts import OuterCuts
from ...optimal.condensed import Plan
from ...scope import Scope
from ...survey import GAMES, Survey, box_walls, game_length, play_from_starts, settled, unit_walls
from ..settings import Settings
from .plant import TreePlant

# The share of the volume that the margin may cost grows with the cases times the steps to settle,
# from this product on,
_USUAL_BRANCHING = 600
# and by up to this factor.
_DEAREST = 5.0
# The volume is measured on so many draws of a survey.
_DRAWS = 3
# The margin narrows by this factor at a time,
_NARROWING = 2.5
# down to this share of the gain's rate of decay.
_NARROWEST_MARGIN = 0.005
# It widens by this factor if trees stay open.
_WIDENING = 2.0
# Paving a boundary takes about this many points, over the margin to the power (nx - 1) / 2.
_PAVING = 6.0
# Cuts are tightened from states within this share of them; for roots, at most so often.
_NEAR = 0.1
_VETTINGS = 4
# Trees stay within this multiple of what so many nominal plans from the region reach.
_WINDOW = 3.0
_WINDOW_PLANS = 32
# A target that touches a limit counts as leaving this share of it.
_LEAST_ROOM = 0.02


def _allowed_loss(plant: TreePlant, settings: Settings) -> float:
    usual = min(settings.least_loss * 2.0 ** (plant.system.nx - 1), settings.usual_loss)
    branching = plant.cases.size * game_length(plant.rate)
    return usual * float(np.clip(branching / _USUAL_BRANCHING, 1.0, _DEAREST))


class OuterBound:
    """`feasible` are even samples of the region's states that cuts with no margin leave."""

    def __init__(self, plant: TreePlant, scope: Scope, settings: Settings) -> None:
        self.widest_margin = settings.widest_margin
        self.plant = plant
        self.starts = scope.starts
        self.walls = unit_walls(scope.region)
        self.steps = game_length(plant.rate)
        self.rng = np.random.default_rng(0)
        self.has_strays = False
        self.survey = self._surveyed(self._window(), 0.0)
        self._settle(self.survey, np.inf)
        self.feasible = np.concatenate([self.survey.draw() for _ in range(_DRAWS)])
        known = self.cuts.rows
        margin = self.widest_margin
        while True:
            is_last = margin < _NARROWING * _NARROWEST_MARGIN * (1 - plant.rate)
            self.survey = self._surveyed(known, margin)
            if self._settle(self.survey, np.inf if is_last else _allowed_loss(plant, settings)):
                break
            margin /= _NARROWING
        log.info("The outer bound has %d cuts, at a margin of %.2g.", len(self.cuts.rows), margin)
        self.symmetric = self.cuts.symmetric and is_mirrored(self.walls)

    @property
    def cuts(self) -> OuterCuts:
        return self.survey.cuts

    def room(self) -> Float[np.ndarray, " cuts"]:
        """A set contracts towards its target, so margins shrink where a cut is near that."""
        return self.cuts.beyond_terminal.clip(_LEAST_ROOM)

    def _window(self) -> Float[np.ndarray, "m nx"]:
        plant = self.plant
        within_limits = self._surveyed(self.walls[:0], 0.0)
        sampled = within_limits.corners(within_limits.states[:_WINDOW_PLANS])
        plans = [plant.planner.plan(x) for x in np.r_[sampled, self.starts[:_WINDOW_PLANS]]]
        paths = [plan.states for plan in plans if isinstance(plan, Plan)]
        reach = np.abs(np.concatenate([plant.terminal, *paths])).max(0)
        return box_walls(_WINDOW * reach.clip(1))

    def _surveyed(self, rows: Float[np.ndarray, "m nx"], margin: float) -> Survey:
        plant = self.plant
        cuts = OuterCuts(
            plant.system, rows, margin, plant.terminal, plant.planner.regulator.curvature
        )
        return Survey(cuts, self.walls, self.rng)

    def _settle(self, survey: Survey, allowed_loss: float) -> bool:
        """False once the cuts lose a start or more than that share, if it is finite."""
        cuts = survey.cuts

        def is_hopeless() -> bool:
            if np.isinf(allowed_loss):
                return False
            loses_start = len(self.starts) > 0 and cuts.gauge(self.starts).max() > 1
            return bool(loses_start or np.mean(cuts.gauge(self.feasible) > 1) > allowed_loss)

        whole = [Survey(cuts, self.walls[:0], self.rng)] if self.has_strays else []
        for each in (*whole, survey):
            if not settled(each, self.plant.gain, self.steps, is_hopeless):
                return False
        if len(self.starts):
            play_from_starts(cuts, self.starts, self.plant.gain, self.steps)
        return not is_hopeless()

    def _play(self, x: Float[np.ndarray, "k nx"]) -> float:
        return self.cuts.play(self.drawn_in(x), self.plant.gain, self.steps, self.rng)

    def _near(self, x: Float[np.ndarray, "k nx"]) -> Float[np.ndarray, "near nx"]:
        return x[self.cuts.gauge(x) > 1 - _NEAR]

    def drawn_in(self, x: Float[np.ndarray, "k nx"]) -> Float[np.ndarray, "k nx"]:
        return x / self.cuts.gauge(x).clip(1)[:, None]

    def vetted(self, roots: Float[np.ndarray, "k nx"]) -> Float[np.ndarray, "k nx"]:
        """The roots, drawn in until no game from them is lost."""
        for _ in range(_VETTINGS):
            near = self._near(roots)
            if not len(near) or not self._play(near):
                break
        return self.drawn_in(roots)

    def learn_from(self, x: Float[np.ndarray, "k nx"]) -> None:
        """Tighten the cuts along trees with these states, in the order in which they grew."""
        near = self._near(x)
        self.cuts.learn_along(near, self.plant.gain)
        self._play(near[:: len(near) // GAMES + 1])

    def widen(self, margin: float | None = None) -> None:
        """Give up some of the domain, for trees that close with fewer points."""
        self.survey = self._surveyed(self.cuts.rows, margin or _WIDENING * self.cuts.margin)
        self._settle(self.survey, np.inf)

    def expect_strays(self, budget: int) -> None:
        """Trees that stray from the region end only when they have paved the whole bound."""
        self.has_strays = True
        affordable = (_PAVING / budget) ** (2 / max(self.plant.system.nx - 1, 1))
        self.widen(max(self.cuts.margin, min(affordable, self.widest_margin)))
