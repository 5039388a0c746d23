"""The first points of M: a small hull on which the law is LQR."""

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from jaxtyping import Float

from ..._geometry.hull import GeometryError
from ..optimal.condensed import Plan
from ..optimal.planner import Planner
from ..points import Points, joined
from .chains import Link, Locating, chain_points, links, lowered

# The cross stays this factor inside the states from which LQR keeps the limits.
_CLEARANCE = 1.1
# A chain ends once it is within this share of the cross.
_DEEP = 0.5
# The chains are cut at each of these lengths in turn, until their hull is valid and no height is
# more than so many times the optimal cost. A cross is thinner in more dimensions.
_LENGTHS = [2**power for power in range(11)]
_LOOSEST = 100.0
_LOOSEST_A_STATE = 12.0
# The first simplices go by the optimal costs. They are found again with the true heights, so often.
_REVISIONS = 3


def _tips(planner: Planner) -> Float[np.ndarray, "nx nx"]:
    """Axes of a level set of LQR's cost, scaled to fit the limits and the unit box."""
    lqr = planner.shortest
    spectrum, basis = np.linalg.eigh(lqr.tail_cost)
    axes = (basis / np.sqrt(spectrum)).T
    reach = (np.abs(axes @ lqr.tail.mT) / planner.plant.bounds).max(initial=0.0)
    return axes / max(np.abs(axes).max(), _CLEARANCE * reach)


def _until_deep(planner: Planner, tip: np.ndarray, to_cross: np.ndarray) -> Iterator[Link]:
    plan = planner.plan(tip)
    for link in links(planner, plan if isinstance(plan, Plan) else None):
        yield link
        if np.abs(link.next_state @ to_cross).sum() <= _DEEP:
            return


def seed_points(
    planner: Planner, mesh_of: Callable[[np.ndarray, np.ndarray], Locating]
) -> Points | None:
    """The set-point and a chain from each tip of a cross; None if their hull is never valid."""
    plant = planner.plant
    tips = _tips(planner)
    sources = [_until_deep(planner, tip, np.linalg.inv(tips)) for tip in np.r_[tips, -tips]]
    chains: list[list[Link]] = [[] for _ in sources]
    origin = Points(np.zeros((1, plant.nx)), np.zeros((1, plant.nu)), np.zeros(1))
    for length in _LENGTHS:
        for chain, source in zip(chains, sources, strict=True):
            chain += itertools.islice(source, length - len(chain))
        if not all(chains):
            return None
        ideal = joined([origin, *(chain_points(plant, c, c[-1].next_cost) for c in chains)])
        mesh = mesh_of(ideal.states, ideal.heights)
        if not mesh.locate(plant.successors(ideal.states, ideal.inputs)).inside.all():
            continue
        seed = ideal
        for _ in range(1 + _REVISIONS):
            try:
                seed = lowered(plant, mesh, seed)
                ratios = seed.heights[1:] / ideal.heights[1:]
                if not ratios.min() > 0:
                    break
                if ratios.max() < max(_LOOSEST, _LOOSEST_A_STATE * plant.nx):
                    return seed
                mesh = mesh_of(seed.states, seed.heights)
            except GeometryError:
                break
    return None
