"""Vertices of M along optimal trajectories.

M is the lower hull of points (xᵢ, hᵢ) with inputs uᵢ. It is a control Lyapunov function if each
successor is in the hull and hᵢ >= L(xᵢ, uᵢ) + M(successor). A chain keeps that true: each point's
successor lies on the way to the next, and the last one's is in the hull already.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np
from jaxtyping import Float, Int
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import splu

from ..._geometry import tolerances
from ..._geometry.hull import GeometryError
from ..optimal.condensed import Plan
from ..optimal.linear_quadratic import LinearQuadratic
from ..optimal.planner import Planner
from ..points import Points, joined
from .heights import transition_matrix

# A chain ends at the first state where M is at most this share above the optimal cost.
REPRESENTED = 0.2
# Or this share, for a chain that is to bring M itself down.
TIGHT = 0.02
# A chain that has not ended by then is dropped. One that must hold a start gets longer.
_LONGEST_CHAIN = 400
_LONGEST_NEEDED_CHAIN = 10_000
# A leap may miss the optimal trajectory by this share of the state's size, and cover this share.
_LEAP_ERROR = 0.03
_LEAP_LENGTH = 0.5
# It may also add this share of its stage costs to the height.
_LEAP_LOSS = 0.2
# A shorter leap saves less than its extra program costs.
_SHORTEST_LEAP = 1.5
# After a failed leap, the longest one allowed grows back by this factor each step.
_RECOVERY = 1.2
# A leap repeats one step, or two: a cheap input leaves a slow mode that changes sign each step.
_PERIODS = (1, 2)


class Locating(Protocol):
    """Finds states among points: a `Mesh`, or the vertex form's `Locator`."""

    def locate(self, x: Float[np.ndarray, "k nx"], /) -> Any:
        """A record with `weights` and `inside`."""

    def corners(self, at: Any) -> Int[np.ndarray, "k n"]: ...

    def interpolate(self, values: Float[np.ndarray, "p ..."], at: Any) -> np.ndarray: ...


class Link(NamedTuple):
    """Consecutive points of a chain, and its next state.

    That state is `repeats` times as far from the first point as the last one's successor is. The
    successor is then on the chord between them, so the link is charged its costs that many times.
    """

    states: Float[np.ndarray, "period nx"]
    inputs: Float[np.ndarray, "period nu"]
    repeats: float
    next_state: Float[np.ndarray, " nx"]
    next_cost: float


def _leap_factor(planner: Planner, plan: Plan, period: int) -> float:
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
    factor = min(np.sqrt(2 * _LEAP_ERROR * size / curvature), _LEAP_LENGTH * size / speed)
    rows, bounds = planner.plant.state_limits()
    approach = rows @ step
    nearing = approach > tolerances.INCIDENCE * np.abs(step).max()
    room = (bounds - rows @ first)[nearing] / approach[nearing]
    return min(factor, room.min(initial=np.inf))


def _leap(planner: Planner, plan: Plan, period: int, factor: float) -> Plan | None:
    """The plan from `factor` periods along the first one, if little is lost on the way."""
    landing = plan.states[0] + factor * (plan.states[period] - plan.states[0])
    repeats = factor * plan.stride
    onward = planner.plan(landing, plan.constrained_steps - int(repeats * period))
    if not isinstance(onward, Plan):
        return None
    spent = repeats * planner.plant.stage_costs(plan.states[:period], plan.inputs[:period]).sum()
    lost = spent + onward.costs[0] - plan.costs[0]
    return onward if lost <= _LEAP_LOSS * spent else None


def _advanced(planner: Planner, plan: Plan) -> Plan | None:
    """The plan from its second state."""
    remaining = max(plan.constrained_steps - plan.stride, 0)
    rest = Plan(plan.states[1:], plan.inputs[1:], plan.costs[1:], plan.stride, remaining)
    if len(rest.inputs) > 2 and (remaining or plan.stride == 1):
        return rest
    fresh = planner.plan(rest.states[0], remaining)
    if isinstance(fresh, Plan):
        return fresh
    return rest if len(rest.inputs) >= 2 else None


