"""Every tolerance and size limit. Tolerances are relative: they apply to data scaled to size 1.

A tolerance is a number of 1e-5 or less. A test keeps them out of all other files.
"""

from typing import Any

import numpy as np

# --- What counts as 0, or as the same, in float64. Each suits a longer computation than the last.
# Beside anything.
TINY = 1e-300
# Beside the largest coordinate: its last digit, and a few roundings.
LAST_DIGIT = 1e-15
ROUNDING = 1e-14
# An eigenvalue, a pivot or a volume beside the largest.
SINGULAR = 1e-13
# What a chain of operations leaves of an exact 0.
NEGLIGIBLE = 1e-12
# Facets that agree to this are one, so that rounding does not split them. Qhull merges them.
MERGE = 1e-11
# A set thinner than this is flat, and points closer than this are one.
FLAT = 1e-10
# How far a point may lie off a facet and still be on it.
INCIDENCE = 1e-9
# The same for a point that a small program has moved, or a hull of moved points.
MOVED = 1e-8
# The same where Qhull has joggled the points, or many steps have added up their errors.
JOGGLED = 1e-7
# Results of different solvers, or of hulls with different options, that agree to this are the same.
COINCIDENT = 1e-6
# A facet that leans, over M's whole range, less than this share of its distance is a wall.
UPRIGHT = 6e-8
# A vertex this close to the lowest value of M belongs to its zero set.
ZERO_LEVEL = 1e-11
# The law divides the values by the largest, and would not tell smaller shares than this apart.
LEAST_VALUE = 1e-24
# More than float32 rounds away in a sum of some terms.
SINGLE = 1e-5

# --- Solvers.
# The accuracy asked of HiGHS and Moreau, of Clarabel, and of DAQP on a program with a few unknowns.
SOLVER = 1e-10
CONIC = 1e-9
SMALL_PROGRAM = 1e-13
# What HiGHS and Clarabel can reach on a hard program.
HARD_LINEAR = 1e-8
HARD_CONIC = 1e-7
# An iteration has converged when it changes by less than this.
CONVERGED = 1e-5
# A weight that makes a Hessian definite, or a solution unique, and is too small to bias it.
REGULARISATION = 1e-6
# The step of a central difference, and of a move that parts ties well above Qhull's merging.
NUDGE = 1e-6
# Values are raised by up to this share at random, so that they do not tie.
JITTER = 1e-8
# A loop with a mode of this modulus or more is not stable, or not usefully so.
MARGINAL = 1 - 1e-9

# --- The certificate.
# The largest residual that verification accepts.
VERIFICATION = 1e-7
# A layer's own check allows less, since its sizes and its rounding differ.
RECHECK = VERIFICATION / 4
# A row is measured against at least this share of its terms, which is where they round.
LEAST_ROW_SIZE = 0.05
# A design makes M fall by this share more than it must, which covers rounding.
SPARE_DESCENT = 1e-5
# Where the gain's input costs nothing, a point is charged this share of M's quadratic. Then its
# value ties with no other, and the set-point is a corner of every simplex around it.
CORE_COST = 1e-10
# It keeps successors this share of the domain inside it: a thousand roundings of float32.
CLEARANCE = 1.2e-4
# A start near the edge of the feasible states leaves room for less, down to what float64 needs.
LESS_CLEARANCE = 4e-6
LEAST_CLEARANCE = 1e-9
# A domain has collapsed when it keeps less than this share of the intended width.
COLLAPSE = 1e-2
# A domain has shrunk when it keeps less than this share of the intended volume.
SHRINKAGE = 0.98

# --- Sizes.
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
# No matrix that is worth making dense is larger than one with a row for each facet.
MAX_ENTRIES = MAX_FACETS * (MAX_STATES + MAX_INPUTS)
# Polytopes of higher dimension keep their inequalities only.
MAX_ENUMERATED_DIMENSION = 10
MAX_TARGET_FACES = 200_000
# A point's successors: one for each model and each listed corner of the disturbance.
MAX_CASES = 256
# A disturbance with more corners is left to a tube.
MAX_CORNERS = 32
# References and loads of a tracker. Each doubles its controllers.
MAX_SIGNALS = 6
MAX_TREE_NODES = 5_000


# A state is still inside a set when rounding has put it this far outside.
_BOUNDARY_32 = SINGLE
_BOUNDARY_64 = 2 * VERIFICATION


def boundary(dtype: np.dtype) -> float:
    """How far outside a set a point still counts as inside."""
    return _BOUNDARY_64 if dtype == np.float64 else _BOUNDARY_32


def good_enough(dtype: Any) -> float:
    """A weight that is only so far below 0 is not worth a search for a better simplex."""
    return 1e-11 if dtype == np.float64 else 4e-6
