"""Sample where the law of an uncertain plant falls short."""

import numpy as np
from jaxtyping import Float

from ..optimal.condensed import Failure, Plan
from .cloud import Cloud
from .cloud_audit import OVERSHOOT, CloudAuditor
from .tree_guide import TreeGuide
from .walkers import Walkers


class TreeAuditor(CloudAuditor):
    """The cuts say what is feasible, and the guide's inputs are the best that are known."""

    # Trees are often short, so a nearer gap is worth one than is worth a chain.
    nearest_probe = 0.004

    def __init__(self, guide: TreeGuide, cloud: Cloud, walkers: Walkers) -> None:
        super().__init__(guide.plant.planner, guide.scope.region, cloud, walkers)
        self.guide = guide

    def _plan(self, start: Float[np.ndarray, " nx"]) -> Plan | None:
        return self.guide.plant.plan(start) if self.guide.cuts.gauge(start[None]) <= 1 else None

    def _pushed_out(self, plan: Plan, normal: Float[np.ndarray, " nx"]) -> Plan:
        """A tree needs only its root, so the rest of the plan stays as it is."""
        overshoot = OVERSHOOT * len(normal)
        corner = self.guide.fence.survey.corners(plan.states[:1], normal[None], overshoot)
        return plan._replace(states=np.r_[corner, plan.states[1:]])

    def _again(self, x: Float[np.ndarray, " nx"], near: Plan) -> Plan | Failure:
        return self.guide.plant.receding.plan(x, receding=True)

    def _least(self, plan: Plan) -> float:
        model = self.planner.plant
        x = plan.states[:1]
        fresh = self._again(x[0], plan)
        u = self.guide.inputs(x, (fresh if isinstance(fresh, Plan) else plan).inputs[:1])
        onward = self._again(model.successors(x, u)[0], plan)
        return model.stage_costs(x, u)[0] + onward.costs[0] if isinstance(onward, Plan) else np.nan
