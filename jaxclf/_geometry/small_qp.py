"""Many small quadratic programs that share their matrices, by DAQP."""

import daqp  # pyright: ignore[reportMissingModuleSource]
import numpy as np
from jaxtyping import Float

# A row this much shorter than the others has no variable in it.
_NO_VARIABLE = 1e-12
# Rows must hold nearly to rounding. A program this small that takes more steps is cycling.
_SETTINGS = {"primal_tol": 1e-13, "iter_limit": 500}


def solve_each(
    hessian: Float[np.ndarray, "n n"],
    gradients: Float[np.ndarray, "k n"],
    rows: Float[np.ndarray, "m n"],
    bounds: Float[np.ndarray, "k m"] | Float[np.ndarray, " m"],
) -> Float[np.ndarray, "k n"]:
    """Minimise ½ wᵀ hessian w + gradient w subject to rows w <= bound. A failure gives NaN."""
    size = np.sqrt(np.diag(hessian))
    rows = rows / size
    norms = np.linalg.norm(rows, axis=1)
    # Callers pass problems in which the rows without a variable hold.
    live = norms > _NO_VARIABLE * np.median(norms) if len(norms) else norms > 0
    live &= norms > 0
    hessian = np.ascontiguousarray(hessian / np.outer(size, size))
    rows = np.ascontiguousarray(rows[live] / norms[live, None])
    bounds = np.ascontiguousarray(bounds[..., live] / norms[live])
    solutions = np.full(gradients.shape, np.nan)
    model = None
    for k, gradient in enumerate(np.ascontiguousarray(gradients / size)):
        bound = bounds[k] if bounds.ndim == 2 else bounds
        if model is None:
            model = daqp.Model()  # pyright: ignore[reportAttributeAccessIssue]
            model.settings = _SETTINGS
            ready, _ = model.setup(hessian, gradient, rows, bound)
        else:
            ready = model.update(f=gradient, bupper=bound)
        solution, _, status, _ = model.solve() if ready >= 0 else (None, None, -1, None)
        if status > 0:
            solutions[k] = solution
        else:
            # The working set of a failed solve is no start for the next.
            model = None
    return solutions / size
