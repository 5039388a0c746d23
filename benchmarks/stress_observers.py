"""A noisy sensor for a random plant, and a judge of the true state in the whole loop, in C."""

import dataclasses
from typing import NamedTuple

import numpy as np
from stress_judge import EDGE_STARTS, OVERSHOOT, compiled
from stress_plants import Plant
from stress_shapes import shape_of

import jaxclf

# An observer magnifies the disturbance, so the plant keeps only this share of its own.
KEPT_DISTURBANCE = 0.2
# The noise is between these powers of ten of a measurement's range.
NOISE = (-4, -2.3)
# The worst error is built up over so many steps, and each loop then runs for so many.
ERROR_STEPS = 500
LOOP_STEPS = 60


class Sensor(NamedTuple):
    matrix: np.ndarray
    # The vertices of its noise.
    noise: np.ndarray


def with_sensor(plant: Plant, seed: int) -> tuple[Plant, Sensor]:
    """The plant with one model, and from half as many measurements as states to one more."""
    rng = np.random.default_rng([seed, 1])
    count = rng.integers((plant.nx + 1) // 2, plant.nx + 2)
    matrix = rng.normal(size=(count, plant.nx)) / np.ptp(plant.region, axis=0)
    noise = 10 ** rng.uniform(*NOISE) * rng.normal(size=(count + 1, count))
    changes = {"models": np.c_[plant.A, plant.B][None], "noise": KEPT_DISTURBANCE * plant.noise}
    return dataclasses.replace(plant, **changes), Sensor(matrix, noise - noise.mean(0))


def _worst_errors(plant: Plant, sensor: Sensor, gain: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """For each row, the error that the noise can drive farthest along it."""
    kept = np.eye(plant.nx) - gain @ sensor.matrix
    errors = np.zeros(rows.shape)
    effects = [plant.noise @ kept.T, -sensor.noise @ gain.T]
    for _ in range(ERROR_STEPS):
        errors += sum(each[(rows @ each.T).argmax(1)] for each in effects)
        effects = [each @ (kept @ plant.A).T for each in effects]
    return errors


def loop_fault(
    plant: Plant, sensor: Sensor, controller: jaxclf.Controller, observer: jaxclf.Observer
) -> str | None:
    """Estimates start on the domain's edge, with the errors that are worst for a limit."""
    rng = np.random.default_rng(0)
    library = compiled(controller, "double", observer=observer)
    shape = shape_of(controller)
    rows = np.r_[np.eye(plant.nx), -np.eye(plant.nx)]
    errors = _worst_errors(plant, sensor, observer.gain, rows)
    farthest = shape.corners[(rows @ shape.corners.T).argmax(1)]
    others = shape.on_edge(shape.corners[rng.integers(len(shape.corners), size=EDGE_STARTS)])
    estimates = np.r_[farthest, others]
    states = estimates + np.r_[errors, rng.choice(errors, EDGE_STARTS)]
    slack = np.pad(OVERSHOOT["double"] * np.ptp(shape.corners, axis=0), (0, plant.B.shape[1]))
    u = np.zeros(plant.B.shape[1])
    for x, estimate in zip(states, np.ascontiguousarray(estimates), strict=True):
        dwell = rng.choice([1, 2, 5, LOOP_STEPS])
        for step in range(LOOP_STEPS):
            if not step % dwell:
                w, v = rng.choice(plant.noise), rng.choice(sensor.noise)
            if library.law_control(estimate.ctypes, u.ctypes):
                return f"the estimate leaves the domain at step {step}"
            both = np.r_[x, u]
            if not ((both >= plant.lower - slack) & (both <= plant.upper + slack)).all():
                return f"the true state breaks a limit at step {step}"
            x = plant.A @ x + plant.B @ u + w
            library.law_estimate(estimate.ctypes, u.ctypes, (sensor.matrix @ x + v).ctypes)
    return None
