"""An exact backward pass for the cone programs that Moreau solves.

Moreau's own solves its linear system by damped least squares, which loses every mode with a
singular value below about 1e-3. Nearly parallel facets give many such modes, and gradients that
are wrong by 100 % and more. So the same system is solved here by a sparse LU factorisation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from scipy.sparse import block_array, csr_array, diags_array, eye_array
from scipy.sparse.linalg import splu

from .._base import tolerances
from .._base.tracing import on_the_host

# The diagonal is the pivot unless it is this much smaller than its column, which keeps the order.
_PIVOT = 1e-3


class ConeData(NamedTuple):
    """The entries of P and A in the order of their patterns, and the vectors."""

    P: np.ndarray
    A: np.ndarray
    q: np.ndarray
    b: np.ndarray


class ConePoint(NamedTuple):
    x: np.ndarray
    dual: np.ndarray
    slack: np.ndarray


class Adjoint:
    """For  minimise ½ xᵀ P x + qᵀ x  subject to  A x + s = b,  with s in a cone and dual ν."""

    def __init__(self, structure: Any) -> None:
        self.structure = structure
        cones = structure.cones
        self.equalities = cones.num_zero_cones
        sizes = np.r_[np.ones(self.equalities + cones.num_nonneg_cones), cones.so_cone_dims]
        sizes = sizes.astype(int)
        # For each row, the first row of its cone.
        self.heads = np.repeat(np.cumsum(sizes) - sizes, sizes)
        # Whether all cones are linear or of second order.
        self.applies = len(self.heads) == structure.A_shape[0]

    def _arrow(self, vector: np.ndarray) -> csr_array:
        """The matrix of the cones' Jordan product with a vector."""
        every = np.arange(len(vector))
        tails = every[self.heads != every]
        places = np.r_[every, tails, self.heads[tails]], np.r_[every, self.heads[tails], tails]
        return csr_array((np.r_[vector[self.heads], vector[tails], vector[tails]], places))

    def __call__(self, *arrays: Any) -> tuple[np.ndarray, ...]:
        P_values, A_values, x, dual, slack, on_x, on_dual = (np.array(part) for part in arrays)
        shape = self.structure
        n = len(x)
        A = csr_array((A_values, shape.A_col_indices, shape.A_row_offsets), (len(dual), n))
        P = csr_array((P_values, shape.P_col_indices, shape.P_row_offsets), (n, n))
        # Linearised complementarity, ν ∘ ds + s ∘ dν = 0; and ds = 0 for an equality.
        equal = np.arange(len(dual)) < self.equalities
        left = np.where(equal, 1.0, dual)
        right = np.where(equal, 0.0, slack)
        balance = diags_array(1 / (left + right)[self.heads])
        on_rows = balance @ self._arrow(left)
        on_duals = balance @ self._arrow(right)
        # Keeps the matrix regular where an auxiliary variable or a dual is not unique.
        blocks = [
            [P + tolerances.SINGULAR * eye_array(n), A.T],
            [on_rows @ A, -on_duals - tolerances.SINGULAR * eye_array(len(dual))],
        ]
        try:
            # A symmetric ordering is eight times faster; one refinement makes up for its pivots.
            matrix = block_array(blocks).tocsc()
            pull = np.r_[on_x, on_dual]
            factors = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=_PIVOT)
            solved = factors.solve(pull, trans="T")
            solved += factors.solve(pull - matrix.T @ solved, trans="T")
        except RuntimeError:
            solved = np.full(n + len(dual), np.nan)
        first = solved[:n]
        second = on_rows.T @ solved[n:]
        rows = np.repeat(np.arange(len(dual)), np.diff(shape.A_row_offsets))
        columns = np.asarray(shape.A_col_indices)
        return -dual[rows] * first[columns] - second[rows] * x[columns], -first, second


def solved_statuses() -> list[int]:
    from moreau import SolverStatus  # pyright: ignore[reportMissingImports]

    return [int(SolverStatus.Solved), int(SolverStatus.AlmostSolved)]


def use_exact_adjoint(layer: Any) -> None:
    """Give a layer with a constant P this backward pass, and NaN for a solve that failed.

    With cones other than linear and second-order ones it keeps Moreau's backward pass.
    """
    moreau_solve = layer._moreau_solve_fn  # noqa: SLF001
    structure = layer.ctx.solver_ctx
    adjoint = Adjoint(structure)

    def solve(*data: Any) -> tuple[Any, Any]:
        solution, info = moreau_solve(*data)
        good = jnp.isin(info.status, jnp.array(solved_statuses()))
        return solution._replace(x=jnp.where(good, solution.x, jnp.nan)), info

    def forward(*data: Any) -> tuple[Any, Any]:
        solution, info = solve(*data)
        return (solution, info), (data, solution)

    def backward(saved: Any, cotangents: Any) -> tuple[Any, ...]:
        (P, A, q, b), solution = saved
        pulls = cotangents[0]
        shapes = [jax.ShapeDtypeStruct(part.shape, part.dtype) for part in (A, q, b)]
        arrays = P, A, solution.x, solution.z, solution.s, pulls.x, pulls.z
        pulled = on_the_host(adjoint, tuple(shapes), *arrays)
        return jnp.zeros_like(P), *pulled

    with_adjoint = jax.custom_vjp(solve)
    with_adjoint.defvjp(forward, backward)
    layer._moreau_solve_fn = with_adjoint if adjoint.applies else solve  # noqa: SLF001
