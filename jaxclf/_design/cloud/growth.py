"""Grow a cloud from optimal trajectories, where samples show that it is lacking."""

import itertools
import time

import numpy as np
from tqdm import tqdm

from ..._geometry import tolerances
from ..._geometry.polytope import Polytope
from ..optimal.planner import Planner
from ..points import Points
from ..trajectories.chains import chains_into
from ..trajectories.routes import Routes
from ..trajectories.seed import seed_points
from .audit import CloudAuditor, E
from .cloud import Cloud, locator_of
from .walkers import Walkers

_TOLERANCE = 0.01
_GROWTH = E("GROW", 0.3)
_LEAST_GROWTH = 200
_MISSED_WEIGHT = E("MW", 1.0)
_LEAST_SHARE = 0.12
_SAMPLES_PER_CHAIN = 3
_LEAST_SAMPLES = 150
_MOST_ROUNDS = 60
_SPENT = 0.98
_FIRST_LENGTH = 8.0
_STARTS_AT_ONCE = 16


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
        moving = (plan for plan in routes.plans if plan.states[0].any())
        waiting = sorted(moving, key=lambda plan: -plan.costs[0])
        while waiting:
            batch, waiting = waiting[:_STARTS_AT_ONCE], waiting[_STARTS_AT_ONCE:]
            chains = chains_into(routes.planner, cloud.locator, cloud.points, batch, patient=True)
            if len(chains) < len(batch):
                return None
            cloud = cloud.extended(chains)
            if waiting:
                inside = cloud.locator.locate(np.array([plan.states[0] for plan in waiting])).inside
                waiting = list(itertools.compress(waiting, ~inside))
    return cloud


def _fitting(chains: list[Points], room: float) -> list[Points]:
    sizes = np.cumsum([len(chain.heights) for chain in chains])
    return list(itertools.compress(chains, sizes <= room))


def grow_cloud(
    planner: Planner, cloud: Cloud, walkers: Walkers, region: Polytope, points: int, bar: tqdm
) -> Cloud:
    copies = 1 + cloud.symmetric
    shares = np.array([0.9, 0.1])
    lengths = np.full(2, _FIRST_LENGTH)
    shortfalls = [np.inf]
    t0 = time.time()
    for _ in range(_MOST_ROUNDS):
        bar.update(len(cloud) - bar.n)
        if len(cloud) >= _SPENT * points:
            break
        left = (points - len(cloud)) // copies
        rooms = shares * min(max(_GROWTH * len(cloud), _LEAST_GROWTH) / copies, left)
        wanted = np.ceil(rooms / lengths).astype(int)
        samples = np.maximum(_SAMPLES_PER_CHAIN * wanted, _LEAST_SAMPLES)
        auditor = CloudAuditor(planner, region, cloud, walkers)
        T = [time.time()]
        missed = auditor.missed_states(samples[0], wanted[0])
        T += [time.time()]
        findings = [
            missed._replace(slack=E("SL1", 0.2)),
            auditor.costly_states(samples[1], wanted[1]),
        ]
        T += [time.time()]
        needs = np.array([_MISSED_WEIGHT * findings[0].shortfall, min(findings[1].shortfall, 1)])
        shortfalls.append(needs.sum())
        if np.mean(shortfalls[-2:]) < _TOLERANCE:
            break
        shares = (needs / (needs.sum() or 1.0)).clip(_LEAST_SHARE)
        shares /= shares.sum()
        chains = []
        for kind, finding in enumerate(findings):
            found = chains_into(planner, cloud.locator, cloud.points, finding.plans, finding.slack)
            if found:
                lengths[kind] = np.mean([len(chain.heights) for chain in found])
            chains += found
        T += [time.time()]
        larger = cloud.extended(_fitting(chains, left))
        if chains and len(larger) == len(cloud):
            break
        cloud = larger.lowered(planner.plant)
        T += [time.time()]
        if E("V", 0):
            print(
                len(larger),
                len(cloud),
                needs.round(3),
                wanted,
                [len(f.plans) for f in findings],
                lengths.round(1),
                np.diff(T).round(1),
                round(time.time() - t0),
                f"{planner.work:.1e}",
                flush=True,
            )
    return cloud
