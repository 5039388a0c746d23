"""The uncertainty's effect on successors, on the host."""

import numpy as np
from jaxtyping import Float

from .._geometry import tolerances
from .._geometry.approximation import extent, inner_polytope, support_values
from .system import System


def setpoint_pushes(system: System) -> Float[np.ndarray, "models nx"]:
    """How far each model moves the state off the set-point in a step."""
    state = system.setpoint
    input = system.setpoint_input
    # The nominal model rests there, so only the differences from it push.
    terms = np.concatenate([(system._As - system.A) * state, (system._Bs - system.B) * input], 2)
    sizes = np.abs(system.A) @ np.abs(state) + np.abs(system.B) @ np.abs(input)
    pushes = terms.sum(2)
    return system._ws + np.where(np.abs(pushes) > tolerances.MERGE * sizes, pushes, 0.0)


def is_additive(system: System) -> bool:
    """Whether something pushes the state off the set-point."""
    disturbed = system.disturbance is not None and extent(system.disturbance).any()
    return bool(disturbed or setpoint_pushes(system).any())


def mean_model(system: System) -> tuple[Float[np.ndarray, "nx nx"], Float[np.ndarray, "nx nu"]]:
    """A model that is certainly in the hull, which the nominal one need not be."""
    return system._As.mean(0), system._Bs.mean(0)


def margins(system: System, G: Float[np.ndarray, "m nx"]) -> Float[np.ndarray, "models m"]:
    """The most that each model's additive terms can add to each row of G x⁺."""
    shared = 0.0 if system.disturbance is None else support_values(system.disturbance, G)
    return system._ws @ G.T + shared


def drifts(
    system: System, x: Float[np.ndarray, "k nx"], u: Float[np.ndarray, "k nu"]
) -> Float[np.ndarray, "models k nx"]:
    """A x + B u for each model."""
    return x @ system._As.mT + u @ system._Bs.mT


def worst_rows(
    system: System,
    G: Float[np.ndarray, "m nx"],
    x: Float[np.ndarray, "k nx"],
    u: Float[np.ndarray, "k nu"],
) -> Float[np.ndarray, "k m"]:
    """The paper's D: the largest G x⁺ over all the uncertainty, row by row."""
    return (drifts(system, x, u) @ G.T + margins(system, G)[:, None]).max(0)


def extreme_cases(
    system: System,
) -> tuple[
    Float[np.ndarray, "cases nx nx"],
    Float[np.ndarray, "cases nx nu"],
    Float[np.ndarray, "cases nx"],
]:
    """Every model with every vertex of the disturbance, or of a polytope inside a curved one."""
    noise = np.zeros((1, system.nx))
    if system.disturbance is not None:
        noise = inner_polytope(system.disturbance).vertices
    As, Bs = (np.repeat(part, len(noise), axis=0) for part in (system._As, system._Bs))
    return As, Bs, (system._ws[:, None] + noise).reshape(-1, system.nx)


def extreme_successors(
    system: System, x: Float[np.ndarray, "k nx"], u: Float[np.ndarray, "k nu"]
) -> Float[np.ndarray, "cases k nx"]:
    As, Bs, ws = extreme_cases(system)
    return x @ As.mT + u @ Bs.mT + ws[:, None]
