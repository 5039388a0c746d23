"""The interface of a way to propose points."""

import abc
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base.errors import SynthesisError
from ..optimal.condensed import Plan
from ..optimal.planner import Planner
from ..points import Points
from .point_set import PointSet
from .settings import Settings


class NoSeed(SynthesisError):
    """No first set of points was found that holds the set-point and the starts."""


class TooFewPoints(ValueError):
    """Not even the surroundings of the set-point and the starts fit into the budget."""

    def __init__(self, points: int, enough: int | None = None) -> None:
        super().__init__(points, enough)
        self.points = points
        self.enough = enough

    def __str__(self) -> str:
        remedy = "Move starts inwards, or narrow the uncertainty"
        if self.enough is not None:
            remedy = f"Pass points={self.enough} or more"
        fault = "too few for the set-point's surroundings and any starts"
        return f"points is {self.points}, {fault}. {remedy}."


class Roots(NamedTuple):
    """Plans from the states that should get points, the neediest first."""

    # From beyond the domain, from where the law costs too much, and from where M is too high.
    missed: list[Plan]
    costly: list[Plan]
    loose: list[Plan]


class Proposer(abc.ABC):
    """Adds points such that every successor is in their hull, and M falls by the stage cost.

    Attributes:
        planner: that of the nominal model against which the audit compares.
        clearance: the share of the domain by which every successor stays inside it.
        work: about how many multiplications it has spent. Effort is counted, never timed, so that
            a design repeats exactly.
    """

    settings: Settings
    planner: Planner
    clearance: float

    @property
    def work(self) -> float:
        return self.planner.work

    @abc.abstractmethod
    def seed(self, most: int) -> PointSet:
        """At most so many points that hold the set-point and the starts."""

    @abc.abstractmethod
    def extended(self, points: PointSet, roots: Roots, most: int) -> PointSet | None:
        """With points from the roots on, up to so many in all. None if it cannot go on."""

    @abc.abstractmethod
    def plan(self, start: Float[np.ndarray, " nx"], steps: int = 0) -> Plan | None:
        """None if the state is infeasible. The limits are expected to bind for `steps`."""

    @abc.abstractmethod
    def outermost(self, plan: Plan, normal: Float[np.ndarray, " nx"]) -> Plan:
        """The plan from a feasible corner near this one's start, and farther along `normal`."""

    def attainable_cost(self, plan: Plan) -> float:
        """The least that a safe law costs from the plan's start."""
        return plan.costs[0]

    def kept(self, points: PointSet) -> Points:
        """Those that the controller stores."""
        return points.points
