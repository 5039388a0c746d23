"""From a plant, its outputs and their references to a verified tracker."""

import itertools
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float
from tqdm import tqdm

from .._base import tolerances
from .._base.messages import DomainWarning, log, progress_bar, warn
from .._control.points.controller import from_rest
from .._control.tracking.task import (
    WIDENING,
    Equilibria,
    Task,
    checked_task,
    equilibria_of,
    system_at,
)
from .._control.tracking.tracker import Tracker, beside_target, make_tracker, reference_moves
from .._control.verification import passing_report, with_held_starts
from .._geometry.combinations import Combinations
from .._geometry.convex_set import ConvexSet
from .._problem.costs import Cost
from .._problem.equilibrium import listed
from .._problem.problem import Statement, checked_statement
from .._problem.system import System, limit_rows, rest_of
from .._problem.uncertainty import tube_of
from .coverage import WORTH_A_WARNING, Designed
from .growth.locator import Locator
from .growth.loop import DEFAULT_POINTS, checked_points
from .growth.proposer import TooFewPoints
from .growth.vertex_form import (
    GridMember,
    Wishes,
    grid_lists_corners,
    grown_points,
    require_suitable,
)
from .request import checked_starts
from .served import served

# The levels of each reference in the grid, by their number. Beyond, and for a load, there are two.
_LEVELS = {1: 5, 2: 3}
# Each controller gets optimal steps from these shares of the way to each corner of the references.
_STEP_SHARES = (1.0, 0.5, 0.2, 0.05)
# The default gives each controller at least so many points for each state.
_POINTS_A_STATE = 200
# A target's vertex is near a limit if this share of the references' width would take it there.
_NEAR_A_LIMIT = 0.03


def _require_few_signals(system: System, task: Task) -> None:
    count = task.box.shape[1]
    if count > tolerances.MAX_SIGNALS or system.nx + count > tolerances.MAX_STATES:
        raise ValueError(
            f"output and load have {count} references and loads together, and the limit is "
            f"{tolerances.MAX_SIGNALS}, or {tolerances.MAX_STATES} with the states. Drop some."
        )


def _grid(task: Task) -> Float[np.ndarray, "grid nr+nd"]:
    """The most central signal comes first."""
    nr = len(task.output)
    levels = [_LEVELS.get(nr, 2)] * nr + [2] * task.load.shape[1]
    reach = 0.5 + WIDENING
    shares = np.array(list(itertools.product(*(np.linspace(-reach, reach, n) for n in levels))))
    shares = shares[np.argsort(np.abs(shares).sum(1), kind="stable")]
    return task.box.mean(0) + shares * (task.box[1] - task.box[0])


def _steps_to(task: Task, equilibria: Equilibria, signal: np.ndarray) -> Float[np.ndarray, "k nx"]:
    """States at rest under the signal's load, at other references."""
    nr, nx = task.output.shape
    moves = np.unique(task.corners(WIDENING)[:, :nr], axis=0) - signal[:nr]
    moves = moves[np.abs(moves / np.ptp(task.box[:, :nr], axis=0)).max(1) > WIDENING]
    moves = np.concatenate([share * moves for share in _STEP_SHARES])
    return equilibria.at(signal + np.pad(moves, ((0, 0), (0, len(signal) - nr))))[:, :nx]


def _past_target(own: Statement, task: Task, equilibria: Equilibria) -> Float[np.ndarray, "k nx"]:
    """States just beyond the vertices of a listed target that are near a limit.

    The reference moves freely only if the domain holds such states, and growth would pass them by.
    """
    system = own.system
    nr = len(task.output)
    tube = tube_of(*own)
    pairs = np.c_[tube.corners, tube.corners @ tube.gain.T]
    pairs += rest_of(system)
    moves = (equilibria.slopes[:, :nr] * np.ptp(task.box[:, :nr], axis=0)).T
    moves = np.r_[moves, -moves][:, None]
    rows, bounds = limit_rows(system)
    is_near = ((pairs + _NEAR_A_LIMIT * moves) @ rows.T > bounds).any(-1)
    return (pairs + 2 * WIDENING * moves)[is_near, : system.nx]


class _Wanted(NamedTuple):
    """The arguments of `design_tracker` that each controller shares."""

    points: int | None
    region: ConvexSet | None
    starts: Float[np.ndarray, "k nx"]


