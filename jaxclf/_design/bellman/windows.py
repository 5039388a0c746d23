"""The boxes of states in which a domain is sought."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from ..._geometry.approximation import box_around
from ..optimal.condensed import Plan
from ..optimal.guide import planner_for
from ..scope import FAR, Scope, start_plans

# These multiples of the box around the region's trajectories are tried in turn.
WIDENINGS = (1.3, 3.0, 10.0)
# Under generous limits that give no domain, it is sought within these multiples of LQR's reach.
_RETREATS = (1e4, 1e3, 100.0, 10.0)
# The limits must be this many times farther out still.
_WORTH_RETREATING = 3
# Trajectories start from about so many of the region's corners. An infeasible one is drawn in to
# these shares, until it is feasible.
_CORNERS = 64
_DRAWN_IN = 0.8 ** np.arange(12)


def _trajectory_box(scope: Scope) -> Float[np.ndarray, "2 nx"]:
    """A box around the region, the target, and the trajectories from its corners and the starts."""
    planner = planner_for(scope.problem)
    corners = scope.region.vertices
    plans = start_plans(scope.problem, planner, scope.starts)
    for corner in corners[:: 1 + len(corners) // _CORNERS]:
        trials = (planner.plan(share * corner) for share in _DRAWN_IN)
        plans.append(next((plan for plan in trials if isinstance(plan, Plan)), None))
    paths = [plan.states for plan in plans if plan is not None]
    points = np.concatenate([corners, scope.starts, 2 * scope.problem.terminal.states, *paths])
    return np.array([points.min(0), points.max(0)])


def windows(scope: Scope) -> Iterator[Float[np.ndarray, "2 nx"] | None]:
    """None is no box."""
    if scope.confined:
        yield box_around(scope.region)
        return
    if scope.chosen:
        box = _trajectory_box(scope)
        yield from (widening * box for widening in WIDENINGS)
    else:
        yield None
    least = np.abs(np.r_[scope.starts, 2 * scope.problem.terminal.states]).max(0)
    for spread in _RETREATS:
        if scope.spread > max(_WORTH_RETREATING * spread, FAR):
            reach = np.maximum(np.minimum(1.0, spread * scope.lqr_reach), 2 * least)
            yield np.array([-reach, reach])
