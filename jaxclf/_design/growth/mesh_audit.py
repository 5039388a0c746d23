"""Sample where a mesh of points falls short, by its closed loops and its simplices."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._geometry.mesh import Location, Mesh
from ..._geometry.polytope import Polytope
from ..optimal.condensed import Plan
from ..optimal.planner import Planner
from ..points import Points
from ..rays import Rays, draw_rays
from .audit import Auditor, Finding, worst_band
from .chains import TIGHT

# Closed loops are followed for at most this many steps, or until this share of the cost is left.
_LONGEST_LOOP = 300
_SETTLED = 0.01
# M's relative excess over the optimal cost counts as this much regret, and less near the set-point.
_LOOSENESS_WEIGHT = 0.05
# Dirichlet weights of this concentration favour a simplex's edges, where it interpolates worst.
_NEAR_EDGES = 0.5
_CORNER_EVERY = 4
# A closed loop is mended at the state where between these shares of its regret have accrued.
_CULPRIT_SHARES = (0.1, 0.9)


class _Loops(NamedTuple):
    states: Float[np.ndarray, "steps k nx"]
    # The cost of the steps before each state.
    spent: Float[np.ndarray, "steps k"]


class MeshAuditor(Auditor):
    def __init__(
        self,
        planner: Planner,
        region: Polytope,
        mesh: Mesh,
        points: Points,
        rng: np.random.Generator,
    ) -> None:
        super().__init__(planner, region, rng)
        self.mesh = mesh
        self.points = points

    def costly_states(
        self, starts: Float[np.ndarray, "k nx"], samples: int, wanted: int
    ) -> Finding:
        """The mean regret of closed loops at the worst depth, and states where it arises."""
        sampled, depths = self._sampled_states(samples)
        x = np.r_[sampled, starts]
        depths = np.r_[depths, np.ones(len(starts))]
        loops = self._closed_loops(x)
        heights = self.mesh.interpolate(self.points.heights, self.mesh.locate(x))
        optimal = self.planner.costs(x)
        regrets = np.nan_to_num(
            (loops.spent[-1] + self.planner.costs(loops.states[-1])) / optimal - 1
        )
        looseness = np.nan_to_num(heights / optimal - 1).clip(max=1)
        scores = np.maximum(regrets, _LOOSENESS_WEIGHT * np.sqrt(depths) * looseness)
        chosen = []
        for k in np.argsort(-scores)[:wanted]:
            if (plan := self._plan(x[k])) is None:
                continue
            if scores[k] == regrets[k]:
                plan = self._culprit(loops.states[:, k], loops.spent[:, k], plan, float(regrets[k]))
            chosen.append(plan)
        return Finding(worst_band(scores[:samples]), chosen)

    def loose_states(self, samples: int, wanted: int) -> Finding:
        """The most by which M is seen above the optimal cost, as a share of that cost's top."""
        mesh = self.mesh
        rng = self.rng
        # M is loosest where it climbs the most within one simplex.
        climbs = np.ptp(self.points.heights[mesh.simplices], axis=1) ** 2
        simplex = rng.choice(len(climbs), samples, p=climbs / climbs.sum())
        weights = rng.dirichlet(np.full(mesh.simplices.shape[1], _NEAR_EDGES), samples)
        # A corner of the domain is lowered only by a point in the very same place.
        highest = self.points.heights[mesh.simplices[simplex]].argmax(1)
        weights[::_CORNER_EVERY] = np.eye(weights.shape[1])[highest[::_CORNER_EVERY]]
        where = Location(simplex, weights, np.ones(samples, bool))
        x = mesh.interpolate(self.points.states, where)
        optimal = self.planner.costs(x)
        excess = np.nan_to_num(mesh.interpolate(self.points.heights, where) - optimal)
        worst_first = np.argsort(-excess)
        one_a_simplex = worst_first[np.sort(np.unique(simplex[worst_first], return_index=True)[1])]
        loose = one_a_simplex[excess[one_a_simplex] > 2 * TIGHT * optimal[one_a_simplex]]
        chosen = {x[k].tobytes(): plan for k in loose[:wanted] if (plan := self._plan(x[k]))}
        return Finding(
            excess.max(initial=0.0) / (np.nan_to_num(optimal).max() or 1.0),
            list(chosen.values()),
            TIGHT,
        )

    def _rays(self, count: int) -> Rays:
        sides = self.mesh.sides()
        corners = self.points.states[sides.corners]
        return draw_rays(corners, sides.normals, self.region, count, self.rng)

    def _closed_loops(self, x: Float[np.ndarray, "k nx"]) -> _Loops:
        plant = self.planner.plant
        mesh = self.mesh
        states = [x]
        spent = [np.zeros(len(x))]
        going = np.arange(len(x))
        where = mesh.locate(x)
        for _ in range(_LONGEST_LOOP):
            x = states[-1].copy()
            total = spent[-1].copy()
            left = mesh.interpolate(self.points.heights, where)
            unsettled = where.inside & (left > _SETTLED * total[going])
            if not unsettled.any():
                break
            going = going[unsettled]
            where = Location(*(part[unsettled] for part in where))
            u = mesh.interpolate(self.points.inputs, where)
            total[going] += plant.stage_costs(x[going], u)
            x[going] = plant.successors(x[going], u)
            where = mesh.locate(x[going], where.simplex)
            states.append(x)
            spent.append(total)
        return _Loops(np.array(states), np.array(spent))

    def _culprit(self, states: np.ndarray, spent: np.ndarray, first: Plan, regret: float) -> Plan:
        """The plan from one state of a closed loop, drawn by its share of the regret."""
        threshold = first.costs[0] * (1 + regret * self.rng.uniform(*_CULPRIT_SHARES))
        early = 0
        late = int(spent.argmax())
        plan = first
        while late - early > 1:
            middle = (early + late) // 2
            found = self.planner.plan(states[middle], plan.constrained_steps - middle + early)
            if isinstance(found, Plan) and spent[middle] + found.costs[0] < threshold:
                early = middle
                plan = found
            else:
                late = middle
        return plan
