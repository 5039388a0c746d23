"""The worst-case cost of given vertex inputs, on a triangulation."""

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array, eye_array
from scipy.sparse.linalg import splu

from ..._base.arrays import blocks
from ..._geometry import tolerances
from ..._geometry.epigraph import Epigraph
from ..._geometry.triangulation import Cells, simplex_volumes
from ..._problem.polytopic import PolytopicSystem
from ..._problem.uncertainty import extreme_successors

# A simplex this much smaller than the largest is flat.
_FLAT = 1e-13
# The disturbance's policy iteration ends when no height would rise by either share: of the top, and
# of its own. It takes a few rounds.
_OF_TOP = 1e-12
_OF_OWN = 1e-9
_MOST_ROUNDS = 100


def interpolation_matrix(
    epigraph: Epigraph,
    cells: Cells,
    x: Float[np.ndarray, "k nx"],
) -> csr_array:
    """The convex weights on the vertices that give each point and M there."""
    simplices, regions = cells
    points = epigraph.vertices[:, :-1]
    volumes = simplex_volumes(points[simplices])
    simplices, regions = (part[volumes > _FLAT * volumes.max()] for part in cells)
    maps = np.linalg.inv(np.concatenate([points[simplices], np.ones((*simplices.shape, 1))], 2))
    lifted = np.c_[x, np.ones(len(x))]
    weights = []
    corners = []
    pieces = np.c_[epigraph.F[regions, :-1], -epigraph.z[regions]]
    for part in blocks(len(x), len(regions)):
        values = lifted[part] @ pieces.T
        slack = tolerances.FLAT * epigraph.heights.max()
        point, cell = np.nonzero(values >= values.max(1, keepdims=True) - slack)
        trial = np.einsum("kn,knm->km", lifted[part][point], maps[cell])
        order = np.lexsort((-trial.min(1), point))
        _, first = np.unique(point[order], return_index=True)
        best = order[first]
        weights.append(trial[best].clip(0))
        corners.append(simplices[cell[best]])
    weights = np.concatenate(weights)
    n = simplices.shape[1]
    weights /= weights.sum(1, keepdims=True)
    places = np.repeat(np.arange(len(x)), n), np.concatenate(corners).ravel()
    return csr_array((weights.ravel(), places), (len(x), len(points)))


def policy_heights(
    system: PolytopicSystem,
    epigraph: Epigraph,
    cells: Cells,
    inputs: Float[np.ndarray, "v nu"],
    stage: Float[np.ndarray, " v"],
    longest_stay: float,
) -> Float[np.ndarray, " v"] | None:
    """The worst-case cost of these vertex inputs on this triangulation; None if it is infinite.

    Vertices with no stage cost stay at height 0.
    """
    x = epigraph.vertices[:, :-1]
    moving = np.flatnonzero(stage > 0)
    successors = extreme_successors(system, x[moving], inputs[moving])
    chain = interpolation_matrix(epigraph, cells, successors.reshape(-1, system.nx))[:, moving]
    count = np.arange(len(moving))
    heights = epigraph.vertices[moving, -1]
    # Policy iteration for the disturbance.
    for _ in range(_MOST_ROUNDS):
        outcomes = (chain @ heights).reshape(len(successors), -1)
        worst = chain[outcomes.argmax(0) * len(moving) + count]
        try:
            factor = splu((eye_array(len(moving)) - worst).tocsc())
        except RuntimeError:
            return None
        heights, stay = factor.solve(np.c_[stage[moving], np.ones(len(moving))]).T
        if not (stay.min() > 0 and stay.max() < longest_stay):
            return None
        excess = stage[moving] + (chain @ heights).reshape(len(successors), -1).max(0) - heights
        if (excess <= np.minimum(_OF_TOP * heights.max(), _OF_OWN * heights)).all():
            break
    result = np.zeros(len(x))
    result[moving] = heights
    return result
