"""Growth for an uncertain plant, whose trajectories branch."""

import numpy as np
from jaxtyping import Float, Int

from ..._base.errors import SynthesisError
from ..._control.points.certificate import Mixes
from ..._geometry.hull import round_frame
from ..._problem.cost_operations import cost_values
from ..._problem.problem import Problem
from ..points import Points
from ..scope import start_name
from .allotment import Allotment, Order
from .audit import Finding
from .certification import Paid, Rates, paid_points, without_idle
from .cloud import Cloud
from .cloud_audit import CloudAuditor
from .cloud_grower import Budget, CloudGrower, TooFewPoints
from .heights import estimated
from .mending import mended
from .tree_audit import TreeAuditor
from .tree_guide import TreeGuide
from .trees import Demands, closed

# The seed's first points keep this share of the limits under the gain, and of the region.
_SEED_OF_LIMITS = 0.5
_SEED_OF_REGION = 0.1
# A branch ends where the hull is at most this share above its cost, for each state.
_SLACK_A_STATE = 0.075
# After each round the successors are found and the heights revised, so often each.
_RELOCATIONS = 2
_REVISIONS = 6
# Until the last round, the heights go by the cases whose successors cost the gain most: so many.
_WATCHED = 4
# Each point is charged at least this share of what the gain would save, so that M falls.
_LEAST_CHARGE = 1e-4
# Late trees are short, so a round would ask for more samples than it is worth.
_MOST_SAMPLES = 600
# By default, growth stops when the missed states and the regret add up to less than this share.
_TOLERANCE = 0.015
# Growth ends after so many rounds whose trees did not close.
_MOST_FAILURES = 3
# After each of those, new roots are this much nearer to the set-point.
_RETREAT = 0.8
# It also ends if so many rounds have not lowered the shortfall by this factor.
_PATIENCE = 3
_PROGRESS = 0.85


def _resting_cloud(guide: TreeGuide) -> Cloud:
    """The set-point, and the vertices of any target."""
    vertices = guide.plant.core[guide.plant.core.any(1)]
    if guide.fence.symmetric:
        # No vertex lies on the plane across this direction.
        vertices = vertices[vertices @ np.exp(np.sin(np.arange(vertices.shape[1]) + 1.0)) > 0]
    x = np.r_[np.zeros((1, vertices.shape[1])), vertices]
    return Cloud(
        Points(x, x @ guide.plant.gain.T, np.sum((x @ guide.plant.frame) ** 2, axis=1)),
        guide.fence.symmetric,
    )


def _seed_roots(guide: TreeGuide) -> Float[np.ndarray, "k nx"]:
    """A small cross, on which the gain keeps the limits."""
    tips = np.linalg.inv(guide.plant.frame)
    planner = guide.plant.planner
    use = (np.abs(tips @ planner.shortest.tail.mT) / planner.plant.bounds).max(initial=0.0)
    tips /= max(use / _SEED_OF_LIMITS, np.abs(tips).max() / _SEED_OF_REGION)
    return tips if guide.fence.symmetric else np.r_[tips, -tips]


