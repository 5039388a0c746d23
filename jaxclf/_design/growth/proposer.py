"""The interface of a way to propose points, and the sets of points that it returns."""

import abc
import functools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base.arrays import joined
from ..._base.messages import SynthesisError
from ..._control.certificate import Certificate, Points
from ..._geometry.combinations import Combinations
from ..._geometry.epigraph import Mesh
from ..._invariance.gains import Regulator
from ..optimal.condensed import Plan
from ..optimal.planner import Planner
from .locator import Locator
from .settings import Settings


class PointSet:
    """The first point is the set-point. A symmetric set also has each other's mirror image.

    A `Mesh` finds states among them with few states, and a `Locator` with any number.
    """

    def __init__(self, own: Points, symmetric: bool, locator_type: type[Mesh | Locator]) -> None:
        self.own = own
        self.symmetric = symmetric
        self.locator_type = locator_type
        mirrored = Points(-own.states[1:], -own.inputs[1:], own.values[1:])
        self.points = joined([own, mirrored]) if symmetric else own
        self.copies = 1 + symmetric

    def __len__(self) -> int:
        return len(self.points.values)

    @functools.cached_property
    def locator(self) -> Any:
        """Built on first use, since a tree passes through many sets that are never searched."""
        return self.locator_type(self.points.states, self.points.values)

    def with_own(self, own: Points) -> "PointSet":
        return PointSet(own, self.symmetric, self.locator_type)

    def with_values(self, values: Any) -> "PointSet":
        return self.with_own(self.own._replace(values=values))

    def certificate(self, where: Combinations) -> Certificate:
        """For its own points, given their successors among all. The first may be left out."""
        corners, weights = (part.reshape(-1, *part.shape[-2:]) for part in where)
        count = len(self.own.values)
        missing = (0, 0), (count - corners.shape[1], 0), (0, 0)
        originals = np.pad(np.where(corners < count, corners, corners - count + 1), missing)
        return Certificate(self.own, Combinations(originals, np.pad(weights, missing)))

    def extended(self, parts: list[Points]) -> "PointSet":
        return self.with_own(joined([self.own, *parts]))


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
        regulator: its gain is the law where no limit binds.
        clearance: the share of the domain by which every successor stays inside it.
        work: about how many multiplications it has spent. Effort is counted, never timed, so that
            a design repeats exactly.
    """

    settings: Settings
    planner: Planner
    clearance: float
    regulator: Regulator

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