def _on_grid(
    stated: Statement,
    task: Task,
    equilibria: Equilibria,
    signals: np.ndarray,
    wanted: _Wanted,
    bar: tqdm,
) -> list[Designed]:
    """A controller for each signal."""
    system, cost = stated
    usual = max(DEFAULT_POINTS, _POINTS_A_STATE * system.nx * len(signals))
    points = wanted.points or usual
    each = points // len(signals)
    grid = [checked_statement(system_at(system, task, equilibria, at), cost) for at in signals]
    member = GridMember(usual // len(signals), grid_lists_corners(grid, each))
    found = []
    needs = []
    for signal, own in zip(signals, grid, strict=True):
        log.info("The tracker's controller for the signal %s.", listed(signal))
        held = np.r_[wanted.starts, _steps_to(task, equilibria, signal)]
        if member.lists_corners:
            held = np.r_[held, _past_target(own, task, equilibria)]
        wishes = Wishes(each, None, wanted.region, held, 1.0, member)
        try:
            found.append(grown_points(own, wishes, progress_bar("", None, False)))
        except TooFewPoints as refusal:
            needs.append(refusal.enough or 2 * max(each, DEFAULT_POINTS))
        bar.update()
    if needs:
        raise ValueError(
            f"points is {points}, too few for the steps to each of {len(signals)} set-points. "
            f"Pass points={max(needs) * len(signals)} or more."
        )
    return found


def _weights_beside(controller: Any, moves: Float[np.ndarray, "nr nx"]) -> Combinations:
    x = beside_target(controller, moves)
    states, _, values = from_rest(controller)
    corners, weights = Locator(states, values).locate(x).combinations
    return Combinations(corners.astype(np.int32), weights)


def design_tracker(
    system: System,
    cost: Cost,
    *,
    output: Any,
    references: ConvexSet,
    feedthrough: Any = None,
    load: Any = None,
    loads: ConvexSet | None = None,
    region: ConvexSet | None = None,
    starts: Any = None,
    points: int | None = None,
    progress: bool | None = None,
) -> Tracker:
    """A verified tracker for y = C x + D u, on the plant x⁺ = A x + B u + E d + w.

    Its domain holds every step from rest between two references, under every load, with room
    around it. Where several equilibria give a reference, it takes the nearest to the system's own
    set-point, in units of the limits' sizes.

    Args:
        system: any plant.
        cost: it is charged on the distance from the equilibrium that gives y = r under d. Under a
            disturbance, or models that do not share those equilibria, it must be a `TargetCost`.
            In the second case `tracker.cost` gets a target that suits every reference.
        output, feedthrough: C and D, with a row for each output. D is 0 by default.
        references: the box of references r. If the limits allow only some, a `DomainWarning` says
            so, and `tracker.references` is the largest box of those.
        load, loads: E, with a column for each load, and the box of loads d.
        region, starts: more states to cover and to hold, under every load, as for `design`.
        points: the most that it may store. The default is 12,000, or more for a large grid.
        progress: as for `design`.

    Raises:
        ValueError: an argument is wrong, the inputs cannot move an output, or no reference can
            be held within the limits.
        SynthesisError: none was found that passes `verify`.
    """
    stated = checked_statement(system, cost)
    system = stated.system
    require_suitable(stated, 1.0)
    asked = checked_task(system, output, feedthrough, references, load, loads)
    _require_few_signals(system, asked)
    starts = checked_starts(system, starts)
    equilibria = equilibria_of(system, asked)
    wanted = _Wanted(None if points is None else checked_points(points), region, starts)
    task, cost = served(stated, asked, equilibria)
    stated = Statement(system, cost)
    signals = _grid(task)

    with progress_bar("set-points", len(signals), progress) as bar:
        found = _on_grid(stated, task, equilibria, signals, wanted, bar)
    share = min(each.share or 0.0 for each in found)
    if region is not None and share < WORTH_A_WARNING:
        message = f"The domain holds about {100 * share:.2g} % of the region's feasible states."
        remedy = "Pass the states that matter as starts, or allow more points."
        warn(f"{message} {remedy}", DomainWarning)
    controllers = [with_held_starts(each.controller, starts) for each in found]
    moves = reference_moves(task, equilibria)
    beside = [_weights_beside(each, moves) for each in controllers if each.internal.is_listed]
    tracker = make_tracker(stated, task, signals, controllers, beside)
    passing_report(tracker, "Try narrower references, or another number of points.")
    return tracker
