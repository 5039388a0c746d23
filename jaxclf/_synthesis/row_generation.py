"""Solve the program with only the successor rows that matter: a few of the v × f."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from tqdm import tqdm

from .._base import tolerances
from .._base.arrays import blocks
from .._geometry.conic import solve_conic
from .._geometry.outcome import Outcome
from .._problem.system import models_of
from .._templates.solution import Solution
from .program import Goal, state_program, terms_of
from .setting import Coefficients, Setting, anchored_at_origin, own_point

# Rounds of adding rows, and Clarabel's iterations in each. Far fewer do when all goes well.
_MAX_ROUNDS = 100
_MAX_ITERATIONS = 120
# A vertex this near the origin, beside the farthest, has fallen into it.
_FALLEN = 1e-3


class Tightest(NamedTuple):
    # Each column is (model, moving vertex, facet).
    rows: Int[np.ndarray, "3 k"]
    worst_breach: float


def tightest_rows(
    setting: Setting,
    data: Coefficients,
    solution: Solution,
    later: Float[np.ndarray, " moving"] | None = None,
    depth: int = 1,
) -> Tightest:
    """The tightest rows of each vertex that breaks one, for the paper's y given as `later`.

    Without `later`, they are those of every vertex.
    """
    fixed = len(setting.anchors)
    walls = setting.template.walls
    x = solution.vertices[fixed:, :-1]
    u = solution.inputs[fixed:]
    count = depth * (setting.system.nx + 1)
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
        import cvxpy as cp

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
