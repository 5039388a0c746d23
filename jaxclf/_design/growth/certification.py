"""The way back: from a cloud in the problem's units to a verified controller in the user's."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base.errors import SynthesisError
from ..._control.controller import Controller
from ..._control.points.assembly import make_point_controller
from ..._control.points.certificate import Mixes, Proof
from ..._control.verification import certified
from ..._problem.cost_operations import cost_values
from ..._problem.problem import Problem
from ..._problem.scaling import own_units, scaled_system
from ..._problem.statement import Statement
from ..._problem.uncertainty import distinct_cases
from ..points import Points
from .cloud import jittered, locator_of
from .heights import evaluated
from .locator import Located, Locator

# Stage costs are raised by this share, which leaves the descent a margin over rounding.
_MARGIN = 1e-5
# Each is also at least this share of the usual one, so that M falls where the cost sees nothing.
_LEAST_CHARGE = 1e-3
# Of the clearance, the certificate keeps the first share, and the heights are paid for as if it
# kept the second. The difference pays for jitter, which makes the law one function of the state.
_PROVEN = 0.9
_PAID = 0.3
_JITTER = 0.5
# Points whose successors are not found are dropped, and then those that relied on them, so often.
_ATTEMPTS = 8
# A point this share above the hull is of no use.
_IDLE = 1e-3
# The mixes along the axes lie this share of the way to the boundary.
_ALONG_AXES = 0.999
_REMEDY = "Try a smaller region, or another number of points."


class Rates(NamedTuple):
    contraction: float
    # The share of the domain by which every successor stays inside it.
    clearance: float

    @property
    def proven(self) -> float:
        return self.contraction * (1 - _PROVEN * self.clearance)

    @property
    def paid(self) -> float:
        return self.contraction * (1 - _PAID * self.clearance)


class Paid(NamedTuple):
    """Points whose heights pay for their stage costs, and where each case takes them."""

    points: Points
    successors: Located


def _axis_mixes(locator: Locator, states: Float[np.ndarray, "p nx"]) -> Mixes:
    far = 2 * np.diag(np.abs(states).max(0))
    far = np.r_[far, -far]
    gauges = np.nan_to_num(locator.locate(far).gauges, nan=np.inf)
    where = locator.locate(_ALONG_AXES * far / gauges[:, None])
    return Mixes(where.corners.astype(np.int32), where.weights * (where.corners > 0))


def _stored(problem: Problem, points: Points) -> Points:
    """In the user's units and from the set-point, with the rounding that storing them adds."""
    units = problem.units
    system = problem.stated.system
    x = units.outer_states(points.states)
    u = points.inputs * units.input + system.setpoint_input
    return Points(x - system.setpoint, u - system.setpoint_input, points.heights * units.cost)


def _successors(problem: Problem, stored: Points) -> Float[np.ndarray, "cases p nx"]:
    system = problem.stated.system
    cases = distinct_cases(scaled_system(system, own_units(system)), pushed=True)
    return cases.successors(stored.states, stored.inputs)


def _located(locator: Locator, successors: Float[np.ndarray, "cases p nx"]) -> Located:
    where = locator.locate_each(successors)
    # The set-point's own successor is exact, and must get no weight by rounding.
    return where._replace(weights=where.weights * successors.any(2, keepdims=True))


def without_idle(points: Points) -> Points:
    """Less those that lie above the others' hull, which changes neither M nor the law."""
    locator = locator_of(points.states, points.heights)
    where = locator.locate(points.states)
    below = locator.interpolate(points.heights, where)
    return points.take(~where.inside | (points.heights <= (1 + _IDLE) * below))


def paid_points(problem: Problem, points: Points, usual: np.ndarray, rates: Rates) -> Paid:
    """`usual` is about in proportion to the stage costs, and positive where the heights are."""
    for _ in range(_ATTEMPTS):
        stored = _stored(problem, points)
        where = _located(
            locator_of(stored.states, stored.heights), _successors(problem, stored) / rates.proven
        )
        found = np.asarray(where.inside.all(0))
        if found.all():
            break
        points = points.take(found)
        usual = usual[found]
    else:
        raise SynthesisError(f"Some points' successors were not found among them. {_REMEDY}")
    moving = stored.heights > 0
    stages = np.zeros(len(moving))
    stages[moving] = cost_values(problem.stated.cost, stored.states[moving], stored.inputs[moving])
    least = _LEAST_CHARGE * ((stages[moving] / usual[moving]).mean() or 1.0) * usual * moving
    mixes = Mixes(where.corners, rates.paid * where.weights)
    heights = evaluated(stored.heights, np.maximum(stages, least) * (1 + _MARGIN), mixes)
    return Paid(points._replace(heights=heights / problem.units.cost), where)


def point_controller(stated: Statement, problem: Problem, paid: Paid, rates: Rates) -> Controller:
    """With a tube, `problem` is the one that the tube leaves."""
    heights = jittered(paid.points.heights, _JITTER * rates.clearance)
    # The law passes over fewer points if they are in the order of their heights.
    order = np.argsort(heights, kind="stable")
    points = paid.points._replace(heights=heights).take(order)
    stored = _stored(problem, points)
    first = Mixes(np.argsort(order)[paid.successors.corners], paid.successors.weights)

    corners = first.corners[:, order]
    weights = first.weights[:, order]
    # The law starts its searches from the first case's simplices, so they should be M's own.
    locator = locator_of(stored.states, stored.heights, jitter=0.0)
    second = _located(locator, _successors(problem, stored)[:1] / rates.proven)
    corners[:1][second.inside] = second.corners[second.inside]
    weights[:1][second.inside] = second.weights[second.inside]
    successors = Mixes(corners.astype(np.int32), rates.proven * weights * (corners > 0))
    proof = Proof(successors, _axis_mixes(locator, stored.states))
    vertices = np.c_[problem.units.outer_states(points.states), stored.heights]
    inputs = points.inputs * problem.units.input + stated.system.setpoint_input
    controller = make_point_controller(stated, rates.contraction, vertices, inputs, proof)
    return certified(controller, _REMEDY)
