"""The states of an optimal trajectory that become points: all, or few if it is finely sampled."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ...._base import tolerances
from ...optimal.condensed import Plan
from ...optimal.linear_quadratic import LinearQuadratic
from ...optimal.planner import Planner
from ...points import Points, joined

# A skip along a straight line may miss the trajectory by this share of the state's size,
_SKIP_ERROR = 0.03
# cover this share of it,
_SKIP_LENGTH = 0.5
# and add this share of its stage costs to the value.
_SKIP_LOSS = 0.2
# A shorter skip saves less than its extra program costs.
_SHORTEST_SKIP = 1.5
# After a failed skip, the longest one allowed grows back by this factor each step.
_RECOVERY = 1.2
# A skip repeats one step, or two: a cheap input leaves a slow mode that changes sign each step.
_PERIODS = (1, 2)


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


def _skip_factor(planner: Planner, plan: Plan, period: int) -> float:
    """How many periods the line through the first one stays near the plan, and in the limits."""
    if len(plan.states) <= 2 * period or (period > 1 and plan.stride > 1):
        return 0.0
    metric = planner.shortest.tail_cost
    first, second, third = plan.states[: 2 * period + 1 : period]
    step = second - first
    bend = third - second - step
    size, speed, curvature = (
        np.sqrt(abs(v @ metric @ v)) + tolerances.TINY for v in (first, step, bend)
    )
    factor = min(np.sqrt(2 * _SKIP_ERROR * size / curvature), _SKIP_LENGTH * size / speed)
    rows, bounds = planner.plant.state_limits()
    approach = rows @ step
    nearing = approach > tolerances.INCIDENCE * np.abs(step).max()
    room = (bounds - rows @ first)[nearing] / approach[nearing]
    return min(factor, room.min(initial=np.inf))


def _skip(planner: Planner, plan: Plan, period: int, factor: float) -> Plan | None:
    """The plan from `factor` periods along the first one, if little is lost on the way."""
    landing = plan.states[0] + factor * (plan.states[period] - plan.states[0])
    repeats = factor * plan.stride
    onward = planner.plan(landing, plan.constrained_steps - int(repeats * period))
    if not isinstance(onward, Plan):
        return None
    spent = repeats * planner.plant.stage_costs(plan.states[:period], plan.inputs[:period]).sum()
    lost = spent + onward.costs[0] - plan.costs[0]
    return onward if lost <= _SKIP_LOSS * spent else None


def _advanced(planner: Planner, plan: Plan) -> Plan | None:
    """The plan from its second state."""
    rest = plan.after(1)
    if len(rest.inputs) > 2 and (rest.constrained_steps or plan.stride == 1):
        return rest
    fresh = planner.plan(rest.states[0], rest.constrained_steps)
    if isinstance(fresh, Plan):
        return fresh
    return rest if len(rest.inputs) >= 2 else None


def links(planner: Planner, plan: Plan | None) -> Iterator[Link]:
    """Those along a plan. It skips the steps of a finely sampled plant where it can."""
    longest = np.inf
    while plan is not None:
        factors = {period: _skip_factor(planner, plan, period) for period in _PERIODS}
        period = max(factors, key=lambda period: factors[period] / period)
        factor = min(factors[period], longest)
        worthwhile = factor >= _SHORTEST_SKIP
        onward = _skip(planner, plan, period, factor) if worthwhile else None
        if onward is not None:
            longest = 2 * factor
        else:
            # After a failed skip, the next is shorter or waits a few steps.
            longest = factor / 2 if worthwhile else _RECOVERY * longest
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
