"""The convex program of Theorems 1 and 2, stated once for Clarabel and for cvxpylayers.

It is lifted: the vertices are variables, tied to z by F. That keeps it sparse, lets F be a
parameter, and covers templates that are not simple.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from .._geometry.polytope import Polytope
from .._problem.resting import gain_of, target_of
from .._problem.system import limited, models_of
from .._problem.uncertainty import is_additive
from .setting import Coefficients, Setting


class Program(NamedTuple):
    z: Any
    vertices: Any
    inputs: Any
    # The variables of the vertices that are not anchors. `later` is the paper's y.
    moving: Any
    moving_inputs: Any
    later: Any
    # The rows that must be at most 0, which an engine may soften, and all other constraints.
    slacks: list[Any]
    constraints: list[Any]


class Minimand(NamedTuple):
    """An objective in cvxpy, and the constraints that come with it."""

    expression: Any
    constraints: list[Any]


Goal = Callable[[Program], Minimand]


def _products(F: Any, facets: np.ndarray, points: Any, rows: np.ndarray) -> Any:
    import cvxpy as cp

    return cp.sum(cp.multiply(F[facets], points[rows]), axis=1)


def state_program(setting: Setting, data: Coefficients, rows: Int[np.ndarray, "3 k"]) -> Program:
    """The constraints, with the successor rows (model, moving vertex, facet) in `rows`."""
    import cvxpy as cp

    system = setting.system
    cost = setting.cost
    template = setting.template
    fixed = len(setting.anchors)
    F = data.F
    count = len(template.internal.bases) - fixed
    z = cp.Variable(len(template.F))
    moving = cp.Variable((count, system.nx + 1))
    u = cp.Variable((count, system.nu))
    later = cp.Variable(count)
    vertices = cp.vstack([setting.anchors, moving]) if fixed else moving
    inputs = cp.vstack([setting.anchor_inputs, u]) if fixed else u
    x = moving[:, :-1]
    heights = moving[:, -1]

    # E z <= 0, and the vertices V z.
    vertex, facet = template.internal.incidence[template.internal.incidence[:, 0] >= fixed].T
    constraints = [_products(F, facet, moving, vertex - fixed) == z[facet]]
    vertex, facet = template.internal.edges.T
    free = (vertex >= fixed) | ~np.isin(facet, setting.pinned)
    slacks = [_products(F, facet[free], vertices, vertex[free]) - z[facet[free]]] * bool(free.any())

    # M is 0 at its lowest.
    floor = 0 if fixed else template.internal.floor
    if fixed:
        constraints.append(z[setting.pinned] == data.pinned_z)
    else:
        constraints += [heights[:floor] == 0, later[:floor] == 0]
        constraints += [] if is_additive(system) else [z >= 0]

    # L + y <= M at each vertex. Where M is 0, that is better said by linear constraints.
    target = target_of(cost)
    costly = slice(0 if target is None else floor, None)
    if target is not None and floor:
        constraints += [u[:floor] == x[:floor] @ gain_of(cost).T, *target.constraints(x[:floor])]
    if count > costly.start:
        stage, auxiliary = cost.expression(x[costly], u[costly])
        slacks.append(stage + later[costly] - (1 - setting.spare_descent) * heights[costly])
        constraints += auxiliary

    # (x⁺, y) is in the epigraph, with the domain contracted, whatever the uncertainty.
    column = cp.reshape(later, (count, 1), order="C")
    models = models_of(system)
    steps = zip(models.A, models.B, strict=True)
    successors = cp.vstack([cp.hstack([x @ A.T + u @ B.T, column]) for A, B in steps])
    model, vertex, facet = rows
    reached = _products(F, facet, successors, model * count + vertex) + data.offsets[model, facet]
    slacks.append(reached - cp.multiply(data.factors, z)[facet])

    for _, region, points in limited(system, x, u, cp.hstack):
        if not isinstance(region, Polytope):
            constraints += region.constraints(points)
        elif len(region.h):
            slacks.append(points @ region.H.T - np.tile(region.h, (count, 1)))
    return Program(z, vertices, inputs, moving, u, later, slacks, constraints)
