"""The gains that a target is sought for, the most desirable first."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.optimize import minimize

from .._base import tolerances
from .._problem.polytopic import PolytopicSystem, feedback_limits, rests_inside_limits
from .._problem.system import models_of
from .._problem.uncertainty import Model, has_several_models, is_additive, margins, mean_model
from .gains import lqr_gain, spectral_radius
from .robust_gain import cost_of_gain, guaranteed_cost_gain, other_gains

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
_MOST_STEPS = 1000


class Choice(NamedTuple):
    gain: Float[np.ndarray, "nu nx"]
    # Why it is not LQR's; None if it is.
    reason: str | None


def _worst_cost(system: PolytopicSystem, weight: np.ndarray, gain: np.ndarray) -> float:
    """Of the models, each held constant, summed over the axes."""
    models = models_of(system)
    if spectral_radius(models.loops(gain)) >= tolerances.MARGINAL:
        return np.inf
    costs = [
        cost_of_gain(Model(A, B), weight, gain) for A, B in zip(models.A, models.B, strict=True)
    ]
    return max(np.trace(cost) for cost in costs)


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
    steps = int(min(_TIME_CONSTANTS / decay, _MOST_STEPS))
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
