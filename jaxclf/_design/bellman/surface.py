"""A control Lyapunov function as the lower hull of its vertices."""

import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array, vstack

from ..._geometry.epigraph import Epigraph, lower_hull
from ..._geometry.triangulation import Cells
from ..points import Points

# Candidate points lie on a lattice in each simplex, of the finest of these orders that gives at
# most so many points.
_ORDERS = (3, 4, 6)
_FINE_POINTS = 1500
# At most so many are tried, and so many products of a candidate and a facet.
_MOST_CANDIDATES = 6000
_MOST_PRODUCTS = 20_000_000


class Surface(NamedTuple):
    epigraph: Epigraph
    inputs: Float[np.ndarray, "v nu"]
    cells: Cells

    @property
    def facets(self) -> int:
        return len(self.epigraph.F)

    @property
    def points(self) -> Points:
        return Points(self.epigraph.states, self.inputs, self.epigraph.values)


def surface_of(points: Points) -> Surface:
    epigraph, kept = lower_hull(np.c_[points.states, points.values])
    return Surface(epigraph, points.inputs[kept], epigraph.triangulate())


def lattice(surface: Surface) -> csr_array:
    """Convex weights on the vertices, one row for each point of a lattice in the simplices."""
    values = surface.epigraph.values
    simplices = surface.cells.simplices
    simplices = simplices[values[simplices].max(1) > 0]
    n = simplices.shape[1]
    affordable = [d for d in _ORDERS if len(simplices) * math.comb(n + d - 1, d) <= _FINE_POINTS]
    order = max(affordable, default=2)
    patterns = [list(itertools.combinations_with_replacement(range(n), order))]
    # A coarse lattice lacks the centres of the triangles and of the simplex.
    patterns += [
        list(itertools.combinations(range(n), k)) for k in sorted({3, n}) if order < k <= n
    ]
    parts = []
    for picks in patterns:
        sets = np.unique(np.sort(simplices[:, picks].reshape(-1, len(picks[0]))), axis=0)
        sets = sets[np.ptp(sets, axis=1) > 0]
        places = np.repeat(np.arange(len(sets)), sets.shape[1]), sets.ravel()
        shares = np.full(sets.size, 1 / sets.shape[1])
        parts.append(csr_array((shares, places), (len(sets), len(values))))
    weights = csr_array(vstack(parts))
    count = sum(part.shape[0] for part in parts)
    limit = min(_MOST_CANDIDATES, _MOST_PRODUCTS // surface.facets)
    return csr_array(weights[np.random.default_rng(count).permutation(count)[:limit]])
