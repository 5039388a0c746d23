"""M's values at the points of trees, which are grown by the guide's costs and priced afterwards."""

import numpy as np
from jaxtyping import Float

from ...._geometry.combinations import Combinations
from ...._problem.cost_operations import cost_values
from ...evaluation import estimated_values
from ..point_set import PointSet
from .guide import Guide

# After each round the successors are found again so often,
_RELOCATIONS = 2
# and each time the worst cases are chosen so often.
_REVISIONS = 6
# Until the last round, the values go by the cases whose successors cost the gain most: so many.
_WATCHED = 4
# Each point is charged at least this share of what the gain would save, so that M falls.
_LEAST_CHARGE = 1e-4


class Prices:
    """The stage cost and the value of each point so far. The first `terminal` have none."""

    def __init__(self, guide: Guide, terminal: int) -> None:
        self.guide = guide
        self.terminal = terminal
        self.stages = np.zeros(terminal)
        self.values = np.zeros(terminal)
        self.work = 0.0

    def priced(self, planned: PointSet, clearance: float) -> PointSet:
        """New points are priced against the old values first, or they would form costly cycles."""
        plant = self.guide.plant
        x, u, costs = planned.own
        old = self.values
        count = len(old)
        if count < len(x):
            stages = plant.stride * cost_values(self.guide.scope.problem.cost, x[count:], u[count:])
            stages += _LEAST_CHARGE * (1 - plant.rate) * costs[count:]
            self.stages = np.r_[self.stages, stages]
            ratios = old[self.terminal :] / costs[self.terminal : count]
            usual = max(np.median(ratios), 1.0) if len(ratios) else 1.0
            self.values = np.r_[old, usual * costs[count:]]
            self._revise(planned, np.r_[old, stages], count, clearance)
        self._revise(planned, self.stages, self.terminal, clearance)
        return planned.with_own(planned.own._replace(values=self.values))

    def _revise(
        self, planned: PointSet, stages: Float[np.ndarray, " p"], first: int, clearance: float
    ) -> None:
        """With the successors of the points from `first` on."""
        plant = self.guide.plant
        x, u, _ = planned.own
        later = plant.cases.successors(x[first:], u[first:])
        costliest = np.argsort(-np.sum((later @ plant.frame) ** 2, axis=2), axis=0)[:_WATCHED]
        later = np.take_along_axis(later, costliest[..., None], axis=0)
        later *= 1 + clearance * plant.stride
        accuracy = self.guide.settings.accuracy
        for _ in range(_RELOCATIONS):
            locator = planned.with_own(planned.own._replace(values=self.values)).locator
            corners, weights = locator.locate(later).combinations
            self.work += locator.spent_work()
            parts = planned.originals(corners), weights
            successors = Combinations(*(np.pad(p, ((0, 0), (first, 0), (0, 0))) for p in parts))
            self.values = estimated_values(self.values, stages, successors, accuracy, _REVISIONS)
