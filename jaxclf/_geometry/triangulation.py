"""Triangulations that depend on combinatorics alone, and simplex volumes."""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import Numeric, namespace


class Cells(NamedTuple):
    """A triangulation: each simplex's corners, and the facet that it belongs to."""

    simplices: Int[np.ndarray, "s n"]
    facets: Int[np.ndarray, " s"]


def _members(face: int) -> Iterator[int]:
    while face:
        lowest = face & -face
        yield lowest.bit_length() - 1
        face ^= lowest


def pulling_triangulation(pairs: Int[np.ndarray, "pairs 2"], first: int, dimension: int) -> Cells:
    """Split the facets from `first` on, each of this dimension, into simplices.

    `pairs` has each vertex with each facet through it. A face is the cone from its first vertex
    over the subfaces that miss it. That rule depends on the face alone, so neighbours agree.
    """
    vertex, facet = pairs[np.lexsort(pairs.T)].T
    is_simple = np.bincount(facet)[facet] == dimension + 1
    as_it_is = (facet >= first) & is_simple
    to_split = (facet >= first) & ~is_simple
    # Only a facet that is no simplex needs its neighbours. Each is a mask of its vertices.
    is_crowded = np.isin(vertex, vertex[to_split])
    masks: dict[int, int] = {}
    for v, j in np.c_[vertex, facet][np.isin(facet, facet[is_crowded])].tolist():
        masks[j] = masks.get(j, 0) | 1 << v
    around: dict[int, list[int]] = {}
    for v, j in np.c_[vertex, facet][is_crowded].tolist():
        around.setdefault(v, []).append(masks[j])
    known: dict[int, list[tuple[int, ...]]] = {}

    def split(face: int, rank: int, cuts: Sequence[int] | None) -> list[tuple[int, ...]]:
        if face.bit_count() <= rank + 1 or rank == 0:
            return [tuple(_members(face))] if face.bit_count() == rank + 1 else []
        if face not in known:
            if cuts is None:
                cuts = [mask for vertex in _members(face) for mask in around[vertex]]
            proper = {face & cut for cut in cuts} - {face, 0}
            sides: list[int] = []
            for part in sorted(proper, key=lambda part: (-part.bit_count(), part)):
                if all(part & side != part for side in sides):
                    sides.append(part)
            apex = next(_members(face))
            known[face] = [
                (apex, *simplex)
                for side in sides
                if not side >> apex & 1
                for simplex in split(side, rank - 1, sides)
            ]
        return known[face]

    pieces = [
        (*simplex, j)
        for j in np.unique(facet[to_split]).tolist()
        for simplex in split(masks[j], dimension, None)
        if len(simplex) == dimension + 1
    ]
    whole = np.c_[vertex[as_it_is].reshape(-1, dimension + 1), facet[as_it_is][:: dimension + 1]]
    cells = np.r_[whole, np.reshape(pieces, (-1, dimension + 2))].astype(np.int32)
    cells = cells[np.argsort(cells[:, -1], kind="stable")]
    return Cells(cells[:, :-1].copy(), cells[:, -1].copy())


def cone_volumes(edges: Float[Numeric, "... n n"]) -> Float[Numeric, "..."]:
    """The volumes of the simplices with these edges from one corner."""
    xp = namespace(edges)
    determinants = xp.linalg.det(edges)
    # Unlike abs, this has the derivative 0 on a flat simplex.
    return determinants * xp.sign(determinants) / math.factorial(edges.shape[-1])


def simplex_volumes(corners: Float[Numeric, "... n+1 n"]) -> Float[Numeric, "..."]:
    return cone_volumes(corners[..., 1:, :] - corners[..., :1, :])


def uniform_points(
    corners: Float[np.ndarray, "s n+1 n"], count: int, rng: np.random.Generator
) -> Float[np.ndarray, "count n"]:
    """Points drawn evenly from the union of these simplices."""
    volumes = simplex_volumes(corners)
    drawn = corners[rng.choice(len(volumes), count, p=volumes / volumes.sum())]
    weights = rng.dirichlet(np.ones(corners.shape[1]), count)
    return np.einsum("kc,kcn->kn", weights, drawn)


def group(keys: Int[np.ndarray, " k"], values: np.ndarray, count: int) -> list[np.ndarray]:
    """For each key from 0 to count - 1, the values that carry it."""
    order = np.argsort(keys, kind="stable")
    return np.split(values[order], np.searchsorted(keys[order], np.arange(1, count)))
