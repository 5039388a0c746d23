"""The proposer for an uncertain plant, whose trajectories branch."""

import numpy as np
from jaxtyping import Float, Int

from ...._base.progress import log
from ...._geometry.hull import round_frame
from ...._problem.statement import Statement
from ...optimal.condensed import Plan
from ...points import Points
from ...scope import Scope, start_name
from ..locator import Locator
from ..point_set import PointSet
from ..proposer import NoSeed, Proposer, Roots, TooFewPoints
from ..settings import Settings
from .closure import NEARLY_SPENT, Demands, closed
from .guide import Guide
from .mending import mended
from .pricing import Prices

# The seed's first points keep these shares of the limits under the gain, and of the region.
_SEED_OF_LIMITS = 0.5
_SEED_OF_REGION = 0.1
# After each round whose trees did not close, new roots are this much nearer to the set-point.
_RETREAT = 0.8


def _terminal_points(guide: Guide) -> PointSet:
    """The set-point, and the vertices of any target."""
    plant = guide.plant
    nx = plant.system.nx
    vertices = plant.terminal[plant.terminal.any(1)]
    if guide.bound.symmetric:
        # No vertex lies on the plane across this direction.
        vertices = vertices[vertices @ np.exp(np.sin(np.arange(nx) + 1.0)) > 0]
    x = np.r_[np.zeros((1, nx)), vertices]
    costs = np.sum((x @ plant.frame) ** 2, axis=1)
    return PointSet(Points(x, x @ plant.gain.T, costs), guide.bound.symmetric, Locator)


def _cross(guide: Guide) -> Float[np.ndarray, "k nx"]:
    """A small one, on which the gain keeps the limits."""
    tips = np.linalg.inv(guide.plant.frame)
    planner = guide.plant.planner
    use = (np.abs(tips @ planner.shortest.tail.mT) / planner.plant.bounds).max(initial=0.0)
    tips /= max(use / _SEED_OF_LIMITS, np.abs(tips).max() / _SEED_OF_REGION)
    return tips if guide.bound.symmetric else np.r_[tips, -tips]


