"""Explicit MPC by PPOPT, beside `design`. As a script, it takes a horizon for four states."""

import contextlib
import io
import sys
import time
from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
import problems
from loops import uniform_starts
from online import Mpc
from timing import duration, side_by_side, table

import jaxclf

FOUR_STATES = "two_mass_spring"
# The longest that we have seen PPOPT finish in five minutes.
LONGEST_HORIZON = 9
# With four states, the quickest of the PPOPT algorithms that we tried. It uses every core.
PARALLEL = "geometric_parallel_exp"
TOLERANCE = 0.05
# A loop has come home if it ends within this share of its start.
HOME = 1e-2


class Explicit(NamedTuple):
    regions: int
    # The input, or None outside the regions.
    policy: Callable[[np.ndarray], np.ndarray | None]


def solved(mpc: Mpc, algorithm: str = "geometric") -> Explicit:
    """With PPOPT's compiled point location. The set-point is 0."""
    from ppopt.mp_solvers.solve_mpqp import mpqp_algorithm, solve_mpqp
    from ppopt.mpqp_program import MPQP_Program
    from ppopt.solver import Solver
    from ppopt.upop.point_location import PointLocation

    rows = np.r_[np.eye(len(mpc.H)), mpc.rows]
    states = mpc.system.state_set
    with contextlib.redirect_stdout(io.StringIO()):
        program = MPQP_Program(
            np.r_[rows, -rows],
            np.r_[mpc.upper, -mpc.lower][:, None],
            np.zeros((len(mpc.H), 1)),
            mpc.gradient,
            mpc.H,
            np.array(states.H),
            np.array(states.h)[:, None],
            np.r_[-mpc.shift, mpc.shift],
            solver=Solver({"lp": "glpk", "qp": "daqp"}),
        )
        solution = solve_mpqp(program, mpqp_algorithm[algorithm])
    locators = []

    def policy(x: np.ndarray) -> np.ndarray | None:
        # Compiling the point location is no part of the offline time.
        if not locators:
            locators.append(PointLocation(solution))
        # A state that rides a limit must not be lost to rounding.
        found = locators[0].evaluate((1 - 1e-9) * x[:, None])
        return None if found is None else found[: mpc.system.nu, 0]

    return Explicit(len(solution.critical_regions), policy)


def _loop_cost(
    system: jaxclf.System,
    cost: jaxclf.QuadraticCost,
    policy: Callable,
    start: np.ndarray,
    steps: int,
) -> float:
    """NaN if the policy has no input on the way, or does not bring the state home."""
    total = 0.0
    x = start
    for _ in range(steps):
        if (u := policy(x)) is None:
            return np.nan
        total += x @ cost.Q @ x + u @ cost.R @ u
        x = system.A @ x + system.B @ u
    return total if np.linalg.norm(x) < HOME * np.linalg.norm(start) else np.nan


def _rows(name: str, system: jaxclf.System, cost: jaxclf.QuadraticCost) -> list[tuple]:
    steps = 150
    mpc = Mpc(system, cost, 10)
    tools = {
        "PPOPT, horizon 10": lambda: solved(mpc),
        f"`design`, `tolerance={TOLERANCE}`": lambda: jaxclf.design(
            system, cost, tolerance=TOLERANCE
        ),
        "`design`": lambda: jaxclf.design(system, cost),
    }
    times = side_by_side(*tools.values(), repeats=7)
    explicit, *controllers = (make() for make in tools.values())
    starts = uniform_starts(jaxclf.maximal_contractive_set(system), 300)
    costs = [[_loop_cost(system, cost, explicit.policy, x, steps) for x in starts]]
    sizes = [explicit.regions]
    for controller in controllers:
        rollout = jaxclf.simulate(controller, starts, steps=steps)
        costs.append(np.where(rollout.ok, rollout.cost, np.nan))
        sizes.append(len(controller.z) - controller.template.walls)
    held = np.isfinite(costs)
    means = np.array(costs)[:, held.all(0)].mean(1)
    return [
        (
            name,
            tool,
            duration(timing.warm),
            f"{size:,}",
            f"{own.mean():.2f}",
            f"{mean / means[0]:.4f}",
        )
        for tool, timing, size, own, mean in zip(tools, times, sizes, held, means, strict=True)
    ]


def explicit_mpc() -> None:
    # The SISO example of Bemporad, Morari, Dua and Pistikopoulos (2002), in a box of 10.
    sets = jaxclf.Polytope.box(-10, 10), jaxclf.Polytope.box(-2, 2)
    siso = jaxclf.System([[0.7326, -0.0861], [0.1722, 0.9909]], [0.0609, 0.0064], *sets)
    rows = _rows("paper_nominal", *jaxclf.plants.paper_nominal())
    rows += _rows("bemporad_siso", siso, jaxclf.QuadraticCost([1, 1], 0.01))
    table("Explicit MPC", ("plant", "tool", "offline", "regions", "coverage", "cost"), rows)


def _four_state_row(
    tool: str, seconds: float, regions: int, merit: problems.Merit
) -> tuple[str, ...]:
    regret = f"{100 * merit.regret:.1f} %"
    return tool, duration(seconds), f"{regions:,}", f"{merit.coverage:.2f}", regret


def explicit_four_states(horizon: int = LONGEST_HORIZON) -> None:
    system, cost = problems.system_and_cost(FOUR_STATES)
    start = time.perf_counter()
    regions, policy = solved(Mpc(system, cost, horizon), PARALLEL)
    seconds = time.perf_counter() - start
    steps = problems.STATEMENTS[FOUR_STATES]["steps"]
    states = problems.samples(FOUR_STATES).states
    costs = np.array([_loop_cost(system, cost, policy, x, steps) for x in states])
    merit = problems.merit_of(FOUR_STATES, costs)
    theirs = _four_state_row(f"PPOPT, horizon {horizon}", seconds, regions, merit)

    start = time.perf_counter()
    controller = problems.designed(FOUR_STATES)
    seconds = time.perf_counter() - start
    regions = len(controller.z) - controller.template.walls
    ours = _four_state_row("`design`", seconds, regions, problems.merit(FOUR_STATES, controller))
    table(FOUR_STATES, ("tool", "offline", "regions", "coverage", "regret"), [theirs, ours])


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    explicit_four_states(int(sys.argv[1]))