class TreeGrower(CloudGrower):
    """`planned` has the guide's costs for heights, and `cloud` the same points with M's."""

    def __init__(self, guide: TreeGuide, budget: Budget) -> None:
        self.guide = guide
        budget = budget._replace(tolerance=budget.tolerance or _TOLERANCE)
        self.planned = _resting_cloud(guide)
        super().__init__(
            self.planned, guide.plant.planner, guide.scope.region, budget, guide.clearance
        )
        self.resting = len(self.planned.own.heights)
        self.stages = np.zeros(self.resting)
        self.heights = np.zeros(self.resting)
        self.failures = 0
        self.ran_out = False
        if len(round_frame(guide.plant.core).flat):
            self._begin(_seed_roots(guide), Demands(guide.push / 2, np.inf, np.inf))
            self._drop_inner_points()
        self.floor = self.planned.own.heights.max()
        self._hold_starts()
        if len(self.stages) == self.resting:
            self._begin((1 + guide.push) * self.planned.own.states[-1:], self._demands())

    def _demands(self) -> Demands:
        return Demands(None, _SLACK_A_STATE * self.guide.plant.system.nx, self.floor)

    def _begin(self, roots: Float[np.ndarray, "k nx"], demands: Demands) -> None:
        while self.failures < _MOST_FAILURES:
            if self._add(self.guide.fence.vetted(roots), demands):
                return
            self.failures += 1
            self.guide.fence.widen()
        if self.ran_out:
            raise TooFewPoints(
                f"points is {self.budget}, too few for the surroundings of the set-point and the "
                "starts under this uncertainty. Raise it, move starts inwards, or narrow models."
            )
        raise SynthesisError(
            "No first hull was found that holds the set-point and the starts: their trajectories "
            "do not keep the limits. Move starts inwards, or reduce the uncertainty."
        )

    def _drop_inner_points(self) -> None:
        """Near the set-point every input is the gain's, so only the hull's corners matter."""
        own = self.planned.own
        kept = ~self.planned.locator.locate(own.states * (1 + self.guide.clearance)).inside
        kept[: self.resting] = True
        self.planned = Cloud(own.take(kept), self.planned.symmetric)
        self.stages = self.stages[kept]
        self.heights = self.heights[kept]
        self._price()

    def _missed(self, numbers: Int[np.ndarray, " k"]) -> Int[np.ndarray, " missed"]:
        """Those of the starts that the hull does not hold."""
        starts = self.guide.scope.starts[numbers]
        return numbers[~self.planned.locator.locate(starts).inside] if len(numbers) else numbers

    def _hold_starts(self) -> None:
        scope = self.guide.scope
        waiting = self._missed(np.arange(len(scope.starts)))
        # Mending may draw a start's point in, and the cuts are tighter the next time.
        for _ in range(_MOST_FAILURES):
            if len(waiting):
                self._begin((1 + self.guide.push) * scope.starts[waiting], self._demands())
                waiting = self._missed(waiting)
        for number in waiting.tolist():
            raise SynthesisError(
                f"No domain was found that holds {start_name(scope.problem, scope.starts, number)}"
                ": it is very near the edge of the feasible states, or beyond it. Move it inwards, "
                "or widen the limits."
            )

    def _add(self, roots: Float[np.ndarray, "k nx"], demands: Demands) -> bool:
        """Whether the trees from these roots closed, and are now among the points."""
        self.ran_out = len(roots) > self.left
        if self.ran_out:
            return False
        closure = closed(self.guide, self.planned, roots, demands, self.budget)
        self.search_work += closure.work
        self.ran_out = not closure.complete
        larger = mended(self.guide, closure, len(self.stages))
        if larger is None:
            return False
        self.planned = larger
        self.clearance = min(self.clearance, self.guide.clearance)
        self._price()
        return True

    def _relocated(self, stages: np.ndarray, first: int) -> Float[np.ndarray, " p"]:
        """The heights, once the successors of the points from `first` on are found again."""
        guide = self.guide
        x, u, _ = self.planned.own
        successors = guide.plant.cases.successors(x[first:], u[first:])
        costliest = np.argsort(-np.sum((successors @ guide.plant.frame) ** 2, axis=2), axis=0)[
            :_WATCHED
        ]
        successors = np.take_along_axis(successors, costliest[..., None], axis=0)
        cloud = Cloud(Points(x, u, self.heights), guide.fence.symmetric)
        where = cloud.locator.locate_each(successors * (1 + self.clearance * guide.plant.stride))
        self.search_work += cloud.locator.spent_work()
        parts = cloud.originals(where.corners), where.weights
        mixes = Mixes(*(np.pad(part, ((0, 0), (first, 0), (0, 0))) for part in parts))
        return estimated(self.heights, stages, mixes, _REVISIONS)

    def _price(self) -> None:
        """Bring M's heights up to date with the points. New points never raise the old ones'."""
        guide = self.guide
        x, u, planned = self.planned.own
        old = self.heights
        count = len(old)
        if count < len(x):
            stages = guide.plant.stride * cost_values(
                guide.scope.problem.cost, x[count:], u[count:]
            )
            stages += _LEAST_CHARGE * (1 - guide.plant.rate) * planned[count:]
            self.stages = np.r_[self.stages, stages]
            ratios = old[self.resting :] / planned[self.resting : count]
            usual = max(np.median(ratios), 1.0) if len(ratios) else 1.0
            self.heights = np.r_[old, usual * planned[count:]]
            for _ in range(_RELOCATIONS):
                self.heights = self._relocated(np.r_[old, stages], count)
        for _ in range(_RELOCATIONS):
            self.heights = self._relocated(self.stages, self.resting)
        self.cloud = Cloud(Points(x, u, self.heights), guide.fence.symmetric)

    @property
    def work(self) -> float:
        return super().work + self.guide.plant.receding.work

    def findings(self, order: Order) -> list[Finding]:
        found = super().findings(order._replace(samples=order.samples.clip(max=_MOST_SAMPLES)))
        # Where the guide's own inputs lead astray, following them more closely gains nothing.
        return found[:1] if self.guide.fence.has_strays else found

    def share_held(self) -> float:
        """Of the region's feasible states; rather too little, since the cuts lie outside them."""
        return float(self.cloud.locator.locate(self.guide.fence.feasible).inside.mean())

    def auditor(self) -> CloudAuditor:
        return TreeAuditor(self.guide, self.cloud, self.walkers)

    def is_enough(self, shortfalls: list[float]) -> bool:
        before = min(shortfalls[:-_PATIENCE], default=np.inf)
        stalled = min(shortfalls[-_PATIENCE:]) > _PROGRESS * before
        return stalled or super().is_enough(shortfalls)

    def extend(self, findings: list[Finding], order: Order, allotment: Allotment) -> bool:
        roots = np.array([plan.states[0] for finding in findings for plan in finding.plans])
        if not len(roots):
            return True
        before = len(self.stages)
        roots = self.guide.fence.vetted(roots * _RETREAT**self.failures)
        if self._add(roots * self.guide.scatter(len(roots))[:, None], self._demands()):
            for kind in range(len(findings)):
                allotment.note(kind, len(self.stages) - before, len(roots))
            return not self.ran_out
        self.failures += 1
        self.guide.fence.widen()
        return self.failures < _MOST_FAILURES

    def paid(self, stage: Points, problem: Problem, rates: Rates) -> Paid:
        useful = without_idle(stage)
        return paid_points(problem, useful, useful.heights, rates)
