"""The first points of M: a small hull on which the law is LQR."""

import itertools
from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

from ...._geometry.combinations import Combinations
from ...evaluation import guaranteed_values
from ...optimal.condensed import Plan
from ...optimal.planner import Planner
from ...points import Points
from ..point_set import PointSet
from .subsampling import Link, links, points_along

# The cross stays this factor inside the states from which LQR keeps the limits.
_CLEARANCE = 1.1
# A trajectory ends once it is within this share of the cross.
_DEEP = 0.5
# The trajectories are cut at each of these lengths in turn, until their hull is valid.
_LENGTHS = [2**power for power in range(11)]
# No value may then be more than so many times the optimal cost.
_LOOSEST = 100.0
# A cross is thinner in more dimensions.
_LOOSEST_A_STATE = 12.0
# The first simplices go by the optimal costs. They are found again with the true values, so often.
_REVISIONS = 4


def _tips(planner: Planner) -> Float[np.ndarray, "nx nx"]:
    """Axes of a level set of LQR's cost, scaled to fit the limits and the unit box."""
    lqr = planner.shortest
    spectrum, basis = np.linalg.eigh(lqr.tail_cost)
    axes = (basis / np.sqrt(spectrum)).T
    reach = (np.abs(axes @ lqr.tail.mT) / planner.plant.bounds).max(initial=0.0)
    return axes / max(np.abs(axes).max(), _CLEARANCE * reach)


def _until_deep(planner: Planner, tip: np.ndarray, to_cross: np.ndarray) -> Iterator[Link]:
    plan = planner.plan(tip)
    for link in links(planner, plan if isinstance(plan, Plan) else None):
        yield link
        if np.abs(link.next_state @ to_cross).sum() <= _DEEP:
            return


def seed_around(planner: Planner, setpoint: PointSet, accuracy: float) -> PointSet | None:
    """With a trajectory from each tip of a cross; None if their hull is never valid.

    It is the invariant polytope of Guglielmi and Protasov (2013), for the one loop of LQR.
    """
    plant = planner.plant
    tips = _tips(planner)
    roots = tips if setpoint.symmetric else np.r_[tips, -tips]
    sources = [_until_deep(planner, root, np.linalg.inv(tips)) for root in roots]
    trajectories: list[list[Link]] = [[] for _ in sources]
    loosest = max(_LOOSEST, _LOOSEST_A_STATE * plant.nx)
    for length in _LENGTHS:
        for trajectory, source in zip(trajectories, sources, strict=True):
            trajectory += itertools.islice(source, length - len(trajectory))
        if not all(trajectories):
            return None
        parts = [points_along(plant, each, each[-1].next_cost) for each in trajectories]
        seed = setpoint.extended(parts)
        x, u, optimal = seed.own
        stages = plant.stage_costs(x, u)
        for _ in range(_REVISIONS):
            (corners, weights), inside = seed.locator.locate(plant.successors(x, u))
            if not inside.all():
                break
            successors = Combinations(seed.originals(corners)[None], weights[None])
            values = guaranteed_values(seed.own.values, stages, successors, accuracy)
            if values is None:
                break
            seed = seed.with_own(Points(x, u, values))
            if (values <= loosest * optimal).all():
                return seed
    return None
