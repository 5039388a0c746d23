"""Solve the program with only the successor rows that matter: a few of the v × f."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np
from jaxtyping import Int
from tqdm import tqdm

from .._geometry import tolerances
from .._model.conic import solve_conic
from .._model.uncertainty import blocks, drifts
from .program import Program, state_program
from .setting import Coefficients, Setting, Solution

Goal = Callable[[Program], tuple[Any, list[Any]]]

_MAX_ROUNDS = 100


class RowGeneration:
    """A working set of successor rows, which later solves of the same constraints reuse."""

    def __init__(self, setting: Setting, data: Coefficients, bar: tqdm) -> None:
        self.setting, self.data, self.bar = setting, data, bar
        template, system = setting.template, setting.system
        self.fixed = len(setting.anchors)
        self.shape = len(system._As), len(template._bases) - self.fixed, len(template.F)
        inputs = template._inputs
        inputs = np.zeros((len(template._bases), system.nu)) if inputs is None else inputs
        self.rows = self._nearest_rows(Solution(template.z, template._vertices, inputs), None)[0]

    def _nearest_rows(
        self, solution: Solution, later: np.ndarray | None
    ) -> tuple[Int[np.ndarray, " k"], float]:
        """The tightest rows of each vertex that breaks one, as flat indices; and the worst breach."""
        data, walls, n = self.data, self.setting.template.walls, self.setting.system.nx + 1
        x, u = solution.vertices[self.fixed :, :-1], solution.inputs[self.fixed :]
        found, worst = [], 0.0
        for part in blocks(len(x), self.shape[0] * self.shape[2]):
            excess = drifts(self.setting.system, x[part], u[part]) @ data.F[:, :-1].T
            excess += (data.offsets - data.factors * solution.z)[:, None]
            if later is not None:
                excess[..., walls:] -= later[part, None]
            worst = max(worst, excess.max())
            for start, stop, count in ((0, walls, n), (walls, None, 2 * n)):
                block = excess[..., start:stop]
                model, vertex = np.nonzero((block.max(2) > tolerances.SOLVER) | (later is None))
                count = min(count, block.shape[2])
                facets = start + np.argpartition(-block[model, vertex], count - 1)[:, :count]
                places = model[:, None], part[vertex, None], facets
                found.append(np.ravel_multi_index(places, self.shape).ravel())
        return np.unique(np.concatenate(found)), worst

    def solve(self, goal: Goal) -> Solution | None:
        """The optimum for an objective and its own constraints; None if there is none."""
        for _ in range(_MAX_ROUNDS):
            self.bar.update(1)
            rows = np.array(np.unravel_index(self.rows, self.shape))
            program = state_program(self.setting, self.data, rows)
            objective, extra = goal(program)
            # M >= 0 follows from all the rows. Saying so keeps a relaxation bounded.
            constraints = [*program.constraints, *extra, program.later >= 0]
            constraints += [slack <= 0 for slack in program.slacks]
            if not solve_conic(cp.Problem(cp.Minimize(objective), constraints)):
                return None
            solution = Solution(*(np.array(part.value) for part in program[:3]))
            near, worst = self._nearest_rows(solution, program.later.value)
            fresh = np.setdiff1d(near, self.rows)
            if worst <= tolerances.INCIDENCE or not len(fresh):
                return solution
            self.rows = np.union1d(self.rows, fresh)
        return None
