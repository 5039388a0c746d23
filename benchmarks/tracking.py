"""A tracker's step beside a warm DAQP that is set up for the one reference."""

import jax
import numpy as np
import problems
from loops import HORIZONS, each_state
from online import Mpc
from timing import duration, ratio, side_by_side, table

import jaxclf

# The state that is the output, and the least and the largest reference.
TASKS = {"paper_nominal": (0, -0.9, 1.9), "two_mass_spring": (2, -0.2, 0.2)}
LOOPS = 100
STEPS = 40


def row(name: str) -> tuple:
    axis, low, high = TASKS[name]
    system, cost = problems.system_and_cost(name)
    references = jaxclf.Polytope.box(low, high)
    output = np.eye(system.nx)[axis]
    tracker = jaxclf.design_tracker(system, cost, output=output, references=references)
    starts, _ = jax.vmap(tracker.equilibrium)(np.linspace(low, high, LOOPS))
    goal = low + 0.9 * (high - low)
    rest, holding = tracker.equilibrium(goal)
    limits = system.state_set, system.input_set
    moved = jaxclf.System(system.A, system.B, *limits, setpoint=rest, setpoint_input=holding)
    mpc = Mpc(moved, cost, HORIZONS[name])

    def closed_loops() -> jaxclf.Rollout:
        return jaxclf.simulate(tracker, starts, steps=STEPS, references=goal)

    errors = np.array(closed_loops().states[:, :-1] - rest)
    timings = side_by_side(closed_loops, each_state(mpc.warm, errors), repeats=3)
    ours, theirs = (timing.warm / (LOOPS * STEPS) for timing in timings)
    return name, system.nx, duration(ours), duration(theirs), ratio(theirs / ours)


def tracker_step() -> None:
    header = "problem", "states", "`simulate`", "DAQP", "times faster"
    table("Tracking", header, [row(name) for name in TASKS])
