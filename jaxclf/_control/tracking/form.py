"""The interface of `form.py` for a tracker, and its verification.

Each controller's conditions hold for its own signal, and convexity carries them to all between.
The law's function then falls by a share of M at each step, so the state comes to the set where M is
0 for some ρ. There a step of ρ towards r costs M less than it saves, so ρ is r.
"""

from typing import Any

import numpy as np

from ..._base import tolerances
from ..._base.arrays import are_finite
from ..._base.record import require_concrete, to_host
from ..._geometry.combinations import Combinations
from ..._problem.problem import Statement
from ..._problem.system import inconsistency
from .. import form
from ..form import Signals
from ..points.controller import PointController, from_rest, has_quadratic
from ..points.verification import check_points, least_fall, points_miss
from ..report import Report, is_safe
from .task import equilibria_of, system_at
from .tracker import Tracker, TrackerLaw, beside_target, make_tracker, reference_moves, tracker_law


@form.hosted.register
def _(tracker: Tracker) -> Tracker:
    require_concrete(tracker, "tracker")
    return to_host(tracker)


@form.law_of.register
def _(tracker: Tracker, dtype: Any) -> TrackerLaw:
    return tracker_law(tracker.internal.joint, dtype)


@form.signals_of.register
def _(tracker: Tracker, nx: int) -> Signals:
    return Signals(tracker.output, tracker.load)


def _is_well_formed(tracker: Tracker) -> bool:
    """Whether each controller is for the tracker's own plant and cost, under its signal."""
    system = tracker.system
    tables = tracker.internal
    task = tables.joint.task
    has_box = are_finite(task, tables.signals) and (task.box[0] < task.box[1]).all()
    if not has_box or inconsistency(system) is not None:
        return False
    # The joint law interpolates all of M.
    if any(has_quadratic(each) for each in tables.controllers):
        return False
    listed = [each for each in tables.controllers if each.internal.is_listed]
    if len(listed) not in (0, len(tables.controllers)) or len(listed) != len(tables.beside):
        return False
    try:
        equilibria = equilibria_of(system, task)
    except ValueError:
        return False
    return len(tables.signals) == len(tables.controllers) and all(
        each.system == system_at(system, task, equilibria, signal) and each.cost == tracker.cost
        for signal, each in zip(tables.signals, tables.controllers, strict=True)
    )


def _step_miss(tracker: Tracker) -> float:
    """Each controller must hold every state of rest under its load, and so the corners' states."""
    tables = tracker.internal
    task = tables.joint.task
    nr, nx = task.output.shape
    equilibria = equilibria_of(tracker.system, task)
    references = np.unique(task.corners()[:, :nr], axis=0)
    misses = []
    for signal, controller in zip(tables.signals, tables.controllers, strict=True):
        firsts = np.c_[references, np.tile(signal[nr:], (len(references), 1))]
        misses.append(points_miss(controller, equilibria.at(firsts)[:, :nx]))
    return float(max(misses))


def _is_beside(controller: PointController, found: Combinations, moves: np.ndarray) -> bool:
    """Whether these are convex weights for its `beside_target` states, which set the prices."""
    wanted = beside_target(controller, moves)
    corners, weights = found
    if corners.shape[:2] != wanted.shape[:2] or not found.are_on(len(controller.vertices)):
        return False
    states = from_rest(controller).states
    errors = np.abs((found.of(states) - wanted) @ controller.internal.frame).max()
    return max(errors, np.abs(weights.sum(-1) - 1).max()) <= tolerances.INCIDENCE


def _arrives(tracker: Tracker) -> bool:
    tables = tracker.internal
    task = tables.joint.task
    moves = reference_moves(task, equilibria_of(tracker.system, task))
    pairs = zip(tables.controllers, tables.beside, strict=False)
    falls = min(least_fall(each) for each in tables.controllers) > tolerances.VERIFICATION
    return falls and all(_is_beside(controller, found, moves) for controller, found in pairs)


@form.check.register
def _(tracker: Tracker, index: bool) -> Report:
    if not _is_well_formed(tracker):
        return Report({"well formed": np.inf})
    signals = tracker.internal.signals
    controllers = tracker.internal.controllers
    task = tracker.internal.joint.task
    reports = [check_points(each, index=True) for each in controllers]
    if failed := [report for report in reports if not is_safe(report)]:
        return failed[0]
    conditions = reports[0].residuals
    residuals = {name: max(each.residuals[name] for each in reports) for name in conditions}
    # The box lies in the signals' hull if each of its corners has one in the orthant beyond it.
    corners = task.corners()[:, None]
    beyond = (signals - corners) * (corners - task.box.mean(0)) >= 0
    residuals["references and loads"] = 0.0 if beyond.all(2).any(1).all() else np.inf
    residuals["steps"] = _step_miss(tracker)
    if not _arrives(tracker):
        return Report(residuals | {"arrival": np.inf})
    residuals["arrival"] = 0.0
    stated = Statement(tracker.system, tracker.cost)
    fresh = make_tracker(stated, task, signals, controllers, tracker.internal.beside)
    residuals["tables"] = 0.0 if fresh == tracker else np.inf
    caveats = {caveat for report in reports for caveat in report.caveats}
    return Report(residuals, caveats=tuple(caveats))
