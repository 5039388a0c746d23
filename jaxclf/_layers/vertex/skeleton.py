"""What a vertex layer holds fixed: the points that each successor lies between, and their past."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse import csc_array, csr_array, eye_array, vstack
from scipy.sparse.linalg import SuperLU, splu

from ..._base import tolerances
from ..._base.arrays import Numeric, namespace
from ..._base.record import Record
from ..._control.controller import Controller, starts_of
from ..._design.growth.locator import Locator
from ..._design.growth.tube_problem import has_tube, points_problem, starts_of_points
from ..._design.optimal.condensed import Plan
from ..._design.optimal.guide import planner_for
from ..._design.optimal.planner import Planner
from ..._design.points import Points
from ..._geometry.combinations import Combinations
from ..._geometry.hull import support
from ..._problem.polytopic import limit_rows
from ..._problem.problem import Problem
from ..._problem.statement import Statement
from ..._problem.uncertainty import mean_model
from ..._problem.units import Units
from .saddle import fills_in

# A weight below this share of its row is dropped. Most rows then have one entry, and the program's
# factor does not fill in.
_LEAST_WEIGHT = 0.02
# Half of a design's, so that its own successors have room.
_CLEARANCE = tolerances.CLEARANCE / 2
# Where a point has no plan, as on the very edge of the feasible states, one this near is taken.
_SHRINKINGS = (1.0, 0.99, 0.9, 0.5, 0.0)


class Links(NamedTuple):
    """Weights on the points, which hold however those move."""

    # Of each point's successor, over the rate λ (1 - clearance).
    successors: Combinations
    clearance: Float[Numeric, ""]
    # Of each start, less any state of the tube.
    holding: Combinations


class Skeleton(Record):
    """In its own units, in which the points have size 1. The first point is the set-point."""

    units: Units
    links: Links
    # The successors' and the starts' links that are left out of the sparse factorisation.
    border: Bool[Numeric, " p-1+k"]
    # The places that the points are drawn to, in the metric of LQR's cost.
    states: Float[Numeric, "p nx"]
    metric: Float[Numeric, "nx nx"]
    # The optimal cost at those, and in the user's units its gradient.
    costs: Float[Numeric, " p"]
    slopes: Float[Numeric, "p nx"]
    # What each point's stage cost adds to the sum of all values, each over its optimal cost.
    visits: Float[Numeric, " p"]
    # The design's starts in the user's units; and less any state of the tube, in its own.
    starts: Float[Numeric, "k nx"]
    held: Float[Numeric, "k nx"]
    # Where a solve begins: each point's (x, u) over its size, and the equations' multipliers.
    unknowns: Float[Numeric, "p-1 m"]
    multipliers: Float[Numeric, " equations"]

    @property
    def sizes(self) -> Float[Numeric, "p-1 1"]:
        return namespace(self).abs(self.states[1:]).max(1, keepdims=True)

    @property
    def sag(self) -> Float[np.ndarray, "p nx"]:
        """How far the last solution falls short of `states`, in the user's units.

        M is above the optimal cost, so it has the slope that a point seeks nearer to the set-point.
        """
        solution = self.sizes * self.unknowns[:, : len(self.metric)]
        return (self.states - np.pad(solution, ((1, 0), (0, 0)))) * self.units.state


def flow_factors(successors: Combinations, rate: float) -> SuperLU:
    """Of I - rate W. Values solve it for the stage costs."""
    count = len(successors.weights)
    return splu(csc_array(eye_array(count) - rate * successors.matrix(count)))


def _points_of(controller: Controller, units: Units) -> Points:
    """The set-point, and then all that lie off any target."""
    moving = controller.vertices[:, -1] > 0
    x = units.inner_states(controller.vertices[moving, :-1])
    u = (controller.vertex_inputs[moving] - units.setpoint_input) / units.input
    values = controller.vertices[moving, -1] / units.cost
    return Points(np.pad(x, ((1, 0), (0, 0))), np.pad(u, ((1, 0), (0, 0))), np.r_[0.0, values])


def _sparse(dense: Combinations) -> Combinations:
    """Without the small weights, and with the same sums. Those on the set-point are left out."""
    weights = dense.weights * (dense.corners > 0)
    totals = weights.sum(1, keepdims=True)
    kept = np.where(weights >= _LEAST_WEIGHT * totals, weights, 0.0)
    kept *= totals / kept.sum(1, keepdims=True).clip(tolerances.TINY)
    return Combinations((dense.corners * (kept > 0)).astype(np.int32), kept)


def _plan_near(planner: Planner, x: Float[np.ndarray, " nx"]) -> Plan:
    plans = (planner.plan(shrinking * x) for shrinking in _SHRINKINGS)
    return next(plan for plan in plans if isinstance(plan, Plan))


def _links(problem: Problem, points: Points, held: np.ndarray, contraction: float) -> Links:
    locator = Locator(points.states, points.values)
    A, B = mean_model(problem.system)
    later = points.states @ A.T + points.inputs @ B.T
    found = locator.search(later / (contraction * (1 - _CLEARANCE)), grouped=True)
    # A slow plant, or a start on the edge, has left its design less than the usual clearance.
    clearance = max(_CLEARANCE - 2 * (np.nanmax(found.gauges) - 1), tolerances.COINCIDENT)
    corners, weights = locator.locate(np.r_[points.states[:1], held]).combinations
    holding = Combinations(corners[1:].astype(np.int32), (weights * (corners > 0))[1:])
    return Links(_sparse(found.combinations), np.array(clearance), holding)


def _relinked(links: Links, problem: Problem, optimal: Points, contraction: float) -> Links:
    """Where a trajectory ends between others, it now ends where its optimal input leads."""
    A, B = mean_model(problem.system)
    later = (optimal.states @ A.T + optimal.inputs @ B.T) / (contraction * (1 - links.clearance))
    found = Locator(optimal.states, optimal.values).search(later, grouped=True)
    is_end = np.count_nonzero(links.successors.weights, axis=1) > 1
    is_end &= np.isfinite(found.gauges)
    pairs = zip(_sparse(found.combinations), links.successors, strict=True)
    return links._replace(successors=Combinations(*(np.where(is_end[:, None], *p) for p in pairs)))


def _border(links: Links, nx: int) -> Bool[np.ndarray, " p-1+k"]:
    count = len(links.successors.weights)
    moves = csr_array(eye_array(count) + links.successors.matrix(count))[1:]
    ties = csr_array(vstack([moves, links.holding.matrix(count)]))[:, 1:]
    has_several = np.count_nonzero(links.successors.weights[1:], axis=1) > 1
    return np.r_[has_several, np.ones(len(links.holding.weights), bool)] & fills_in(ties, nx)


def _retraced(
    points: Points, links: Links, planner: Planner, problem: Problem, contraction: float
) -> tuple[Points, list[Plan]]:
    """With each trajectory's points on the optimal one from its head, and the plan from each."""
    A, B = mean_model(problem.system)
    rate = contraction * (1 - links.clearance)
    states = points.states.copy()
    plans: dict[int, Plan] = {}
    for point in np.argsort(-points.values):
        plans[point] = _plan_near(planner, states[point])
        weights = links.successors.weights[point]
        following = links.successors.corners[point, weights.argmax()]
        if weights.max() > 1 - _LEAST_WEIGHT and following not in plans:
            later = A @ states[point] + B @ plans[point].inputs[0]
            states[following] = later / (rate * weights.max())
    return points._replace(states=states), [plans[point] for point in range(len(states))]


