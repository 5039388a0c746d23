"""Public MPC problems, as their sources state them.

problems/problems.json gives each source and its matrices, with null for no limit. `reference` is
the set-point, `C` and `D` give outputs with limits, and `du_max` and `R_du` limit and weight the
change of the input. `w_vertices` are the corners of a disturbance. The region is ours, and `steps`
is twice what the optimum needs to settle. A .csv holds feasible states of the region, at three
depths towards the set-point, with their optimal cost. Both are for the undisturbed plant.

problems/robust.json has those whose sources are about uncertainty, with `model_A` and `model_B` for
the models. Where a source gives no weights or no uncertainty, they are ours. Their .csv holds
states from which a long search found no way to force a breach, with the highest of the models' own
optimal costs.

problems/loops.json has those with a `sensor`, whose noise has the corners `v_vertices`, and those
that track `outputs` between `r_lb` and `r_ub`. Their .csv is for the plant with no noise at all.
"""

import json
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import jaxclf
from jaxclf import Polytope

FOLDER = Path(__file__).with_name("problems")
STATEMENTS = json.loads((FOLDER / "problems.json").read_text())
ROBUST = json.loads((FOLDER / "robust.json").read_text())
LOOPS = json.loads((FOLDER / "loops.json").read_text())
ALL = STATEMENTS | ROBUST | LOOPS
POINTS = 12_000


class Samples(NamedTuple):
    depths: np.ndarray
    optimal_costs: np.ndarray
    states: np.ndarray


def samples(name: str) -> Samples:
    rows = np.loadtxt(FOLDER / f"{name}.csv", delimiter=",", skiprows=1)
    return Samples(rows[:, 0], rows[:, 1], rows[:, 2:])


def plant(name: str) -> jaxclf.System:
    data = ALL[name]
    joint_set = None
    if "C" in data:
        outputs = Polytope.box(data["y_lb"], data["y_ub"])
        joint_set = Polytope(outputs.H @ np.c_[data["C"], data["D"]], outputs.h)
    return jaxclf.System(
        data["A"],
        data["B"],
        Polytope.box(data["x_lb"], data["x_ub"]),
        Polytope.box(data["u_lb"], data["u_ub"]),
        disturbance=Polytope.from_vertices(data["w_vertices"]) if "w_vertices" in data else None,
        models=list(zip(data["model_A"], data["model_B"], strict=True))
        if "model_A" in data
        else None,
        joint_set=joint_set,
        setpoint=data.get("reference"),
        setpoint_input=data.get("u_reference"),
    )


def system_and_cost(name: str) -> tuple[jaxclf.System, jaxclf.Cost]:
    data = ALL[name]
    system = plant(name)
    if "w_vertices" in data:
        return system, jaxclf.TargetCost.for_system(system, data["Q"], data["R"])
    cost = jaxclf.QuadraticCost(data["Q"], data["R"])
    if "du_max" not in data and "R_du" not in data:
        return system, cost
    limit = Polytope.box(np.negative(data["du_max"]), data["du_max"]) if "du_max" in data else None
    return jaxclf.with_input_rate(system, cost, limit, data.get("R_du"))


def options(name: str, **budget: Any) -> dict[str, Any]:
    """With no budget: default facets, or points above four states, and above three if uncertain."""
    data = ALL[name]
    if not budget and len(data["region_lb"]) + ("w_vertices" in data or "model_A" in data) > 4:
        budget = {"points": data.get("points", POINTS)}
    box = data["region_lb"], data["region_ub"]
    region = None if box == (data["x_lb"], data["x_ub"]) else Polytope.box(*box)
    return {"region": region, "starts": data.get("starts"), **budget}


def designed(name: str, **budget: Any) -> jaxclf.Controller:
    return jaxclf.design(*system_and_cost(name), **options(name, **budget))


class Merit(NamedTuple):
    coverage: float
    # None under a disturbance, where the optimum is not known.
    regret: float | None


def merit_of(name: str, costs: np.ndarray) -> Merit:
    """The share of the region's feasible states that is held, and the regret at the worst depth.

    `costs` are those of the closed loops from the samples, and NaN where one is not held.
    """
    depths, optimal_costs, _ = samples(name)
    held = np.isfinite(costs)
    coverage = held[depths == 1].mean()
    if "w_vertices" in STATEMENTS.get(name, ()):
        return Merit(coverage, None)
    regrets = costs / optimal_costs - 1
    return Merit(
        coverage, max(regrets[held & (depths == d)].mean() for d in np.unique(depths[held]))
    )


def merit(name: str, controller: jaxclf.Controller) -> Merit:
    rollout = jaxclf.simulate(controller, samples(name).states, steps=STATEMENTS[name]["steps"])
    return merit_of(name, np.where(rollout.ok, rollout.cost, np.nan))


def size(controller: jaxclf.Controller) -> str:
    if hasattr(controller, "z"):
        return f"{len(controller.z):,} facets"
    return f"{len(controller.vertices):,} points"
