"""Which facets of an epigraph meet where."""

import itertools
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import qr
from scipy.sparse import csr_array

from .._base import tolerances
from .._base.arrays import Numeric, blocks, namespace
from .._base.record import Record, assemble
from .._geometry.epigraph import Epigraph
from .._geometry.hull import GeometryError
from .._geometry.triangulation import group, simplex_volumes


class Sizes(NamedTuple):
    """The lengths of a template's tables."""

    walls: Numeric
    pieces: Numeric
    vertices: Numeric
    incidence: Numeric
    edges: Numeric
    simplices: Numeric


class Unpadded(NamedTuple):
    """What it takes to restore a template whose tables have been filled up."""

    sizes: Sizes
    floor: Int[Numeric, ""]
    knows_inputs: Bool[Numeric, ""]


class Configuration(Record):
    """The combinatorics of a template, and the point z̄ at which they were read."""

    # The vertices at z̄, and their inputs if those are known. The first `floor` are the lowest.
    vertices: Float[Numeric, "v n"]
    inputs: Float[Numeric, "v nu"] | None
    floor: int = eqx.field(static=True)
    # Pairs (vertex, facet): F_j p_i = z_j for each incidence, and F_j p_i <= z_j for each edge.
    incidence: Int[Numeric, "pairs 2"]
    edges: Int[Numeric, "e 2"]
    # For each vertex, n independent facets that fix it.
    bases: Int[Numeric, "v n"]
    # A triangulation of the domain, and the facet above each simplex.
    simplices: Int[Numeric, "s n"]
    regions: Int[Numeric, " s"]
    # The volume that the domain is meant to have.
    intended_volume: Float[Numeric, ""]
    unpadded: Unpadded | None

    def volumes(self, vertices: Float[Numeric, "v n"]) -> Float[Numeric, " s"]:
        """The volume under each simplex, with the vertices at these places."""
        return simplex_volumes(namespace(self, vertices).asarray(vertices)[self.simplices, :-1])


def _edge_rows(
    epigraph: Epigraph,
    unit_F: np.ndarray,
    unit_z: np.ndarray,
    points: np.ndarray,
    cells: np.ndarray,
) -> Int[np.ndarray, "e 2"]:
    """One pair (vertex, facet at the other end) for each bounded edge and each redundant facet."""
    count = len(points)
    vertex, facet = epigraph.incidence.T
    incident = csr_array((np.ones(len(vertex), np.int32), (vertex, facet)), (count, len(unit_F)))
    on_facet = csr_array(incident.T)
    ends = np.sort(cells[:, list(itertools.combinations(range(cells.shape[1]), 2))].reshape(-1, 2))
    codes = np.unique(ends[:, 0].astype(np.int64) * count + ends[:, 1])
    rows = []
    for part in blocks(len(codes), len(vertex) // count):
        low, high = np.divmod(codes[part], count)
        shared = csr_array(incident[low].multiply(incident[high]))
        # The smallest face that holds both is an edge if it holds nothing else.
        meetings = csr_array(shared @ on_facet).tocoo()
        on_all = meetings.row[meetings.data == np.diff(shared.indptr)[meetings.row]]
        is_edge = np.bincount(on_all, minlength=len(low)) == 2
        beyond = csr_array(incident[high[is_edge]] - shared[is_edge])
        beyond.eliminate_zeros()
        beyond.sort_indices()
        low = low[is_edge]
        edge = beyond.tocoo().row
        slacks = unit_z[beyond.indices] - np.einsum(
            "kn,kn->k", unit_F[beyond.indices], points[low[edge]]
        )
        widest = np.flatnonzero(slacks == np.maximum.reduceat(slacks, beyond.indptr[:-1])[edge])
        first = widest[np.unique(edge[widest], return_index=True)[1]]
        rows.append(np.c_[low[edge[first]], beyond.indices[first]])
    redundant = np.flatnonzero(np.diff(on_facet.indptr) == 0)
    rows.append(np.c_[(unit_F[redundant] @ points.T).argmax(1), redundant])
    return np.concatenate(rows).astype(np.int32)


def _basis(unit_F: np.ndarray, facets: Int[np.ndarray, " k"]) -> Int[np.ndarray, " n"]:
    """The n most independent of the facets through a vertex."""
    n = unit_F.shape[1]
    if len(facets) < n:
        raise GeometryError("The template is too degenerate to configure; perturb z slightly.")
    if len(facets) == n:
        return facets
    pivots: Any
    *_, pivots = qr(unit_F[facets].T, mode="r", pivoting=True)
    return facets[pivots[:n]]


def read_configuration(
    epigraph: Epigraph, inputs: Float[np.ndarray, "v nu"] | None, exact_zeros: bool
) -> Configuration:
    F, z, walls, vertices, incidence = epigraph
    spread = np.ptp(vertices, axis=0)
    spread[-1] = spread[-1] if F[walls:, :-1].any() and spread[-1] else 1.0
    norms = np.linalg.norm(F * spread, axis=1)
    unit_F = F * spread / norms[:, None]
    points = vertices / spread
    through = group(incidence[:, 0], incidence[:, 1], len(vertices))
    bases = [_basis(unit_F, facets) for facets in through]
    simplices, regions = epigraph.triangulate()
    # A hull of points has exact zeros, and may have true values far below any tolerance.
    level = 0.0 if exact_zeros else tolerances.ZERO_LEVEL
    return assemble(
        Configuration,
        vertices=vertices,
        floor=int(np.sum(points[:, -1] <= points[0, -1] + level)),
        incidence=incidence.astype(np.int32),
        edges=_edge_rows(epigraph, unit_F, z / norms, points, simplices),
        bases=np.array(bases, np.int32),
        simplices=simplices,
        regions=regions,
        intended_volume=np.array(simplex_volumes(vertices[simplices, :-1]).sum()),
        inputs=inputs,
        unpadded=None,
    )
