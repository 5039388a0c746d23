"""The tables and constants of `points.c.in`, and of `tracker.c.in` around it."""

import math

import numpy as np

from ..._base import tolerances
from ..._base.record import cast, to_host
from ..._control.form import drawing_passes
from ..._control.points.controller import PointController, point_law
from ..._control.points.law import FARTHEST, PointLaw
from ..._control.points.starts import COLD_STARTS, NO_START
from ..._control.tracking.tracker import Tracker, joint_law
from ..._geometry import pivoting, simplex
from .law import CLaw

# The local arrays of the template, counted, beside the bases and the lists.
_STACKED_VECTORS = 42
# More than in JAX, since a pass over the points costs more beside a pivot.
_PARTITIONS = 2 * simplex.PARTITIONS
# So many starts are enough to show that a workspace is from another part of the domain.
_WITNESSES = 16
# A round takes about so many pivots for each row, and the next can resume from any of those.
_TRAIL_A_ROW = 2


def _in_pairs(term: str, count: int, first: int = 0) -> str:
    """A sum in C of so many terms, each with its number for k."""
    if count == 1:
        return term.format(k=first)
    half = count // 2
    return f"({_in_pairs(term, half, first)} + {_in_pairs(term, count - half, first + half)})"


def _multiplications(
    rows: int, generators: int, listed: int, columns: int, starts: int, rounds: int
) -> int:
    """The most that one call takes, divisions included, with every loop run to its bound."""
    # Each of these solves is a product with the inverse and a refinement.
    solves = 4 * rows**2
    # A pivot may try each listed column, and in float it solves for each row of the inverse.
    pivot = (6 + rows + 2 * listed) * solves + (rows + 2) * generators + listed * (4 * rows + 12)
    passing = 4 * solves + rows * generators + (rows + 1) * columns + _PARTITIONS * (rows + 2)
    inversions = (3 + simplex.ATTEMPTS) * (4 * rows * solves + 2 * solves + 2 * rows * columns)
    resuming = _TRAIL_A_ROW * rows**2 * (listed + 2) + (4 * rows + 1) * solves + rows * generators
    searching = rounds * ((pivoting.PIVOTS_A_ROW * rows + 1) * pivot + passing + resuming)
    reading = (rows + 4) * solves + 2 * tolerances.MAX_INPUTS * (rows + generators)
    return starts * rows + inversions + 3 * passing + searching + reading


def points_in_c(controller: PointController, dtype: type) -> CLaw:
    return point_law_in_c(point_law(controller, np.float64), dtype)


