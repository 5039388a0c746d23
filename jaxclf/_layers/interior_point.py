"""A primal-dual interior-point method that stops on the central path, with an implicit derivative.

The optimum is degenerate, and not differentiable. The point at a fixed barrier parameter μ is
strictly feasible, unique and smooth in the data.
"""

from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PyTree

from .._base import tolerances
from .._base.arrays import Numeric, namespace

# A degenerate program can take a hundred short steps.
_MAX_ITERATIONS = 300
# Every row starts this far from its bound, and a step goes at most this share of the way to it.
_FIRST_SLACK = 0.05
_STEP_SHARE = 0.85
# The corrector is off within this share of the goals, and leaves at least this share of its aims.
_NEAR_GOAL = 1e-2
_LEAST_AIM = 0.1
# The relative Newton step up to which the end of a search counts as reached.
_REACHED = 1e-3
# Duals this large show an infeasible program.
_RUN_AWAY = 1e9

Rows = Float[Array, " rows"]


class SmoothProgram(Protocol):
    """Minimise a convex objective subject to convex constraints <= 0; itself a pytree."""

    def objective(self, point: Any) -> Array: ...
    def constraints(self, point: Any) -> Rows: ...
    def factor(self, point: Any, duals: Rows, weights: Rows) -> PyTree: ...
    def solve(self, factors: Any, right: Any) -> PyTree: ...


class Iterate(NamedTuple):
    point: PyTree
    slacks: Rows
    duals: Rows


class _Iteration(NamedTuple):
    """The last iterate that was factored, with its Newton step's size; and the next one."""

    factored: Iterate
    factors: PyTree
    error: Float[Array, ""]
    upcoming: Iterate
    iterations: Int[Array, ""]


def _newton(program: SmoothProgram, factors: PyTree, at: Iterate, aims: Rows) -> Iterate:
    """The step towards stationarity, feasibility, and slack × dual = aim."""
    values, forward = jax.linearize(program.constraints, at.point)
    pulls = at.duals + (at.duals * values + aims) / at.slacks
    (pulled,) = jax.linear_transpose(forward, at.point)(pulls)
    right = jax.tree.map(lambda a, b: -a - b, jax.grad(program.objective)(at.point), pulled)
    point = program.solve(factors, right)
    slacks = -values - at.slacks - forward(point)
    return Iterate(point, slacks, (aims - at.duals * slacks) / at.slacks - at.duals)


def step_length(at: Any, step: Any, share: float) -> Float[Numeric, ""]:
    """The longest part of the step that leaves `1 - share` of every slack and dual."""
    falls = namespace(step).maximum(-step.slacks / at.slacks, -step.duals / at.duals)
    return share / falls.max(initial=share)


def _advance(at: Iterate, step: Iterate, length: Float[Array, ""]) -> Iterate:
    return jax.tree.map(lambda value, change: value + length * change, at, step)


class CentralPoint(NamedTuple):
    """The last iterate of a search, its factors, and whether it is the point that was sought."""

    at: Iterate
    factors: PyTree
    reached: Bool[Array, ""]


def _factored(program: SmoothProgram, at: Iterate) -> PyTree:
    return program.factor(at.point, at.duals, at.duals / at.slacks)


def _first_iterate(program: SmoothProgram, start: PyTree, goals: Rows, level: float) -> Iterate:
    """A strictly feasible start is taken to be near the goal, as an earlier solution is."""
    room = -program.constraints(start)
    warm = (room > 0).all()
    slacks = jnp.where(warm, room, jnp.maximum(room, 0) + _FIRST_SLACK)
    return Iterate(start, slacks, jnp.where(warm, goals, level) / slacks)


def unstarted(program: SmoothProgram, start: PyTree) -> CentralPoint:
    """A placeholder of the right shapes."""
    rows = jnp.zeros_like(jax.eval_shape(program.constraints, start))
    at = Iterate(start, rows, rows)
    blank = jax.tree.map(jnp.zeros_like, jax.eval_shape(_factored, program, at))
    return CentralPoint(at, blank, jnp.asarray(False))


def central_point(fixed: SmoothProgram, start: PyTree, goals: Rows, level: float) -> CentralPoint:
    """Seek the point where slack × dual equals the goal in every row. It has no derivative.

    A cold search starts where slack × dual is `level`.
    """

    def distance(at: Iterate) -> Array:
        return jnp.mean(jnp.abs(at.slacks * at.duals - goals))

    def iterate(state: _Iteration) -> _Iteration:
        at = state.upcoming
        # Mehrotra's predictor and corrector, aimed at the goals in place of zero.
        factors = _factored(fixed, at)
        now = distance(at)
        trial = _newton(fixed, factors, at, goals)
        reach = step_length(at, trial, 1.0)
        progress = jnp.nan_to_num(distance(_advance(at, trial, reach)) / now)
        aims = goals + now * progress.clip(0, 1) ** 3
        # Close to the goal the corrector can cycle, and plain Newton steps do not need it.
        bend = (now > _NEAR_GOAL * goals.max()) * reach * trial.slacks * trial.duals
        step = _newton(fixed, factors, at, jnp.maximum(aims - bend, _LEAST_AIM * aims))
        error = jnp.max(jnp.abs(trial.slacks / at.slacks) + jnp.abs(trial.duals / at.duals))
        upcoming = _advance(at, step, step_length(at, step, _STEP_SHARE))
        return _Iteration(at, factors, error, upcoming, state.iterations + 1)

    def unfinished(state: _Iteration) -> Array:
        # NaN stops the loop too.
        bounded = state.factored.duals.max() < _RUN_AWAY
        return (state.error > tolerances.CONVERGED) & (state.iterations < _MAX_ITERATIONS) & bounded

    first = _first_iterate(fixed, start, goals, level)
    blank = unstarted(fixed, start).factors
    state = _Iteration(first, blank, jnp.asarray(jnp.inf), first, jnp.asarray(0))
    end = jax.lax.while_loop(unfinished, iterate, state)
    return CentralPoint(end.factored, end.factors, end.error <= _REACHED)


def with_derivative(program: SmoothProgram, search: CentralPoint, goals: Rows) -> PyTree:
    """The point after one more Newton step, on live data with the factors held fixed.

    It changes next to nothing, and its derivative is the one of the implicit function theorem.
    """
    last = _newton(program, search.factors, search.at, goals)
    return jax.tree.map(jnp.add, search.at.point, last.point)
