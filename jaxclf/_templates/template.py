"""The configuration triplet (F, E, V)."""

import itertools
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int
from scipy.linalg import qr
from scipy.sparse import csr_array, vstack

from .._base.arguments import as_count, as_rows, as_vector
from .._base.arrays import Numeric, blocks
from .._base.record import Record, assemble, replace
from .._geometry import tolerances
from .._geometry.epigraph import Epigraph, enumerate_epigraph, row_norms
from .._geometry.hull import GeometryError
from .._geometry.polytope import Polytope
from .._geometry.triangulation import group, signed_volumes
from .._problem.units import Units


class Template(Record):
    """The directions F of the epigraph {F (x, y) <= z} of M, and which facets meet where.

    Build one with `from_halfspaces`, `refined_template` or `paper_template`.

    Attributes:
        F: one facet a row. The first `walls` rows end in 0, and the others below 0.
        z: the parameter z̄ at which the configuration was read.
        walls: how many rows bound the domain.
    """

    F: Float[Numeric, "f n"]
    z: Float[Numeric, " f"]
    walls: int = eqx.field(static=True)
    # The vertices at z̄. The first `_floor` of them are the lowest.
    _vertices: Float[Numeric, "v n"]
    _floor: int = eqx.field(static=True)
    # Pairs (vertex, facet): F_j p_i = z_j for each incidence, and F_j p_i <= z_j for each edge.
    _incidence: Int[Numeric, "pairs 2"]
    _edges: Int[Numeric, "e 2"]
    # For each vertex, n independent facets that fix it.
    _bases: Int[Numeric, "v n"]
    # A triangulation of the domain, and the facet above each simplex.
    _simplices: Int[Numeric, "s n"]
    _regions: Int[Numeric, " s"]
    # The volume that the domain is meant to have, and the vertex inputs at z̄ if they are known.
    _intended_volume: Float[Numeric, ""]
    _inputs: Float[Numeric, "v nu"] | None

    @classmethod
    def from_halfspaces(cls, F: Any, z: Any) -> "Template":
        """The configuration of the polyhedron {F (x, y) <= z}, which need not be simple.

        Rows keep their order. A redundant row stays, and is kept redundant.
        """
        F = as_rows(F, "F")
        z = as_vector(z, "z", len(F))
        walls = count_walls(F)
        domain = Polytope(F[:walls, :-1], z[:walls])
        if domain.is_empty:
            raise ValueError("F and z give an empty domain; raise z on the rows that end in 0.")
        if not domain.is_bounded:
            raise ValueError("F leaves the domain unbounded; add rows that end in 0.")
        if not domain.volume:
            raise ValueError("F and z give a flat domain; raise z on the rows that end in 0.")
        return configure(enumerate_epigraph(F, z, walls, domain.vertices))

    @property
    def is_simple(self) -> bool:
        """Whether exactly n facets meet at every vertex."""
        return len(self._incidence) == self._bases.size

    @property
    def V(self) -> tuple[csr_array, ...]:
        """The sparse vertex matrices: vertex i is `V[i] @ z`. The lowest comes first."""
        stacked = self._stacked_vertex_maps()
        n = self.F.shape[1]
        return tuple(stacked[start : start + n] for start in range(0, stacked.shape[0], n))  # pyright: ignore[reportOptionalSubscript]

    @property
    def E(self) -> csr_array:
        """The sparse edge matrix: z has this configuration exactly when `E @ z <= 0`.

        Each facet beyond the n-th at a vertex is an equality, and gives two opposite rows.
        """
        incidence = np.asarray(self._incidence)
        F = np.asarray(self.F)
        extra = incidence[(np.asarray(self._bases)[incidence[:, 0]] != incidence[:, 1:]).all(1)]
        maps = self._stacked_vertex_maps()
        n = F.shape[1]

        def rows(pairs: np.ndarray) -> csr_array:
            count = np.arange(len(pairs))
            vertex, facet = pairs.T
            places = np.repeat(count, n), (n * vertex[:, None] + np.arange(n)).ravel()
            normals = csr_array((F[facet].ravel(), places), (len(pairs), n * len(self._bases)))
            own = csr_array((np.ones(len(pairs)), (count, facet)), (len(pairs), len(F)))
            return normals @ maps - own

        return csr_array(vstack([rows(np.asarray(self._edges)), rows(extra), -rows(extra)]))

    def _stacked_vertex_maps(self) -> csr_array:
        bases = np.asarray(self._bases)
        n = self.F.shape[1]
        inverses = np.linalg.inv(np.asarray(self.F)[bases])
        places = np.repeat(np.arange(bases.size), n), np.repeat(bases, n, axis=0).ravel()
        return csr_array((inverses.ravel(), places), (bases.size, len(self.F)))

    def __repr__(self) -> str:
        return (
            f"Template(facets={self.F.shape[-2]}, walls={self.walls}, "
            f"vertices={self._bases.shape[-2]}, edges={self._edges.shape[-2]})"
        )


