"""The way back: from a cloud in the problem's units to a verified controller in the user's."""

import numpy as np
from jaxtyping import Float

from ..._base.errors import SynthesisError
from ..._control.controller import Controller
from ..._control.points.assembly import make_point_controller
from ..._control.points.certificate import Mixes, Proof
from ..._control.verification import certified
from ..._problem.cost_operations import cost_values
from ..._problem.problem import Problem
from ..._problem.statement import Statement
from ..optimal.linear_quadratic import LinearQuadratic
from ..points import Points
from ..trajectories.chains import transition_matrix
from .cloud import jittered, locator_of, swept
from .locator import Located, Locator

# Stage costs are raised by this share, which leaves the descent a margin over rounding.
_MARGIN = 1e-5
# Each is also at least this share of the guide's, so that M falls where the cost sees nothing.
_LEAST_CHARGE = 1e-3
# Of the clearance, the certificate keeps the first share, and the heights are paid for as if it
# kept the second. The difference pays for jitter, which makes the law one function of the state.
_PROVEN = 0.9
_PAID = 0.3
_JITTER = 0.5
# Points whose successors are not found are dropped, and then those that relied on them, so often.
_ATTEMPTS = 8
# The mixes along the axes lie this share of the way to the boundary.
_ALONG_AXES = 0.999
_REMEDY = "Try a smaller region, or another number of points."


def _axis_mixes(locator: Locator, states: Float[np.ndarray, "p nx"]) -> Mixes:
    far = 2 * np.diag(np.abs(states).max(0))
    far = np.r_[far, -far]
    gauges = np.nan_to_num(locator.locate(far).gauges, nan=np.inf)
    where = locator.locate(_ALONG_AXES * far / gauges[:, None])
    return Mixes(where.corners, where.weights * (where.corners > 0))


def _stored(problem: Problem, points: Points) -> Points:
    """In the user's units and from the set-point, with the rounding that storing them adds."""
    units = problem.units
    system = problem.stated.system
    x = units.outer_states(points.states)
    u = points.inputs * units.input + system.setpoint_input
    return Points(x - system.setpoint, u - system.setpoint_input, points.heights * units.cost)


def _successors(problem: Problem, stored: Points, rate: float) -> Float[np.ndarray, "p nx"]:
    system = problem.stated.system
    return (stored.states @ system.A.T + stored.inputs @ system.B.T) / rate


def _closed(problem: Problem, points: Points, rate: float) -> tuple[Points, Located]:
    """Points whose successors all lie within `rate` times their hull, and where."""
    for _ in range(_ATTEMPTS):
        stored = _stored(problem, points)
        where = locator_of(stored.states, stored.heights).locate(_successors(problem, stored, rate))
        if where.inside.all():
            return points, where
        points = points.take(where.inside)
    raise SynthesisError(f"Some points' successors were not found among them. {_REMEDY}")


def certified_cloud(
    stated: Statement,
    problem: Problem,
    guide: LinearQuadratic,
    points: Points,
    contraction: float,
    clearance: float,
) -> Controller:
    """`problem` is the undisturbed one, and `guide` is what the points' heights are priced by."""
    units = problem.units
    rate = contraction * (1 - _PROVEN * clearance)
    points, first = _closed(problem, points, rate)
    stored = _stored(problem, points)

    guided = guide.stage_costs(points.states, points.inputs) * units.cost
    stages = cost_values(problem.stated.cost, stored.states, stored.inputs)
    ratios = stages[1:] / guided[1:]
    stages = np.maximum(stages, _LEAST_CHARGE * (ratios.mean() or 1.0) * guided) * (1 + _MARGIN)
    paid = contraction * (1 - _PAID * clearance) * first.weights * (first.corners > 0)
    transitions = transition_matrix(first.corners, paid)
    # This multiple of the guide's heights pays for the true costs.
    falls = (stored.heights - transitions @ stored.heights)[1:]
    heights = swept(stored.heights * (stages[1:] / falls).max(), stages, transitions)
    heights = jittered(heights, _JITTER * clearance)

    # The law passes over fewer points if they are in the order of their heights.
    order = np.argsort(heights)
    points = points.take(order)
    stored = stored.take(order)
    heights = heights[order]
    first = first._replace(
        corners=np.argsort(order)[first.corners[order]], weights=first.weights[order]
    )

    # The law starts its searches from the certificate's simplices, so they should be M's own.
    locator = Locator(stored.states, heights)
    second = locator.locate(_successors(problem, stored, rate))
    corners = np.where(second.inside[:, None], second.corners, first.corners)
    weights = rate * np.where(second.inside[:, None], second.weights, first.weights) * (corners > 0)
    axes = _axis_mixes(locator, stored.states)
    proof = Proof(
        Mixes(corners[None].astype(np.int32), weights[None]),
        axes._replace(corners=axes.corners.astype(np.int32)),
    )
    vertices = np.c_[units.outer_states(points.states), heights]
    inputs = points.inputs * units.input + problem.stated.system.setpoint_input
    return certified(make_point_controller(stated, contraction, vertices, inputs, proof), _REMEDY)
