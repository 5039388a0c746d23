"""Solve [[H, Eᵀ], [E, 0]] for a block-diagonal H, where most equations tie a point to one other.

Those make trees, which a sparse factorisation takes with no fill. The other equations, the border,
would fill it in with many states, so their Schur complement is factored as a dense matrix.
"""

from typing import Any

import numpy as np
import qdldl  # pyright: ignore[reportMissingModuleSource]
from jaxtyping import Bool, Float
from scipy.linalg import cho_factor, cho_solve
from scipy.sparse import block_array, bsr_array, csgraph, csr_array, eye_array, kron

from ..._base import tolerances


class Saddle:
    """The factors are of a slightly regularised matrix, so their solutions need refining."""

    def __init__(self, equations: csr_array, border: Bool[np.ndarray, " e"], width: int) -> None:
        self.border = border
        self.inner = csr_array(equations[~border])
        self.outer = csr_array(equations[border])
        self.sparse: Any = None
        # The inverse is needed between the unknowns that the border touches, within each tree.
        self.touched = np.unique(self.outer.indices)
        count = equations.shape[1] // width
        on_points = abs(self.inner) @ kron(eye_array(count), np.ones((width, 1)), "csr")
        _, trees = csgraph.connected_components(on_points.T @ on_points, directed=False)
        places = np.arange(len(self.touched))
        own = trees[self.touched // width]
        members = csr_array((np.ones(len(own)), (own, places)), (count, len(own)))
        self.pairs = (members.T @ members).tocoo().coords
        # Unknowns of one rank lie in different trees, so one solve serves them all.
        self.ranks = np.zeros(len(own), int)
        self.ranks[members.indices] = places - np.repeat(
            members.indptr[:-1], np.diff(members.indptr)
        )

    def factor(self, blocks: Float[np.ndarray, "p m m"]) -> None:
        count, width, _ = blocks.shape
        regular = blocks + tolerances.FLAT * np.eye(width)
        on_unknowns = bsr_array((regular, np.arange(count), np.arange(count + 1)))
        on_multipliers = -tolerances.FLAT * eye_array(self.inner.shape[0])
        matrix = block_array([[on_unknowns, self.inner.T], [None, on_multipliers]], format="csc")
        if self.sparse is None:
            self.sparse = qdldl.Solver(matrix)
        else:
            self.sparse.update(matrix)
        if not self.border.any():
            return
        columns = []
        for rank in range(self.ranks.max(initial=0) + 1):
            units = np.zeros(matrix.shape[0])
            units[self.touched[self.ranks == rank]] = 1.0
            columns.append(self.sparse.solve(units)[self.touched])
        first, second = self.pairs
        entries = np.array(columns)[self.ranks[second], first]
        inverse = csr_array((entries, self.pairs), (len(self.touched),) * 2)
        rows = self.outer[:, self.touched]
        complement = (rows @ inverse @ rows.T).toarray(order="F")
        complement[np.diag_indices_from(complement)] += tolerances.FLAT * (
            1 + complement.diagonal()
        )
        self.dense = cho_factor(complement, overwrite_a=True, check_finite=False)

    def solve(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """The unknowns and then the multipliers, for the two parts of a right side."""
        multipliers = np.zeros(len(second))
        found = self.sparse.solve(np.r_[first, second[~self.border]])
        if self.border.any():
            excess = self.outer @ found[: len(first)] - second[self.border]
            multipliers[self.border] = cho_solve(self.dense, excess, check_finite=False)
            pushed = first - self.outer.T @ multipliers[self.border]
            found = self.sparse.solve(np.r_[pushed, second[~self.border]])
        multipliers[~self.border] = found[len(first) :]
        return np.r_[found[: len(first)], multipliers]