class Trees(Proposer):
    """Each root gets its successor under every case, and so on until the hull holds them all.

    `planned` has the guide's costs for values, which say where points are too sparse. The sets
    that it returns have the same points with M's values.
    """

    def __init__(
        self, scope: Scope, contraction: float, settings: Settings, stated: Statement
    ) -> None:
        self.settings = settings
        self.guide = Guide(scope, contraction, stated, settings)
        self.planner = self.guide.plant.planner
        self.clearance = self.guide.clearance
        self.planned = _terminal_points(self.guide)
        self.prices = Prices(self.guide, len(self.planned.own.values))
        self.search_work = 0.0
        self.failures = 0
        self.ran_out = False
        # A budget under which the trees so far would have grown just as they did.
        self.least_budget = 0

    @property
    def work(self) -> float:
        plans = self.planner.work + self.guide.plant.receding.work
        return plans + self.search_work + self.prices.work

    def seed(self, most: int) -> PointSet:
        guide = self.guide
        terminal = len(self.planned)
        if len(round_frame(guide.plant.terminal).flat):
            self._begin(_cross(guide), Demands(guide.push / 2, np.inf, np.inf), most)
            self._drop_inner_points()
        slack = self.settings.slack_a_state * guide.plant.system.nx
        self.demands = Demands(None, slack, self.planned.own.values.max())
        self._hold_starts(most)
        if len(self.planned) == terminal:
            self._begin((1 + guide.push) * self.planned.own.states[-1:], self.demands, most)
        return self.prices.priced(self.planned, self.clearance)

    def extended(self, points: PointSet, roots: Roots, most: int) -> PointSet | None:
        guide = self.guide
        if self.ran_out:
            return None
        x = np.array([plan.states[0] for plan in roots.missed + roots.costly + roots.loose])
        if not len(x):
            return points
        x = guide.bound.vetted(x * _RETREAT**self.failures)
        if self._added(x * guide.scatter(len(x))[:, None], self.demands, most):
            return self.prices.priced(self.planned, self.clearance)
        return points if self.failures < self.settings.most_failures else None

    def plan(self, start: Float[np.ndarray, " nx"], steps: int = 0) -> Plan | None:
        """The cuts say what is feasible."""
        return self.guide.plant.plan(start) if self.guide.cuts.gauge(start[None]) <= 1 else None

    def outermost(self, plan: Plan, normal: Float[np.ndarray, " nx"]) -> Plan:
        """A tree needs only its root, so the rest of the plan stays as it is."""
        overshoot = self.settings.overshoot * len(normal)
        corner = self.guide.bound.survey.corners(plan.states[:1], normal[None], overshoot)
        return plan._replace(states=np.r_[corner, plan.states[1:]])

    def attainable_cost(self, plan: Plan) -> float:
        """That of the guide's input, which is the best that is known."""
        if self.guide.bound.has_strays:
            # Following inputs that lead astray more closely would gain nothing.
            return np.nan
        model = self.planner.plant
        x = plan.states[:1]
        u = self.guide.inputs(x, (self.plan(x[0]) or plan).inputs[:1])
        onward = self.plan(model.successors(x, u)[0])
        return model.stage_costs(x, u)[0] + onward.costs[0] if onward else np.nan

    def kept(self, points: PointSet) -> Points:
        """Less those above the others' hull, which changes neither M nor the law."""
        x, _, values = points.points
        where = points.locator.locate(x)
        is_idle = values > (1 + self.settings.accuracy) * where.combinations.of(values)
        return points.points.take(~(where.inside & is_idle))

    def _added(self, roots: Float[np.ndarray, "k nx"], demands: Demands, most: int) -> bool:
        """Whether the trees from these roots closed, and are now among the planned points."""
        larger = None
        self.ran_out = len(self.planned) + self.planned.copies * len(roots) > most
        if not self.ran_out:
            closure = closed(self.guide, self.planned, roots, demands, most)
            self.search_work += closure.work
            self.least_budget = max(self.least_budget, int(len(closure.points) / NEARLY_SPENT) + 1)
            self.ran_out = not closure.complete
            larger = mended(self.guide, closure, len(self.planned.own.values))
        if larger is None:
            log.info("The trees from %d roots did not close. The margin is widened.", len(roots))
            self.failures += 1
            self.ran_out &= self.failures == self.settings.most_failures
            self.guide.bound.widen()
            return False
        self.planned = larger
        self.clearance = min(self.clearance, self.guide.clearance)
        return True

    def _begin(self, roots: Float[np.ndarray, "k nx"], demands: Demands, most: int) -> None:
        while self.failures < self.settings.most_failures:
            if self._added(self.guide.bound.vetted(roots), demands, most):
                return
        if self.ran_out:
            raise TooFewPoints(most)
        remedy = "Move starts inwards, or reduce" if len(self.guide.scope.starts) else "Reduce"
        raise NoSeed(
            "No first hull was found: the trees of its points do not keep the limits. "
            f"{remedy} the uncertainty."
        )

    def _drop_inner_points(self) -> None:
        """Near the set-point every input is the gain's, so only the hull's corners matter."""
        own = self.planned.own
        kept = ~self.planned.locator.locate(own.states * (1 + self.guide.clearance)).inside
        kept[: self.prices.terminal] = True
        self.planned = self.planned.with_own(own.take(kept))
        self.ran_out = False
        self.prices.priced(self.planned, self.clearance)

    def _missed(self, numbers: Int[np.ndarray, " k"]) -> Int[np.ndarray, " missed"]:
        """Those of the starts that the hull does not hold."""
        starts = self.guide.scope.starts[numbers]
        return numbers[~self.planned.locator.locate(starts).inside] if len(numbers) else numbers

    def _hold_starts(self, most: int) -> None:
        scope = self.guide.scope
        waiting = self._missed(np.arange(len(scope.starts)))
        # Mending may draw a start's point in, and the cuts are tighter the next time.
        for _ in range(self.settings.most_failures):
            if len(waiting):
                self._begin((1 + self.guide.push) * scope.starts[waiting], self.demands, most)
                waiting = self._missed(waiting)
        for number in waiting.tolist():
            raise NoSeed(
                f"No domain was found that holds {start_name(scope.problem, scope.starts, number)}"
                ": it is very near the edge of the feasible states, or beyond it. Move it inwards, "
                "or widen the limits."
            )
