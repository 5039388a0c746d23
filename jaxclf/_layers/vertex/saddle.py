"""Solve [[H, Eᵀ], [E, -δ]] for a block-diagonal H, where most equations tie a point to one other.

Those make trees, which a sparse factorisation takes with no fill. Where the other equations would
fill it in, they are the border, and their Schur complement is solved by conjugate gradients.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import qdldl  # pyright: ignore[reportMissingModuleSource]
from jaxtyping import Bool, Float
from scipy.sparse import block_array, bsr_array, csgraph, csr_array, eye_array, kron
from scipy.sparse.linalg import LinearOperator, cg, gmres

from ..._base import tolerances

# Conjugate gradients take about 30 iterations a digit.
_MOST_ITERATIONS = 2000
# At so many multiplications for each equation, a factorisation takes about their usual time.
_MOST_WORK = 2e4
# Few modes are so weakly held that the regularisation shows, and GMRES takes a step for each.
_MOST_REFINEMENTS = 20
# The certificate rests on the equations, and only the cost on stationarity.
_EQUATION_WEIGHT = 1e3


def _operator(size: int, product: Callable[[np.ndarray], np.ndarray]) -> Any:
    operator: Any = LinearOperator
    return operator((size, size), product, dtype=float)


def fills_in(ties: Any, nx: int) -> bool:
    """Whether a whole factorisation is too dear, for a row of nx equations on these points."""
    rows, count = ties.shape
    pattern = block_array([[eye_array(count), ties.T], [None, -eye_array(rows)]], format="csc")
    lengths = np.diff(qdldl.Solver(pattern).factors()[0].indptr)
    # Each entry of this factor stands for a block of nx by nx.
    work = nx**3 * np.sum(lengths**2.0)
    return bool(work > _MOST_WORK * rows * nx)


class Saddle:
    def __init__(
        self, equations: Any, gives: np.ndarray, border: Bool[np.ndarray, "k nx"], width: int
    ) -> None:
        """The equations come in groups of nx, and the unknowns in points of `width`.

        `gives` is the diagonal of δ.
        """
        self.gives = gives
        self.nx = border.shape[1]
        self.border = border.ravel()
        self.inner: Any = csr_array(equations[~self.border])
        self.outer: Any = csr_array(equations[self.border])
        self.sparse: Any = None

        # The preconditioner needs the inverse's block of each point that the border touches.
        self.touched = np.unique(self.outer.indices)
        count = equations.shape[1] // width
        on_points = abs(self.inner) @ kron(eye_array(count), np.ones((width, 1)), "csr")
        _, trees = csgraph.connected_components(on_points.T @ on_points, directed=False)
        points = self.touched // width
        places = np.arange(len(points))
        of_points = csr_array((np.ones(len(points)), (points, places)), (count, len(points)))
        self.pairs = (of_points.T @ of_points).tocoo().coords
        # Unknowns of one rank lie in different trees, so one solve serves them all.
        order = np.argsort(trees[points], kind="stable")
        in_order = trees[points][order]
        self.ranks = (places - np.searchsorted(in_order, in_order))[np.argsort(order)]

    def factor(self, blocks: Float[np.ndarray, "p m m"]) -> None:
        count, width, _ = blocks.shape
        self.hessian = bsr_array((blocks, np.arange(count), np.arange(count + 1)))
        # With no pivoting, the factorisation needs both parts to be definite.
        on_unknowns = self.hessian + tolerances.FLAT * eye_array(count * width)
        on_multipliers = -tolerances.MERGE * eye_array(self.inner.shape[0])
        matrix = block_array([[on_unknowns, self.inner.T], [None, on_multipliers]], format="csc")
        if self.sparse is None:
            self.sparse = qdldl.Solver(matrix)
        else:
            self.sparse.update(matrix)
        if self.border.any():
            self.preconditioner = np.linalg.inv(self._diagonal_blocks())

    def _inner_product(self, v: np.ndarray) -> np.ndarray:
        y, multipliers = np.split(v, [self.inner.shape[1]])
        misses = self.inner @ y - self.gives[~self.border] * multipliers
        return np.r_[self.hessian @ y + self.inner.T @ multipliers, misses]

    def _inner_solution(self, first: np.ndarray, second: np.ndarray) -> np.ndarray:
        """GMRES takes out the factor's regularisation, which is much for a slow or stiff plant."""
        right = np.r_[first, second[~self.border]]
        found = self.sparse.solve(right)
        weights = np.r_[np.ones(len(first)), np.full(self.inner.shape[0], _EQUATION_WEIGHT)]

        def preconditioned(v: np.ndarray) -> np.ndarray:
            return weights * self._inner_product(self.sparse.solve(v / weights))

        left = weights * (right - self._inner_product(found))
        goal = float(tolerances.COINCIDENT * np.linalg.norm(weights * right))
        if not np.linalg.norm(left) > goal:
            return found
        operator = _operator(len(right), preconditioned)
        change, _ = gmres(operator, left, rtol=0, atol=goal, restart=_MOST_REFINEMENTS, maxiter=1)
        return found + self.sparse.solve(change / weights)

    def _response(self, forces: np.ndarray) -> np.ndarray:
        """That of the unknowns, with the trees' equations held."""
        return self.sparse.solve(np.pad(forces, (0, self.inner.shape[0])))[: len(forces)]

    def _diagonal_blocks(self) -> Float[np.ndarray, "k nx nx"]:
        """Those of the Schur complement, as if no two points were in one tree."""
        first, second = self.pairs
        ranks = self.ranks[second]
        entries = np.zeros(len(first))
        for rank in range(ranks.max(initial=0) + 1):
            forces = np.zeros(self.outer.shape[1])
            forces[self.touched[self.ranks == rank]] = 1.0
            entries[ranks == rank] = self._response(forces)[self.touched[first[ranks == rank]]]
        rows = self.outer[:, self.touched]
        weighted = rows @ csr_array((entries, self.pairs), (len(self.touched),) * 2)
        left, right = ([part[k :: self.nx] for k in range(self.nx)] for part in (weighted, rows))
        products = [[each.multiply(other).sum(1) for each in left] for other in right]
        return np.transpose(products) + tolerances.FLAT * np.eye(self.nx)

    def _border_multipliers(self, excess: np.ndarray, accuracy: float) -> np.ndarray:
        def complement(v: np.ndarray) -> np.ndarray:
            return self.outer @ self._response(self.outer.T @ v) + self.gives[self.border] * v

        def roughly(v: np.ndarray) -> np.ndarray:
            return np.einsum("kij,kj->ki", self.preconditioner, v.reshape(-1, self.nx)).ravel()

        exact, rough = (_operator(len(excess), product) for product in (complement, roughly))
        return cg(exact, excess, rtol=accuracy, maxiter=_MOST_ITERATIONS, M=rough)[0]

    def solve(self, first: np.ndarray, second: np.ndarray, accuracy: float) -> np.ndarray:
        """The unknowns and then the multipliers. The border is met to the share `accuracy`."""
        multipliers = np.zeros(len(second))
        found = self._inner_solution(first, second)
        if self.border.any():
            excess = self.outer @ found[: len(first)] - second[self.border]
            multipliers[self.border] = self._border_multipliers(excess, accuracy)
            pushed = first - self.outer.T @ multipliers[self.border]
            found = self._inner_solution(pushed, second)
        multipliers[~self.border] = found[len(first) :]
        return np.r_[found[: len(first)], multipliers]
