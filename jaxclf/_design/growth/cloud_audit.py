"""Sample where a cloud's law falls short, by single steps: whole loops would take too long."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._geometry.polytope import Polytope, from_both
from ..optimal.condensed import Failure, Plan
from ..optimal.planner import Planner
from ..rays import Rays
from .audit import Auditor, Finding, worst_band
from .cloud import Cloud
from .walkers import Walkers

# The hull of points on a box's surface holds ever less of it as the states grow in number. So they
# may lie beyond the region by this share for each state.
OVERSHOOT = 0.0125
# A chain that widens the domain ends where M is at most so much above the optimal cost, and one
# that lowers the regret, the second. Chains are most of the points, and the law needs no tight M.
_WIDENING_SLACK = 2.0
_LOWERING_SLACK = 0.4


class _Visit(NamedTuple):
    """The rest of a plan from one of its states."""

    plan: Plan
    # The part of the whole plan's cost that this step stands for.
    share: float


class CloudAuditor(Auditor):
    # A nearer gap is not worth a chain.
    nearest_probe = 0.01

    def __init__(self, planner: Planner, region: Polytope, cloud: Cloud, walkers: Walkers) -> None:
        super().__init__(planner, region, walkers.rng)
        self.cloud = cloud
        self.walkers = walkers
        self.reach = from_both(region.H, region.h * (1 + OVERSHOOT * region.dimension), None)

    def _rays(self, count: int) -> Rays:
        return self.walkers.rays(self.cloud.points.states, self.cloud.locator, count)

    def missed_states(self, probes: int, wanted: int) -> Finding:
        return super().missed_states(probes, wanted)._replace(slack=_WIDENING_SLACK)

    def _again(self, x: Float[np.ndarray, " nx"], near: Plan) -> Plan | Failure:
        """The plan from a state that is near the start of another."""
        return self.planner.plan(x, near.constrained_steps)

    def _least(self, plan: Plan) -> float:
        """The cost that the law could attain from the plan's start."""
        return plan.costs[0]

    def _on_the_way(self, plan: Plan) -> _Visit:
        """Drawn half by the stage cost, and half by the cost to go."""
        stages = np.abs(np.diff(plan.costs))
        chances = (stages / stages.sum() + plan.costs[:-1] / plan.costs[:-1].sum()) / 2
        step = self.rng.choice(len(chances), p=chances)
        remaining = max(plan.constrained_steps - step * plan.stride, 0)
        rest = Plan(
            plan.states[step:], plan.inputs[step:], plan.costs[step:], plan.stride, remaining
        )
        return _Visit(rest, plan.costs[0] * chances[step])

    def costly_states(self, samples: int, wanted: int) -> Finding:
        """A loop's regret is the sum of what each of its steps adds to the optimal cost."""
        plant = self.planner.plant
        locator = self.cloud.locator
        sampled, _ = self._sampled_states(samples)
        visits = [self._on_the_way(plan) for x in sampled if (plan := self._plan(x))]
        if not visits:
            return Finding(0.0, [])
        x = np.array([visit.plan.states[0] for visit in visits])
        where = locator.locate(x)
        u = locator.interpolate(self.cloud.points.inputs, where)
        moves = plant.successors(x, u) - x
        stages = plant.stage_costs(x, u)
        regrets = np.zeros(len(x))
        for k in np.flatnonzero(where.inside):
            plan, share = visits[k]
            onward = self._again(x[k] + plan.stride * moves[k], plan)
            if isinstance(onward, Plan):
                regrets[k] = (plan.stride * stages[k] + onward.costs[0] - self._least(plan)) / share
        regrets = np.nan_to_num(regrets)
        worst = np.argsort(-regrets)[:wanted]
        plans = [self._again(x[k], visits[k].plan) for k in worst if regrets[k] > 0]
        return Finding(
            worst_band(regrets), [plan for plan in plans if isinstance(plan, Plan)], _LOWERING_SLACK
        )
