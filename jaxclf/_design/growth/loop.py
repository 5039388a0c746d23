"""The growth of M: sample where its points fall short, and add trajectories from there."""

import abc
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from tqdm import tqdm

from ..points import Points
from .allotment import Allotment, Order
from .audit import Finding

_MOST_ROUNDS = 60


class Growth(NamedTuple):
    """Valid sets of points, each larger than the one before, and whether the last is enough."""

    stages: list[Points]
    finished: bool


class Grower(abc.ABC):
    """Points that make M a control Lyapunov function before and after every round.

    Effort is counted, never timed, so that a design repeats exactly.
    """

    # What each kind of finding weighs: missed states, regret, and any more.
    weights: Sequence[float]

    @property
    @abc.abstractmethod
    def points(self) -> Points: ...

    @property
    @abc.abstractmethod
    def size(self) -> int:
        """In the unit of the budget: facets or points."""

    @abc.abstractmethod
    def room(self) -> float | None:
        """How many points the next round should add; None if the budget is spent."""

    @abc.abstractmethod
    def findings(self, order: Order) -> list[Finding]: ...

    @abc.abstractmethod
    def is_enough(self, shortfalls: list[float]) -> bool:
        """Given the weighted sum of each round's findings so far."""

    @abc.abstractmethod
    def extend(self, findings: list[Finding], order: Order, allotment: Allotment) -> bool:
        """Add what mends the findings, and note its size. False if it cannot go on."""


def grow(grower: Grower, bar: tqdm) -> Growth:
    allotment = Allotment(grower.weights)
    stages = [grower.points]
    shortfalls = [np.inf]
    for _ in range(_MOST_ROUNDS):
        bar.update(grower.size - bar.n)
        if (room := grower.room()) is None:
            break
        order = allotment.order(room)
        findings = grower.findings(order)
        shortfalls.append(allotment.weigh(findings))
        if grower.is_enough(shortfalls):
            return Growth(stages, True)
        if not grower.extend(findings, order, allotment):
            break
        stages.append(grower.points)
    return Growth(stages, False)
