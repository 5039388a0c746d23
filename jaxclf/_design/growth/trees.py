"""Points along trees: trajectories with a successor for each model and corner of the disturbance.

A branch ends where the hull holds it. The values here are the guide's estimates of the cost, which
only say where the points are too sparse.

The cuts are a little too wide, so a few points pass a limit. And where the budget ran out, some
successors lie just outside the hull. So new points are shrunk by the map of `valid_points.py`.
"""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._base import tolerances
from ..._base.arrays import joined
from ..._base.messages import log
from ..._control.certificate import Points
from ..._geometry.hull import round_frame, support
from ..._problem.costs import cost_values
from ..._problem.limits import unit_limits
from ..._problem.problem import Statement
from ..optimal.condensed import Plan
from ..pricing import priced
from ..scope import Scope, start_name
from ..valid_points import PointPlant
from .locator import Locator, RayLocation
from .movable_points import PointMap, movable, room_for
from .proposer import NoSeed, PointSet, Proposer, Roots, TooFewPoints
from .settings import Settings
from .tree_guide import Frontier, Guide

_LARGEST_BATCH = 2048


class EndCondition(NamedTuple):
    """What the hull must do for a state, for its branch to end."""

    # Reach beyond it by this share, or else by the guide's usual one.
    inset: float | None
    # Be at most this share above its cost, unless that is below the floor.
    slack: float
    floor: float


class Closure(NamedTuple):
    points: PointSet
    # Whether every branch has ended before the points ran out.
    complete: bool
    # About how many multiplications the searches took.
    work: float


def _apart(
    guide: Guide, missed: Frontier, pushed: np.ndarray, where: RayLocation
) -> Int[np.ndarray, " k"]:
    """Those of the states that no neighbour's point is likely to hold, the neediest first."""
    x = missed.states
    round_ones = x @ guide.plant.frame
    radii = guide.settings.neighbouring * np.linalg.norm(round_ones, axis=1)
    reach = np.sum(where.normals * x, axis=1)
    outside_by = np.where(where.inside, 0.0, np.nan_to_num(where.gauges))
    # A hull that is still spreading would soon swallow the points of states just outside it.
    far = guide.settings.far_outside * (outside_by.max() - 1 - 2 * guide.push)
    free = where.inside | ~(where.gauges - 1 < far)
    chosen = []
    for k in np.lexsort((-missed.costs, -outside_by)):
        if not free[k]:
            continue
        chosen.append(k)
        for sign in (1, -1)[: 1 + guide.bound.symmetric]:
            near = np.linalg.norm(round_ones - sign * round_ones[k], axis=1) < radii
            free &= ~(near & (where.inside | (sign * where.normals @ pushed[k] >= reach)))
    return np.array(chosen, int)


