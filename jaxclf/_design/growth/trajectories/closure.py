"""Follow optimal trajectories until they reach the hull of the points.

M is the lower hull of points (xᵢ, vᵢ) with inputs uᵢ. It is a control Lyapunov function if each
successor is in the hull and vᵢ >= L(xᵢ, uᵢ) + M(successor). A trajectory keeps that true: each
point's successor lies on the way to the next, and the last one's is in the hull already. Learning
MPC (Rosolia and Borrelli, 2018) builds its terminal cost so.
"""

import numpy as np

from ...._geometry.combinations import Combinations
from ...evaluation import estimated_values
from ...optimal.condensed import Plan
from ...optimal.linear_quadratic import LinearQuadratic
from ...optimal.planner import Planner
from ...points import Points
from ..point_set import PointSet
from .subsampling import Link, links, points_along

# A trajectory that has not ended after so many links is dropped.
_USUAL_LINKS = 400


def trajectories_into(
    planner: Planner, points: PointSet, plans: list[Plan], slack: float, longest: int = _USUAL_LINKS
) -> list[Points]:
    """Those of the plans that get to where M is at most the share `slack` above their cost."""
    sources = {number: links(planner, plan) for number, plan in enumerate(plans)}
    trajectories: dict[int, list[Link]] = {number: [] for number in sources}
    finished: dict[int, Points] = {}
    # They advance together, so that their states are located in one batch.
    for _ in range(longest):
        latest = {n: link for n, source in sources.items() if (link := next(source, None))}
        if not latest:
            break
        where = points.locator.locate(np.array([link.next_state for link in latest.values()]))
        values = where.combinations.of(points.points.values)
        for (number, link), inside, value in zip(latest.items(), where.inside, values, strict=True):
            trajectories[number].append(link)
            # Where LQR holds, the hull's inputs are exact, and only the start's value is at stake.
            stake = link.next_cost
            if planner.shortest.follows_lqr(link.next_state):
                stake = plans[number].costs[0]
            if inside and value - link.next_cost <= slack * stake:
                finished[number] = points_along(planner.plant, trajectories[number], value)
                del sources[number]
    return [finished[number] for number in sorted(finished)]


def revalued(plant: LinearQuadratic, points: PointSet, accuracy: float) -> PointSet:
    """Lowered towards the cost of their own inputs, now that later points have lowered M."""
    x, u, values = points.own
    stages = plant.stage_costs(x, u)
    (corners, weights), inside = points.locator.locate(plant.successors(x, u))
    corners = points.originals(corners)
    # Where values span many decades a mesh may name a poor simplex. That point keeps its value.
    falls = inside & (stages + Combinations(corners, weights).of(values) <= values)
    successors = Combinations(corners[None], (weights * falls[:, None])[None])
    stages = np.where(falls, stages, values)
    # Sweeps from above stay above the true cost, wherever they end.
    return points.with_values(estimated_values(values, stages, successors, accuracy, revisions=1))