def checked_facets(facets: int) -> int:
    facets = as_count(facets, "facets")
    if facets > tolerances.MAX_FACETS:
        raise ValueError(
            f"facets is {facets}, over the limit of {tolerances.MAX_FACETS}; lower it."
        )
    return facets


def count_walls(F: Float[np.ndarray, "f n"]) -> int:
    """Check that F has the paper's block form, and count the rows that bound the domain."""
    if not 2 <= F.shape[1] <= tolerances.MAX_STATES + 1 or len(F) > tolerances.MAX_FACETS:
        raise ValueError(
            f"F has shape {F.shape}; it needs a column for each of 1 to {tolerances.MAX_STATES} "
            f"states, one more for M, and at most {tolerances.MAX_FACETS} rows."
        )
    walls = int(np.sum(F[:, -1] == 0))
    if not 0 < walls < len(F) or (F[walls:, -1] >= 0).any() or not F.any(1).all():
        raise ValueError(
            "F must start with non-zero rows that end in exactly 0, which bound the domain, and "
            "go on with at least one row that ends below 0. Sort or correct its rows."
        )
    return walls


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
    for part in blocks(len(codes), len(vertex) // (5 * count)):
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


def configure(
    epigraph: Epigraph, inputs: Float[np.ndarray, "v nu"] | None = None, exact: bool = False
) -> Template:
    """The template of an enumerated epigraph."""
    F, z, walls, vertices, incidence = epigraph
    n = F.shape[1]
    spread = np.ptp(vertices, axis=0)
    spread[-1] = spread[-1] if F[walls:, :-1].any() and spread[-1] else 1.0
    norms = np.linalg.norm(F * spread, axis=1)
    unit_F = F * spread / norms[:, None]
    points = vertices / spread
    bases = [
        facets
        if len(facets) == n
        else facets[qr(unit_F[facets].T, mode="r", pivoting=True)[-1][:n]]
        for facets in group(incidence[:, 0], incidence[:, 1], len(vertices))
    ]
    if any(len(basis) < n for basis in bases):
        raise GeometryError("The template is too degenerate to configure; perturb z slightly.")
    simplices, regions = epigraph.triangulate()
    # A hull of points has exact zeros, and may have true heights far below any tolerance.
    level = 0.0 if exact else tolerances.ZERO_LEVEL
    return assemble(
        Template,
        F=F,
        z=z,
        walls=walls,
        _vertices=vertices,
        _floor=int(np.sum(points[:, -1] <= points[0, -1] + level)),
        _incidence=incidence.astype(np.int32),
        _edges=_edge_rows(epigraph, unit_F, z / norms, points, simplices),
        _bases=np.array(bases, np.int32),
        _simplices=simplices,
        _regions=regions,
        _intended_volume=np.array(np.abs(signed_volumes(vertices[simplices, :-1])).sum()),
        _inputs=inputs,
    )


def epigraph_of(template: Template, z: np.ndarray, vertices: np.ndarray) -> Epigraph:
    """The epigraph at another z of this configuration, with normalised rows."""
    norms = row_norms(template.F, template.walls)
    return Epigraph(
        template.F / norms[:, None], z / norms, template.walls, vertices, template._incidence
    )


def rescaled(template: Template, units: Units) -> tuple[Template, Float[np.ndarray, " f"]]:
    """The template in other units with normalised rows, and what each z was divided by."""
    size = units.vertex
    origin = units.vertex_origin
    norms = row_norms(template.F * size, template.walls)
    known = template._inputs is not None and template._inputs.shape[1] == len(units.input)
    return replace(
        template,
        F=template.F * size / norms[:, None],
        z=(template.z - template.F @ origin) / norms,
        _vertices=(template._vertices - origin) / size,
        _intended_volume=np.array(template._intended_volume / units.state.prod()),
        _inputs=(template._inputs - units.setpoint_input) / units.input if known else None,
    ), norms


def in_user_units(template: Template, units: Units) -> Template:
    return rescaled(template, units.inverse())[0]
