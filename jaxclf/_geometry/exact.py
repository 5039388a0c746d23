"""Enumeration in rational arithmetic, by pycddlib. Its float mode can lose vertices silently."""

import importlib.util
from fractions import Fraction
from typing import Any

import numpy as np
from jaxtyping import Float

INSTALL = "install jaxclf's extra `exact` (pycddlib; it needs libcdd-dev and libgmp-dev)"


def available() -> bool:
    return importlib.util.find_spec("cdd") is not None


def _convert(rows: Float[np.ndarray, "rows columns"], given: str) -> tuple[Any, np.ndarray]:
    """The other representation, and which of its rows hold in both directions."""
    if not available():
        raise ValueError(f"exact=True needs rational arithmetic; {INSTALL}.")
    import cdd.gmp  # pyright: ignore[reportMissingImports]

    fractions = [[Fraction(entry) for entry in row] for row in rows]
    matrix = cdd.gmp.matrix_from_array(fractions, rep_type=cdd.RepType[given])
    polyhedron = cdd.gmp.polyhedron_from_matrix(matrix)
    result = cdd.gmp.copy_output(polyhedron)
    converted = []
    for row in result.array:
        size = max(map(abs, row))
        converted.append([float(entry / size) for entry in row])
    both_ways = np.isin(np.arange(len(converted)), list(result.lin_set))
    return np.reshape(converted, (-1, rows.shape[1])), both_ways


def vertices(
    H: Float[np.ndarray, "m n"], h: Float[np.ndarray, " m"]
) -> Float[np.ndarray, "v n"] | None:
    """The vertices of {H x <= h}: no rows if it is empty, and None if it is unbounded."""
    # The trivial row 0 <= 1 stops cdd from taking a system with h = 0 for a cone.
    generators, _ = _convert(np.r_[np.c_[h, -H], np.eye(1, H.shape[1] + 1)], "INEQUALITY")
    if (generators[:, 0] == 0).any():
        return None
    return generators[:, 1:] / generators[:, :1]


def halfspaces(
    points: Float[np.ndarray, "v n"],
) -> tuple[Float[np.ndarray, "m n"], Float[np.ndarray, " m"]]:
    """The convex hull as H x <= h, with unit rows."""
    rows, equalities = _convert(np.c_[np.ones(len(points)), points], "GENERATOR")
    rows = np.r_[rows, -rows[equalities]]
    norms = np.linalg.norm(rows[:, 1:], axis=1)
    rows = rows[norms > 0] / norms[norms > 0, None]
    return -rows[:, 1:], rows[:, 0]
