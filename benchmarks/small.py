"""Controllers of few points: their coverage, regret and design time. See docs/accuracy.md.

python benchmarks/small.py [NAME ...]
"""

import sys
import time
import warnings

import jax
import numpy as np
import problems
from robust import our_costs
from timing import duration, table

BUDGETS = {
    "triple_integrator_nominal": 120,
    "buck": 120,
    "quadruple_tank": 200,
    "afti16": 300,
    "ball_on_plate_4": 300,
    "cartpole_linearmpc": 400,
    "two_mass_spring": 600,
    "dc_servo": 600,
    "three_mass_spring": 1500,
    "quadrotor_osqp": 1500,
    "robust_triple_integrator": 300,
    "robust_lane_speed": 300,
    "robust_two_mass": 1000,
}
# This one also gets a budget at which it holds most of its states.
LARGER = {"three_mass_spring": 3000}


def row(name: str, points: int) -> tuple:
    start = time.perf_counter()
    controller = problems.designed(name, points=points)
    seconds = time.perf_counter() - start
    if name in problems.ROBUST:
        states = problems.samples(name).states
        costs, _ = our_costs(controller, states, problems.ROBUST[name]["steps"])
        coverage, regret = problems.merit_of(name, np.asarray(costs))
    else:
        coverage, regret = problems.merit(name, controller)
    figures = f"{coverage:.2f}", f"{100 * regret:.1f} %", duration(seconds)
    return name, controller.system.nx, f"{points:,}", *figures


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    warnings.filterwarnings("ignore", "The cost's gain is not LQR's")
    heads = "problem", "states", "points", "coverage", "regret", "time"
    names = sys.argv[1:] or BUDGETS
    cases = [(name, each[name]) for name in names for each in (BUDGETS, LARGER) if name in each]
    table("Small controllers", heads, [row(*case) for case in cases])
