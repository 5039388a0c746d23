"""The Bellman operator on a piecewise-affine function, on the host and in scaled units."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._base import tolerances
from ..._base.arrays import blocks
from ..._geometry.epigraph import Epigraph
from ..._geometry.hull import support
from ..._geometry.linear import Halfspaces, minimize_linear
from ..._geometry.small_qp import solve_each
from ..._problem.cost_operations import cost_values
from ..._problem.costs import Cost, QuadraticCost
from ..._problem.polytopic import PolytopicSystem, input_limits
from ..._problem.system import models_of
from ..._problem.target_cost import TargetCost
from ..._problem.uncertainty import margins, worst_rows
from ..._problem.weights import joint_weight
from ..points import Points, joined

# A weight that damps M's change.
_VALUE_WEIGHT = 0.1
# The weight that makes an input unique can tip its factor over a limit by up to this.
_TIPPED = 1e-3
# A linear model of L overshoots, so such a step is also tried at these lengths.
_LENGTHS = 0.7 ** np.arange(14)


class Inward(NamedTuple):
    inputs: Float[np.ndarray, "k nu"]
    # By how much each input contracts the set; infinite where none is admissible.
    factors: Float[np.ndarray, " k"]


def inward_inputs(
    system: PolytopicSystem,
    domain: Halfspaces,
    terminal: Float[np.ndarray, "t nx"],
    x: Float[np.ndarray, "k nx"],
    limit: float,
) -> Inward:
    """The inputs that contract the domain the most towards `terminal`."""
    H, h = domain
    models = models_of(system)
    limits = input_limits(system)
    inner = support(terminal, H)
    # A wall that touches the terminal set cannot contract, and must only be kept.
    touching = h - inner < tolerances.INCIDENCE
    depth = np.where(touching, 0.0, h - inner)
    inner = np.where(touching, h + tolerances.FLAT, inner)
    rows = np.c_[(H @ models.B).reshape(-1, system.nu), -np.tile(depth, models.size)]
    rows = np.r_[rows, np.c_[limits.on_input, np.zeros(len(limits.bounds))]]
    hessian = np.diag(np.r_[np.full(system.nu, tolerances.REGULARISATION), 1.0])
    inputs = np.empty((len(x), system.nu))
    factors = np.empty(len(x))
    for part in blocks(len(x), len(rows)):
        room = inner - margins(system, H)[:, None] - x[part] @ (H @ models.A).mT
        bounds = np.c_[np.hstack(list(room)), limits.room(x[part])]
        solutions = solve_each(hessian, np.zeros((len(part), system.nu + 1)), rows, bounds)
        over = solutions[:, -1] - limit
        for k in np.flatnonzero(
            np.isnan(over) | ((over > tolerances.NEGLIGIBLE) & (over < _TIPPED))
        ):
            unweighted = minimize_linear(np.eye(system.nu + 1)[-1], rows, bounds[k])
            solutions[k] = unweighted.point if unweighted.solved else np.nan
        inputs[part] = solutions[:, :-1]
        reached = worst_rows(system, H, x[part], inputs[part]) - inner
        factors[part] = (reached[:, ~touching] / depth[~touching]).max(1)
    return Inward(inputs, np.nan_to_num(factors, nan=np.inf))


class _LocalModel(NamedTuple):
    """The gradient of L in u, and its Hessian if that is constant."""

    gradient: Float[np.ndarray, "k nu"]
    curvature: Float[np.ndarray, "nu nu"] | None


def _local_model(cost: Cost, x: np.ndarray, u: np.ndarray) -> _LocalModel:
    if isinstance(cost, QuadraticCost | TargetCost):
        offsets = u - x @ cost.gain.T if isinstance(cost, TargetCost) else u
        crossed = x @ joint_weight(cost)[: x.shape[1], x.shape[1] :]
        return _LocalModel(2 * (offsets @ cost.R + crossed), 2 * cost.R)
    slopes = [
        cost_values(cost, x, u + nudge) - cost_values(cost, x, u - nudge)
        for nudge in tolerances.NUDGE * np.eye(u.shape[1])
    ]
    return _LocalModel(np.transpose(slopes) / (2 * tolerances.NUDGE), None)


class _Successors(NamedTuple):
    # How far each model's successor is beyond each wall, or each piece's value there.
    rows: Float[np.ndarray, "models k f"]
    value: Float[np.ndarray, " k"]
    breach: Float[np.ndarray, " k"]


def improve_inputs(
    system: PolytopicSystem,
    cost: Cost,
    epigraph: Epigraph,
    wall_bounds: Float[np.ndarray, " walls"],
    x: Float[np.ndarray, "k nx"],
    u: Float[np.ndarray, "k nu"],
) -> Points:
    """Inputs no worse than the admissible `u` for L plus the worst next M, at those values.

    The quadratic programs only make proposals, so a failed one costs accuracy and never safety.
    """
    G = epigraph.F[:, :-1]
    walls = epigraph.walls
    models = models_of(system)
    limits = input_limits(system)
    top = epigraph.values.max() or 1.0
    steering = G @ models.B
    rows = np.c_[steering.reshape(-1, system.nu), top * np.tile(epigraph.F[:, -1], models.size)]
    rows = np.r_[rows, np.c_[limits.on_input, np.zeros(len(limits.bounds))]]
    shifts = margins(system, G) - np.r_[wall_bounds, epigraph.z[walls:]]

    def improve(x: np.ndarray, u: np.ndarray) -> Points:
        free = x @ (G @ models.A).mT + shifts[:, None]

        def successors(u: np.ndarray) -> _Successors:
            excess = free + u @ steering.mT
            beyond = (u @ limits.on_input.T - limits.room(x)).max(1)
            breach = np.maximum(excess[..., :walls].max((0, 2)), beyond)
            return _Successors(excess, excess[..., walls:].max((0, 2)), breach)

        now = successors(u)
        stage = cost_values(cost, x, u)
        now.rows[..., walls:] -= now.value[:, None]
        # The unknowns are the changes in u and in M / top, so that zero is always feasible.
        excess = np.c_[np.hstack(list(now.rows)), u @ limits.on_input.T - limits.room(x)]
        gradient, curvature = _local_model(cost, x, u)
        hessian = np.diag(np.r_[np.full(system.nu, tolerances.REGULARISATION), _VALUE_WEIGHT])
        hessian[:-1, :-1] += 0 if curvature is None else curvature / top
        gradients = np.c_[gradient / top, np.ones(len(x))]
        step = np.nan_to_num(solve_each(hessian, gradients, rows, -excess.clip(max=0))[:, :-1])
        best = u
        value = stage + now.value
        for length in _LENGTHS if curvature is None else [1.0]:
            trial = u + length * step
            then = successors(trial)
            if curvature is None:
                new_stage = cost_values(cost, x, trial)
            else:
                new_stage = stage + np.sum(step * (gradient + step @ curvature / 2), 1)
            admissible = then.breach <= np.maximum(now.breach, tolerances.MERGE)
            better = (new_stage + then.value < value) & admissible
            best = np.where(better[:, None], trial, best)
            value = np.where(better, new_stage + then.value, value)
        return Points(x, best, value)

    return joined([improve(x[part], u[part]) for part in blocks(len(x), len(rows))])
