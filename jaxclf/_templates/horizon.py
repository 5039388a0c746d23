"""Finite-horizon costs on a scenario tree: lower bounds on the optimal cost M*."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int

from .._base import tolerances
from .._base.arguments import as_count, as_rows, require_choice
from .._base.messages import SynthesisError, progress_bar
from .._geometry.convex_set import ConvexSet
from .._geometry.epigraph import row_norms
from .._geometry.nearest import square_root
from .._geometry.solvers import Outcome, cp, solve_conic
from .._invariance.gains import long_horizon_cost
from .._problem.costs import Cost, QuadraticCost, WeightedCost, ZeroCost, joint_weight
from .._problem.limits import without_far_limits
from .._problem.problem import admit
from .._problem.successors import mean_model
from .._problem.system import System
from .._problem.uncertainty import listed_uncertainty

# Small trees are solved together, up to this size, since stating a program costs more than it.
_NODES_PER_PROGRAM = 3000
# The cost of moving a start that has no admissible trajectory, per unit of scaled distance.
_RELOCATION = 1e3
# The accuracies asked for, in turn.
_ACCURACIES = (tolerances.CONIC, tolerances.HARD_CONIC)
# A tree whose size has more digits is refused without counting it.
_COUNTABLE_DIGITS = 15


class ScenarioTree(NamedTuple):
    """A min-max problem in scaled units. Node 0 is the root, and the inner nodes come first."""

    system: System
    cost: Cost
    terminal: Float[np.ndarray, "nx nx"]
    # For each node but the root: its parent, and the extreme case that leads to it.
    parents: Int[np.ndarray, " nodes-1"]
    cases: Int[np.ndarray, " nodes-1"]


class _Copies(NamedTuple):
    """Independent trees in cvxpy: their starts, their worst-case costs and their constraints."""

    starts: Any
    costs: Any
    constraints: list[Any]


def terminal_weight(system: System, cost: Cost, terminal: str | None) -> Float[np.ndarray, "nx nx"]:
    """P of the terminal cost xᵀ P x. The default is never above M*."""
    require_choice(terminal, "terminal", (None, "zero", "lqr"))
    if terminal == "zero" or (terminal is None and not isinstance(cost, QuadraticCost)):
        return np.zeros((system.nx, system.nx))
    if not isinstance(cost, WeightedCost):
        raise ValueError("terminal='lqr' needs a cost with quadratic weights; pass 'zero'.")
    return long_horizon_cost(*mean_model(system), joint_weight(cost))


def scenario_tree(
    system: System, cost: Cost, terminal: np.ndarray, horizon: int, branching: int | None = None
) -> ScenarioTree:
    """The tree branches for `branching` steps, and each branch then repeats its last case."""
    width = listed_uncertainty(system).cases.size
    depth = horizon if branching is None else min(branching, horizon)
    digits = depth * np.log10(width)
    size = np.inf if digits > _COUNTABLE_DIGITS else horizon + 1
    if width > 1 and digits <= _COUNTABLE_DIGITS:
        size = (width ** (depth + 1) - 1) // (width - 1) + (horizon - depth) * width**depth
    if size > tolerances.MAX_TREE_NODES:
        counted = f"about 10^{digits:.0f}" if digits > _COUNTABLE_DIGITS else f"{size:,}"
        raise ValueError(
            f"horizon = {horizon} with {width} extreme cases a step gives a scenario tree of "
            f"{counted} nodes, over the limit of {tolerances.MAX_TREE_NODES:,}; shorten horizon."
        )
    parents = []
    cases = [np.zeros(1, int)]
    level = np.zeros(1, int)
    for step in range(horizon):
        parents.append(np.repeat(level, width) if step < depth else level)
        cases.append(np.tile(np.arange(width), len(level)) if step < depth else cases[-1])
        level = level[-1] + 1 + np.arange(len(parents[-1]))
    none = np.zeros(0, int)
    joined = np.concatenate([none, *parents]), np.concatenate([none, *cases[1:]])
    return ScenarioTree(without_far_limits(system), cost, terminal, *joined)


def _copies(tree: ScenarioTree, count: int) -> _Copies:
    """The tree's program for so many starts at once: value >= stage cost + each child's value."""
    system = tree.system
    nodes = len(tree.parents) + 1
    inner = int(tree.parents.max(initial=-1)) + 1
    x = cp.Variable((nodes * count, system.nx))
    values_to_go = cp.Variable(nodes * count)

    def rows(node: np.ndarray) -> np.ndarray:
        return (node[:, None] * count + np.arange(count)).ravel()

    leaves = slice(inner * count, None)
    root = square_root(tree.terminal)
    final = cp.sum(cp.square(x[leaves] @ root), axis=1) if root.size else 0
    constraints = [*system.state_set.constraints(x), values_to_go[leaves] >= final]
    if inner:
        u = cp.Variable((inner * count, system.nu))
        stage = cp.Variable(inner * count)
        values, auxiliary = tree.cost.expression(x[: inner * count], u)
        constraints += [*auxiliary, *system.input_set.constraints(u), values <= stage]
        if system.joint_set is not None:
            constraints += system.joint_set.constraints(cp.hstack([x[: inner * count], u]))
        parents = rows(tree.parents)
        constraints.append(values_to_go[parents] >= stage[parents] + values_to_go[count:])
        for case, (A, B, w) in enumerate(zip(*listed_uncertainty(system).cases, strict=True)):
            links = np.flatnonzero(tree.cases == case)
            before = rows(tree.parents[links])
            after = rows(links + 1)
            disturbance = np.tile(w, (len(after), 1))
            constraints.append(x[after] == x[before] @ A.T + u[before] @ B.T + disturbance)
    return _Copies(x[:count], values_to_go[:count], constraints)


def _in_batches(
    tree: ScenarioTree,
    data: np.ndarray,
    solve: Callable[[np.ndarray], np.ndarray],
    progress: bool | None,
) -> np.ndarray:
    batches = min(len(data), 1 + len(data) * len(tree.parents) // _NODES_PER_PROGRAM)
    results = []
    with progress_bar("horizon bounds", len(data), progress) as bar:
        for batch in np.array_split(data, batches):
            results.append(solve(batch))
            bar.update(len(batch))
    return np.concatenate(results)


def _solve(objective: Any, constraints: list[Any]) -> float:
    """Solve for a sum over copies, and return how far any one may be from its optimum."""
    problem = cp.Problem(cp.Minimize(objective), constraints)
    for accuracy in _ACCURACIES:
        outcome, gap = solve_conic(problem, accuracy, tolerances.COINCIDENT)
        if outcome is Outcome.SOLVED:
            return gap
        if outcome is Outcome.INFEASIBLE:
            raise SynthesisError(
                "The finite-horizon problem has no solution: no start keeps the limits for the "
                "whole horizon. Shorten horizon, widen the limits or reduce the disturbance."
            )
    raise SynthesisError("The solver stalled on the finite-horizon problem; shorten horizon.")


def support_bounds(
    tree: ScenarioTree,
    F: Float[np.ndarray, "f n"],
    starts: ConvexSet | None = None,
    progress: bool | None = False,
) -> Float[np.ndarray, " f"]:
    """ζ: for each normalised row, the largest G x + h J(x), with x in `starts` if given."""

    def solve(rows: np.ndarray) -> np.ndarray:
        used = tree if rows[0, -1] else tree._replace(cost=ZeroCost(), terminal=0 * tree.terminal)
        x, value, constraints = _copies(used, len(rows))
        constraints += [] if starts is None else starts.constraints(x)
        reach = cp.sum(cp.multiply(rows[:, :-1], x), axis=1) - value
        gap = _solve(-cp.sum(reach), constraints)
        return np.asarray(reach.value) + gap

    zeta = np.empty(len(F))
    for part in (F[:, -1] == 0, F[:, -1] != 0):
        if part.any():
            zeta[part] = _in_batches(tree, F[part], solve, progress)
    return zeta


def tangent_planes(
    tree: ScenarioTree, points: Float[np.ndarray, "k nx"], progress: bool | None = False
) -> Float[np.ndarray, "k nx+2"]:
    """Rows (G, -1, z) of planes under the finite-horizon cost that touch it at the points."""

    def solve(at: np.ndarray) -> np.ndarray:
        x, value, constraints = _copies(tree, len(at))
        shift = cp.Variable(at.shape)
        pin = x + shift == at
        value = value + _RELOCATION * cp.norm(shift, 1, axis=1)
        gap = _solve(cp.sum(value), [pin, *constraints])
        slopes = -np.asarray(pin.dual_value)
        values = value.value - gap
        return np.c_[slopes, -np.ones(len(at)), np.sum(slopes * at, axis=1) - values]

    return _in_batches(tree, points, solve, progress)


def outer_bound(
    system: System,
    cost: Cost,
    F: Any,
    horizon: int = 5,
    *,
    terminal: str | None = None,
    progress: bool | None = None,
) -> Float[np.ndarray, " f"]:
    """The paper's ζᴺ: the polyhedron {F (x, y) <= ζ} contains the epigraph of the optimal cost.

    With uncertainty it solves the min-max problem on the tree of extreme scenarios, and refuses a
    tree of more than 5,000 nodes. A curved disturbance set is replaced by points on its boundary.

    Args:
        system, cost: the problem.
        F: directions, one a row, none ending above 0.
        horizon: N.
        terminal: "zero" or "lqr". The default is "lqr" for a `QuadraticCost`, else "zero". With a
            `TargetCost`, "lqr" is the paper's choice but is positive on the target, so it proves
            no bound there.
        progress: as for `design`.
    """
    problem = admit(system, cost).bounded()
    units = problem.units
    F = as_rows(F, "F")
    if F.shape[1] != system.nx + 1 or not len(F) or (F[:, -1] > 0).any() or not F.any(1).all():
        raise ValueError(
            f"F must have {system.nx + 1} columns and non-zero rows that end in 0 or less; got "
            f"shape {F.shape}."
        )
    weight = terminal_weight(problem.system, problem.cost, terminal)
    tree = scenario_tree(problem.system, problem.cost, weight, as_count(horizon, "horizon", 0))
    shifts = F @ units.vertex_origin
    F = F * units.vertex
    norms = np.where(F[:, -1] == 0, row_norms(F, len(F)), -F[:, -1])
    return support_bounds(tree, F / norms[:, None], progress=progress) * norms + shifts
