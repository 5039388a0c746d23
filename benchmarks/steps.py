"""The time of a closed-loop step, in JAX and in C, beside online MPC on the same states."""

import functools
import subprocess
import tempfile
from pathlib import Path

import jax.numpy as jnp
import numpy as np
from loops import HORIZONS, Loops, each_state, loops_of, nominal, uniform_starts
from online import Answer, Mpc
from timing import duration, ratio, side_by_side, table

import jaxclf

# Each closed loop is repeated so often in a batch.
COPIES = 5
QPAX_STATES = 100


def two_states() -> None:
    count, steps = 10_000, 50
    starts = uniform_starts(nominal(45).domain, count)
    states = np.array(jaxclf.simulate(nominal(469), starts[:100], steps=steps).states[:, :-1])
    mpc = Mpc(*jaxclf.plants.paper_nominal(), HORIZONS["paper_nominal"])
    ours = {
        f"`simulate`, {facets} facets, {dtype}": functools.partial(
            jaxclf.simulate, nominal(facets), jnp.asarray(starts, dtype), steps=steps
        )
        for dtype in ("float32", "float64")
        for facets in (45, 469)
    }
    *times, cold = side_by_side(*ours.values(), each_state(mpc.cold, states), repeats=9, burst=9)
    theirs = cold.warm / states[..., 0].size
    rows = [
        (
            name,
            duration(step := timing.warm / count / steps),
            ratio(theirs / step),
            duration(timing.first),
        )
        for name, timing in zip(ours, times, strict=True)
    ]
    rows.append(("`daqp.solve`, horizon 10", duration(theirs), "", ""))
    table("Two states", ("work", "a step", "times faster", "first call"), rows)


def _beside_daqp(loops: Loops) -> list[str]:
    errors = loops.errors
    assert all(Answer(*loops.mpc.warm(x)).flag > 0 for x in np.concatenate(errors))
    steps = errors.shape[1]
    starts = jnp.tile(loops.states[:, 0], (COPIES, 1))
    ours, theirs = side_by_side(
        lambda: jaxclf.simulate(loops.controller, starts, steps=steps),
        each_state(loops.mpc.warm, errors),
        repeats=3,
    )
    step = ours.warm / len(starts) / steps
    online = theirs.warm / len(errors) / steps
    return [duration(step), duration(online), ratio(online / step), duration(ours.first)]


def public_problems() -> None:
    rows = [
        [name, duration(loops_of(name).designing), horizon, *_beside_daqp(loops_of(name))]
        for name, horizon in HORIZONS.items()
    ]
    header = "problem", "`design`", "horizon", "`simulate`", "DAQP", "times faster", "first call"
    table("Public problems", header, rows)


def inside_jax() -> None:
    loops = loops_of("three_mass_spring")
    errors = np.random.default_rng(0).permutation(np.concatenate(loops.errors))[:QPAX_STATES]
    solve = loops.mpc.by_qpax()
    expected = [Answer(*loops.mpc.warm(x)).plan[:1].copy() for x in errors]
    assert np.nanmedian(np.abs(solve(errors) - np.array(expected))) < 1e-3
    count, steps, _ = loops.states.shape
    ours, theirs = side_by_side(
        lambda: jaxclf.simulate(loops.controller, loops.states[:, 0], steps=steps),
        lambda: solve(errors),
        repeats=3,
    )
    step = ours.warm / count / steps
    online = theirs.warm / len(errors)
    row = "three_mass_spring", duration(step), duration(online), ratio(online / step)
    table("Inside JAX", ("problem", "`simulate`", "qpax under `vmap`", "times faster"), [row])


def c_times(source: Path, states: np.ndarray) -> tuple[float, float]:
    """The mean and the worst seconds of `clf_step`, on closed loops in the source's precision."""
    folder = source.parent
    states.tofile(folder / "states")
    real = "-DREAL=float" if states.dtype == np.float32 else "-DREAL=double"
    files = Path(__file__).with_name("step.c"), source
    subprocess.run(["cc", "-O2", real, "-I", folder, *files, "-o", folder / "step"], check=True)
    run = subprocess.run([folder / "step", folder / "states"], check=True, capture_output=True)
    mean, worst = map(float, run.stdout.split())
    return mean, worst


def _c_row(name: str) -> list[str]:
    loops = loops_of(name)
    with tempfile.TemporaryDirectory() as folder:
        header, source = jaxclf.export_c(loops.controller, folder)
        mean, worst = c_times(source, loops.states)
        size = int(header.read_text().split("Memory:")[1].split()[0])
    passes = [
        [Answer(*loops.mpc.warm(x)).report["solve_time"] for x in np.concatenate(loops.errors)]
        for _ in range(3)
    ]
    theirs = np.min(passes, axis=0)
    times = mean, theirs.mean(), worst, theirs.max()
    return [name, *map(duration, times), ratio(theirs.mean() / mean), f"{size / 1e6:.2g} MB"]


def c_code() -> None:
    header = "problem", "mean", "DAQP's", "worst", "DAQP's", "times faster", "tables"
    table("C", header, [_c_row(name) for name in HORIZONS])
