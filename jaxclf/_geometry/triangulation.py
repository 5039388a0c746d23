"""Triangulations that depend on combinatorics alone, and simplex volumes."""

import math
from collections.abc import Iterator, Sequence

import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import Numeric, namespace


def _members(face: int) -> Iterator[int]:
    while face:
        lowest = face & -face
        yield lowest.bit_length() - 1
        face ^= lowest


def pulling_triangulation(
    facets: Sequence[Sequence[int] | np.ndarray], chosen: Sequence[int], dimension: int
) -> tuple[Int[np.ndarray, "s dimension+1"], Int[np.ndarray, " s"]]:
    """Split the chosen facets, each of this dimension, into simplices; also return their owners.

    `facets` lists the vertices of every facet. A face is the cone from its first vertex over the
    subfaces that miss it. That rule depends on the face alone, so neighbours agree.
    """
    simple = [len(facets[j]) == dimension + 1 for j in chosen]
    # Only a facet that is no simplex needs its neighbours.
    crowded = {
        int(v) for j, done in zip(chosen, simple, strict=True) if not done for v in facets[j]
    }
    masks: dict[int, int] = {}
    around: dict[int, list[int]] = {}
    for j, facet in enumerate(facets if crowded else ()):
        members = np.asarray(facet).tolist()
        for vertex in crowded.intersection(members):
            if j not in masks:
                masks[j] = sum(1 << member for member in members)
            around.setdefault(vertex, []).append(masks[j])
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
        (simplex, j)
        for j, done in zip(chosen, simple, strict=True)
        for simplex in ([np.sort(facets[j])] if done else split(masks.get(j, 0), dimension, None))
    ]
    pieces = [piece for piece in pieces if len(piece[0]) == dimension + 1]
    simplices = np.array([simplex for simplex, _ in pieces], np.int32).reshape(-1, dimension + 1)
    return simplices, np.array([owner for _, owner in pieces], np.int32)


def signed_volumes(corners: Float[Numeric, "... n+1 n"]) -> Float[Numeric, "..."]:
    edges = corners[..., 1:, :] - corners[..., :1, :]
    return namespace(corners).linalg.det(edges) / math.factorial(corners.shape[-1])


def group(keys: Int[np.ndarray, " k"], values: np.ndarray, count: int) -> list[np.ndarray]:
    """For each key from 0 to count - 1, the values that carry it."""
    order = np.argsort(keys, kind="stable")
    return np.split(values[order], np.searchsorted(keys[order], np.arange(1, count)))
