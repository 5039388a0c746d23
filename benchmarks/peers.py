"""What users would run instead: online and explicit MPC, and the paper's program in plain cvxpy."""

import contextlib
import io
from collections.abc import Callable

import cvxpy as cp
import daqp
import numpy as np
from scipy.linalg import block_diag, solve_discrete_are

import jaxclf


class Mpc:
    """Minimise ½ Uᵀ H U + (gradient x)ᵀ U over the inputs, with LQR's terminal cost, in a box."""

    def __init__(
        self, system: jaxclf.System, cost: jaxclf.QuadraticCost, horizon: int = 10
    ) -> None:
        A, B, nx = system.A, system.B, system.nx
        powers = [np.linalg.matrix_power(A, k) for k in range(horizon + 1)]
        self.system, self.free = system, np.vstack(powers[1:])
        self.forced = np.block(
            [
                [powers[i - j] @ B if j <= i else 0 * B for j in range(horizon)]
                for i in range(horizon)
            ]
        )
        weights = block_diag(*[cost.Q] * (horizon - 1), solve_discrete_are(A, B, cost.Q, cost.R))
        self.H = self.forced.T @ weights @ self.forced + np.kron(np.eye(horizon), cost.R)
        self.gradient = self.forced.T @ weights @ self.free
        corners = system.input_set.vertices, system.state_set.vertices
        self.upper = np.concatenate([np.tile(part.max(0), horizon) for part in corners])
        self.lower = np.concatenate([np.tile(part.min(0), horizon) for part in corners])
        self.shift = np.r_[np.zeros((len(self.H), nx)), self.free]
        self.sense = np.zeros(len(self.upper), np.int32)
        self.model = daqp.Model()
        self.model.setup(self.H, np.zeros(len(self.H)), self.forced, self.upper, self.lower)

    def cold(self, x: np.ndarray) -> tuple:
        shift = self.shift @ x
        return daqp.solve(
            self.H,
            self.gradient @ x,
            self.forced,
            self.upper - shift,
            self.lower - shift,
            self.sense,
        )

    def warm(self, x: np.ndarray) -> tuple:
        """With DAQP's workspace, factorisation and active set kept from the last step."""
        shift = self.shift @ x
        self.model.update(f=self.gradient @ x, bupper=self.upper - shift, blower=self.lower - shift)
        return self.model.solve()

    def explicit(self) -> tuple[int, Callable[[np.ndarray], np.ndarray | None]]:
        """PPOPT's solution: the number of regions, and its compiled point location as a policy."""
        from ppopt.mp_solvers.solve_mpqp import mpqp_algorithm, solve_mpqp
        from ppopt.mpqp_program import MPQP_Program
        from ppopt.solver import Solver
        from ppopt.upop.point_location import PointLocation

        rows, states = np.r_[np.eye(len(self.H)), self.forced], self.system.state_set
        with contextlib.redirect_stdout(io.StringIO()):
            program = MPQP_Program(
                np.r_[rows, -rows],
                np.r_[self.upper, -self.lower][:, None],
                np.zeros((len(self.H), 1)),
                self.gradient,
                self.H,
                np.array(states.H),
                np.array(states.h)[:, None],
                np.r_[-self.shift, self.shift],
                solver=Solver({"lp": "glpk", "qp": "daqp"}),
            )
            solution = solve_mpqp(program, mpqp_algorithm.geometric)
        locator = PointLocation(solution)

        def policy(x: np.ndarray) -> np.ndarray | None:
            # A state that rides a limit must not be lost to rounding.
            found = locator.evaluate((1 - 1e-9) * x[:, None])
            return None if found is None else found[: self.system.nu, 0]

        return len(solution.critical_regions), policy


def closed_loop(
    system: jaxclf.System, policy: Callable, x: np.ndarray, steps: int
) -> np.ndarray | None:
    """Rows (x, u), one a step; None if the policy has no input on the way."""
    rows, A, B = [], system.A, system.B
    for _ in range(steps):
        if (u := policy(x)) is None:
            return None
        rows.append((*x, *u))
        x = A @ x + B @ u
    return np.array(rows)


def plain_program(
    system: jaxclf.System, cost: jaxclf.QuadraticCost, template: jaxclf.Template, c: np.ndarray
) -> float:
    """The nominal program as the paper prints it, with every row; its optimal cᵀ z."""
    G, h, states, inputs = template.F[:, :-1], template.F[:, -1], system.state_set, system.input_set
    z, V = cp.Variable(len(h)), template.V
    constraints = [template.E @ z <= 0, V[0] @ z == 0]
    for matrix in V:
        x, u, y = matrix[:-1] @ z, cp.Variable(system.nu), cp.Variable()
        constraints += [
            cp.quad_form(x, cost.Q) + cp.quad_form(u, cost.R) + y <= (matrix @ z)[-1],
            G @ (system.A @ x + system.B @ u) + h * y <= z,
            states.H @ x <= states.h,
            inputs.H @ u <= inputs.h,
        ]
    return cp.Problem(cp.Minimize(c @ z), constraints).solve(solver=cp.CLARABEL)
