"""Sample where a cloud's law falls short. Its closed loops would take too long, so it is by steps."""

import os

import numpy as np

from ..._geometry.polytope import Polytope, from_both
from ..optimal.condensed import Plan
from ..optimal.planner import Planner
from ..rays import Rays
from ..trajectories.audit import Auditor, Finding, worst_band
from .cloud import Cloud
from .walkers import Walkers

E = lambda k, d: float(os.environ.get(k, d))


class CloudAuditor(Auditor):
    nearest_probe = E("NEAR", 0.01)

    def __init__(self, planner: Planner, region: Polytope, cloud: Cloud, walkers: Walkers) -> None:
        super().__init__(planner, region, walkers.rng)
        self.cloud = cloud
        self.walkers = walkers
        self.reach = from_both(region.H, region.h * E("OVER", 1.0), None)

    def _rays(self, count: int) -> Rays:
        return self.walkers.rays(self.cloud.points.states, self.cloud.locator, count)

    def _on_the_way(self, plan: Plan) -> tuple[Plan, float]:
        """The plan from one of its states, and the share of the whole cost that it stands for."""
        stages = -np.diff(plan.costs)
        chances = stages / stages.sum() + plan.costs[:-1] / plan.costs[:-1].sum()
        step = self.rng.choice(len(chances), p=chances / 2)
        remaining = max(plan.constrained_steps - step * plan.stride, 0)
        rest = Plan(
            plan.states[step:], plan.inputs[step:], plan.costs[step:], plan.stride, remaining
        )
        return rest, plan.costs[0] * chances[step] / 2

    def costly_states(self, samples: int, wanted: int) -> Finding:
        """A loop's regret is the sum of what each of its steps adds to the optimal cost."""
        plant = self.planner.plant
        locator = self.cloud.locator
        sampled, _ = self._sampled_states(samples)
        visits = [self._on_the_way(plan) for x in sampled if (plan := self._plan(x))]
        if not visits:
            return Finding(0.0, [])
        x = np.array([plan.states[0] for plan, _ in visits])
        where = locator.locate(x)
        u = locator.interpolate(self.cloud.points.inputs, where)
        moves = plant.successors(x, u) - x
        stages = plant.stage_costs(x, u)
        regrets = np.zeros(len(x))
        for k in np.flatnonzero(where.inside):
            plan, share = visits[k]
            onward = self.planner.plan(x[k] + plan.stride * moves[k], plan.constrained_steps)
            if isinstance(onward, Plan):
                regrets[k] = (plan.stride * stages[k] + onward.costs[0] - plan.costs[0]) / share
        worst = np.argsort(-regrets)[:wanted]
        chosen = [
            self.planner.plan(x[k], visits[k][0].constrained_steps) for k in worst if regrets[k] > 0
        ]
        return Finding(
            worst_band(regrets), [p for p in chosen if isinstance(p, Plan)], E("SL2", 0.2)
        )
