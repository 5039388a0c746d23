"""The native engine: the interior-point method on a working set of rows, which it renews."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base import tolerances
from .._base.arrays import constant
from .._geometry.polytope import Polytope
from .._problem.costs import Cost, QuadraticCost
from .._problem.system import LIMIT_NAMES, System
from .._problem.target_cost import TargetCost
from .._synthesis.setting import Coefficients, Setting
from .._templates.solution import Solution
from .interior_point import CentralPoint, Rows, central_point, unstarted, with_derivative
from .machinery import Attempt, Footing, Machinery
from .structure import Point, Structured, structured
from .working_set import nearest_rows, row_excess

# The search starts where slack × dual, summed over the vertices, is this.
_FIRST_LEVEL = 0.5
# The first working set nearly always holds. It is renewed up to so many times.
_MOST_ROUNDS = 5
# A renewal keeps the rows whose dual is above this share of their vertex's largest.
_BINDING = 1e-2


def unsupported(system: System, cost: Cost) -> str | None:
    """What the native engine cannot handle, by name."""
    names = *LIMIT_NAMES, "disturbance"
    parts = {name: getattr(system, name) for name in names}
    for name, part in parts.items():
        if part is not None and not isinstance(part, Polytope):
            return f"{name} of type {type(part).__name__}"
    return (
        None if type(cost) in (QuadraticCost, TargetCost) else f"cost of type {type(cost).__name__}"
    )


class _Round(NamedTuple):
    rows: Int[Array, "v successors"]
    search: CentralPoint
    # The working set for the next round, and whether that is needed.
    next_rows: Int[Array, "v successors"]
    again: Bool[Array, ""]
    number: Int[Array, ""]


def _footing_at(setting: Setting, program: Structured, point: Point, rows: Array) -> Footing:
    z, q = program.unknowns(point)
    n = setting.system.nx + 1
    vertices, inputs, later, nearest = jnp.split(q, np.cumsum([n, setting.system.nu, 1]), axis=1)
    vertices = jnp.concatenate([setting.anchors, vertices])
    inputs = jnp.concatenate([setting.anchor_inputs, inputs])
    nearest = nearest if nearest.size else jnp.zeros((len(q), n - 1))
    return Footing(Solution(z, vertices, inputs), later[:, 0], nearest, rows)


def _point_at(setting: Setting, footing: Footing) -> Point:
    own = [footing.solution.inputs[len(setting.anchors) :], footing.later]
    own += [footing.nearest] * isinstance(setting.cost, TargetCost)
    return Point(footing.solution.z, jnp.column_stack(own))


def _renewed(
    setting: Setting, data: Coefficients, footing: Footing, duals: Rows, width: int
) -> tuple[Array, Array]:
    """A working set with the rows that the footing breaks, and whether it breaks any."""
    walls = setting.template.walls
    excess = (
        row_excess(setting, data, footing.solution).at[:, walls:].add(-footing.later[:, None, None])
    )
    # A row is broken beyond this. Verification measures it against M, which may be very low there.
    broken = excess.max() > tolerances.MERGE
    count, stated = footing.rows.shape

    def chosen() -> Array:
        own = duals[: count * width].reshape(count, width)[:, :stated]
        bonus = jnp.where(own > _BINDING * own.max(1, keepdims=True), own, 0.0)
        ranks = excess.reshape(count, -1).at[jnp.arange(count)[:, None], footing.rows].add(bonus)
        return nearest_rows(ranks.reshape(excess.shape), walls, setting.system.nx + 1, stated)

    return jax.lax.cond(broken, chosen, lambda: footing.rows), broken


def solve_native(
    setting: Setting, data: Coefficients, machinery: Machinery, smoothing: Float[Array, ""]
) -> Attempt:
    """The point of the central path at μ = smoothing / vertices, and whether it was reached."""
    first = machinery.footing
    count = len(first.rows)
    start = _point_at(setting, first)

    def goals(program: Structured, rows: Array) -> Rows:
        weights = jnp.take_along_axis(machinery.relevance, rows, axis=1)
        limits = program.offsets.shape[1] - rows.shape[1]
        weights = jnp.pad(weights, ((0, 0), (0, limits)), constant_values=1).ravel()
        others = count + len(program.edges)
        return jnp.pad(weights, (0, others), constant_values=1) * smoothing / count

    fixed_setting, fixed_data = constant((setting, data))

    def next_round(last: _Round) -> _Round:
        rows = last.next_rows
        program = structured(fixed_setting, fixed_data, rows)
        search = central_point(
            program, constant(start), constant(goals(program, rows)), _FIRST_LEVEL / count
        )
        footing = _footing_at(fixed_setting, program, search.at.point, rows)
        width = program.offsets.shape[1]
        next_rows, broken = _renewed(fixed_setting, fixed_data, footing, search.at.duals, width)
        again = search.reached & broken & (last.number < _MOST_ROUNDS)
        return _Round(rows, search, next_rows, again, last.number + 1)

    blank = unstarted(structured(fixed_setting, fixed_data, first.rows), constant(start))
    opening = _Round(first.rows, blank, first.rows, jnp.asarray(True), jnp.asarray(0))
    end = jax.lax.while_loop(lambda last: last.again, next_round, opening)
    program = structured(setting, data, end.rows)
    point = with_derivative(program, end.search, goals(program, end.rows))
    return Attempt(_footing_at(setting, program, point, end.rows), end.search.reached)
