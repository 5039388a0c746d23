"""Judge a controller by its M and its inputs against the plant's own numbers, without `verify`."""

import ctypes
import functools
import subprocess
import tempfile
from collections.abc import Callable
from pathlib import Path

import jax
import numpy as np
from stress_plants import Plant
from stress_shapes import Shape, shape_of

import jaxclf

# Descent may fail by this share of M at the state, or of M where the cost starts on a target.
DESCENT = 1e-6
# A sample on the edge is off by a few roundings of the domain's size, and M by as much of its top.
STATE_ROUNDING = 1e-14
# A state may pass a limit by this share of the domain's width. An input may not pass at all.
OVERSHOOT = {"double": 2e-7, "float": 1e-5}
# So many closed loops start on the domain's edge.
EDGE_STARTS = 6


def _cases(plant: Plant) -> np.ndarray:
    return np.array([np.c_[model, w] for model in plant.models for w in plant.noise])


def _least_cost(plant: Plant, cost: jaxclf.Cost, shape: Shape, both: np.ndarray) -> np.ndarray:
    """The stage cost; for a target, with the distance to its farthest facet."""
    errors = both - plant.rest
    if plant.cost != "target":
        sizes = {"quadratic": errors**2, "norm": np.abs(errors), "zero": 0 * errors}
        return sizes[plant.cost] @ plant.weights
    x, u = np.split(errors, [plant.nx], axis=1)
    Q, R = np.split(plant.weights, [plant.nx])
    H, h, _ = shape.target
    distances = ((x @ H.T - h).clip(0) ** 2 / (H**2 @ (1 / Q))).max(1)
    return distances + (u - x @ cost.gain.T) ** 2 @ R


def _beyond_limits(plant: Plant, shape: Shape, both: np.ndarray, precision: str) -> bool:
    slack = np.zeros(len(plant.rest))
    slack[: plant.nx] = OVERSHOOT[precision] * np.ptp(shape.corners, axis=0)
    return not ((both >= plant.lower - slack) & (both <= plant.upper + slack)).all()


def _samples(plant: Plant, shape: Shape, rng: np.random.Generator) -> np.ndarray:
    """Corners, states on the edge, and states at all depths."""
    count = shape.effort.samples // 3
    picks = shape.corners[rng.integers(len(shape.corners), size=(3, count))]
    shares = rng.random((count, 1))
    edge = shape.on_edge(
        picks[0] * shares + picks[1] * (1 - shares) + 1e-9 * (picks[2] - shape.middle)
    )
    rest = plant.rest[: plant.nx]
    return np.r_[picks[2], edge, rest + (edge - rest) * shares**4]


def _breach(plant: Plant, shape: Shape, both: np.ndarray, successors: np.ndarray) -> str | None:
    if _beyond_limits(plant, shape, both, "double"):
        return "a limit is broken"
    if shape.gauges(successors).max() > 1 + OVERSHOOT["double"]:
        return "a successor is outside"
    return None


