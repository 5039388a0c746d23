"""The configuration triplet (F, E, V)."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Float
from scipy.sparse import csr_array, vstack

from .._base import tolerances
from .._base.arguments import as_count, as_rows, as_vector
from .._base.arrays import Numeric
from .._base.record import Record, assemble, replace
from .._geometry.epigraph import Epigraph, enumerate_epigraph, row_norms
from .._geometry.polytope import Polytope
from .._problem.units import Units
from .configuration import Configuration, read_configuration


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
        return bool(
            tables.unpadded.sizes.incidence == tables.unpadded.sizes.vertices * self.F.shape[1]
        )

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
        extra = incidence[
            (np.asarray(self.internal.bases)[incidence[:, 0]] != incidence[:, 1:]).all(1)
        ]
        maps = self._stacked_vertex_maps()
        n = F.shape[1]

        def rows(pairs: np.ndarray) -> csr_array:
            count = np.arange(len(pairs))
            vertex, facet = pairs.T
            places = np.repeat(count, n), (n * vertex[:, None] + np.arange(n)).ravel()
            normals = csr_array(
                (F[facet].ravel(), places), (len(pairs), n * len(self.internal.bases))
            )
            own = csr_array((np.ones(len(pairs)), (count, facet)), (len(pairs), len(F)))
            return normals @ maps - own

        return csr_array(vstack([rows(np.asarray(self.internal.edges)), rows(extra), -rows(extra)]))

    def _stacked_vertex_maps(self) -> csr_array:
        bases = np.asarray(self.internal.bases)
        n = self.F.shape[1]
        inverses = np.linalg.inv(np.asarray(self.F)[bases])
        places = np.repeat(np.arange(bases.size), n), np.repeat(bases, n, axis=0).ravel()
        return csr_array((inverses.ravel(), places), (bases.size, len(self.F)))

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


def reconfigured(template: Template, **changes: Any) -> Template:
    """The template with some fields of its configuration changed."""
    return replace(template, internal=replace(template.internal, **changes))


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
