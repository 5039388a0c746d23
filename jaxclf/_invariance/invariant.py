"""The maximal (robust) contractive set, by backward iteration."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float
from scipy.linalg import block_diag

from .._base.arguments import as_contraction, as_count, require_type
from .._base.errors import SynthesisError
from .._geometry import tolerances
from .._geometry.hull import GeometryError, support
from .._geometry.polytope import Polytope, from_bounded
from .._problem.limits import with_tight_limits
from .._problem.scaling import (
    PolytopicSystem,
    checked_system,
    natural_units,
    polytopic,
    scaled_system,
)
from .._problem.system import System
from .._problem.uncertainty import is_additive, margins


class Iterate(NamedTuple):
    """Where a backward iteration stopped. Unless it is contractive, it is an outer bound."""

    region: Polytope
    contractive: bool


def shrunk_bounds(
    H: Float[np.ndarray, "m nx"],
    h: Float[np.ndarray, " m"],
    contraction: float,
    centre: Float[np.ndarray, "t nx"],
) -> Float[np.ndarray, " m"]:
    """λ z + (1 - λ) zˢ: the bounds moved towards the hull of the points `centre`."""
    return contraction * h + (1 - contraction) * support(centre, H)


def admissible_rows(
    system: PolytopicSystem, H: Float[np.ndarray, "m nx"], h: Float[np.ndarray, " m"]
) -> tuple[Float[np.ndarray, "rows nx+nu"], Float[np.ndarray, " rows"]]:
    """The pairs (x, u) within the limits whose every successor meets H x⁺ <= h."""
    steps = H @ np.concatenate([system._As, system._Bs], axis=2)
    limits = block_diag(system.state_set.H, system.input_set.H)
    rows = np.r_[steps.reshape(-1, system.nx + system.nu), limits]
    return rows, np.r_[(h - margins(system, H)).ravel(), system.state_set.h, system.input_set.h]


def no_invariant_set(system: System, contraction: float) -> SynthesisError:
    cause = "the disturbance is too large for the input; reduce it or widen input_set or state_set"
    if not is_additive(system):
        cause = "no feedback stabilises all models; narrow models, or widen input_set"
    if contraction < 1:
        cause = f"contraction is too small, so raise it towards 1, or {cause}"
    return SynthesisError(f"No set with an interior contracts at λ = {contraction:g}: {cause}.")


def iterate_backward(
    system: PolytopicSystem,
    contraction: float,
    centre: Float[np.ndarray, "t nx"],
    *,
    accepted: float,
    max_vertices: int,
    max_steps: int,
) -> Iterate | None:
    """Step back at `contraction` until the set contracts at `accepted`. None if it vanishes."""
    region = system.state_set
    for _ in range(max_steps):
        bounds = shrunk_bounds(region.H, region.h, contraction, centre)
        try:
            pairs = from_bounded(*admissible_rows(system, region.H, bounds))
            if pairs.is_empty:
                return None
            earlier = Polytope.from_vertices(pairs.vertices[:, : system.nx])
        except GeometryError:
            break
        H, h = earlier.H, earlier.h
        if (h + support(earlier.vertices, -H)).min() < 1e-7:
            return None
        # The new set is steered into the shrunk old one. Is that inside the shrunk new one?
        reached = shrunk_bounds(H, support(region.vertices, H), contraction, centre)
        slack = (shrunk_bounds(H, h, accepted, centre) - reached) / earlier._sizes
        region = earlier
        if slack.min() >= -tolerances.FLAT:
            return Iterate(region, True)
        if len(region.vertices) > max_vertices:
            break
    return Iterate(region, False)


def maximal_contractive_set(
    system: System,
    contraction: float = 1.0,
    *,
    target: Polytope | None = None,
    max_vertices: int = 5000,
) -> Polytope:
    """The largest set X in `state_set` that some input steers into λ X, whatever the uncertainty.

    With λ = 1 it is the maximal (robust) control invariant set. Curved sets are replaced by
    polytopes on the safe side, so the result is then contractive but slightly smaller.

    Args:
        system: the plant.
        contraction: λ.
        target: contract towards this set, into λ X + (1 - λ) target facet by facet.
        max_vertices: give up with a `SynthesisError` when an iterate has more.
    """
    system, contraction = with_tight_limits(checked_system(system)), as_contraction(contraction)
    units, centre = natural_units(system), np.zeros((1, system.nx))
    if target is not None:
        require_type(target, "target", Polytope, "robust_invariant_target finds one")
        if target.dimension != system.nx:
            raise ValueError(f"target has dimension {target.dimension}, not {system.nx}.")
        centre = target.vertices / units.state
    found = iterate_backward(
        polytopic(scaled_system(system, units)),
        contraction,
        centre,
        accepted=contraction,
        max_vertices=as_count(max_vertices, "max_vertices"),
        max_steps=2000,
    )
    if found is None:
        raise no_invariant_set(system, contraction)
    if not found.contractive:
        raise SynthesisError(
            f"The maximal set had not settled at {len(found.region.vertices)} vertices. Raise "
            "max_vertices, lower contraction, or use design, whose domain has a bounded size."
        )
    return found.region._scaled(1 / units.state)


def outer_invariant_set(system: PolytopicSystem) -> Iterate | None:
    """The maximal invariant set, or an outer bound of moderate size."""
    centre, small = np.zeros((1, system.nx)), system.nx + system.nu <= 6
    cap, steps = 300 if system.nx != 3 else 700, 300 if small else 0
    return iterate_backward(system, 1.0, centre, accepted=1.0, max_vertices=cap, max_steps=steps)
