"""Where a tree's next point goes, and its input: a nominal plan's, kept within outer cuts.

The cuts are those of a set that contracts by a margin. A wide margin lets trees close with few
points, and a narrow one keeps more of the region.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._base import tolerances
from ..._base.messages import log
from ..._control.certificate import Points
from ..._geometry.hull import support
from ..._geometry.sampling import is_mirrored
from ..._invariance.cuts import OuterCuts
from ..._invariance.gains import (
    cost_of_gain,
    guaranteed_cost_gain,
    longest_stride,
    spectral_radius,
    switching_rate,
    why_no_gain,
)
from ..._problem.costs import gain_of, scaled_gain
from ..._problem.limits import PolytopicSystem, coarsened, divided_by_rate
from ..._problem.problem import Problem, Statement
from ..._problem.successors import Model
from ..._problem.system import limit_rows, models_of
from ..._problem.uncertainty import listed_uncertainty, tube_of
from ..optimal.condensed import Condensed, LinearQuadratic, Plan
from ..optimal.planner import Planner, guiding_weight
from ..scope import Scope
from ..survey import GAMES, Survey, box_walls, game_length, play_from_starts, settled, unit_walls
from .proposer import NoSeed
from .settings import Settings

# Where no plan is found, that of a state this much nearer is taken.
_SHRINKINGS = (1.0, 0.97, 0.9, 0.7)

# A target that touches a limit counts as leaving this share of it.
_LEAST_ROOM = 0.02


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
        branches: how many successors a point has.
        terminal: the target's vertices, or the set-point.
    """

    def __init__(
        self, problem: Problem, contraction: float, stated: Statement, settings: Settings
    ) -> None:
        """With a tube, `stated` is what the problem was derived from."""
        true = divided_by_rate(problem.polytopic, contraction)
        weight = guiding_weight(problem.cost, true.nx, true.nu)
        robust = guaranteed_cost_gain(true, weight)
        if robust is None:
            raise _no_gain(true, contraction)
        self.gain = robust.gain
        if tube_of(*stated).extent.any():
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
        self.uncertainty = listed_uncertainty(self.system).distinct()
        self.branches = self.uncertainty.cases.size
        self.terminal = problem.terminal.states
        identity = np.eye(true.nx)
        A, B = robust.hardest
        model = Model(identity + self.stride * (A - identity), self.stride * B)
        self.planner = Planner(_plant_around(self.system, model, self.stride * weight, self.gain))
        horizon = int(settings.horizon / np.sqrt(true.nu))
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
        return self.uncertainty.successors(x, u).swapaxes(0, 1).reshape(-1, self.system.nx)


def _allowed_loss(plant: TreePlant, settings: Settings) -> float:
    usual = min(settings.least_loss * 2.0 ** (plant.system.nx - 1), settings.usual_loss)
    branching = plant.branches * game_length(plant.rate)
    return usual * np.clip(branching / settings.usual_branching, 1.0, settings.most_loss_factor)


class OuterBound:
    """`feasible` are even samples of the region's states that cuts with no margin leave."""

    def __init__(self, plant: TreePlant, scope: Scope, settings: Settings) -> None:
        self.settings = settings
        self.plant = plant
        self.starts = scope.starts
        self.walls = unit_walls(scope.region)
        self.steps = game_length(plant.rate)
        self.rng = np.random.default_rng(0)
        self.has_strays = False
        self.survey = self._surveyed(self._window(), 0.0)
        self._settle(self.survey, np.inf)
        self.feasible = np.concatenate([self.survey.draw() for _ in range(settings.draws)])
        known = self.cuts.rows
        margin = settings.widest_margin
        while True:
            is_last = margin < settings.narrowing * settings.narrowest_margin * (1 - plant.rate)
            self.survey = self._surveyed(known, margin)
            if self._settle(self.survey, np.inf if is_last else _allowed_loss(plant, settings)):
                break
            margin /= settings.narrowing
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
        count = self.settings.window_plans
        sampled = within_limits.corners(within_limits.states[:count])
        plans = [plant.planner.plan(x) for x in np.r_[sampled, self.starts[:count]]]
        paths = [plan.states for plan in plans if isinstance(plan, Plan)]
        reach = np.abs(np.concatenate([plant.terminal, *paths])).max(0)
        return box_walls(self.settings.window * reach.clip(1))

    def _surveyed(self, rows: Float[np.ndarray, "m nx"], margin: float) -> Survey:
        plant = self.plant
        curvature = plant.planner.regulator.curvature
        cuts = OuterCuts(plant.system, rows, margin, plant.terminal, curvature)
        return Survey(cuts, self.walls, self.rng)

    def _settle(self, survey: Survey, allowed_loss: float) -> bool:
        """False once the cuts lose a start or more than that share, if it is finite."""
        cuts = survey.cuts

        def is_given_up() -> bool:
            if np.isinf(allowed_loss):
                return False
            loses_start = len(self.starts) > 0 and cuts.gauge(self.starts).max() > 1
            return bool(loses_start or np.mean(cuts.gauge(self.feasible) > 1) > allowed_loss)

        whole = [Survey(cuts, self.walls[:0], self.rng)] if self.has_strays else []
        for each in (*whole, survey):
            if not settled(each, self.plant.gain, self.steps, is_given_up):
                return False
        if len(self.starts):
            play_from_starts(cuts, self.starts, self.plant.gain, self.steps)
        return not is_given_up()

    def _play(self, x: Float[np.ndarray, "k nx"]) -> float:
        return self.cuts.play(self.drawn_in(x), self.plant.gain, self.steps, self.rng)

    def _near(self, x: Float[np.ndarray, "k nx"]) -> Float[np.ndarray, "near nx"]:
        return x[self.cuts.gauge(x) > 1 - self.settings.near_cuts]

    def drawn_in(self, x: Float[np.ndarray, "k nx"]) -> Float[np.ndarray, "k nx"]:
        return x / self.cuts.gauge(x).clip(1)[:, None]

    def feasible_roots(self, roots: Float[np.ndarray, "k nx"]) -> Float[np.ndarray, "k nx"]:
        """The roots, drawn in until no game from them is lost."""
        for _ in range(self.settings.root_checks):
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
        margin = margin or self.settings.widening * self.cuts.margin
        self.survey = self._surveyed(self.cuts.rows, margin)
        self._settle(self.survey, np.inf)

    def expect_strays(self, budget: int) -> None:
        """Trees that stray from the region end only when they have covered the whole bound."""
        self.has_strays = True
        power = 2 / max(self.plant.system.nx - 1, 1)
        affordable = (self.settings.covering_points / budget) ** power
        self.widen(max(self.cuts.margin, min(affordable, self.settings.widest_margin)))


