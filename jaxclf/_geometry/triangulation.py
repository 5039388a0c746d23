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


def pulling_triangulation(
    facets: Sequence[Sequence[int] | np.ndarray], chosen: Sequence[int], dimension: int
) -> Cells:
    """Split the chosen facets, each of this dimension, into simplices.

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
    pieces = [(simplex, j) for simplex, j in pieces if len(simplex) == dimension + 1]
    simplices = np.array([simplex for simplex, _ in pieces], np.int32).reshape(-1, dimension + 1)
    return Cells(simplices, np.array([owner for _, owner in pieces], np.int32))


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