def skeleton_of(
    controller: Controller, links: Links | None = None, sag: np.ndarray | float = 0.0
) -> Skeleton:
    """At the controller's points. If it comes from a layer, that layer's trajectories stay.

    Its sag is added back, or the points would creep towards the set-point with each new skeleton.
    """
    stated = Statement(controller.system, controller.cost)
    contraction = float(controller.contraction)
    # With no points to list corners, any target is a tube, and leaves a nominal problem.
    problem = points_problem(stated, contraction, points=0).zoomed_to(controller.vertices)
    units = problem.units
    x, u, values = _points_of(controller, units)
    # Points that list the disturbance's corners may pass the limits that a tube leaves.
    rows, bounds = limit_rows(problem.polytopic)
    use = max(support(rows / bounds[:, None], np.c_[x, u]).max(), 1.0)
    points = Points(x / use + sag / units.state, u / use, values)
    starts = starts_of(controller)
    held = starts_of_points(stated, problem, starts) if has_tube(stated, problem) else starts
    held = units.inner_states(held)

    planner = planner_for(problem, contraction)
    if links is None:
        plans = [_plan_near(planner, state) for state in points.states]
    else:
        points, plans = _retraced(points, links, planner, problem, contraction)
    metric = planner.shortest.tail_cost
    unconstrained = np.sum(points.states @ metric * points.states, axis=1)
    costs = np.maximum([plan.costs[0] for plan in plans], unconstrained)
    if links is None:
        links = _links(problem, points, held, contraction)
    else:
        inputs = np.array([plan.inputs[0] for plan in plans])
        links = _relinked(links, problem, Points(points.states, inputs, costs), contraction)
    flow = flow_factors(links.successors, contraction * (1 - links.clearance))
    sizes = np.abs(points.states[1:]).max(1, keepdims=True)
    return Skeleton(
        units=units,
        links=links,
        border=_border(links, problem.system.nx),
        states=points.states,
        metric=metric,
        costs=costs,
        slopes=np.array([plan.slope for plan in plans]) * units.cost / units.state,
        visits=flow.solve(np.r_[0.0, 1 / costs[1:]], trans="T"),
        starts=starts,
        held=held,
        unknowns=np.c_[points.states, points.inputs][1:] / sizes,
        multipliers=np.zeros(points.states[1:].size + held.size),
    )
