"""What a vertex layer holds fixed: the points that each successor lies between, and their past."""

import numpy as np
from jaxtyping import Bool, Float
from scipy.sparse import csc_array, csr_array, eye_array, vstack
from scipy.sparse.linalg import SuperLU, splu

from ..._base.arrays import Numeric, namespace
from ..._base.record import Record
from ..._control.certificate import Points
from ..._control.controller import Controller, starts_of
from ..._design.growth.vertex_form import (
    has_tube,
    points_problem,
    require_suitable,
    starts_of_points,
)
from ..._design.optimal.condensed import Plan
from ..._design.optimal.planner import Planner, planner_for
from ..._geometry.combinations import Combinations
from ..._geometry.hull import support
from ..._problem.limits import limit_rows
from ..._problem.problem import Statement
from ..._problem.units import Units
from .links import Links, links_of, relinked
from .saddle import fills_in

# Where a point has no plan, as on the very edge of the feasible states, one this near is taken.
_SHRINKINGS = (1.0, 0.99, 0.9, 0.5, 0.0)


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

    def pairs(self, unknowns: Float[Numeric, "p-1 m"]) -> Float[Numeric, "p m"]:
        """Each point's (x, u) for these unknowns, the set-point's first."""
        return namespace(self, unknowns).pad(self.sizes * unknowns, ((1, 0), (0, 0)))

    @property
    def sag(self) -> Float[np.ndarray, "p nx"]:
        """How far the last solution falls short of `states`, in the user's units.

        M is above the optimal cost, so it has the slope that a point seeks nearer to the set-point.
        """
        solution = self.pairs(self.unknowns)[:, : len(self.metric)]
        return (self.states - solution) * self.units.state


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


def _plan_near(planner: Planner, x: Float[np.ndarray, " nx"]) -> Plan:
    plans = (planner.plan(shrinking * x) for shrinking in _SHRINKINGS)
    return next(plan for plan in plans if isinstance(plan, Plan))


def _border(links: Links, nx: int) -> Bool[np.ndarray, " p-1+k"]:
    count = len(links.successors.weights)
    moves = csr_array(eye_array(count) + links.successors.matrix(count))[1:]
    ties = csr_array(vstack([moves, links.holding.matrix(count)]))[:, 1:]
    return np.r_[links.is_end[1:], np.ones(len(links.holding.weights), bool)] & fills_in(ties, nx)


def _retraced(points: Points, links: Links, planner: Planner) -> tuple[Points, list[Plan]]:
    """With each trajectory's points on the optimal one from its head, and the plan from each."""
    states = points.states.copy()
    plans: dict[int, Plan] = {}
    for point in np.argsort(-points.values):
        plans[point] = _plan_near(planner, states[point])
        weights = links.successors.weights[point]
        following = links.successors.corners[point, weights.argmax()]
        if np.count_nonzero(weights) == 1 and following not in plans:
            later = planner.plant.successors(states[point], plans[point].inputs[0])
            states[following] = later / ((1 - links.clearance) * weights.max())
    return points._replace(states=states), [plans[point] for point in range(len(states))]


def skeleton_of(
    controller: Controller, links: Links | None = None, sag: np.ndarray | float = 0.0
) -> Skeleton:
    """At the controller's points. If it comes from a layer, that layer's trajectories stay.

    Its sag is added back, or the points would creep towards the set-point with each new skeleton.
    """
    stated = Statement(controller.system, controller.cost)
    contraction = float(controller.contraction)
    require_suitable(stated, contraction)
    # Any target is a tube, and leaves a nominal problem.
    problem = points_problem(stated, lists_corners=False).zoomed_to(controller.vertices)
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
        points, plans = _retraced(points, links, planner)
    metric = planner.shortest.tail_cost
    unconstrained = np.sum(points.states @ metric * points.states, axis=1)
    costs = np.maximum([plan.costs[0] for plan in plans], unconstrained)
    if links is None:
        links = links_of(planner.plant, points, held, contraction)
    else:
        inputs = np.array([plan.inputs[0] for plan in plans])
        links = relinked(links, planner.plant, Points(points.states, inputs, costs))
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
