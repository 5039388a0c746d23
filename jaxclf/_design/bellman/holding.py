"""Extend a contractive domain until it holds the starts."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._geometry.linear import Halfspaces
from ..._geometry.polytope import Polytope
from ..._invariance.clearance import cleared_rate
from ..._invariance.invariant import predecessors
from ..._problem.polytopic import PolytopicSystem
from ..._problem.problem import Problem
from ..._problem.uncertainty import extreme_cases
from ..growth.trajectories.subsampling import links
from ..optimal.condensed import Plan
from ..optimal.guide import NUDGES, patient_plan, planner_for
from ..scope import START_CLEARANCES, outside
from .steps import inward_inputs

# Backward steps are exact, and so limited in their number and their size.
_MOST_STEPS = 300
_MOST_VERTICES = 2000
_MOST_LINKS = 5000


class Extension(NamedTuple):
    """More vertices, whose inputs lead into their own hull and on into the domain."""

    states: Float[np.ndarray, "k nx"]
    inputs: Float[np.ndarray, "k nu"]


def _along_trajectories(
    problem: Problem, domain: Polytope, starts: np.ndarray, contraction: float
) -> Extension | None:
    planner = planner_for(problem, contraction)
    states = []
    inputs = []
    for start in starts:
        if not outside(domain, start):
            continue
        plan = patient_plan(planner, start)
        trajectory = links(planner, plan if isinstance(plan, Plan) else None)
        for link, _ in zip(trajectory, range(_MOST_LINKS), strict=False):
            states.append(link.states)
            inputs.append(link.inputs)
            if not outside(domain, link.next_state):
                break
        else:
            return None
    return Extension(np.concatenate(states), np.concatenate(inputs))


def _by_backward_steps(
    system: PolytopicSystem,
    domain: Polytope,
    terminal: np.ndarray,
    starts: np.ndarray,
    contraction: float,
) -> Extension | None:
    for _ in range(_MOST_STEPS):
        earlier = predecessors(system, domain, contraction, terminal)
        if earlier is None or len(earlier.vertices) > _MOST_VERTICES:
            return None
        if not outside(earlier, (1 - NUDGES[-1]) * starts).any():
            x = earlier.vertices
            inward = inward_inputs(system, Halfspaces(domain.H, domain.h), terminal, x, contraction)
            return Extension(x, inward.inputs)
        if not outside(domain, earlier.vertices).any():
            return None
        domain = earlier
    return None


def extension(
    problem: Problem,
    system: PolytopicSystem,
    boundary: Float[np.ndarray, "v nx"],
    terminal: Float[np.ndarray, "t nx"],
    starts: Float[np.ndarray, "k nx"],
    contraction: float,
) -> Extension | None:
    """What the hull of `boundary` lacks to hold the starts; None if none is found."""
    domain = Polytope.from_vertices(boundary) if len(starts) else None
    if domain is None or not outside(domain, starts).any():
        return Extension(np.zeros((0, system.nx)), np.zeros((0, system.nu)))
    for clearance in START_CLEARANCES:
        rate = cleared_rate(contraction, clearance)
        found = None
        if extreme_cases(system).size == 1 and rate > 0:
            found = _along_trajectories(problem, domain, starts, rate)
        found = found or _by_backward_steps(system, domain, terminal, starts, rate)
        if found is not None or rate == contraction:
            return found
    return None
