"""Grow a cloud from optimal trajectories, where samples show that it is lacking."""

import itertools

import numpy as np
from tqdm import tqdm

from ..._geometry import tolerances
from ..._geometry.polytope import Polytope
from ..optimal.planner import Planner
from ..points import Points
from ..trajectories.allotment import Allotment
from ..trajectories.chains import chains_into
from ..trajectories.routes import Routes, holding
from ..trajectories.seed import seed_points
from .audit import CloudAuditor
from .cloud import Cloud, locator_of
from .walkers import Walkers

# By default, growth stops when the missed states and the regret add up to less than this share.
_TOLERANCE = 0.01
# That bar rises with the cube of the effort, and has doubled at so many multiplications for each
# point allowed. Effort is counted, never timed, so that a design repeats exactly.
_WORK_A_POINT = 1.2e6
# A small budget gets the effort of this one.
_LEAST_BUDGET = 12_000
# Each round adds this share of the points, or this many.
_GROWTH = 0.5
_LEAST_GROWTH = 400
_MOST_ROUNDS = 60
# The points count as spent from this share on.
_SPENT = 0.98


def is_symmetric(planner: Planner, region: Polytope) -> bool:
    def mirrors(rows: np.ndarray) -> bool:
        gaps = np.abs(rows[:, None] + rows).max(2, initial=0.0).min(1, initial=np.inf)
        return bool((gaps <= tolerances.MERGE * np.abs(rows).max(1)).all())

    plant = planner.plant
    return mirrors(plant.rows / plant.bounds[:, None]) and mirrors(region.H / region.h[:, None])


def first_cloud(region: Polytope, starts: list[Routes]) -> Cloud | None:
    """The least cloud that holds the plans' starts."""
    planner = starts[0].planner
    seed = seed_points(planner, locator_of)
    if seed is None:
        return None
    symmetric = is_symmetric(planner, region)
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


def grow_cloud(
    planner: Planner,
    cloud: Cloud,
    walkers: Walkers,
    region: Polytope,
    points: int,
    tolerance: float | None,
    bar: tqdm,
) -> Cloud:
    """With at most so many points."""
    copies = 1 + cloud.symmetric
    # A missed state weighs as much as the same share of regret.
    allotment = Allotment([1.0, 1.0])
    shortfalls = [np.inf]
    search_work = 0
    for _ in range(_MOST_ROUNDS):
        bar.update(len(cloud) - bar.n)
        if len(cloud) >= _SPENT * points:
            break
        left = (points - len(cloud)) // copies
        order = allotment.order(min(max(_GROWTH * len(cloud), _LEAST_GROWTH) / copies, left))
        auditor = CloudAuditor(planner, region, cloud, walkers)
        findings = [
            auditor.missed_states(order.samples[0], order.chains[0]),
            auditor.costly_states(order.samples[1], order.chains[1]),
        ]
        shortfalls.append(allotment.weigh(findings))
        effort = (planner.work + search_work) / (_WORK_A_POINT * max(points, _LEAST_BUDGET))
        # One round's samples may be lucky, so the last two count.
        if np.mean(shortfalls[-2:]) < (tolerance or _TOLERANCE) * (1 + effort**3):
            break
        chains = []
        for kind, finding in enumerate(findings):
            found = chains_into(planner, cloud.locator, cloud.points, finding.plans, finding.slack)
            allotment.note(kind, found)
            chains += found
        search_work += cloud.locator.work
        larger = cloud.extended(_fitting(chains, left))
        if chains and len(larger) == len(cloud):
            break
        cloud = larger
    return cloud
