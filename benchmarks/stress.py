"""Design for seeded random plants, and judge every answer. The counts are in docs/limits.md.

The exit status is 1 if there is a false certificate, a stray exception or a false refusal.
"""

import argparse
import collections
import functools
import multiprocessing
import re
import sys
import time
import traceback
import warnings
from typing import NamedTuple

import jax
import numpy as np
from stress_judge import fault
from stress_observers import loop_fault, with_sensor
from stress_plants import Plant, random_plant

import jaxclf
from jaxclf import Polytope

FAILURES = ("false certificate", "stray exception", "false refusal")
# A worker's compiled code only grows, so it is replaced after so many plants.
PLANTS_A_WORKER = 50
# Compiling the law for JAX takes as long as a small design, so only some plants get that.
JAX_EVERY = 5


class Verdict(NamedTuple):
    seed: int
    kind: str
    detail: str
    seconds: float


def system_of(plant: Plant) -> jaxclf.System:
    nx = plant.nx
    return jaxclf.System(
        plant.A,
        plant.B,
        Polytope.box(plant.lower[:nx], plant.upper[:nx]),
        Polytope.box(plant.lower[nx:], plant.upper[nx:]),
        models=[np.split(model, [nx], axis=1) for model in plant.models]
        if len(plant.models) > 1
        else None,
        disturbance=Polytope.from_vertices(plant.noise) if plant.noise.any() else None,
        setpoint=plant.rest[:nx],
        setpoint_input=plant.rest[nx:],
    )


def statement(plant: Plant) -> tuple[jaxclf.System, jaxclf.Cost]:
    system = system_of(plant)
    weights = np.split(plant.weights, [plant.nx])
    if plant.cost == "target":
        return system, jaxclf.TargetCost.for_system(system, *weights)
    if plant.cost == "zero":
        return system, jaxclf.ZeroCost()
    return system, (jaxclf.NormCost if plant.cost == "norm" else jaxclf.QuadraticCost)(*weights)


def designed(plant: Plant, problem: tuple) -> jaxclf.Controller:
    """As a user would: with a region where the limits are loose, and a larger budget if told to."""
    loose = not np.array_equal(plant.region, [plant.lower[: plant.nx], plant.upper[: plant.nx]])
    region = Polytope.box(*plant.region) if loose and not plant.obstacle else None
    try:
        return jaxclf.design(*problem, **plant.budget, region=region, starts=plant.starts)
    except ValueError as error:
        advice = re.search(r"Pass (facets|points)=(\d+) or more", str(error))
        if not advice:
            raise
        budget = {advice[1]: int(advice[2])}
        return jaxclf.design(*problem, **budget, region=region, starts=plant.starts)


def judged(plant: Plant, in_jax: bool) -> tuple[str, str]:
    try:
        controller = designed(plant, statement(plant))
    except (ValueError, jaxclf.SynthesisError) as error:
        if plant.obstacle is not None and plant.obstacle in str(error):
            return "true refusal", plant.obstacle
        return "false refusal", str(error)
    if plant.impossible:
        return "false certificate", f"there is none: {plant.obstacle}"
    caveats = jaxclf.verify(controller).caveats
    broken = fault(plant, controller, in_float=not caveats, in_jax=in_jax)
    if broken is not None:
        return "false certificate", broken
    return "sound, with a caveat on float32" if caveats else "sound", ""


def judged_with_observer(plant: Plant, seed: int) -> tuple[str, str]:
    """No witness proves that a controller exists here, so a refusal is no failure."""
    plant, sensor = with_sensor(plant, seed)
    try:
        noise = Polytope.from_vertices(sensor.noise)
        observer = jaxclf.Observer(system_of(plant), sensor.matrix, noise)
        cost = jaxclf.TargetCost.for_system(observer.system, *np.split(plant.weights, [plant.nx]))
        controller = designed(plant, (observer.system, cost))
    except (ValueError, jaxclf.SynthesisError) as error:
        return "refusal, with no proof either way", str(error)
    broken = loop_fault(plant, sensor, controller, observer)
    return ("sound", "") if broken is None else ("false certificate", broken)


def verdict(vertex_form: bool, observed: bool, seed: int) -> Verdict:
    jax.config.update("jax_enable_x64", True)
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", jaxclf.DomainWarning)
        warnings.filterwarnings("ignore", "The cost's gain is not LQR's")
        try:
            plant = random_plant(seed, vertex_form)
            if observed:
                kind, detail = judged_with_observer(plant, seed)
            else:
                kind, detail = judged(plant, seed % JAX_EVERY == 0)
        except Exception:
            kind, detail = "stray exception", traceback.format_exc(-3)
    return Verdict(seed, kind, detail, time.perf_counter() - start)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("seeds", type=int, nargs="*", help="by default 1,000, or else 200")
    parser.add_argument("--points", action="store_true", help="design in vertex form")
    parser.add_argument("--observers", action="store_true", help="the same, behind a noisy sensor")
    parser.add_argument("--workers", type=int, default=1)
    parser.add_argument("--verbose", action="store_true", help="print every verdict")
    options = parser.parse_args()
    in_vertex_form = options.points or options.observers
    counts = collections.Counter()
    context = multiprocessing.get_context("spawn")
    with context.Pool(options.workers, maxtasksperchild=PLANTS_A_WORKER) as pool:
        seeds = options.seeds or range(200 if in_vertex_form else 1000)
        judge = functools.partial(verdict, in_vertex_form, options.observers)
        for found in pool.imap_unordered(judge, seeds):
            counts[found.kind] += 1
            if options.verbose or found.kind in FAILURES:
                print(
                    f"{found.seed} {found.seconds:.1f} s {found.kind}: {found.detail}", flush=True
                )
    for kind in sorted({*counts, *FAILURES}):
        print(f"| {kind} | {counts[kind]} |")
    sys.exit(any(counts[kind] for kind in FAILURES))