def point_law_in_c(law: PointLaw, dtype: type) -> CLaw:
    nx = len(law.origin)
    nu = len(law.setpoint_input)
    law = to_host(law)
    fixed = to_host(cast(law.program, dtype).fixed(nx))
    tube = law.tube
    points = len(law.values)
    generators = len(tube.generators)
    rows = len(fixed.vectors)
    priced = law.program.priced.columns.take(np.arange(points + len(tube.corners)))
    first_point = len(fixed.costs)
    first_placeholder = first_point + len(priced.costs)
    columns = np.r_[
        np.c_[fixed.vectors.T, fixed.costs, fixed.sizes],
        np.c_[priced.vectors.T, priced.costs, priced.sizes],
        np.c_[np.eye(rows, rows + 1), np.arange(rows) < nx],
    ]
    inputs = np.zeros((len(columns), nu))
    inputs[:generators] = tube.generators @ tube.gain.T
    inputs[first_point:first_placeholder] = np.r_[law.inputs, tube.corners @ tube.gain.T]
    # C allows no empty array, so a law without a core has a 0 in each of these.
    core_frame, core_reaches, core_slopes = law.core or np.zeros((3, 1))
    reals = {
        "origin": law.origin,
        "origin_input": law.setpoint_input + tube.gain @ tube.centre,
        "frame": law.frame.T,
        "quadratic": np.zeros((nx, nx)) if law.quadratic is None else law.quadratic,
        "columns": columns,
        "generator_sums": np.abs(fixed.vectors[:, :generators]).sum(1),
        "inputs": inputs,
        "block_floors": law.program.priced.floors,
        "block_radii": law.program.priced.radii,
        "start_planes": law.starts.planes,
        "core_frame": core_frame.T,
        "core_reaches": core_reaches,
        "core_slopes": core_slopes,
    }
    precision = np.finfo(dtype)
    listed = first_point + 2 * rows + simplex.list_length(nx) + _PARTITIONS
    trail = _TRAIL_A_ROW * rows
    constants = {
        "listed": listed,
        "remembered": rows,
        "rows": rows,
        "generators": generators,
        "first_point": first_point,
        "first_corner": first_point + points,
        "first_placeholder": first_placeholder,
        "partitions": _PARTITIONS,
        "block": simplex.BLOCK,
        "blocks": len(law.program.priced.floors),
        "good_enough": tolerances.good_enough(dtype),
        "tie_cost": law.program.tie_cost,
        "tie_floor": pivoting.tie_floor(precision.dtype),
        "target_roundings": pivoting.target_roundings(precision.dtype),
        "cold_stride": math.ceil(points / COLD_STARTS),
        "warm_stride": math.ceil(points / _WITNESSES),
        "no_start": NO_START / 2,
        "has_core": int(core_reaches.all()),
        "trail": trail,
        "attempts": simplex.ATTEMPTS,
        "rounds": simplex.rounds_an_attempt(nx),
        "more_care": float(precision.eps) ** simplex.CARE_POWER,
        "pivots": pivoting.PIVOTS_A_ROW * rows,
        "strict_pivots": pivoting.STRICT_PIVOTS_A_ROW * rows,
        "passes": drawing_passes(nx, dtype),
        "epsilon": precision.eps,
        "least_rounding": np.sqrt(precision.tiny),
        "negligible_weight": float(precision.eps) ** pivoting.NEGLIGIBLE_POWER,
        "weight_roundings": pivoting.WEIGHT_ROUNDINGS,
        "side_roundings": pivoting.SIDE_ROUNDINGS,
        "sign_roundings": pivoting.SIGN_ROUNDINGS,
        "plane_roundings": simplex.PLANE_ROUNDINGS,
        "stalled_roundings": simplex.STALLED_ROUNDINGS,
        "farthest": FARTHEST,
        "never": precision.max,
        "top": law.values.max(),
    }
    bases = 2 * (2 * rows**2 + rows + generators + 1)
    stacked = bases + 2 * trail * rows + 5 * listed + 2 * _PARTITIONS + _STACKED_VECTORS * rows + nu
    rounds = (1 + simplex.ATTEMPTS) * simplex.rounds_an_attempt(nx)
    starts = COLD_STARTS + _WITNESSES + 3 * rows
    work = _multiplications(rows, generators, listed, len(columns), starts, rounds)
    return CLaw(
        {"step": "points.c.in", "law": "control.c.in"},
        constants,
        reals,
        {"successors": np.asarray(law.starts.simplices)},
        size=f"M is in vertex form, with {points} points.",
        stacked=stacked,
        work=f"a call makes at most {rounds} rounds of "
        f"{constants['pivots']} pivots, in at most {work} multiplications. Should those run out, "
        "it answers as for a state outside the domain.",
        code={
            "product": _in_pairs("a[{k}] * b[{k}]", rows),
            "product_down": _in_pairs("a[{k} * ROWS] * b[{k}]", rows),
            "sum_of_sizes": _in_pairs("magnitude(a[{k}] * b[{k}])", rows),
        },
    )


def tracker_in_c(tracker: Tracker, dtype: type) -> CLaw:
    joint = tracker.internal.joint
    law = point_law_in_c(joint_law(joint, np.float64), dtype)
    counts = {"references": len(tracker.output), "loads": tracker.load.shape[1]}
    return law._replace(
        templates={"step": "points.c.in", "law": "tracker.c.in", "functions": "tracker.h.in"},
        constants=law.constants | counts,
        reals=law.reals | {"signal_box": joint.task.box},
        stacked=law.stacked + 2 * joint.points.system.nx,
        wrapped=joint.points,
    )
