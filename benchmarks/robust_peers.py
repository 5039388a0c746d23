"""Two robust MPC schemes. Each takes a state from the set-point, and gives an input or None."""

import cvxpy as cp
import daqp
import numpy as np
from online import NO_BOUND, box_bounds
from scipy.linalg import block_diag, solve_discrete_are

import jaxclf

# After the horizon, LQR must keep the limits for so many steps.
TAIL = 60
# This share of the cost on the tube's own coordinates keeps the program definite.
PADDING = 1e-6


def limits_of(system: jaxclf.System) -> np.ndarray:
    """The lower and upper bounds of (x, u), measured from the set-point."""
    states = box_bounds(system.state_set, system.setpoint)
    return np.c_[states, box_bounds(system.input_set, system.setpoint_input)]


class TubeMpc:
    """Rigid tube MPC, after Mayne, Seron and Raković (Automatica, 2005), condensed for DAQP.

    The tube and its gain are the cost's. The unknowns are the state's place in the tube, and the
    nominal inputs' departures from LQR.
    """

    def __init__(self, system: jaxclf.System, cost: jaxclf.TargetCost, horizon: int) -> None:
        A, B, nx, nu = system.A, system.B, system.nx, system.nu
        riccati = solve_discrete_are(A, B, cost.Q, cost.R)
        curvature = cost.R + B.T @ riccati @ B
        lqr = -np.linalg.solve(curvature, B.T @ riccati @ A)
        target = cost.target
        if isinstance(target, jaxclf.Polytope):
            self.centre, self.spread = np.zeros(nx), np.eye(nx)
            inside, low, high = target.H, np.full(len(target.h), -NO_BOUND), target.h
        else:
            self.centre, self.spread = target.center, target.generators.T
            inside = np.eye(len(target.generators))
            low, high = -np.ones(len(inside)), np.ones(len(inside))
        count = self.spread.shape[1]

        # Each nominal (x, u), as a linear function of its first state and the departures.
        state = np.eye(nx, nx + horizon * nu)
        pairs = []
        for step in range(horizon + TAIL):
            pairs.append(np.r_[state, lqr @ state + np.eye(nu, state.shape[1], nx + step * nu)])
            state = np.c_[A, B] @ pairs[-1]
        feedback = np.r_[np.eye(nx), cost.gain]
        used = [np.sum(feedback * target.support_point(s * feedback), axis=1) for s in (-1, 1)]
        bounds = limits_of(system)
        limited = (np.abs(bounds) < NO_BOUND).any(0)
        rows = np.concatenate([pair[limited] for pair in pairs])
        self.low, self.high = np.c_[[low, high], np.tile((bounds - used)[:, limited], len(pairs))]

        # The first nominal state is x - centre - spread place.
        lift = block_diag(-self.spread, np.eye(horizon * nu))
        weight = block_diag(riccati, *[curvature] * horizon)
        hessian = lift.T @ weight @ lift
        hessian[:count, :count] += PADDING * np.abs(hessian[:count, :count]).max() * np.eye(count)
        self.gradient = lift.T @ weight[:, :nx]
        self.shift = np.r_[np.zeros((len(inside), nx)), rows[:, :nx]]
        self.first = pairs[0][nx:], lift, cost.gain
        self.model = daqp.Model()
        rows = np.r_[np.pad(inside, ((0, 0), (0, horizon * nu))), rows @ lift]
        self.model.setup(hessian, np.zeros(len(hessian)), rows, self.high, self.low)

    def __call__(self, x: np.ndarray, in_loop: bool = False) -> np.ndarray | None:
        centred = x - self.centre
        shift = self.shift @ centred
        self.model.update(
            f=self.gradient @ centred, bupper=self.high - shift, blower=self.low - shift
        )
        unknowns, _, flag, _ = self.model.solve()
        if flag <= 0:
            self.model.update(sense=np.zeros(len(self.high), np.intc))
            return None
        first_input, lift, gain = self.first
        nominal = lift @ unknowns + np.pad(centred, (0, len(lift) - len(x)))
        return first_input @ nominal + gain @ (x - nominal[: len(x)])


class LmiMpc:
    """The method of Kothare, Balakrishnan and Morari (Automatica, 1996), by Clarabel.

    At each step it finds the gain of least guaranteed cost whose invariant ellipsoid holds the
    state and keeps the limits. It knows no disturbance, and takes the nearer side of each limit.
    """

    def __init__(self, system: jaxclf.System, cost: jaxclf.Cost) -> None:
        nx, nu = system.nx, system.nu
        # The state has length 1 in the program, and the limits grow to match.
        self.direction = cp.Parameter((nx, 1))
        self.tightness = cp.Parameter(nonneg=True)
        self.shape = cp.Variable((nx, nx), symmetric=True)
        self.product = cp.Variable((nu, nx))
        bound = cp.Variable()
        both = cp.vstack([self.shape, self.product])
        weights = np.diag(block_diag(cost.Q, cost.R))
        charged = np.diag(np.sqrt(weights / weights.max())) @ both
        gap = np.zeros((nx, nx + nu))
        rows = [cp.bmat([[np.ones((1, 1)), self.direction.T], [self.direction, self.shape]]) >> 0]
        for A, B, *_ in system.models:
            image = np.c_[A, B] @ both
            blocks = [
                [self.shape, image.T, charged.T],
                [image, self.shape, gap],
                [charged, gap.T, bound * np.eye(nx + nu)],
            ]
            rows.append(cp.bmat(blocks) >> 0)
        reach = np.abs(limits_of(system)).min(0)
        for k in np.flatnonzero(reach < NO_BOUND):
            row = self.tightness * both[k : k + 1] / reach[k]
            rows.append(cp.bmat([[np.ones((1, 1)), row], [row.T, self.shape]]) >> 0)
        self.program = cp.Problem(cp.Minimize(bound), rows)
        self.last_gain = np.zeros((nu, nx))

    def __call__(self, x: np.ndarray, in_loop: bool = False) -> np.ndarray | None:
        """If the solver gives up in a loop, the last gain is still good."""
        gain = self._gain(x)
        if gain is None and not in_loop:
            return None
        self.last_gain = self.last_gain if gain is None else gain
        return self.last_gain @ x

    def _gain(self, x: np.ndarray) -> np.ndarray | None:
        self.tightness.value = np.linalg.norm(x)
        self.direction.value = x[:, None] / np.linalg.norm(x)
        try:
            self.program.solve(cp.CLARABEL)
        except cp.SolverError:
            return None
        if self.program.status not in (cp.OPTIMAL, cp.OPTIMAL_INACCURATE):
            return None
        return np.linalg.solve(self.shape.value, self.product.value.T).T
