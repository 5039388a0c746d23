"""A gain and a target that fit the limits."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.arguments import as_matrix
from .._base.errors import SynthesisError, warn
from .._geometry.approximation import extent, support_values
from .._geometry.convex_set import on_host
from .._geometry.nearest import has_few_faces
from .._geometry.polytope import Polytope
from .._geometry.transforms import in_units, polytope_in_units
from .._geometry.zonotope import Zonotope
from .._problem.cost_operations import scaled_gain
from .._problem.costs import ZeroCost
from .._problem.limits import natural_sizes
from .._problem.polytopic import feedback_limits, rests_inside_limits
from .._problem.problem import Problem, admit, posed
from .._problem.statement import Statement
from .._problem.system import System, limited, models_of
from .._problem.uncertainty import is_additive
from .._problem.weights import joint_weight
from .gains import require_stabilisable, spectral_radius
from .linear_invariant import invariant_target, reachable_points
from .robust_gain import why_no_gain
from .target_gains import target_gains
from .zonotope_target import invariant_zonotope

# A target is sought within this many times what the disturbance adds in a step.
_WINDOW = 1e5
# With more states, even a box has more faces than a target may have.
_MOST_POLYTOPE_STATES = 6
# A polygon is found if there is any target, so a zonotope could add nothing.
_LEAST_ZONOTOPE_STATES = 3


class GainAndTarget(NamedTuple):
    gain: Float[np.ndarray, "nu nx"]
    target: Polytope | Zonotope


def _keeps_limits(system: System, gain: np.ndarray, x: np.ndarray, tolerance: float) -> bool:
    limits = limited(system, x, x @ gain.T)
    return all(on_host(region.excess, points).max() <= tolerance for _, region, points in limits)


def near_target(problem: Problem) -> Problem:
    """The problem in a window that is wide beside any target, whatever the limits are."""
    system = problem.system
    disturbances = np.abs(models_of(system).w).max(0)
    if system.disturbance is not None:
        disturbances = disturbances + extent(system.disturbance)
    sizes = natural_sizes(system, disturbances)[: system.nx]
    return problem.bounded(_WINDOW * np.array([-sizes, sizes]))


def robust_invariant_target(system: System, gain: Any) -> Polytope:
    """A small polytope that u = gain x keeps invariant, whatever the uncertainty.

    It is close to the minimal such set, but has a bounded number of vertices. Like x here, it
    is measured from the set-point. Without an additive disturbance it is that point.
    Raises `SynthesisError` if none fits the constraints.
    """
    problem = near_target(admit(system, ZeroCost()))
    gain = scaled_gain(as_matrix(gain, "gain", (system.nu, system.nx)), problem.units)
    target = invariant_target(problem.polytopic, gain)
    if target is None:
        raise SynthesisError(
            "gain does not stabilise every model with u = gain x (mind the sign), or too weakly. "
            "TargetCost.for_system finds one that does."
        )
    if not _keeps_limits(problem.system, gain, target.vertices, tolerances.INCIDENCE):
        raise SynthesisError(
            "Under gain, the disturbance drives the state or the input beyond its limits. Reduce "
            "the disturbance, widen the limits, or let TargetCost.for_system choose the gain."
        )
    return polytope_in_units(target, 1 / problem.units.state)


def _polytope(problem: Problem, gain: np.ndarray) -> Polytope | None:
    """A target within the limits, or None."""
    plain = problem.polytopic
    # Most gains that do not fit show it before any set is built.
    points = reachable_points(plain, models_of(plain).loops(gain))
    if points is None or not _keeps_limits(plain, gain, points, 0.0):
        return None
    target = invariant_target(plain, gain)
    fits = target and _keeps_limits(problem.system, gain, target.vertices, tolerances.INCIDENCE)
    return target if fits else None


def _zonotope(problem: Problem, gain: np.ndarray) -> Zonotope | None:
    """A target strictly within the limits, or None."""
    target = invariant_zonotope(problem.system, gain)
    rows, bounds = feedback_limits(problem.polytopic, gain)
    return target if target and (support_values(target, rows) < bounds).all() else None


def _target(problem: Problem, gain: np.ndarray) -> Polytope | Zonotope | None:
    """A polytope, which suits both forms, unless it would have too many faces."""
    system = problem.system
    if not is_additive(system):
        many = system.nx > tolerances.MAX_FACET_STATES
        return (
            Polytope.from_vertices(np.zeros((1, system.nx))) if many else _polytope(problem, gain)
        )
    if system.nx > _MOST_POLYTOPE_STATES:
        return _zonotope(problem, gain)
    found = _polytope(problem, gain)
    if found and (system.nx <= tolerances.FEW_STATES or has_few_faces(found.vertices)):
        return found
    if system.nx < _LEAST_ZONOTOPE_STATES:
        return None
    return _zonotope(problem, gain)


def gain_and_target(stated: Statement) -> GainAndTarget:
    """For a quadratic cost. Both are in the user's units, and measured from the set-point."""
    problem = posed(stated)
    if stated.system.nx <= tolerances.MAX_FACET_STATES:
        problem = near_target(problem)
    plain = problem.polytopic
    require_stabilisable(plain)
    stabilised = False
    for gain, reason in target_gains(plain, joint_weight(problem.cost)):
        loops = models_of(plain).loops(gain)
        if spectral_radius(loops) >= 1:
            continue
        stabilised = True
        if (target := _target(problem, gain)) is not None:
            if reason is not None:
                warn(f"The cost's gain is not LQR's for Q and R, since {reason}. See cost.gain.")
            back = problem.units.inverse()
            outer: Any = in_units(target, back.state)
            return GainAndTarget(scaled_gain(gain, back), outer)
    if not stabilised:
        raise SynthesisError(
            f"No linear gain was found that stabilises all models: {why_no_gain(plain)}."
        )
    if not rests_inside_limits(plain):
        raise SynthesisError(
            "The set-point is on a limit, so a linear gain breaks that limit under the "
            "disturbance, and a target needs one. Move setpoint or setpoint_input inside the "
            "limits, or use ZeroCost()."
        )
    raise SynthesisError(
        "The disturbance is too large for the input: no gain was found that holds the state in "
        "state_set with inputs in input_set. Reduce the disturbance or the spread of models, or "
        "widen the limits."
    )
