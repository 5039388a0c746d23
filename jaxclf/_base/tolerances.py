"""Every tolerance and size limit. Tolerances are relative: they apply to data scaled to size 1."""

from typing import Any

import numpy as np

# Beside 1, this is a few roundings of float64; and beside anything, the second is 0.
ROUNDING = 1e-14
TINY = 1e-300
# What a chain of operations leaves of an exact 0.
NEGLIGIBLE = 1e-12
# A simplex with this share of the largest one's volume has none.
SLIVER = 1e-13
# A set thinner than this is flat, and points closer than this are one.
FLAT = 1e-10
# Qhull merges facets that agree to this, so that rounding does not split them.
MERGE = 1e-11
# How far a point may lie off a facet and still be on it.
INCIDENCE = 1e-9
# Results of different solvers or hulls that agree to this are the same.
COINCIDENT = 1e-6
# The accuracy asked of the linear programming solvers, and of Clarabel.
SOLVER = 1e-10
CONIC = 1e-9
# That of DAQP on a program with a few unknowns.
SMALL_PROGRAM = 1e-13
# Values are raised by up to this share at random, so that they do not tie.
JITTER = 1e-8
# The largest residual that verification accepts.
VERIFICATION = 1e-7
# A design keeps successors this share of the domain inside it: a thousand roundings of float32.
# Where that would cost too much of the domain it is less, down to what float64 needs.
CLEARANCE = 1.2e-4
LEAST_CLEARANCE = 1e-9
# A vertex this close to the lowest value of M belongs to its zero set.
ZERO_LEVEL = 1e-11
# A domain has collapsed when it keeps less than this share of the intended width.
COLLAPSE = 1e-2
# A domain has shrunk when it keeps less than this share of the intended volume.
SHRINKAGE = 0.98

# A bound of this size or more means that there is none.
NO_LIMIT = 1e15

# The vertex form's work grows with the cube of the states, and its design with the points squared.
MAX_STATES = 24
MAX_INPUTS = 12
MAX_POINTS = 250_000
# The facets of a polytope grow exponentially with its dimension.
MAX_FACET_STATES = 8
# Up to so many states, facets are the better form.
FEW_STATES = 4
MAX_FACETS = 400_000
# Polytopes of higher dimension keep their inequalities only.
MAX_ENUMERATED_DIMENSION = 10
MAX_TARGET_FACES = 200_000
# A point's successors: one for each model and each listed corner of the disturbance.
MAX_CASES = 256
# A disturbance with more corners is left to a tube.
MAX_CORNERS = 32
MAX_TREE_NODES = 5_000


# A state is still inside a set when rounding has put it this far outside, in each precision.
_BOUNDARY_32 = 1e-5
_BOUNDARY_64 = 2 * VERIFICATION


def boundary(dtype: np.dtype) -> float:
    """How far outside a set a point still counts as inside."""
    return _BOUNDARY_64 if dtype == np.float64 else _BOUNDARY_32


def good_enough(dtype: Any) -> float:
    """A weight that is only so far below 0 is not worth a search for a better simplex."""
    return 1e-11 if dtype == np.float64 else 4e-6
