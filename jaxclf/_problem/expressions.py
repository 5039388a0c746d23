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
        return cp.Constant(np.zeros(terms[0][0].shape[0]))
    return cp.sum(cp.square(cp.hstack(parts)), axis=1)
