"""The convex program of Theorems 1 and 2, stated once for Clarabel and for cvxpylayers.

It is lifted: the vertices are variables, tied to z by F. That keeps it sparse, lets F be a
parameter, and covers templates that are not simple.
Clarabel gets only the successor rows that matter, which are a few of the v × f.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float, Int
from tqdm import tqdm

from .._base import tolerances
from .._base.arrays import blocks
from .._geometry.halfspaces import Halfspaces
from .._geometry.polytope import Polytope
from .._geometry.solvers import Outcome, cp, solve_conic
from .._problem.costs import target_of
from .._problem.system import LIMIT_NAMES, models_of
from .._templates.template import Solution
from .setting import Coefficients, Setting, anchored_at_origin, own_point

# Rounds of adding rows, and Clarabel's iterations in each. Far fewer do when all goes well.
_MAX_ROUNDS = 100
_MAX_ITERATIONS = 120
# A vertex this near the origin, beside the farthest, has fallen into it.
_FALLEN = 1e-3


class ConvexProgram(NamedTuple):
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


Goal = Callable[[ConvexProgram], Minimand]


def _products(F: Any, facets: np.ndarray, points: Any, rows: np.ndarray) -> Any:
    return cp.sum(cp.multiply(F[facets], points[rows]), axis=1)


def rows_beyond(region: Halfspaces | Polytope, points: Any) -> Any:
    bounds = region.h.reshape((1, region.h.size), order="C")
    return points @ region.H.T - np.ones((points.shape[0], 1)) @ bounds


def state_program(
    setting: Setting, terms: Terms, data: Coefficients, rows: Int[np.ndarray, "3 k"]
) -> ConvexProgram:
    """The constraints, with the successor rows (model, moving vertex, facet) in `rows`."""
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
    return ConvexProgram(z, vertices, inputs, moving, u, later, slacks, constraints)


class Tightest(NamedTuple):
    # Each column is (model, moving vertex, facet).
    rows: Int[np.ndarray, "3 k"]
    worst_breach: float


def tightest_rows(
    setting: Setting,
    data: Coefficients,
    solution: Solution,
    later: Float[np.ndarray, " moving"] | None = None,
) -> Tightest:
    """The tightest rows of each vertex that breaks one, for the paper's y given as `later`.

    Without `later`, they are those of every vertex.
    """
    fixed = len(setting.anchors)
    walls = setting.template.walls
    x = solution.vertices[fixed:, :-1]
    u = solution.inputs[fixed:]
    count = setting.system.nx + 1
    found = []
    worst = 0.0
    for part in blocks(len(x), data.offsets.size):
        excess = models_of(setting.system).drifts(x[part], u[part]) @ data.F[:, :-1].T
        excess += (data.offsets - data.factors * solution.z)[:, None]
        if later is not None:
            excess[..., walls:] -= later[part, None]
        worst = max(worst, excess.max())
        for start, stop, most in ((0, walls, count), (walls, None, 2 * count)):
            block = excess[..., start:stop]
            model, vertex = np.nonzero((block.max(2) > tolerances.SOLVER) | (later is None))
            most = min(most, block.shape[2])
            facets = start + np.argpartition(-block[model, vertex], most - 1)[:, :most]
            found.append(np.reshape(np.broadcast_arrays(model, part[vertex], facets.T), (3, -1)))
    return Tightest(np.hstack(found), worst)


class RowGeneration:
    """A working set of successor rows, which later solves of the same constraints reuse."""

    def __init__(
        self, setting: Setting, data: Coefficients, bar: tqdm, equilibrate: bool = False
    ) -> None:
        self.setting = setting
        self.data = data
        self.bar = bar
        # The data is scaled already, and Clarabel's own scaling doubles the iterations.
        self.equilibrate = equilibrate
        # Iterative refinement costs a third of the time, and only a cold template has needed it.
        self.refine = equilibrate or setting.template.internal.inputs is None
        self.rows = tightest_rows(setting, data, own_point(setting)).rows

    def admits(self, solution: Solution) -> bool:
        """Whether the successors meet every row, with M not rising."""
        values = solution.vertices[len(self.setting.anchors) :, -1]
        tightest = tightest_rows(self.setting, self.data, solution, values)
        return tightest.worst_breach <= tolerances.VERIFICATION

    def solve(self, goal: Goal) -> Solution | Outcome:
        """The optimum for a goal, or why there is none.

        Vertices that fall into the origin leave the program no interior, and the solver inexact.
        So they are fixed there, and the rest is solved again.
        """
        solution = self.generate(goal)
        if isinstance(solution, Outcome) or len(self.setting.anchors) != 1:
            return solution
        sizes = np.abs(solution.vertices).max(1)
        fallen = sizes < _FALLEN * sizes.max()
        if fallen.sum() == 1 or sizes.max() < tolerances.COLLAPSE:
            return solution
        order = np.argsort(~fallen, kind="stable")
        places = np.argsort(order)
        setting = anchored_at_origin(self.setting, order, int(fallen.sum()))
        data = self.data._replace(pinned_z=np.zeros(len(setting.pinned)))
        again = RowGeneration(setting, data, self.bar, self.equilibrate)
        model, vertex, facet = self.rows
        moved = places[vertex + 1] - fallen.sum()
        again.rows = np.array([model, moved, facet])[:, moved >= 0]
        anchored = again.generate(goal)
        if isinstance(anchored, Outcome):
            return solution
        return Solution(anchored.z, anchored.vertices[places], anchored.inputs[places])

    def generate(self, goal: Goal) -> Solution | Outcome:
        """Solve, and add the rows that the solution breaks, until it breaks none."""
        for _ in range(_MAX_ROUNDS):
            self.bar.update(1)
            program = state_program(self.setting, terms_of(self.setting), self.data, self.rows)
            aim = goal(program)
            # M >= 0 follows from all the rows. Saying so keeps a relaxation bounded.
            constraints = [*program.constraints, *aim.constraints, program.later >= 0]
            constraints += [slack <= 0 for slack in program.slacks]
            outcome = solve_conic(
                cp.Problem(cp.Minimize(aim.expression), constraints),
                equilibrate_enable=self.equilibrate,
                iterative_refinement_enable=self.refine,
                max_iter=_MAX_ITERATIONS,
            ).outcome
            if outcome is not Outcome.SOLVED:
                return outcome
            unknowns = program.z, program.vertices, program.inputs
            solution = Solution(*(np.array(part.value) for part in unknowns))
            tightest = tightest_rows(self.setting, self.data, solution, program.later.value)
            if tightest.worst_breach <= tolerances.INCIDENCE:
                return solution
            known = self.rows.size
            self.rows = np.unique(np.hstack([self.rows, tightest.rows]), axis=1)
            if self.rows.size == known:
                return solution
        return Outcome.STALLED