def links(planner: Planner, plan: Plan | None) -> Iterator[Link]:
    """The chain along a plan. It leaps over the steps of a finely sampled plant where it can."""
    longest = np.inf
    while plan is not None:
        factors = {period: _leap_factor(planner, plan, period) for period in _PERIODS}
        period = max(factors, key=lambda period: factors[period] / period)
        factor = min(factors[period], longest)
        worthwhile = factor >= _SHORTEST_LEAP
        onward = _leap(planner, plan, period, factor) if worthwhile else None
        if onward is not None:
            longest = 2 * factor
        else:
            # After a failed leap, the next is shorter or waits a few steps.
            longest = factor / 2 if worthwhile else _RECOVERY * longest
            period = 1
            factor = 1.0
            onward = _advanced(planner, plan)
        if onward is not None:
            states = plan.states[:period]
            inputs = plan.inputs[:period]
            yield Link(states, inputs, factor * plan.stride, onward.states[0], onward.costs[0])
        plan = onward


def chain_points(plant: LinearQuadratic, chain: list[Link], last_height: float) -> Points:
    parts = []
    height = last_height
    for link in reversed(chain):
        stages = plant.stage_costs(link.states, link.inputs)
        height += link.repeats * stages.sum()
        parts.append(Points(link.states, link.inputs, height - np.cumsum(stages) + stages))
    return joined(parts)


def chains_into(
    planner: Planner,
    mesh: Locating,
    points: Points,
    plans: list[Plan],
    slack: float = REPRESENTED,
    patient: bool = False,
) -> list[Points]:
    """The chain of each plan that reaches the mesh of `points`, in the plans' order."""
    sources = {number: links(planner, plan) for number, plan in enumerate(plans)}
    chains: dict[int, list[Link]] = {number: [] for number in sources}
    finished: dict[int, Points] = {}
    # The chains advance together, so that their states are located in one batch.
    for _ in range(_LONGEST_NEEDED_CHAIN if patient else _LONGEST_CHAIN):
        latest = {n: link for n, source in sources.items() if (link := next(source, None))}
        if not latest:
            break
        where = mesh.locate(np.array([link.next_state for link in latest.values()]))
        heights = mesh.interpolate(points.heights, where)
        for (number, link), inside, height in zip(
            latest.items(), where.inside, heights, strict=True
        ):
            chains[number].append(link)
            # Where LQR holds, the hull's inputs are exact, and only the start's height is at stake.
            stake = link.next_cost
            if planner.shortest.follows_lqr(link.next_state):
                stake = plans[number].costs[0]
            if inside and height - link.next_cost <= slack * stake:
                finished[number] = chain_points(planner.plant, chains[number], height)
                del sources[number]
    return [finished[number] for number in sorted(finished)]


def lowered(plant: LinearQuadratic, mesh: Locating, points: Points) -> Points:
    """The points at the cost of their own inputs on this mesh, which is never higher."""
    count = len(points.heights)
    where = mesh.locate(plant.successors(points.states, points.inputs))
    known = where.inside & (points.heights > 0)
    transitions = transition_matrix(mesh.corners(where), where.weights * known[:, None])
    spent = np.where(known, plant.stage_costs(points.states, points.inputs), points.heights)
    # Successors are lower, so in the order of height the matrix is nearly triangular.
    order = np.argsort(points.heights)
    system = csr_array(eye_array(count) - transitions)[order][:, order]
    heights = np.empty(count)
    try:
        heights[order] = splu(system.tocsc(), "NATURAL", diag_pivot_thresh=0.0).solve(spent[order])
    except RuntimeError:
        raise GeometryError("Some vertices of M lead only to one another.") from None
    return points._replace(heights=heights)
