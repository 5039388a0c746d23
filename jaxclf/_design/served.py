"""The references that a tracker can hold, and a target that stays invariant at each of them."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.messages import DomainWarning, SynthesisError, warn
from .._control.tracking.task import WIDENING, Equilibria, Task, system_at
from .._geometry.halfspaces import Halfspaces
from .._geometry.solvers import Outcome, cp, solve_conic
from .._geometry.transforms import inner_polytope
from .._invariance.target_cost import TargetCost
from .._problem.costs import Cost, has_target
from .._problem.equilibrium import listed
from .._problem.problem import Statement, checked_statement
from .._problem.successors import setpoint_drifts
from .._problem.system import (
    Models,
    System,
    limit_excesses,
    limit_selectors,
    models_of,
    with_models,
)
from .._problem.uncertainty import room_at, tube_of

# Where a limit cuts the references, it stays this share of their width away. Points need room on
# every side of a set-point, and the trees of an unstable plant need some beyond its target.
_ROOM = 0.008
# If no target serves all the references, their box is halved at most so often.
_HALVINGS = 4


class Served(NamedTuple):
    task: Task
    cost: Cost


def _rows_on_references(stated: Statement, task: Task, equilibria: Equilibria) -> Halfspaces:
    """The target around each equilibrium must keep the limits, under every load."""
    nr = len(task.output)
    on_pairs, bounds = room_at(stated.system, tube_of(*stated), equilibria.base)
    on_signals = on_pairs @ equilibria.slopes
    of_loads = (task.corners(2 * WIDENING)[:, nr:] @ on_signals[:, nr:].T).max(0)
    return Halfspaces(on_signals[:, :nr], bounds - of_loads)


def _rests_inside(system: System, task: Task, equilibria: Equilibria) -> bool:
    """Whether every equilibrium does. The limits are convex, so the corners decide."""
    x, u = np.split(equilibria.at(task.corners(2 * WIDENING)), [system.nx], axis=1)
    return all((excess < 0).all() for excess in limit_excesses(system, x, u).values())


def _largest_box(rows: np.ndarray, bounds: np.ndarray) -> Float[np.ndarray, "2 nr"] | None:
    """The one of most volume within [-1, 1] that meets the rows with room; None if none does."""
    middle = cp.Variable(rows.shape[1])
    half = cp.Variable(rows.shape[1])
    fits = rows @ middle + (1 + 2 * _ROOM) * np.abs(rows) @ half <= bounds
    problem = cp.Problem(cp.Maximize(cp.geo_mean(half)), [fits, cp.abs(middle) + half <= 1])
    outcome = solve_conic(problem, tolerances.HARD_CONIC).outcome
    if outcome is Outcome.STALLED:
        raise SynthesisError("The search for references that can be held stalled. Narrow them.")
    if outcome is not Outcome.SOLVED or np.min(np.asarray(half.value)) < WIDENING:
        return None
    box = np.asarray(middle.value) + np.outer([-1, 1], np.asarray(half.value))
    return np.where(np.abs(box) > 1 - tolerances.CONVERGED, np.sign(box), box)


def _held(stated: Statement, task: Task, equilibria: Equilibria) -> Task:
    """With the largest box of its references that can be held."""
    if not tube_of(*stated).extent.any() and _rests_inside(stated.system, task, equilibria):
        return task
    nr = len(task.output)
    asked = task.box[:, :nr]
    rows, bounds = _rows_on_references(stated, task, equilibria)
    bounds = bounds - rows @ asked.mean(0)
    rows = rows * (asked[1] - asked[0]) / 2
    reach = np.abs(rows).sum(1)
    tight = np.flatnonzero((1 + 2 * _ROOM) * reach >= bounds)
    if not len(tight):
        return task
    sizes = reach[tight] + np.abs(bounds[tight]) + tolerances.TINY
    box = _largest_box(rows[tight] / sizes[:, None], bounds[tight] / sizes)
    if box is None:
        sets = limit_selectors(stated.system)
        names = [each.name for each in sets for _ in inner_polytope(each.region).h]
        name = names[tight[(bounds[tight] / sizes).argmin()]]
        under = " under every load" if task.load.size else ""
        around = ", with the target around it," if has_target(stated.cost) else ""
        raise ValueError(
            f"None of the references can be held{under}: the equilibrium{around} is not inside "
            f"{name}. Move references, narrow any loads or disturbance, or widen the limits."
        )
    shares = (box + 1) / 2
    return task.with_references((1 - shares) * asked[0] + shares * asked[1])


def _at_corners(system: System, task: Task, equilibria: Equilibria) -> list[System]:
    return [system_at(system, task, equilibria, signal) for signal in task.corners(WIDENING)]


def _suits_all(stated: Statement, task: Task, equilibria: Equilibria) -> bool:
    try:
        for system in _at_corners(stated.system, task, equilibria):
            checked_statement(system, stated.cost)
    except SynthesisError:
        return False
    return True


def _cost_for_all(stated: Statement, task: Task, equilibria: Equilibria) -> TargetCost:
    """Models drift from an equilibrium. Its target takes up their drifts from every corner's."""
    system, cost = stated
    assert isinstance(cost, TargetCost)
    central = system_at(system, task, equilibria, task.box.mean(0))
    drifts = [setpoint_drifts(each) for each in _at_corners(system, task, equilibria)]
    A, B, w = models_of(system)
    extra = np.concatenate(drifts - setpoint_drifts(central) + w)
    cases = Models(np.tile(A, (len(drifts), 1, 1)), np.tile(B, (len(drifts), 1, 1)), extra)
    return TargetCost.for_system(with_models(central, cases.distinct()), cost.Q, cost.R)


def _with_a_new_target(stated: Statement, task: Task, equilibria: Equilibria) -> Served:
    nr = len(task.output)
    for _ in range(_HALVINGS):
        try:
            cost = _cost_for_all(stated, task, equilibria)
        except SynthesisError:
            box = task.box[:, :nr]
            task = task.with_references((box + box.mean(0)) / 2)
            continue
        warn("The models drift apart at some references, so the target grows. See tracker.cost.")
        return Served(_held(Statement(stated.system, cost), task, equilibria), cost)
    raise SynthesisError(
        "No target was found that takes up the models' drift from the references' equilibria. "
        "Narrow references or the spread of models, or widen the limits."
    )


def served(stated: Statement, asked: Task, equilibria: Equilibria) -> Served:
    """It warns if some of the references are not."""
    found = Served(_held(stated, asked, equilibria), stated.cost)
    if not _suits_all(stated, found.task, equilibria):
        found = _with_a_new_target(stated, found.task, equilibria)
    if not np.array_equal(found.task.box, asked.box):
        low, high = found.task.box[:, : len(asked.output)]
        warn(
            f"Only the references from {listed(low)} to {listed(high)} can be held within the "
            "limits. For any other, the tracker steers to the nearest of those.",
            DomainWarning,
        )
    return found
