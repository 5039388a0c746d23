"""Points along optimal trajectories, for a nominal plant.

M is the lower hull of points (xᵢ, vᵢ) with inputs uᵢ. It is a control Lyapunov function if each
successor is in the hull and vᵢ >= L(xᵢ, uᵢ) + M(successor). A trajectory keeps that true: each
point's successor lies on the way to the next, and the last one's is in the hull already. Learning
MPC (Rosolia and Borrelli, 2018) builds its terminal cost so.
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base import tolerances
from ..._base.arrays import joined
from ..._control.certificate import Points
from ..._geometry.epigraph import Mesh
from ..._geometry.halfspaces import Halfspaces
from ..._geometry.sampling import is_mirrored
from ..._invariance.gains import spectral_radius
from ..optimal.condensed import Failure, LinearQuadratic, Plan
from ..optimal.planner import Planner, planner_for, start_plan
from ..pricing import priced
from ..scope import START_CLEARANCES, Scope, start_plans
from ..survey import unit_walls
from .locator import Locator
from .proposer import NoSeed, PointSet, Proposer, Roots, TooFewPoints
from .settings import POINTS, Settings

# A skip repeats one step, or two: a cheap input leaves a slow mode that changes sign each step.
_PERIODS = (1, 2)
# The trajectories are cut at each of these lengths in turn, until their hull is valid.
_LENGTHS = [2**power for power in range(11)]

# The clearance is less than usual where it would add up to this share over a trajectory.
_CLEARANCE_IN_ALL = 3e-3
# The starts join in batches, since later ones often lie inside the earlier ones' hull.
_AT_ONCE = 16

_SLOW_STARTS = (
    "No first hull was found that holds the starts: their trajectories take too many steps to "
    "settle. Move starts inwards, or sample the plant more coarsely."
)
_SLOW_LOOP = (
    "No first hull was found around the set-point: the optimal loop takes too many steps to "
    "settle. Give every state a weight in Q, or sample the plant more coarsely."
)


class Link(NamedTuple):
    """Consecutive points of a trajectory, and its next state.

    That state is `repeats` times as far from the first point as the last one's successor is. The
    successor is then on the chord between them, so the link is charged its costs that many times.
    """

    states: Float[np.ndarray, "period nx"]
    inputs: Float[np.ndarray, "period nu"]
    repeats: float
    next_state: Float[np.ndarray, " nx"]
    next_cost: float


def _skip_factor(planner: Planner, plan: Plan, period: int, settings: Settings) -> float:
    """How many periods the line through the first one stays near the plan, and in the limits."""
    if len(plan.states) <= 2 * period or (period > 1 and plan.stride > 1):
        return 0.0
    metric = planner.shortest.tail_cost
    first, second, third = plan.states[: 2 * period + 1 : period]
    step = second - first
    bend = third - second - step
    squares = np.abs([v @ metric @ v for v in (first, step, bend)])
    size, speed, curvature = np.sqrt(squares) + tolerances.TINY
    near_plan = np.sqrt(2 * settings.skip_error * size / curvature)
    rows, bounds = planner.plant.state_limits()
    approach = rows @ step
    nearing = approach > tolerances.INCIDENCE * np.abs(step).max()
    room = (bounds - rows @ first)[nearing] / approach[nearing]
    return min(near_plan, settings.skip_length * size / speed, room.min(initial=np.inf))


def _skip(
    planner: Planner, plan: Plan, period: int, factor: float, allowed_loss: float
) -> Plan | None:
    """The plan from `factor` periods along the first one, if little is lost on the way."""
    landing = plan.states[0] + factor * (plan.states[period] - plan.states[0])
    repeats = factor * plan.stride
    onward = planner.plan(landing, plan.constrained_steps - int(repeats * period))
    if not isinstance(onward, Plan):
        return None
    spent = repeats * planner.plant.stage_costs(plan.states[:period], plan.inputs[:period]).sum()
    lost = spent + onward.costs[0] - plan.costs[0]
    return onward if lost <= allowed_loss * spent else None


def _advanced(planner: Planner, plan: Plan) -> Plan | None:
    """The plan from its second state."""
    rest = plan.after(1)
    if len(rest.inputs) > 2 and (rest.constrained_steps or plan.stride == 1):
        return rest
    fresh = planner.plan(rest.states[0], rest.constrained_steps)
    if isinstance(fresh, Plan):
        return fresh
    return rest if len(rest.inputs) >= 2 else None


def links(
    planner: Planner, plan: Plan | Failure | None, settings: Settings = POINTS
) -> Iterator[Link]:
    """Those along a plan. It skips the steps of a finely sampled plant where it can."""
    longest = np.inf
    while isinstance(plan, Plan):
        factors = {period: _skip_factor(planner, plan, period, settings) for period in _PERIODS}
        period = max(factors, key=lambda period: factors[period] / period)
        factor = min(factors[period], longest)
        worthwhile = factor >= settings.shortest_skip
        onward = _skip(planner, plan, period, factor, settings.skip_loss) if worthwhile else None
        if onward is not None:
            longest = 2 * factor
        else:
            # After a failed skip, the next is shorter or waits a few steps.
            longest = factor / 2 if worthwhile else settings.skip_recovery * longest
            period = 1
            factor = 1.0
            onward = _advanced(planner, plan)
        if onward is not None:
            states = plan.states[:period]
            inputs = plan.inputs[:period]
            yield Link(states, inputs, factor * plan.stride, onward.states[0], onward.costs[0])
        plan = onward


def points_along(plant: LinearQuadratic, trajectory: list[Link], last_value: float) -> Points:
    parts = []
    value = last_value
    for link in reversed(trajectory):
        stages = plant.stage_costs(link.states, link.inputs)
        value += link.repeats * stages.sum()
        parts.append(Points(link.states, link.inputs, value - np.cumsum(stages) + stages))
    return joined(parts)


def trajectories_into(
    planner: Planner, points: PointSet, plans: list[Plan], slack: float, settings: Settings
) -> list[Points]:
    """Those of the plans that get to where M is at most the share `slack` above their cost."""
    sources = {number: links(planner, plan, settings) for number, plan in enumerate(plans)}
    trajectories: dict[int, list[Link]] = {number: [] for number in sources}
    finished: dict[int, Points] = {}
    # They advance together, so that their states are located in one batch.
    for _ in range(settings.most_links):
        latest = {n: link for n, source in sources.items() if (link := next(source, None))}
        if not latest:
            break
        where = points.locator.locate(np.array([link.next_state for link in latest.values()]))
        values = where.combinations.of(points.points.values)
        for (number, link), inside, value in zip(latest.items(), where.inside, values, strict=True):
            trajectories[number].append(link)
            # Where LQR holds, the hull's inputs are exact, and only the start's value is at stake.
            stake = link.next_cost
            if planner.shortest.follows_lqr(link.next_state):
                stake = plans[number].costs[0]
            if inside and value - link.next_cost <= slack * stake:
                finished[number] = points_along(planner.plant, trajectories[number], value)
                del sources[number]
    return [finished[number] for number in sorted(finished)]


def _repriced(plant: LinearQuadratic, points: PointSet, accuracy: float) -> PointSet:
    """Lowered towards the cost of their own inputs, now that later points have lowered M."""
    x, u, values = points.own
    stages = plant.stage_costs(x, u)
    where, inside = points.locator.locate(plant.successors(x, u))
    # Where values span many decades a mesh may name a poor simplex. That point keeps its value.
    falls = inside & (stages + where.of(points.points.values) <= values)
    certificate = points.certificate(where._replace(weights=where.weights * falls[:, None]))
    # Sweeps from above stay above the true cost, wherever they end.
    lowered = points.with_values(priced(certificate, np.where(falls, stages, values), accuracy, 1))
    # The old simplices give an upper bound of the new M.
    lowered.locator = points.locator
    return lowered


def _until_deep(
    planner: Planner, tip: np.ndarray, to_cross: np.ndarray, settings: Settings
) -> Iterator[Link]:
    for link in links(planner, planner.plan(tip), settings):
        yield link
        if np.abs(link.next_state @ to_cross).sum() <= settings.seed_depth:
            return


def seed_around(planner: Planner, setpoint: PointSet, settings: Settings) -> PointSet | None:
    """With a trajectory from each tip of a cross; None if their hull is never valid.

    It is the invariant polytope of Guglielmi and Protasov (2013), for the one loop of LQR.
    """
    plant = planner.plant
    tips = planner.shortest.cross(settings.seed_headroom, settings.seed_of_region)
    roots = tips if setpoint.symmetric else np.r_[tips, -tips]
    sources = [_until_deep(planner, root, np.linalg.inv(tips), settings) for root in roots]
    trajectories: list[list[Link]] = [[] for _ in sources]
    loosest = max(settings.loosest_seed, settings.loosest_seed_a_state * plant.nx)
    for length in _LENGTHS:
        for trajectory, source in zip(trajectories, sources, strict=True):
            trajectory += itertools.islice(source, length - len(trajectory))
        if not all(trajectories):
            return None
        parts = [points_along(plant, each, each[-1].next_cost) for each in trajectories]
        seed = setpoint.extended(parts)
        x, u, optimal = seed.own
        stages = plant.stage_costs(x, u)
        for _ in range(settings.seed_revisions):
            where, inside = seed.locator.locate(plant.successors(x, u))
            if not inside.all():
                break
            values = priced(seed.certificate(where), stages, settings.accuracy)
            if values is None:
                break
            seed = seed.with_values(values)
            if (values <= loosest * optimal).all():
                return seed
    return None


class StartPlans(NamedTuple):
    """Plans whose starts the domain must hold, and the planner that made them."""

    planner: Planner
    plans: list[Plan]
    clearance: float


def _usual_clearance(exact: Planner, scope: Scope) -> float:
    """The share of the domain by which every successor is to stay inside it."""
    settling = 1 / (1 - spectral_radius(exact.regulator.loop))
    return min(tolerances.CLEARANCE, _CLEARANCE_IN_ALL / max(settling / 3, scope.spread))


def _roomy_plan(planner: Planner, start: Float[np.ndarray, " nx"], room: float) -> Plan | Failure:
    """From that share beyond the start, or from the start itself if the limits leave no room."""
    plan = planner.plan((1 + room) * start) if room else None
    return plan if isinstance(plan, Plan) else start_plan(planner, start)


def plans_for_starts(
    scope: Scope, contraction: float, settings: Settings
) -> list[StartPlans] | None:
    """Plans for the starts, each with the most clearance that it allows; None if one has none."""
    exact = planner_for(scope.problem, contraction)
    clearance = _usual_clearance(exact, scope)
    if any(plan is None for plan in start_plans(scope.problem, exact, scope.starts)):
        return None
    groups = []
    waiting = list(scope.starts)
    for own in [clearance, *(less for less in START_CLEARANCES if less < clearance)]:
        regulator = exact.regulator if settings.keeps_gain else None
        planner = planner_for(scope.problem, contraction * (1 - own), regulator)
        plans = [_roomy_plan(planner, start, settings.start_room) for start in waiting]
        waiting = [x for x, plan in zip(waiting, plans, strict=True) if not isinstance(plan, Plan)]
        if not groups:
            # The trajectory with less clearance then ends as soon as it comes near this one.
            plans += [start_plan(planner, (1 - _CLEARANCE_IN_ALL) * x) for x in waiting]
        groups.append(StartPlans(planner, [plan for plan in plans if isinstance(plan, Plan)], own))
        if not waiting:
            return groups
    return None


def holding(points: PointSet, starts: StartPlans, settings: Settings) -> PointSet | None:
    """The points grown to hold the start of every plan; None if a trajectory never gets to them."""
    settings = settings._replace(most_links=settings.start_links)
    moving = (plan for plan in starts.plans if plan.states[0].any())
    waiting = sorted(moving, key=lambda plan: -plan.costs[0])
    while waiting:
        batch = waiting[:_AT_ONCE]
        waiting = waiting[_AT_ONCE:]
        found = trajectories_into(starts.planner, points, batch, settings.start_slack, settings)
        if len(found) < len(batch):
            return None
        points = points.extended(found)
        if waiting:
            inside = points.locator.locate(np.array([plan.states[0] for plan in waiting])).inside
            waiting = list(itertools.compress(waiting, ~inside))
    return points


class Trajectories(Proposer):
    """Each root gets the states of its optimal trajectory, up to where the hull holds it."""

    def __init__(
        self,
        scope: Scope,
        contraction: float,
        settings: Settings,
        locator_type: type[Mesh | Locator],
    ) -> None:
        starts = plans_for_starts(scope, contraction, settings)
        if starts is None:
            raise NoSeed(_SLOW_STARTS)
        self.settings = settings
        self.starts = starts
        self.planner = starts[0].planner
        self.regulator = self.planner.regulator
        self.clearance = starts[-1].clearance
        region = scope.region
        # Where new boundary points may lie.
        self.reach = Halfspaces(region.H, region.h * (1 + settings.overshoot * region.dimension))
        plant = self.planner.plant
        symmetric = is_mirrored(plant.rows / plant.bounds[:, None])
        symmetric &= is_mirrored(unit_walls(region))
        origin = Points(np.zeros((1, plant.nx)), np.zeros((1, plant.nu)), np.zeros(1))
        self.setpoint = PointSet(origin, symmetric, locator_type)

    def seed(self, most: int) -> PointSet:
        points = seed_around(self.planner, self.setpoint, self.settings)
        if points is None:
            raise NoSeed(_SLOW_LOOP)
        for starts in self.starts:
            points = points and holding(points, starts, self.settings)
        if points is None:
            raise NoSeed(_SLOW_STARTS)
        if len(points) > most:
            raise TooFewPoints(most, len(points))
        return points

    def extended(self, points: PointSet, roots: Roots, most: int) -> PointSet | None:
        settings = self.settings
        slacks = settings.widening_slack, settings.lowering_slack, settings.tightening_slack
        found = []
        for plans, slack in zip(roots, slacks, strict=True):
            found += trajectories_into(self.planner, points, plans, slack, settings)
        sizes = len(points) + points.copies * np.cumsum([len(each.values) for each in found])
        fitting = list(itertools.compress(found, sizes <= most))
        if not fitting:
            return None if found else points
        larger = points.extended(fitting)
        if settings.revalues:
            return _repriced(self.planner.plant, larger, settings.accuracy)
        return larger

    def plan(self, start: Float[np.ndarray, " nx"], steps: int = 0) -> Plan | None:
        plan = self.planner.plan(start, steps)
        return plan if isinstance(plan, Plan) else None

    def outermost(self, plan: Plan, normal: Float[np.ndarray, " nx"]) -> Plan:
        reach = plan.states[0] @ normal
        for share in self.settings.reach_per_cost:
            reward = normal * plan.costs[0] / (share * reach)
            found = self.planner.farthest(reward, self.reach, plan.constrained_steps)
            if isinstance(found, Plan) and found.states[0] @ normal >= reach:
                return found
        return plan
