"""Solve the program with only the successor rows that matter: a few of the v × f."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from jaxtyping import Int
from tqdm import tqdm

from .._base.arrays import blocks
from .._geometry import tolerances
from .._geometry.conic import solve_conic
from .._problem.uncertainty import drifts
from .program import Program, state_program
from .setting import Coefficients, Setting, Solution, anchored_at_origin, reference_solution

Goal = Callable[[Program], tuple[Any, list[Any]]]

_MAX_ROUNDS = 100
_FALLEN = 1e-3


def tightest_rows(
    setting: Setting, data: Coefficients, at: tuple[Solution, np.ndarray] | None, depth: int = 1
) -> tuple[Int[np.ndarray, "3 k"], float]:
    """The tightest rows (model, moving vertex, facet) where one is broken, and the worst breach.

    `at` is a solution and its y. Without it, they are those of every vertex at the reference.
    """
    system = setting.system
    template = setting.template
    fixed = len(setting.anchors)
    solution, later = at or (reference_solution(setting), None)
    x = solution.vertices[fixed:, :-1]
    u = solution.inputs[fixed:]
    walls = template.walls
    found = []
    worst = 0.0
    count = depth * (system.nx + 1)
    for part in blocks(len(x), data.offsets.size):
        excess = drifts(system, x[part], u[part]) @ data.F[:, :-1].T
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
    return np.hstack(found), worst


class RowGeneration:
    """A working set of successor rows, which later solves of the same constraints reuse."""

    def __init__(
        self, setting: Setting, data: Coefficients, bar: tqdm, equilibrate: bool = False
    ) -> None:
        # The data is scaled already, and Clarabel's own scaling doubles the iterations.
        self.equilibrate = equilibrate
        # Iterative refinement costs a third of the time, and only a cold template has needed it.
        self.refine = equilibrate or setting.template._inputs is None
        self.setting = setting
        self.data = data
        self.bar = bar
        self.rows = tightest_rows(setting, data, None)[0]

    def admits(self, solution: Solution) -> bool:
        """Whether the successors meet every row, with M not rising."""
        heights = solution.vertices[len(self.setting.anchors) :, -1]
        breach = tightest_rows(self.setting, self.data, (solution, heights))[1]
        return breach <= tolerances.VERIFICATION

    def solve(self, goal: Goal) -> Solution | None:
        """The optimum for an objective and its own constraints; None if there is none.

        Vertices that fall into the origin leave the program no interior, and the solver inexact.
        So they are fixed there, and the rest is solved again.
        """
        solution = self._generate(goal)
        setting = self.setting
        if solution is None or len(setting.anchors) != 1:
            return solution
        sizes = np.abs(solution.vertices).max(1)
        fallen = sizes < _FALLEN * sizes.max()
        if fallen.sum() == 1 or sizes.max() < tolerances.COLLAPSE:
            return solution
        setting, places = anchored_at_origin(setting, fallen)
        data = self.data._replace(pinned_z=np.zeros(len(setting.pinned)))
        again = RowGeneration(setting, data, self.bar, self.equilibrate)
        model, vertex, facet = self.rows
        moved = places[vertex + 1] - fallen.sum()
        again.rows = np.array([model, moved, facet])[:, moved >= 0]
        exact = again._generate(goal)
        return (
            solution
            if exact is None
            else Solution(exact.z, exact.vertices[places], exact.inputs[places])
        )

    def _generate(self, goal: Goal) -> Solution | None:
        for _ in range(_MAX_ROUNDS):
            self.bar.update(1)
            program = state_program(self.setting, self.data, self.rows)
            objective, extra = goal(program)
            # M >= 0 follows from all the rows. Saying so keeps a relaxation bounded.
            constraints = [*program.constraints, *extra, program.later >= 0]
            constraints += [slack <= 0 for slack in program.slacks]
            problem = cp.Problem(cp.Minimize(objective), constraints)
            if not solve_conic(
                problem,
                equilibrate_enable=self.equilibrate,
                iterative_refinement_enable=self.refine,
                max_iter=120,
            ):
                return None
            solution = Solution(*(np.array(part.value) for part in program[:3]))
            near, worst = tightest_rows(self.setting, self.data, (solution, program.later.value))
            if worst <= tolerances.INCIDENCE:
                return solution
            known = self.rows
            self.rows = np.unique(np.hstack([self.rows, near]), axis=1)
            if self.rows.size == known.size:
                return solution
        return None
