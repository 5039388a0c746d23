"""The proposer for a nominal plant."""

import itertools

import numpy as np
from jaxtyping import Float

from ...._geometry.polytope import from_both
from ...._geometry.sampling import is_mirrored
from ...optimal.condensed import Plan
from ...points import Points
from ...scope import Scope
from ...survey import unit_walls
from ..point_set import Locating, PointSet
from ..proposer import NoSeed, Proposer, Roots, TooFewPoints
from ..settings import Settings
from .closure import revalued, trajectories_into
from .seed import seed_around
from .starts import holding, plans_for_starts

# A new boundary point gives up one of these shares of its reach, to save as much as its whole cost.
_THRIFTS = (0.03, 0.003)
_SLOW_STARTS = (
    "No first hull was found that holds the starts: their trajectories take too many steps to "
    "settle. Move starts inwards, or sample the plant more coarsely."
)
_SLOW_LOOP = (
    "No first hull was found around the set-point: the optimal loop takes too many steps to "
    "settle. Give every state a weight in Q, or sample the plant more coarsely."
)


class Trajectories(Proposer):
    """Each root gets the states of its optimal trajectory, up to where the hull holds it."""

    def __init__(
        self, scope: Scope, contraction: float, settings: Settings, locator_type: type[Locating]
    ) -> None:
        starts = plans_for_starts(scope, contraction)
        if starts is None:
            raise NoSeed(_SLOW_STARTS)
        self.settings = settings
        self.starts = starts
        self.planner = starts[0].planner
        self.clearance = starts[-1].clearance
        region = scope.region
        # Where new boundary points may lie.
        self.reach = from_both(
            region.H, region.h * (1 + settings.overshoot * region.dimension), None
        )
        plant = self.planner.plant
        symmetric = is_mirrored(plant.rows / plant.bounds[:, None])
        symmetric &= is_mirrored(unit_walls(region))
        origin = Points(np.zeros((1, plant.nx)), np.zeros((1, plant.nu)), np.zeros(1))
        self.setpoint = PointSet(origin, symmetric, locator_type)

    def seed(self, most: int) -> PointSet:
        points = seed_around(self.planner, self.setpoint, self.settings.accuracy)
        if points is None:
            raise NoSeed(_SLOW_LOOP)
        for starts in self.starts:
            points = points and holding(points, starts)
        if points is None:
            raise NoSeed(_SLOW_STARTS)
        if len(points) > most:
            raise TooFewPoints(most, len(points))
        return points

    def extended(self, points: PointSet, roots: Roots, most: int) -> PointSet | None:
        settings = self.settings
        found = trajectories_into(self.planner, points, roots.missed, settings.widening_slack)
        found += trajectories_into(self.planner, points, roots.costly, settings.lowering_slack)
        found += trajectories_into(self.planner, points, roots.loose, settings.tightening_slack)
        sizes = len(points) + points.copies * np.cumsum([len(each.values) for each in found])
        fitting = list(itertools.compress(found, sizes <= most))
        if not fitting:
            return None if found else points
        larger = points.extended(fitting)
        if settings.revalues:
            return revalued(self.planner.plant, larger, settings.accuracy)
        return larger

    def plan(self, start: Float[np.ndarray, " nx"], steps: int = 0) -> Plan | None:
        plan = self.planner.plan(start, steps)
        return plan if isinstance(plan, Plan) else None

    def outermost(self, plan: Plan, normal: Float[np.ndarray, " nx"]) -> Plan:
        reach = plan.states[0] @ normal
        for thrift in _THRIFTS:
            reward = normal * plan.costs[0] / (thrift * reach)
            found = self.planner.farthest(reward, self.reach, plan.constrained_steps)
            if isinstance(found, Plan) and found.states[0] @ normal >= reach:
                return found
        return plan
