"""The triplet (F, E, V): which facets of an epigraph meet where, and a solution on it."""

import itertools
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.linalg import qr
from scipy.sparse import csr_array, vstack

from .._base import tolerances
from .._base.arguments import as_count, as_rows, as_vector
from .._base.arrays import Numeric, blocks, namespace
from .._base.record import Record, assemble, replace, replace_internal
from .._geometry.combinations import sparse_rows
from .._geometry.epigraph import Epigraph, enumerate_epigraph, row_norms
from .._geometry.hull import GeometryError, group, simplex_volumes
from .._geometry.polytope import Polytope
from .._problem.units import Units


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
        reached = np.einsum("kn,kn->k", unit_F[beyond.indices], points[low[edge]])
        slacks = unit_z[beyond.indices] - reached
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
    internal: Configuration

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
        tables = self.internal
        if tables.unpadded is None:
            return len(tables.incidence) == tables.bases.size
        sizes = tables.unpadded.sizes
        return bool(sizes.incidence == sizes.vertices * self.F.shape[1])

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
        incidence = np.asarray(self.internal.incidence)
        F = np.asarray(self.F)
        bases = np.asarray(self.internal.bases)
        extra = incidence[(bases[incidence[:, 0]] != incidence[:, 1:]).all(1)]
        maps = self._stacked_vertex_maps()
        n = F.shape[1]

        def rows(pairs: np.ndarray) -> csr_array:
            vertex, facet = pairs.T
            normals = sparse_rows(n * vertex[:, None] + np.arange(n), F[facet], bases.size)
            return normals @ maps - sparse_rows(facet[:, None], np.ones(len(pairs)), len(F))

        return csr_array(vstack([rows(np.asarray(self.internal.edges)), rows(extra), -rows(extra)]))

    def _stacked_vertex_maps(self) -> csr_array:
        bases = np.asarray(self.internal.bases)
        n = self.F.shape[1]
        inverses = np.linalg.inv(np.asarray(self.F)[bases])
        return sparse_rows(np.repeat(bases, n, axis=0), inverses, len(self.F))

    def __repr__(self) -> str:
        return (
            f"Template(facets={self.F.shape[-2]}, walls={self.walls}, "
            f"vertices={self.internal.bases.shape[-2]}, edges={self.internal.edges.shape[-2]})"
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
    if not 2 <= F.shape[1] <= tolerances.MAX_FACET_STATES + 1 or len(F) > tolerances.MAX_FACETS:
        raise ValueError(
            f"F has shape {F.shape}; it needs a column for each of 1 to "
            f"{tolerances.MAX_FACET_STATES} states, one more for M, and at most "
            f"{tolerances.MAX_FACETS} rows."
        )
    walls = int(np.sum(F[:, -1] == 0))
    if not 0 < walls < len(F) or (F[walls:, -1] >= 0).any() or not F.any(1).all():
        raise ValueError(
            "F must start with non-zero rows that end in exactly 0, which bound the domain, and "
            "go on with at least one row that ends below 0. Sort or correct its rows."
        )
    return walls


def configure(
    epigraph: Epigraph, inputs: Float[np.ndarray, "v nu"] | None = None, exact_zeros: bool = False
) -> Template:
    """The template of an enumerated epigraph."""
    internal = read_configuration(epigraph, inputs, exact_zeros)
    return assemble(Template, F=epigraph.F, z=epigraph.z, walls=epigraph.walls, internal=internal)


def row_lengths(template: Template, units: Units) -> Float[Numeric, " f"]:
    """What each row and its z is divided by, to be normalised in the inner units."""
    return row_norms(template.F * units.vertex, template.walls)


def rescaled(template: Template, units: Units) -> Template:
    """The template in the inner units, with normalised rows."""
    lengths = row_lengths(template, units)
    inputs = template.internal.inputs
    known = inputs is not None and inputs.shape[1] == len(units.input)
    internal = replace(
        template.internal,
        vertices=(template.internal.vertices - units.vertex_origin) / units.vertex,
        inputs=(inputs - units.setpoint_input) / units.input if known else None,
        intended_volume=np.array(template.internal.intended_volume / units.state.prod()),
    )
    F = template.F * units.vertex / lengths[:, None]
    z = (template.z - template.F @ units.vertex_origin) / lengths
    return replace(template, F=F, z=z, internal=internal)


def in_user_units(template: Template, units: Units) -> Template:
    return rescaled(template, units.inverse())


class Solution(NamedTuple):
    z: Float[Numeric, " f"]
    vertices: Float[Numeric, "v n"]
    inputs: Float[Numeric, "v nu"]


def reference_solution(template: Template, nu: int) -> Solution:
    """The template's own point, with zero inputs if it knows none."""
    vertices = template.internal.vertices
    inputs = template.internal.inputs
    inputs = np.zeros((len(vertices), nu)) if inputs is None else inputs
    return Solution(template.z, vertices, inputs)


def at_solution(template: Template, solution: Solution) -> Template:
    """The template with this solution as its own point."""
    moved = replace_internal(template, vertices=solution.vertices, inputs=solution.inputs)
    return replace(moved, z=solution.z)


def user_solution(solution: Solution, template: Template, units: Units) -> Solution:
    """A scaled solution, for the user's template."""
    return Solution(
        solution.z * row_lengths(template, units) + template.F @ units.vertex_origin,
        solution.vertices * units.vertex + units.vertex_origin,
        solution.inputs * units.input + units.setpoint_input,
    )


def scaled_solution(solution: Solution, template: Template, units: Units) -> Solution:
    """The inverse of `user_solution`."""
    return Solution(
        (solution.z - template.F @ units.vertex_origin) / row_lengths(template, units),
        (solution.vertices - units.vertex_origin) / units.vertex,
        (solution.inputs - units.setpoint_input) / units.input,
    )
