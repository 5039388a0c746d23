"""What the models and the disturbance make of a successor."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.arrays import Numeric, namespace
from .._geometry.transforms import extent, support_values
from .system import Models, System, models_of, rest_of

# A step rounds the state, the law's tables and weights, and the plant's products and sums.
_ROUNDINGS = 4


class Model(NamedTuple):
    A: Float[np.ndarray, "nx nx"]
    B: Float[np.ndarray, "nx nu"]


def setpoint_drifts(system: System) -> Float[np.ndarray, "models nx"]:
    """How far each model moves the state off the set-point in a step."""
    models = models_of(system)
    xp = namespace(system)
    nominal = xp.concatenate([system.A, system.B], axis=1)
    rest = rest_of(system)
    # The nominal model rests there, so only the differences from it push.
    disturbances = (models.steps - nominal) @ rest
    noise = tolerances.MERGE * xp.abs(nominal) @ xp.abs(rest)
    return models.w + xp.where(xp.abs(disturbances) > noise, disturbances, 0.0)


def is_additive(system: System) -> bool:
    """Whether something pushes the state off the set-point."""
    disturbed = system.disturbance is not None and extent(system.disturbance).any()
    return bool(disturbed or setpoint_drifts(system).any())


def has_several_models(system: System) -> bool:
    """Whether they differ in A or B. Different w alone are a disturbance."""
    steps = models_of(system).steps
    return bool((steps != steps[0]).any())


def is_nominal(system: System) -> bool:
    """Whether each state and input have one successor, and the set-point is its own."""
    return models_of(system).size == 1 and not is_additive(system)


def mean_model(system: System) -> Model:
    """A model that is certainly in the hull, which the nominal one need not be."""
    models = models_of(system)
    return Model(models.A.mean(0), models.B.mean(0))


def margins(system: System, G: Float[Numeric, "m nx"]) -> Float[Numeric, "models m"]:
    """The most that each model's additive terms can add to each row of G x⁺."""
    return (models_of(system).w + system.offset) @ G.T + support_values(system.disturbance, G)


def largest_push(system: System) -> Float[np.ndarray, " nx"]:
    """The most that the models' w and the disturbance add to each state in a step."""
    noise = 0.0 if system.disturbance is None else extent(system.disturbance)
    return np.abs(models_of(system).w).max(0) + noise


def worst_rows(
    system: System,
    G: Float[np.ndarray, "m nx"],
    x: Float[np.ndarray, "k nx"],
    u: Float[np.ndarray, "k nu"],
) -> Float[np.ndarray, "k m"]:
    """The paper's D: the largest G x⁺ over all the uncertainty, row by row."""
    return (models_of(system).drifts(x, u) @ G.T + margins(system, G)[:, None]).max(0)


def distinct_models(system: System) -> Models:
    """Each (A, B) once, with no w."""
    models = models_of(system)
    return models._replace(w=np.zeros_like(models.w)).distinct()


def step_terms(
    system: System, x: Float[np.ndarray, "k nx"], u: Float[np.ndarray, "k nu"]
) -> Float[np.ndarray, "k nx"]:
    """The size of the terms that add up to a successor, which is what its rounding scales with."""
    products = np.abs(np.c_[x, u]) @ np.abs(models_of(system).steps).max(0).T
    return products + largest_push(system) + np.abs(system.offset)


def step_rounding(
    system: System, x: Float[np.ndarray, "k nx"], u: Float[np.ndarray, "k nu"], dtype: Any
) -> Float[np.ndarray, " nx"]:
    """The most by which a step from any of these is off, in this precision."""
    return _ROUNDINGS * np.finfo(dtype).eps * step_terms(system, x, u).max(0)
