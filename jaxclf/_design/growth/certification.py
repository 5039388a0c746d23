"""Values that pay for the user's own cost, with the successors as the user's numbers give them."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base import tolerances
from ..._base.arrays import Numeric
from ..._base.messages import SynthesisError
from ..._control.certificate import Certificate, Points, Quadratic
from ..._control.points.controller import axis_slopes
from ..._geometry.combinations import Combinations
from ..._problem.costs import cost_values
from ..._problem.problem import Problem
from ..._problem.uncertainty import listed_uncertainty
from ..pricing import priced
from ..quadratic import in_outer_units
from .locator import Locator, jittered
from .settings import POINTS

# The certificate keeps this share of the clearance.
_PROVEN = 0.9
# The values are paid for as if it kept this share.
_PAID = 0.3
# The difference pays for jitter. That breaks ties, so the law is one function of the state, and
# Qhull merges no facets that are not quite flat.
_JITTER = 0.5
# The certificate's states along the axes lie this share of the way to the boundary.
_ALONG_AXES = 0.999
REMEDY = "Try a smaller region, or another size."


def stored(problem: Problem, points: Points) -> Points:
    """In the user's units and from the set-point, with the rounding that storing them adds."""
    units = problem.units
    system = problem.stated.system
    x = units.outer_states(points.states)
    u = points.inputs * units.input + system.setpoint_input
    return Points(x - system.setpoint, u - system.setpoint_input, points.values * units.cost)


def with_margin(points: Points, clearance: float) -> Points:
    values = (1 + tolerances.SPARE_DESCENT) * points.values
    return points._replace(values=jittered(values, _JITTER * clearance))


def proven_rate(clearance: Numeric, contraction: Numeric) -> Numeric:
    """The share of the domain that holds every successor."""
    return contraction * (1 - _PROVEN * clearance)


def along_axes(locator: Locator, states: Float[np.ndarray, "p nx"]) -> Combinations:
    far = 2 * np.diag(np.abs(states).max(0))
    far = np.r_[far, -far]
    gauges = np.nan_to_num(locator.search(far).gauges, nan=np.inf)
    corners, weights = locator.locate(_ALONG_AXES * far / gauges[:, None]).combinations
    return Combinations(corners.astype(np.int32), weights * (corners > 0))


class Grown(NamedTuple):
    """Points whose successors lie inside their hull by the share `clearance`."""

    points: Points
    clearance: float
    # If M has one, the values are its excess.
    quadratic: Quadratic | None = None


def _stage_costs(problem: Problem, stored: Points, quadratic: Quadratic | None) -> np.ndarray:
    """In the user's units."""
    x, u, values = stored
    if quadratic is not None:
        quadratic = in_outer_units(quadratic, problem.units)
        return quadratic.departure_costs(x, u) + tolerances.CORE_COST * quadratic.at(x)
    moving = values > 0
    stages = np.zeros(len(values))
    stages[moving] = cost_values(problem.stated.cost, x[moving], u[moving])
    usual = (stages[moving] / values[moving]).mean() or 1.0
    return np.maximum(stages, POINTS.least_charge * usual * values)


def certified_points(problem: Problem, grown: Grown, contraction: float) -> Certificate:
    """In the problem's units."""
    points, clearance, quadratic = grown
    rate = proven_rate(clearance, contraction)
    uncertainty = listed_uncertainty(problem.stated.system).distinct()
    for _ in range(POINTS.attempts):
        x, u, values = as_stored = stored(problem, points)
        later = uncertainty.successors(x, u)
        locator = Locator(x, values)
        where = locator.locate(later / rate)
        if where.inside.all():
            break
        points = points.take(np.asarray(where.inside.all(0)))
    else:
        raise SynthesisError(f"Some points' successors were not found among them. {REMEDY}")
    # The set-point's own successor is exact, and must get no weight by rounding.
    corners, weights = where.combinations
    weights = weights * later.any(2, keepdims=True)

    stages = _stage_costs(problem, as_stored, quadratic)
    paid = Combinations(corners, contraction * (1 - _PAID * clearance) * weights)
    certificate = Certificate(as_stored, paid)
    if quadratic is not None:
        # In the core nothing else pays for the rounding that verification charges.
        terms = Combinations(corners, weights).of(np.abs(x)).max(0)
        stages += tolerances.ROUNDING * terms @ axis_slopes(along_axes(locator, x), x, values)
        # A point that follows the gain may still have a high value, whose digits hide its own cost.
        estimate: Any = priced(certificate, stages, POINTS.accuracy, POINTS.revisions)
        stages = np.fmax(stages, tolerances.JOGGLED * estimate)
    values = priced(certificate, stages, POINTS.accuracy)
    if values is None:
        raise SynthesisError(f"Some points of M lead only to one another. {REMEDY}")
    points = with_margin(points._replace(values=values / problem.units.cost), clearance)
    return Certificate(points, Combinations(corners, rate * weights), quadratic)


def refined(
    found: Combinations, later: Float[np.ndarray, "cases p nx"], points: Points, axes: Combinations
) -> Combinations:
    """With a step of iterative refinement where M's slopes along the axes make an error count.

    The search leaves errors near 1e-11. In a valley that the cost hardly sees, verification charges
    more for those than M falls.
    """
    slopes = axis_slopes(axes, points.states, points.values)
    states = points.states * slopes
    misses = later * slopes - found.of(states)
    charges = np.abs(misses).sum(-1)
    values = np.broadcast_to(points.values, charges.shape)
    is_rough = (charges > tolerances.VERIFICATION * values) & (values > 0)

    # Each weight changes in proportion to itself, so that the small ones stay positive.
    weights = found.weights[is_rough]
    corners = states[found.corners[is_rough]]
    inverses = np.linalg.pinv(weights[..., None] * corners, tolerances.INCIDENCE)
    changes = weights * np.einsum("kn,knc->kc", misses[is_rough], inverses).clip(-1)
    left = np.abs(misses[is_rough] - np.einsum("kc,kcn->kn", changes, corners)).sum(1)
    helps = left + np.abs(changes.sum(1)) * values[is_rough] < charges[is_rough]
    better = found.weights.copy()
    better[is_rough] += changes * helps[:, None]
    return found._replace(weights=better)