def _successors(
    plant: Plant, shape: Shape, both: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    cases = rng.permutation(_cases(plant))[: shape.effort.cases]
    return np.c_[both, np.ones(len(both))] @ cases.mT


def _filtered_step(plant: Plant, controller: jaxclf.Controller, shape: Shape) -> str | None:
    """With random proposals, from small changes of the inputs to ones far beyond their limits."""
    rng = np.random.default_rng(1)
    x = _samples(plant, shape, rng)
    inputs = controller.vertex_inputs
    sizes = np.ptp(inputs, axis=0) * rng.choice([0.1, 1, 100], (len(x), 1))
    proposed = plant.rest[plant.nx :] + sizes * rng.normal(size=sizes.shape)
    both = np.c_[x, jax.vmap(jaxclf.SafetyFilter(controller))(x, proposed)]
    found = _breach(plant, shape, both, _successors(plant, shape, both, rng))
    return found and f"{found} under the filter"


def _one_step(
    plant: Plant, controller: jaxclf.Controller, shape: Shape, law: Callable
) -> str | None:
    rng = np.random.default_rng(0)
    rest = plant.rest[: plant.nx]
    x = _samples(plant, shape, rng)
    both = np.c_[x, law(x)]
    successors = _successors(plant, shape, both, rng)
    if found := _breach(plant, shape, both, successors):
        return found
    if shape.gauges(np.r_[plant.starts, [rest]]).max() > 1 + OVERSHOOT["double"]:
        return "a start is outside"
    now = shape.values(x, 100)
    size = now.clip(0)
    if plant.cost == "target":
        around = shape.target.corners[:: 1 + 3 * len(shape.target.corners) // len(x)]
        size = size + shape.values(rest + 1.5 * around, 0).clip(max=now.max()).max()
    excess = (
        _least_cost(plant, controller.cost, shape, both)
        + shape.values(successors, -100).max(0)
        - now
    )
    falls = np.isfinite(now) & (excess <= DESCENT * size + STATE_ROUNDING * now.max())
    return None if falls.all() else "M does not fall enough"


def compiled(controller: jaxclf.Controller, precision: str, **options: object) -> ctypes.CDLL:
    with tempfile.TemporaryDirectory() as folder:
        _, source = jaxclf.export_c(controller, folder, "law", precision=precision, **options)
        driver, library = Path(__file__).with_name("stress.c"), Path(folder) / "law.so"
        flags = ["-std=c99", "-O1", "-shared", "-fPIC", f"-DREAL={precision}", f"-I{folder}"]
        subprocess.run(["cc", *flags, source, driver, "-o", library], check=True)
        return ctypes.CDLL(library)


def _inputs_by_c(library: ctypes.CDLL, nu: int, x: np.ndarray) -> np.ndarray:
    inputs = np.zeros((len(x), nu))
    for state, u in zip(np.ascontiguousarray(x), inputs, strict=True):
        library.law_control(state.ctypes, u.ctypes)
    return inputs


def _long_runs(plant: Plant, library: ctypes.CDLL, shape: Shape, precision: str) -> str | None:
    roll = library.roll
    roll.restype = ctypes.c_long
    dtype = np.float64 if precision == "double" else np.float32
    cases = np.ascontiguousarray(_cases(plant), dtype)
    walls = np.ascontiguousarray(shape.walls)
    extremes = np.array([plant.rest, plant.rest])
    gauges = shape.gauges(shape.corners)
    rim = shape.corners[np.argsort(-gauges.round(6), kind="stable")[: np.sum(gauges > 0.999)]]
    longest = shape.effort.constant_steps
    greedy = shape.effort.greedy_steps
    for number, start in enumerate(shape.on_edge(rim[:: 1 + len(rim) // EDGE_STARTS])):
        constant = longest if number < 2 else greedy
        for case, steps in ((number % len(cases), constant), (-1, greedy * (len(cases) > 1))):
            x = start.astype(dtype)
            arguments = x, ctypes.c_long(steps), cases, len(cases), case, walls, len(walls)
            arguments += shape.middle, *extremes
            left = roll(*(a.ctypes if isinstance(a, np.ndarray) else a for a in arguments))
            if left >= 0:
                return f"the domain is left at step {left} in {precision}"
    return (
        f"a limit is broken in {precision}"
        if _beyond_limits(plant, shape, extremes, precision)
        else None
    )


def fault(plant: Plant, controller: jaxclf.Controller, in_float: bool, in_jax: bool) -> str | None:
    """The first promise that is broken, if any. Single steps take the law from JAX or from C."""
    shape = shape_of(controller)
    library = compiled(controller, "double")
    by_c = functools.partial(_inputs_by_c, library, plant.B.shape[1])
    found = _one_step(plant, controller, shape, jax.vmap(controller) if in_jax else by_c)
    found = found or _filtered_step(plant, controller, shape)
    found = found or _long_runs(plant, library, shape, "double")
    if found is None and in_float:
        return _long_runs(plant, compiled(controller, "float"), shape, "float")
    return found
