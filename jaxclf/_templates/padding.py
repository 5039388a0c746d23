"""Fill a template's tables up to given lengths, so that different ones share a compilation.

A repeated facet, vertex or edge changes no constraint, and the added simplices are points.
"""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Int

from .._base.arrays import repeating
from .._base.record import assemble, to_host
from .template import Configuration, Sizes, Solution, Template, Unpadded


class Origins(NamedTuple):
    """For each facet and each vertex of one template, its number in another."""

    facets: Int[np.ndarray, " f"]
    vertices: Int[np.ndarray, " v"]

    def of(self, solution: Solution) -> Solution:
        z, vertices, inputs = solution
        return Solution(z[self.facets], vertices[self.vertices], inputs[self.vertices])


class Resized(NamedTuple):
    template: Template
    # Where its rows came from.
    rows: Origins


def sizes_of(template: Template) -> Sizes:
    tables = template.internal
    lengths = map(len, (tables.vertices, tables.incidence, tables.edges, tables.simplices))
    return Sizes(template.walls, len(template.F) - template.walls, *lengths)


def _resized(
    template: Template, rows: Origins, walls: int, labels: Int[np.ndarray, " old"], **tables: Any
) -> Resized:
    """`labels` gives each old facet's new number."""
    old = template.internal
    for name in ("incidence", "edges"):
        vertex, facet = tables[name].T
        tables[name] = np.c_[vertex, labels[facet]].astype(np.int32)
    tables["regions"] = labels[tables["regions"]].astype(np.int32)
    internal = assemble(
        Configuration,
        vertices=old.vertices[rows.vertices],
        bases=labels[old.bases[rows.vertices]].astype(np.int32),
        intended_volume=old.intended_volume,
        **tables,
    )
    F = template.F[rows.facets]
    z = template.z[rows.facets]
    return Resized(assemble(Template, F=F, z=z, walls=walls, internal=internal), rows)


def padded_rows(template: Template, sizes: Sizes) -> Origins:
    own = sizes_of(template)
    pieces = own.walls + repeating(own.pieces, sizes.pieces)
    # The lowest vertices may be fixed ones, so the others are repeated.
    spare = repeating(own.vertices - template.internal.floor, sizes.vertices - own.vertices)
    vertices = np.r_[: own.vertices, own.vertices - 1 - spare]
    return Origins(np.r_[repeating(own.walls, sizes.walls), pieces], vertices)


def padded(template: Template, sizes: Sizes, nu: int) -> Resized:
    """A template on the host, with tables of these lengths."""
    own = sizes_of(template)
    old = template.internal
    rows = padded_rows(template, sizes)
    cells = repeating(own.simplices, sizes.simplices)
    is_own = np.arange(sizes.simplices) < own.simplices
    inputs = np.zeros((own.vertices, nu)) if old.inputs is None else old.inputs
    unpadded = Unpadded(own, old.floor, old.inputs is not None)
    return _resized(
        template,
        rows,
        sizes.walls,
        np.r_[: own.walls, sizes.walls + np.arange(own.pieces)],
        inputs=inputs[rows.vertices],
        floor=0,
        incidence=old.incidence[repeating(own.incidence, sizes.incidence)],
        edges=old.edges[repeating(own.edges, sizes.edges)],
        simplices=(old.simplices[cells] * is_own[:, None]).astype(np.int32),
        regions=old.regions[cells],
        unpadded=jax.tree.map(np.array, unpadded),
    )


def trimmed(template: Template) -> Resized:
    """The template on the host, without any padding."""
    template = to_host(template)
    old: Any = template.internal
    if old.unpadded is None:
        return Resized(template, Origins(np.arange(len(template.F)), np.arange(len(old.vertices))))
    own = Sizes(*map(int, old.unpadded.sizes))
    facets = np.r_[: own.walls, template.walls + np.arange(own.pieces)]
    labels = np.zeros(len(template.F), int)
    labels[facets] = np.arange(len(facets))
    return _resized(
        template,
        Origins(facets, np.arange(own.vertices)),
        own.walls,
        labels,
        inputs=old.inputs[: own.vertices] if old.unpadded.knows_inputs else None,
        floor=int(old.unpadded.floor),
        incidence=old.incidence[: own.incidence],
        edges=old.edges[: own.edges],
        simplices=old.simplices[: own.simplices],
        regions=old.regions[: own.simplices],
        unpadded=None,
    )
