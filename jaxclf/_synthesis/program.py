"""The convex program of Theorems 1 and 2, stated once for Clarabel and for cvxpylayers.

It is lifted: the vertices are variables, tied to z by F. That keeps it sparse, lets F be a
parameter, and covers templates that are not simple.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Int

from .._geometry.linear import Halfspaces
from .._geometry.polytope import Polytope
from .._problem.system import LIMIT_NAMES, models_of
from .._problem.terminal import target_of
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


class Terms(NamedTuple):
    """What the program reads of the plant and the cost: numbers, or cvxpy parameters."""

    A: Sequence[Any]
    B: Sequence[Any]
    # By the name of the system's field: `Halfspaces`, or anything with a set's `constraints`.
    limits: dict[str, Any]
    # Anything with a cost's `expression`, and its `target` and `gain` if it has them.
    cost: Any
    anchors: Any
    anchor_inputs: Any


def terms_of(setting: Setting) -> Terms:
    models = models_of(setting.system)
    limits = {
        name: Halfspaces(region.H, region.h) if isinstance(region, Polytope) else region
        for name in LIMIT_NAMES
        if (region := getattr(setting.system, name)) is not None
    }
    anchors = setting.anchors, setting.anchor_inputs
    return Terms(tuple(models.A), tuple(models.B), limits, setting.cost, *anchors)


class Minimand(NamedTuple):
    """An objective in cvxpy, and the constraints that come with it."""

    expression: Any
    constraints: list[Any]


Goal = Callable[[Program], Minimand]


def _products(F: Any, facets: np.ndarray, points: Any, rows: np.ndarray) -> Any:
    import cvxpy as cp

    return cp.sum(cp.multiply(F[facets], points[rows]), axis=1)


def rows_beyond(region: Halfspaces | Polytope, points: Any) -> Any:
    bounds = region.h.reshape((1, region.h.size), order="C")
    return points @ region.H.T - np.ones((points.shape[0], 1)) @ bounds


def state_program(
    setting: Setting, terms: Terms, data: Coefficients, rows: Int[np.ndarray, "3 k"]
) -> Program:
    """The constraints, with the successor rows (model, moving vertex, facet) in `rows`."""
    import cvxpy as cp

    constraints = []

    def lifted(expression: Any) -> Any:
        """F may be a parameter, and cvxpy allows no product of two."""
        if not expression.parameters():
            return expression
        variable = cp.Variable(expression.shape)
        constraints.append(variable == expression)
        return variable

    cost = terms.cost
    template = setting.template
    fixed = terms.anchors.shape[0]
    nx, nu = terms.B[0].shape
    F = data.F
    count = len(template.internal.bases) - fixed
    z = cp.Variable(len(template.F))
    moving = cp.Variable((count, nx + 1))
    u = cp.Variable((count, nu))
    later = cp.Variable(count)
    vertices = cp.vstack([lifted(cp.vstack([terms.anchors])), moving]) if fixed else moving
    inputs = cp.vstack([terms.anchor_inputs, u]) if fixed else u
    x = moving[:, :-1]
    values = moving[:, -1]

    # E z <= 0, and the vertices V z.
    vertex, facet = template.internal.incidence[template.internal.incidence[:, 0] >= fixed].T
    constraints.append(_products(F, facet, moving, vertex - fixed) == z[facet])
    vertex, facet = template.internal.edges.T
    free = (vertex >= fixed) | ~np.isin(facet, setting.pinned)
    slacks = [_products(F, facet[free], vertices, vertex[free]) - z[facet[free]]] * bool(free.any())

    # M is 0 at its lowest.
    floor = 0 if fixed else template.internal.floor
    if fixed:
        constraints.append(z[setting.pinned] == data.pinned_z)
    else:
        constraints += [values[:floor] == 0, later[:floor] == 0]
        constraints += [] if setting.additive else [z >= 0]

    # L + y <= M at each vertex. Where M is 0, that is better said by linear constraints.
    target = target_of(cost)
    costly = slice(0 if target is None else floor, None)
    if target is not None and floor:
        constraints += [u[:floor] == x[:floor] @ cost.gain.T, rows_beyond(target, x[:floor]) <= 0]
    if count > costly.start:
        stage, auxiliary = cost.expression(x[costly], u[costly])
        slacks.append(stage + later[costly] - (1 - setting.spare_descent) * values[costly])
        constraints += auxiliary

    # (x⁺, y) is in the epigraph, with the domain contracted, whatever the uncertainty.
    column = cp.reshape(later, (count, 1), order="C")
    drifts = cp.vstack([x @ A.T + u @ B.T for A, B in zip(terms.A, terms.B, strict=True)])
    successors = cp.hstack([lifted(drifts), cp.vstack([column] * len(terms.A))])
    model, vertex, facet = rows
    reached = _products(F, facet, successors, model * count + vertex) + data.offsets[model, facet]
    slacks.append(reached - cp.multiply(data.factors, z)[facet])

    limited_points = dict(zip(LIMIT_NAMES, (x, u, cp.hstack([x, u])), strict=True))
    for name in filter(terms.limits.__contains__, LIMIT_NAMES):
        region = terms.limits[name]
        if not isinstance(region, Halfspaces):
            constraints += region.constraints(limited_points[name])
        elif region.h.size:
            slacks.append(rows_beyond(region, limited_points[name]))
    return Program(z, vertices, inputs, moving, u, later, slacks, constraints)
