"""Every tolerance and size limit. Tolerances are relative: they apply to data scaled to size 1."""

import numpy as np

# A set thinner than this is flat, and points closer than this are one.
FLAT = 1e-10
# Qhull merges facets that agree to this, so that rounding does not split them.
MERGE = 1e-11
# How far a point may lie off a facet and still be on it.
INCIDENCE = 1e-9
# The accuracy asked of the linear programming solvers, and of Clarabel.
SOLVER = 1e-10
CONIC = 1e-9
# The largest residual that verification accepts.
VERIFICATION = 1e-7
# A vertex this close to the lowest value of M belongs to its zero set.
ZERO_LEVEL = 1e-11
# A domain has collapsed when it keeps less than this share of the intended width.
COLLAPSE = 1e-2
# A domain has shrunk when it keeps less than this share of the intended volume.
SHRINKAGE = 0.98

# A bound of this size or more means that there is none.
NO_LIMIT = 1e15

MAX_STATES = 8
MAX_INPUTS = 8
MAX_FACETS = 400_000
# Polytopes of higher dimension keep their inequalities only.
MAX_ENUMERATED_DIMENSION = 10
MAX_TARGET_FACES = 200_000
MAX_TREE_NODES = 5_000


def boundary(dtype: np.dtype) -> float:
    """How far outside a set a point still counts as inside."""
    return 1e-5 if np.finfo(dtype).bits < 64 else 2 * VERIFICATION
