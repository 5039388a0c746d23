"""From a plant, its outputs and their references to a verified tracker."""

import itertools
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.messages import DomainWarning, log, progress_bar, warn
from .._control.tracking.task import Equilibria, Task, checked_task, equilibria_of, system_at
from .._control.tracking.tracker import Tracker, make_tracker
from .._control.verification import passing_report, with_held_starts
from .._geometry.convex_set import ConvexSet, on_host
from .._problem.costs import Cost, has_target
from .._problem.equilibrium import listed
from .._problem.problem import Statement, checked_cost, checked_statement, checked_system
from .._problem.successors import is_nominal
from .._problem.system import System, limited
from .coverage import WORTH_A_WARNING
from .growth.loop import DEFAULT_POINTS, checked_points
from .growth.proposer import TooFewPoints
from .growth.vertex_form import Wishes, grown_points
from .request import checked_starts

# The levels of each reference in the grid, by their number. Beyond, and for a load, there are two.
_LEVELS = {1: 5, 2: 3}
# It reaches this share of the box's width beyond the box, so that rounding stays inside it.
_WIDENING = 1e-4
# Each controller gets optimal steps from these shares of the way to each corner of the references.
_STEP_SHARES = (1.0, 0.5, 0.2, 0.05)
# The default gives each controller at least so many points for each state.
_POINTS_A_STATE = 200


def _require_suitable(system: System, cost: Cost, task: Task) -> None:
    if not is_nominal(system) or has_target(cost):
        raise ValueError(
            "system has a disturbance or several models, or cost a target, under which no output "
            "comes to rest. State a constant disturbance as load and loads, or use design."
        )
    count = task.box.shape[1]
    if count > tolerances.MAX_SIGNALS or system.nx + count > tolerances.MAX_STATES:
        raise ValueError(
            f"output and load have {count} references and loads together, and the limit is "
            f"{tolerances.MAX_SIGNALS}, or {tolerances.MAX_STATES} with the states. Drop some."
        )


def _require_room(system: System, task: Task, equilibria: Equilibria) -> None:
    """The limits are convex, so the corners decide."""
    nr = len(task.output)
    for corner, beyond in zip(task.corners(), task.corners(2 * _WIDENING), strict=True):
        x, u = np.split(equilibria.at(beyond), [system.nx])
        for name, region, point in limited(system, x, u):
            if on_host(region.excess, point) < 0:
                continue
            load = f" under the load {listed(corner[nr:])}" if corner[nr:].size else ""
            x, u = np.split(equilibria.at(corner), [system.nx])
            (own,) = (limit.points for limit in limited(system, x, u) if limit.name == name)
            fault = f"is not inside {name}"
            if on_host(region.excess, own) <= 0:
                fault = f"is too near the edge of {name}"
            raise ValueError(
                f"references holds {listed(corner[:nr])}, which{load} needs the equilibrium x = "
                f"{listed(x)}, u = {listed(u)}. That {fault}. Narrow references or loads, or widen "
                f"the limits, to leave room of over {200 * _WIDENING:g} % of each box's width."
            )


def _grid(task: Task) -> Float[np.ndarray, "grid nr+nd"]:
    """The most central signal comes first."""
    nr = len(task.output)
    levels = [_LEVELS.get(nr, 2)] * nr + [2] * task.load.shape[1]
    reach = 0.5 + _WIDENING
    shares = np.array(list(itertools.product(*(np.linspace(-reach, reach, n) for n in levels))))
    shares = shares[np.argsort(np.abs(shares).sum(1), kind="stable")]
    return task.box.mean(0) + shares * (task.box[1] - task.box[0])


def _steps_to(task: Task, equilibria: Equilibria, signal: np.ndarray) -> Float[np.ndarray, "k nx"]:
    """States at rest under the signal's load, at other references."""
    nr, nx = task.output.shape
    moves = np.unique(task.corners(_WIDENING)[:, :nr], axis=0) - signal[:nr]
    moves = moves[np.abs(moves / np.ptp(task.box[:, :nr], axis=0)).max(1) > _WIDENING]
    moves = np.concatenate([share * moves for share in _STEP_SHARES])
    return equilibria.at(signal + np.pad(moves, ((0, 0), (0, len(signal) - nr))))[:, :nx]


def design_tracker(
    system: System,
    cost: Cost,
    *,
    output: Any,
    references: ConvexSet,
    load: Any = None,
    loads: ConvexSet | None = None,
    region: ConvexSet | None = None,
    starts: Any = None,
    points: int | None = None,
    progress: bool | None = None,
) -> Tracker:
    """A verified tracker for y = C x, on the plant x⁺ = A x + B u + E d.

    Its domain holds every step from rest between two references, under every load, with room
    around it. Where several equilibria give a reference, it takes the nearest to the system's own
    set-point, in units of the limits' sizes.

    Args:
        system: a plant with one model and no disturbance.
        cost: it is charged on the distance from the equilibrium that gives y = r under d.
        output: C, with a row for each output.
        references: the box of references r.
        load, loads: E, with a column for each load, and the box of loads d.
        region, starts: more states to cover and to hold, under every load, as for `design`.
        points: the most that it may store. The default is 12,000, or more for a large grid.
        progress: as for `design`.

    Raises:
        ValueError: an argument is wrong, the inputs cannot move an output, or a reference's
            equilibrium is not inside the limits.
        SynthesisError: none was found that passes `verify`.
    """
    system = checked_system(system)
    task = checked_task(system.nx, output, references, load, loads)
    _require_suitable(system, checked_cost(cost, system), task)
    stated = checked_statement(system, cost)
    starts = checked_starts(system, starts)
    equilibria = equilibria_of(system, task)
    _require_room(system, task, equilibria)
    signals = _grid(task)
    usual = max(DEFAULT_POINTS, _POINTS_A_STATE * system.nx * len(signals))
    points = usual if points is None else checked_points(points)

    found = []
    needs = []
    with progress_bar("set-points", len(signals), progress) as bar:
        for signal in signals:
            log.info("The tracker's controller for the signal %s.", listed(signal))
            own = Statement(system_at(system, task, equilibria, signal), stated.cost)
            held = np.r_[starts, _steps_to(task, equilibria, signal)]
            silent = progress_bar("", None, False)
            wishes = Wishes(points // len(signals), None, region, held, 1.0, as_grown=True)
            try:
                found.append(grown_points(own, wishes, silent))
            except TooFewPoints as refusal:
                needs.append(refusal.enough)
            bar.update()
    if needs:
        raise ValueError(
            f"points is {points}, too few for the steps to each of {len(signals)} set-points. "
            f"Pass points={max(needs) * len(signals)} or more."
        )
    share = min(each.share or 0.0 for each in found)
    if region is not None and share < WORTH_A_WARNING:
        message = f"The domain holds about {100 * share:.2g} % of the region's feasible states."
        warn(
            f"{message} Pass the states that matter as starts, or allow more points.", DomainWarning
        )
    controllers = [with_held_starts(each.controller, starts) for each in found]
    tracker = make_tracker(stated, task, signals, controllers)
    passing_report(tracker, "Try narrower references, or another number of points.")
    return tracker
