"""Growth within a number of points, with no hull."""

import itertools
from typing import NamedTuple

import numpy as np

from ..._geometry.polytope import Polytope
from ..._geometry.sampling import is_mirrored
from ..._problem.problem import Problem
from ..optimal.planner import Planner
from ..points import Points, count_of
from ..survey import unit_walls
from .allotment import Allotment, Order
from .audit import Finding
from .certification import Paid, Rates, paid_points
from .chains import chains_into
from .cloud import Cloud, locator_of
from .cloud_audit import CloudAuditor
from .loop import Grower
from .routes import Routes, holding
from .seed import seed_points
from .walkers import Walkers

# By default, growth stops when the missed states and the regret add up to less than this share.
_TOLERANCE = 0.01
# That bar rises with the cube of the effort, and has doubled at so many multiplications for each
# point allowed.
_WORK_A_POINT = 1.2e6
# A small budget gets the effort of this one.
_LEAST_BUDGET = 12_000
# Each round adds this share of the points, or this many.
_GROWTH = 0.5
_LEAST_GROWTH = 400
# The points count as spent from this share on.
_SPENT = 0.98


class Budget(NamedTuple):
    points: int
    # The sum of the missed share and the regret at which growth stops, if not the usual.
    tolerance: float | None


class TooFewPoints(ValueError):
    """Not even the surroundings of the set-point and the starts fit into the budget."""


def first_cloud(region: Polytope, starts: list[Routes]) -> Cloud | None:
    """The least cloud that holds the plans' starts."""
    planner = starts[0].planner
    seed = seed_points(planner, locator_of)
    if seed is None:
        return None
    limits = planner.plant.rows / planner.plant.bounds[:, None]
    symmetric = is_mirrored(limits) and is_mirrored(unit_walls(region))
    if symmetric:
        # The seed's chains come in mirrored pairs, the first of each pair in its first half.
        seed = seed.take(np.arange(len(seed.heights) // 2 + 1))
    cloud = Cloud(seed, symmetric)
    for routes in starts:
        cloud = cloud and holding(routes, cloud, Cloud.extended)
    return cloud


def _fitting(chains: list[Points], room: float) -> list[Points]:
    sizes = np.cumsum([len(chain.heights) for chain in chains])
    return list(itertools.compress(chains, sizes <= room))


class CloudGrower(Grower):
    # A missed state weighs as much as the same share of regret.
    weights = (1.0, 1.0)

    def __init__(
        self, cloud: Cloud, planner: Planner, region: Polytope, budget: Budget, clearance: float
    ) -> None:
        self.cloud = cloud
        self.planner = planner
        self.region = region
        self.budget = budget.points
        self.tolerance = budget.tolerance or _TOLERANCE
        self.clearance = clearance
        self.walkers = Walkers(region, np.random.default_rng(0))
        self.search_work = 0

    @property
    def points(self) -> Points:
        return self.cloud.points

    @property
    def size(self) -> int:
        return len(self.cloud)

    @property
    def left(self) -> int:
        """How many points may be added, beside their mirror images."""
        return (self.budget - len(self.cloud)) // self.cloud.copies

    @property
    def work(self) -> float:
        """About how many multiplications it has spent."""
        return self.planner.work + self.search_work

    def room(self) -> float | None:
        if len(self.cloud) >= _SPENT * self.budget:
            return None
        return min(max(_GROWTH * len(self.cloud), _LEAST_GROWTH) / self.cloud.copies, self.left)

    def auditor(self) -> CloudAuditor:
        return CloudAuditor(self.planner, self.region, self.cloud, self.walkers)

    def findings(self, order: Order) -> list[Finding]:
        auditor = self.auditor()
        return [
            auditor.missed_states(order.samples[0], order.chains[0]),
            auditor.costly_states(order.samples[1], order.chains[1]),
        ]

    def is_enough(self, shortfalls: list[float]) -> bool:
        effort = self.work / (_WORK_A_POINT * max(self.budget, _LEAST_BUDGET))
        # One round's samples may be lucky, so the last two count.
        return bool(np.mean(shortfalls[-2:]) < self.tolerance * (1 + effort**3))

    def extend(self, findings: list[Finding], order: Order, allotment: Allotment) -> bool:
        cloud = self.cloud
        chains = []
        for kind, (_, plans, slack) in enumerate(findings):
            found = chains_into(self.planner, cloud.locator, cloud.points, plans, slack)
            allotment.note(kind, count_of(found), len(found))
            chains += found
        self.search_work += cloud.locator.spent_work()
        fitting = _fitting(chains, self.left)
        if chains and not fitting:
            return False
        self.cloud = cloud.extended(fitting)
        return True

    def paid(self, stage: Points, problem: Problem, rates: Rates) -> Paid:
        """One of its stages, with heights for the problem's own cost."""
        usual = self.planner.plant.stage_costs(stage.states, stage.inputs)
        return paid_points(problem, stage, usual, rates)
