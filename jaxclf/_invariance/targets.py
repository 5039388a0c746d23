"""A gain and a target that fit the limits."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize

from .._base import tolerances
from .._base.arguments import as_matrix
from .._base.messages import SynthesisError, warn
from .._geometry.nearest import has_few_faces
from .._geometry.polytope import Polytope
from .._geometry.transforms import in_units, polytope_in_units, support_values
from .._geometry.zonotope import Zonotope
from .._problem.costs import ZeroCost, joint_weight, scaled_gain
from .._problem.limits import PolytopicSystem, feedback_limits, natural_sizes, rests_inside_limits
from .._problem.problem import Problem, Statement, admit, posed
from .._problem.successors import (
    Model,
    has_several_models,
    is_additive,
    largest_push,
    margins,
    mean_model,
)
from .._problem.system import System, limit_excesses, models_of
from .gains import (
    cost_of_gain,
    guaranteed_cost_gain,
    lqr_gain,
    other_gains,
    require_stabilisable,
    spectral_radius,
    why_no_gain,
)
from .linear_invariant import invariant_target, reachable_points
from .zonotope_target import invariant_zonotope

# LQR's gain gives way to one that lowers the worst model's cost, or the use of a limit, to this.
_WORTH_A_CHANGE = 0.9
# The disturbance leaves too little room once it takes this share of a limit.
_CROWDED = 2 / 3
# The search for more room tries so many weights for each state and input.
_TRIALS_A_WEIGHT = 40
# Its first weights are this far apart in the logarithm.
_FIRST_STEP = 1.5
# It counts as if the plant lost this share of LQR's rate of decay, and twice that must be
# left. A slower loop would have a small reachable set, but no simple polytope near it.
_LOST_DECAY = 0.25
_UNUSABLE = 1e9
# The disturbance is summed over so many time constants, and at most so many steps.
_TIME_CONSTANTS = 6
_MOST_SUMMED_STEPS = 1000

# A target is sought within this many times what the disturbance adds in a step.
_WINDOW = 1e5
# With more states, even a box has more faces than a target may have.
_MOST_POLYTOPE_STATES = 6
# A polygon is found if there is any target, so a zonotope could add nothing.
_LEAST_ZONOTOPE_STATES = 3


class Choice(NamedTuple):
    gain: Float[np.ndarray, "nu nx"]
    # Why it is not LQR's; None if it is.
    reason: str | None


def _worst_cost(system: PolytopicSystem, weight: np.ndarray, gain: np.ndarray) -> float:
    """Of the models, each held constant, summed over the axes."""
    models = models_of(system)
    if spectral_radius(models.loops(gain)) >= tolerances.MARGINAL:
        return np.inf
    return max(np.trace(cost_of_gain(one, weight, gain)) for one in map(Model, models.A, models.B))


def _use_of_limits(system: PolytopicSystem, gain: np.ndarray, growth: float, steps: int) -> float:
    """The largest share of a limit that the disturbance takes, under the mean model."""
    A, B = mean_model(system)
    loop = growth * (A + B @ gain)
    rows, bounds = feedback_limits(system, gain)
    later = [rows]
    for _ in range(steps):
        later.append(later[-1] @ loop)
    reach = margins(system, np.concatenate(later)).max(0).reshape(len(later), -1).sum(0)
    return float((reach / bounds).max(initial=0.0))


def _roomier_gain(
    system: PolytopicSystem, weight: np.ndarray, gain: np.ndarray
) -> np.ndarray | None:
    """LQR's for the weights under which the disturbance takes the least of the limits."""
    A, B = mean_model(system)
    decay = 1 - spectral_radius(A + B @ gain)
    if decay <= 0 or not is_additive(system) or not rests_inside_limits(system):
        return None
    steps = int(min(_TIME_CONSTANTS / decay, _MOST_SUMMED_STEPS))
    if _use_of_limits(system, gain, 1.0, steps) <= _CROWDED:
        return None
    growth = 1 + _LOST_DECAY * decay
    own = np.diag(weight).clip(np.diag(weight).max() * np.finfo(np.float32).eps)

    def gain_for(logs: np.ndarray) -> np.ndarray:
        return lqr_gain(A, B, np.diag(own * np.exp(logs - logs.max())))

    def use(logs: np.ndarray) -> float:
        trial = gain_for(logs)
        is_quick = 1 - spectral_radius(A + B @ trial) >= 2 * _LOST_DECAY * decay
        return _use_of_limits(system, trial, growth, steps) if is_quick else _UNUSABLE

    simplex = _FIRST_STEP * np.eye(len(own) + 1, len(own), -1)
    options = {"initial_simplex": simplex, "maxfev": _TRIALS_A_WEIGHT * len(own)}
    best = minimize(use, simplex[0], method="Nelder-Mead", options=options)
    is_better = best.fun < _WORTH_A_CHANGE * _use_of_limits(system, gain, growth, steps)
    return gain_for(best.x) if is_better else None


def target_gains(system: PolytopicSystem, weight: np.ndarray) -> Iterator[Choice]:
    lqr = lqr_gain(system.A, system.B, weight)
    choices = [Choice(lqr, None)]
    if has_several_models(system) and (robust := guaranteed_cost_gain(system, weight)):
        ours, theirs = (_worst_cost(system, weight, gain) for gain in (robust.gain, lqr))
        place = 0 if ours < _WORTH_A_CHANGE * theirs else 1
        choices.insert(place, Choice(robust.gain, "that one does too poorly on some of the models"))
    if (roomier := _roomier_gain(system, weight, choices[0].gain)) is not None:
        yield Choice(roomier, "under that one the disturbance takes most of a limit")
    yield from choices
    for gain in other_gains(system):
        yield Choice(gain, "no target within the limits was found for that one")


class GainAndTarget(NamedTuple):
    gain: Float[np.ndarray, "nu nx"]
    target: Polytope | Zonotope


def _keeps_limits(system: System, gain: np.ndarray, x: np.ndarray, tolerance: float) -> bool:
    return all(each.max() <= tolerance for each in limit_excesses(system, x, x @ gain.T).values())


def near_target(problem: Problem) -> Problem:
    """The problem in a window that is wide beside any target, whatever the limits are."""
    system = problem.system
    sizes = natural_sizes(system, largest_push(system))[: system.nx]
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
        if system.nx > tolerances.MAX_FACET_STATES:
            return Polytope.from_vertices(np.zeros((1, system.nx)))
        return _polytope(problem, gain)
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
    require_stabilisable(problem.polytopic)
    if stated.system.nx <= tolerances.MAX_FACET_STATES:
        problem = near_target(problem)
    plain = problem.polytopic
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