class _OpenTrees:
    """Trees as they grow from some points, and the states that they have yet to hold."""

    def __init__(
        self,
        guide: Guide,
        points: PointSet,
        roots: np.ndarray,
        condition: EndCondition,
        budget: int,
    ) -> None:
        self.roots = roots
        self.guide = guide
        self.points = points
        self.condition = condition
        self.budget = budget
        self.first = len(points.own.values)
        self.work = 0.0
        self.repairs = 0
        self._begin_again()

    def add(self, x: Float[np.ndarray, "k nx"]) -> None:
        new, frontier = self.guide.expanded(x)
        self.points = self.points.extended([new])
        self.waiting = joined([self.waiting, frontier])

    def advance(self) -> bool:
        """Look at the costliest states, and add points for some. False if the budget is spent."""
        guide = self.guide
        points = self.points
        _, slack, floor = self.condition
        inset = self.condition.inset or guide.inset
        costs = self.waiting.costs
        order = np.argsort(-costs)
        count = np.sum(costs > guide.settings.costliest_share * costs.max())
        count = np.clip(count, guide.settings.least_parents * guide.plant.branches, _LARGEST_BATCH)
        # In their own order, the successors of one point stay together.
        batch = self.waiting.take(np.sort(order[:count]))
        self.waiting = self.waiting.take(np.sort(order[count:]))

        to_hold = batch.states * guide.beyond(batch.states, inset)[:, None]
        where = points.locator.search(to_hold, grouped=True)
        self.work += points.locator.spent_work()
        values = where.combinations.of(points.points.values)
        is_loose = (values > (1 + slack) * batch.costs) & (batch.costs > floor)
        has_spare = len(points) < guide.settings.nearly_spent * self.budget
        may_tighten = has_spare and not guide.bound.has_strays
        is_missed = ~where.inside | (is_loose & may_tighten)
        if not is_missed.any():
            return True

        missed = batch.take(is_missed)
        pushed = guide.pushed(missed, 2 * inset)
        chosen = _apart(guide, missed, pushed, RayLocation(*(part[is_missed] for part in where)))
        chosen = chosen[: max(self.budget - len(points), 0) // points.copies]
        if not len(chosen):
            return False
        passed_over = np.delete(np.arange(len(pushed)), chosen)
        self.waiting = joined([self.waiting, missed.take(passed_over)])
        self.add(pushed[chosen])
        if not guide.bound.has_strays and self._strays():
            guide.bound.expect_strays(self.budget)
            self._begin_again()
        elif guide.cuts.gauge(pushed[chosen]).max() > 1 + guide.settings.most_breach:
            self._repair()
        return self.repairs < guide.settings.most_repairs

    def _strays(self) -> bool:
        """Whether the guide's inputs let the uncertainty carry a branch far from the region."""
        settings = self.guide.settings
        x, _, costs = self.points.own
        is_costly = costs.max() > settings.stray_cost * costs[: self.first + len(self.roots)].max()
        reach = (self.guide.bound.walls @ x[costs.argmax()]).max()
        return bool(is_costly and reach > settings.stray_reach)

    def _begin_again(self) -> None:
        self.points = self.points.with_own(self.points.own.take(slice(self.first)))
        self.waiting = self.guide.frontier_of(self.points.own.take(slice(0)))
        self.add(self.guide.bound.drawn_in(self.roots))

    def _repair(self) -> None:
        """Tighten the cuts along the trees, and grow again from the points that then break them."""
        guide = self.guide
        own = self.points.own
        guide.bound.learn_from(own.states[self.first :])
        later = guide.plant.successors(own.states, own.inputs)
        gauges = guide.cuts.gauge(later).reshape(-1, guide.plant.branches).max(1)
        is_broken = np.maximum(gauges, guide.cuts.gauge(own.states)) > 1 + guide.cuts.depth
        is_broken[: self.first] = False
        self.points = self.points.with_own(own.take(~is_broken))
        is_inside = guide.cuts.gauge(self.waiting.states) <= 1 + guide.cuts.depth
        self.waiting = self.waiting.take(is_inside)
        again = guide.bound.drawn_in(own.states[is_broken])
        self.add(again * guide.scatter(len(again))[:, None])
        self.repairs += 1


def closed(
    guide: Guide,
    points: PointSet,
    roots: Float[np.ndarray, "k nx"],
    condition: EndCondition,
    budget: int,
) -> Closure:
    """The points with a tree from each root."""
    trees = _OpenTrees(guide, points, roots, condition, budget)
    checked = 0
    while len(trees.waiting.costs):
        if not trees.advance():
            return Closure(trees.points, False, trees.work)
        if not len(trees.waiting.costs) and checked < trees.repairs:
            # A repair may have taken away what an ended branch relied on.
            checked = trees.repairs
            trees.condition = condition._replace(slack=np.inf)
            trees.waiting = guide.frontier_of(trees.points.own.take(slice(trees.first, None)))
    return Closure(trees.points, True, trees.work)


def mended(guide: Guide, closure: Closure, first: int) -> PointSet | None:
    """With its own points from `first` on shrunk; None if that takes too much."""
    limits = unit_limits(guide.plant.system)
    points = closure.points
    x, u, costs = points.own
    use = support(limits, np.c_[x, u][first:]).max(initial=0)
    if closure.complete and use <= 1 + tolerances.ROUNDING:
        return points
    # Half of this is the clearance of a true step, and half is for the factors' error.
    margin = 2 * guide.clearance * guide.plant.stride
    cases = guide.plant.uncertainty.cases
    plant = PointPlant(cases, limits, np.asarray(1 / (1 + margin)))
    new = movable(points.own, np.arange(len(x)) >= first, cases.size)
    point_map = PointMap(plant, points.copies, room_for(len(x)))
    shrunk = point_map.shrunk(new, margin / 4, guide.settings.attempts)
    if not shrunk or np.median(shrunk.points.floors[first:]) < 1 / guide.settings.most_shrinking:
        return None
    x, u = np.split(shrunk.points.pairs, [x.shape[1]], axis=1)
    return points.with_own(Points(x, u, costs * shrunk.points.floors**2))


class Prices:
    """The stage cost and the value of each point so far. The first `terminal` have none."""

    def __init__(self, guide: Guide, terminal: int) -> None:
        self.guide = guide
        self.terminal = terminal
        self.stages = np.zeros(terminal)
        self.values = np.zeros(terminal)
        self.work = 0.0

    def applied(self, planned: PointSet, clearance: float) -> PointSet:
        """New points are priced against the old values first, or they would form costly cycles."""
        plant = self.guide.plant
        x, u, costs = planned.own
        old = self.values
        count = len(old)
        if count < len(x):
            stages = plant.stride * cost_values(self.guide.scope.problem.cost, x[count:], u[count:])
            stages += self.guide.settings.least_charge * (1 - plant.rate) * costs[count:]
            self.stages = np.r_[self.stages, stages]
            ratios = old[self.terminal :] / costs[self.terminal : count]
            usual = max(np.median(ratios), 1.0) if len(ratios) else 1.0
            self.values = np.r_[old, usual * costs[count:]]
            self._revise(planned, np.r_[old, stages], count, clearance)
        self._revise(planned, self.stages, self.terminal, clearance)
        return planned.with_values(self.values)

    def _revise(
        self, planned: PointSet, stages: Float[np.ndarray, " p"], first: int, clearance: float
    ) -> None:
        """With the successors of the points from `first` on."""
        plant = self.guide.plant
        settings = self.guide.settings
        x, u, _ = planned.own
        later = plant.uncertainty.successors(x[first:], u[first:])
        gain_costs = np.sum((later @ plant.frame) ** 2, axis=2)
        costliest = np.argsort(-gain_costs, axis=0)[: settings.priced_cases]
        later = np.take_along_axis(later, costliest[..., None], axis=0)
        later *= 1 + clearance * plant.stride
        for _ in range(settings.relocations):
            points = planned.with_values(self.values)
            certificate = points.certificate(points.locator.locate(later).combinations)
            self.work += points.locator.spent_work()
            found: Any = priced(certificate, stages, settings.accuracy, settings.revisions)
            # These simplices may close a cycle of no finite cost. The values only steer growth.
            self.values = found if np.isfinite(found).all() else self.values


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
        plant = self.guide.plant
        self.planner = plant.planner
        # The planner's is for a longer step, at that times the cost.
        curvature = self.planner.regulator.curvature / plant.stride
        self.regulator = self.planner.regulator._replace(gain=plant.gain, curvature=curvature)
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
            settings = self.settings
            tips = self.planner.shortest.cross(settings.seed_headroom, settings.seed_of_region)
            tips = tips if guide.bound.symmetric else np.r_[tips, -tips]
            self._begin(tips, EndCondition(guide.push / 2, np.inf, np.inf), most)
            self._drop_inner_points()
        slack = self.settings.slack_a_state * guide.plant.system.nx
        self.condition = EndCondition(None, slack, self.planned.own.values.max())
        self._hold_starts(most)
        if len(self.planned) == terminal:
            self._begin((1 + guide.push) * self.planned.own.states[-1:], self.condition, most)
        return self.prices.applied(self.planned, self.clearance)

    def extended(self, points: PointSet, roots: Roots, most: int) -> PointSet | None:
        guide = self.guide
        if self.ran_out:
            return None
        x = np.array([plan.states[0] for plan in roots.missed + roots.costly + roots.loose])
        if not len(x):
            return points
        x = guide.bound.feasible_roots(x * guide.settings.retreat**self.failures)
        if self._added(x * guide.scatter(len(x))[:, None], self.condition, most):
            return self.prices.applied(self.planned, self.clearance)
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

    def _added(self, roots: Float[np.ndarray, "k nx"], condition: EndCondition, most: int) -> bool:
        """Whether the trees from these roots closed, and are now among the planned points."""
        larger = None
        self.ran_out = len(self.planned) + self.planned.copies * len(roots) > most
        if not self.ran_out:
            closure = closed(self.guide, self.planned, roots, condition, most)
            self.search_work += closure.work
            needed = int(len(closure.points) / self.settings.nearly_spent) + 1
            self.least_budget = max(self.least_budget, needed)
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

    def _begin(self, roots: Float[np.ndarray, "k nx"], condition: EndCondition, most: int) -> None:
        while self.failures < self.settings.most_failures:
            if self._added(self.guide.bound.feasible_roots(roots), condition, most):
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
        self.prices.applied(self.planned, self.clearance)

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
                self._begin((1 + self.guide.push) * scope.starts[waiting], self.condition, most)
                waiting = self._missed(waiting)
        for number in waiting.tolist():
            raise NoSeed(
                f"No domain was found that holds {start_name(scope.problem, scope.starts, number)}"
                ": it is very near the edge of the feasible states, or beyond it. Move it inwards, "
                "or widen the limits."
            )