class Frontier(NamedTuple):
    """States that the hull must hold, with an estimate of the plan's cost from each."""

    states: Float[np.ndarray, "k nx"]
    costs: Float[np.ndarray, " k"]
    # For about how many steps the limits bind.
    steps: Int[np.ndarray, " k"]

    def take(self, chosen: np.ndarray) -> "Frontier":
        return Frontier(*(part[chosen] for part in self))


class Guide:
    def __init__(
        self, scope: Scope, contraction: float, stated: Statement, settings: Settings
    ) -> None:
        self.settings = settings
        self.scope = scope
        self.plant = TreePlant(scope.problem, contraction, stated, settings)
        self.bound = OuterBound(self.plant, scope, settings)

    @property
    def cuts(self) -> OuterCuts:
        return self.bound.cuts

    @property
    def push(self) -> float:
        usual = self.settings.push * (1 - self.plant.rate)
        return min(max(usual, self.cuts.margin), self.settings.longest_push)

    @property
    def inset(self) -> float:
        """The share by which the hull must reach beyond a successor. The rest is for mending."""
        return self.cuts.margin / 4

    @property
    def clearance(self) -> float:
        """The share of the domain by which every true successor is to stay inside it."""
        least = self.inset * self.bound.room().min()
        return min(tolerances.CLEARANCE, least / self.plant.stride / 2)

    def beyond(
        self, x: Float[np.ndarray, "k nx"], share: float | np.ndarray
    ) -> Float[np.ndarray, " k"]:
        """The factors that take the states outwards by this share of their room."""
        return 1 + share * self.bound.room()[(x @ self.cuts.rows.T).argmax(1)]

    def scatter(self, count: int) -> Float[np.ndarray, " count"]:
        """Factors a little below 1. Points right on one plane would give the searches slivers."""
        return 1 - self.inset * self.bound.rng.random(count)

    def pushed(self, frontier: Frontier, least: float) -> Float[np.ndarray, "k nx"]:
        """Outwards as far as the cuts allow, and by the share `least` in any case."""
        x = frontier.states
        gauges = self.cuts.gauge(x).clip(tolerances.FLAT)
        # Beyond the region a push gains nothing, and must not outrun a saturated input.
        in_all = self.settings.saturated_push
        slow = in_all / (frontier.steps + in_all / self.push)
        most = np.where(support(self.bound.walls, x) <= 1, self.push, slow).clip(least)
        is_near = gauges > 1 - self.settings.depth - self.cuts.margin - self.push
        most = np.where(is_near, np.inf, self.beyond(x, most))
        allowed = self.scatter(len(x)) / gauges
        return x * allowed.clip(self.beyond(x, least), most)[:, None]

    def inputs(self, x: np.ndarray, wanted: np.ndarray) -> Float[np.ndarray, "k nu"]:
        """The nearest to the wanted ones that leave room for a push, or else keep the cuts."""
        return self.cuts.deep_inputs(x, wanted, self.settings.depth)

    def frontier_of(self, points: Points) -> Frontier:
        """Their successors, each taken to cost what its point does."""
        successors = self.plant.successors(points.states, points.inputs)
        costs = np.repeat(points.values, self.plant.branches)
        return Frontier(successors, costs, np.zeros(len(costs), int))

    def expanded(self, x: Float[np.ndarray, "k nx"]) -> tuple[Points, Frontier]:
        """The states as points at the cost of their plans, and their successors."""
        wanted = x @ self.plant.gain.T
        lqr = self.plant.planner.shortest
        costs = np.sum(x @ lqr.tail_cost * x, axis=1)
        steps = np.zeros(len(x), int)
        for k in np.flatnonzero(~lqr.all_follow_lqr(x)):
            if (plan := self.plant.plan(x[k])) is not None:
                wanted[k] = plan.inputs[0]
                costs[k] = plan.costs[0]
                steps[k] = plan.constrained_steps
        inputs = self.inputs(x, wanted)
        successors = self.plant.successors(x, inputs)
        # What the limits add to the cost of the nominal successor, they add to the others' too.
        model = self.plant.planner.plant
        nominal = model.successors(x, wanted)
        added = costs - model.stage_costs(x, wanted) - np.sum(nominal @ lqr.tail_cost * nominal, 1)
        estimates = np.sum(successors @ lqr.tail_cost * successors, axis=1)
        estimates += np.repeat(added.clip(0), self.plant.branches)
        steps = np.repeat(steps, self.plant.branches)
        return Points(x, inputs, costs), Frontier(successors, estimates, steps)
