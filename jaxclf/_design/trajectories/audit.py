"""Sample where a hull of points falls short: states that it misses, and costly closed loops."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._geometry.mesh import Location, Mesh
from ..._geometry.polytope import Polytope
from ..optimal.condensed import Plan
from ..optimal.planner import Planner
from ..points import Points
from ..rays import Rays, draw_rays
from .chains import REPRESENTED, TIGHT

# Probes lie beyond the boundary by a share of its distance in this range, evenly in the logarithm.
_NEAREST_PROBE = 2e-4
_FARTHEST_PROBE = 1.0
# A new boundary point gives up the first share of its reach to save as much as its whole cost,
# or the second if the first gains nothing.
_THRIFTS = (0.03, 0.003)
# Closed loops are followed for at most this many steps, or until this share of the cost is left.
_LONGEST_LOOP = 300
_SETTLED = 0.01
# M's relative excess over the optimal cost counts as this much regret, and less near the set-point.
_LOOSENESS_WEIGHT = 0.05
# This share of the closed loops starts anywhere in the region. The others start nearer and nearer
# to the set-point, down to where LQR holds or to this share of the region, whichever is less.
_AT_FULL_SIZE = 0.25
_DEPTH = 0.02
# Dirichlet weights of this concentration favour a simplex's edges, where it interpolates worst.
_NEAR_EDGES = 0.5
_CORNER_EVERY = 4
# A closed loop is mended at the state where between these shares of its regret have accrued.
_CULPRIT_SHARES = (0.1, 0.9)
# The regret is the mean in the worst of this many bands of depth.
_BANDS = 4


class Finding(NamedTuple):
    """A measure of what is lacking, and plans whose chains would mend it, the best first."""

    shortfall: float
    plans: list[Plan]
    # How closely M must match the optimal cost where those chains end.
    slack: float = REPRESENTED


class _Loops(NamedTuple):
    states: Float[np.ndarray, "steps k nx"]
    # The cost of the steps before each state.
    spent: Float[np.ndarray, "steps k"]


class Auditor:
    """Compares the law and the domain of one mesh with optimal trajectories."""

    def __init__(
        self,
        planner: Planner,
        region: Polytope,
        mesh: Mesh,
        points: Points,
        rng: np.random.Generator,
    ) -> None:
        self.planner = planner
        self.region = region
        self.mesh = mesh
        self.points = points
        self.rng = rng

    def missed_states(self, probes: int, wanted: int) -> Finding:
        """The share of the region's feasible states that lie just outside the hull."""
        rays = self._rays(probes)
        nx = self.planner.plant.nx
        span = np.log(_FARTHEST_PROBE / _NEAREST_PROBE)
        gaps = _FARTHEST_PROBE * np.exp(-span * (np.arange(probes) + self.rng.random()) / probes)
        missed = 0.0
        plans = []
        reached = np.zeros((1, nx))
        for point, normal, exit, gap in zip(*rays, gaps, strict=True):
            plan = self._plan((1 + gap) * point) if 1 + gap <= exit else None
            if plan is None:
                continue
            # The volume of the shell at this gap, over the chance of drawing the gap.
            missed += nx * (1 + gap) ** (nx - 1) * gap * span / probes
            mended = (reached @ normal).max() >= plan.states[0] @ normal
            if len(plans) < wanted and not mended:
                plans.append(self._pushed_out(plan, normal))
                reached = np.r_[reached, plans[-1].states[:1]]
        return Finding(missed / (1 + missed), plans)

    def costly_states(
        self, starts: Float[np.ndarray, "k nx"], samples: int, wanted: int
    ) -> Finding:
        """The mean regret of closed loops at the worst depth, and states where it arises."""
        sampled, depths = self._sampled_states(samples)
        x = np.r_[sampled, starts]
        depths = np.r_[depths, np.ones(len(starts))]
        loops = self._closed_loops(x)
        heights = self.mesh.interpolate(self.points.heights, self.mesh.locate(x))
        regrets = np.zeros(len(x))
        looseness = np.zeros(len(x))
        plans = [self._plan(state) for state in x]
        for k, plan in enumerate(plans):
            if plan is None:
                continue
            if (rest := self._plan(loops.states[-1, k])) is not None:
                regrets[k] = (loops.spent[-1, k] + rest.costs[0]) / plan.costs[0] - 1
            looseness[k] = min(heights[k] / plan.costs[0] - 1, 1.0)
        scores = np.maximum(regrets, _LOOSENESS_WEIGHT * np.sqrt(depths) * looseness)
        chosen = []
        for k in np.argsort(-scores)[:wanted]:
            if (plan := plans[k]) is None:
                continue
            if scores[k] == regrets[k]:
                plan = self._culprit(loops.states[:, k], loops.spent[:, k], plan, float(regrets[k]))
            chosen.append(plan)
        bands = np.array_split(scores[:samples].clip(0), _BANDS)
        return Finding(max(band.mean() for band in bands), chosen)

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
        plans = [self._plan(x) for x in mesh.interpolate(self.points.states, where)]
        optimal = np.array([np.nan if plan is None else plan.costs[0] for plan in plans])
        excess = np.nan_to_num(mesh.interpolate(self.points.heights, where) - optimal)
        worst_first = np.argsort(-excess)
        one_a_simplex = worst_first[np.sort(np.unique(simplex[worst_first], return_index=True)[1])]
        loose = one_a_simplex[excess[one_a_simplex] > 2 * TIGHT * optimal[one_a_simplex]]
        chosen = {plan.states[0].tobytes(): plan for k in loose[:wanted] if (plan := plans[k])}
        return Finding(
            excess.max(initial=0.0) / (np.nan_to_num(optimal).max() or 1.0),
            list(chosen.values()),
            TIGHT,
        )

    def _rays(self, count: int) -> Rays:
        sides = self.mesh.sides()
        corners = self.points.states[sides.corners]
        return draw_rays(corners, sides.normals, self.region, count, self.rng)

    def _plan(self, start: Float[np.ndarray, " nx"]) -> Plan | None:
        plan = self.planner.plan(start)
        return plan if isinstance(plan, Plan) else None

    def _pushed_out(self, plan: Plan, normal: Float[np.ndarray, " nx"]) -> Plan:
        """The plan of a start that lies at least as far along `normal`, and at a corner."""
        reach = plan.states[0] @ normal
        for thrift in _THRIFTS:
            reward = normal * plan.costs[0] / (thrift * reach)
            found = self.planner.farthest(reward, self.region, plan.constrained_steps)
            if isinstance(found, Plan) and found.states[0] @ normal >= reach:
                return found
        return plan

    def _sampled_states(
        self, count: int
    ) -> tuple[Float[np.ndarray, "count nx"], Float[np.ndarray, " count"]]:
        """States of the domain and the region, each shrunk by its depth; and those depths."""
        rays = self._rays(count)
        plant = self.planner.plant
        edge = rays.points * rays.exits.clip(max=1)[:, None]
        overreach = (edge @ self.planner.shortest.tail.mT / plant.bounds).max((0, 2), initial=1.0)
        deepest = min(_DEPTH, 0.5 / float(np.median(overreach)))
        levels = (np.linspace(0, 1, count) - _AT_FULL_SIZE).clip(0) / (1 - _AT_FULL_SIZE)
        depths = deepest**levels
        uniform = self.rng.random(count) ** (1 / plant.nx)
        return edge * (depths * uniform)[:, None], depths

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
