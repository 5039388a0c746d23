"""Costs as cvxpy expressions. cvxpy loads on first use."""

from typing import Any

import numpy as np

from .._geometry.nearest import square_root
from .weights import sized_weight


def squares_expression(*terms: tuple[Any, np.ndarray]) -> Any:
    """The sum of rows' weighted squared norms, as one cone a row."""
    import cvxpy as cp

    roots = [
        (rows, square_root(sized_weight(W, "a weight", rows.shape[1], "entries")))
        for rows, W in terms
    ]
    parts = [rows @ root for rows, root in roots if root.size]
    if not parts:
        rows, _ = terms[0]
        return cp.Constant(np.zeros(rows.shape[0]))
    return cp.sum(cp.square(cp.hstack(parts)), axis=1)


def norm_expression(rows: Any, weight: np.ndarray, order: float) -> Any:
    import cvxpy as cp

    weight = sized_weight(weight, "a weight", rows.shape[1], "entries")
    return cp.norm(rows @ weight.T, 1 if order == 1 else "inf", axis=1)


def side_by_side(x: Any, u: Any) -> Any:
    import cvxpy as cp

    return cp.hstack([x, u])
