"""Sample where a hull of points falls short."""

import abc
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._geometry.polytope import Polytope
from ..optimal.condensed import Plan
from ..optimal.planner import Planner
from ..rays import Rays
from .chains import REPRESENTED

_FARTHEST_PROBE = 1.0
# A new boundary point gives up the first share of its reach to save as much as its whole cost,
# or the second if the first gains nothing.
_THRIFTS = (0.03, 0.003)
# This share of the closed loops starts anywhere in the region. The others start nearer and nearer
# to the set-point, down to where LQR holds or to this share of the region, whichever is less.
_AT_FULL_SIZE = 0.25
_DEPTH = 0.02
# The regret is the mean in the worst of this many bands of depth.
_BANDS = 4


class Finding(NamedTuple):
    """A measure of what is lacking, and plans whose chains would mend it, the best first."""

    shortfall: float
    plans: list[Plan]
    # How closely M must match the optimal cost where those chains end.
    slack: float = REPRESENTED


def worst_band(regrets: Float[np.ndarray, " k"]) -> float:
    """For states in the order of their depth."""
    return max(band.mean() for band in np.array_split(regrets.clip(0), _BANDS))


class Auditor(abc.ABC):
    """Compares the law and the domain of some points with optimal trajectories."""

    # Probes lie beyond the boundary by a share of its distance from this up, evenly in the log.
    nearest_probe = 2e-4

    def __init__(self, planner: Planner, region: Polytope, rng: np.random.Generator) -> None:
        self.planner = planner
        self.region = region
        # Where new boundary points may lie.
        self.reach = region
        self.rng = rng

    @abc.abstractmethod
    def _rays(self, count: int) -> Rays:
        """In proportion to the domain's volume in the region."""

    def missed_states(self, probes: int, wanted: int) -> Finding:
        """The share of the region's feasible states that lie just outside the hull."""
        rays = self._rays(probes)
        nx = self.planner.plant.nx
        span = np.log(_FARTHEST_PROBE / self.nearest_probe)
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

    def _plan(self, start: Float[np.ndarray, " nx"]) -> Plan | None:
        plan = self.planner.plan(start)
        return plan if isinstance(plan, Plan) else None

    def _pushed_out(self, plan: Plan, normal: Float[np.ndarray, " nx"]) -> Plan:
        """The plan of a start that lies at least as far along `normal`, and at a corner."""
        reach = plan.states[0] @ normal
        for thrift in _THRIFTS:
            reward = normal * plan.costs[0] / (thrift * reach)
            found = self.planner.farthest(reward, self.reach, plan.constrained_steps)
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
