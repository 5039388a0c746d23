"""The maximal (robust) contractive set, by backward iteration, and its room for rounding.

See Blanchini and Miani, "Set-Theoretic Methods in Control". A successor on the very boundary may be
rounded beyond it, and an unstable plant would take it on from there. So even at λ = 1 a domain
contracts a little, by its clearance.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.arguments import as_contraction, as_count, require_type
from .._base.arrays import Numeric, namespace
from .._base.messages import SynthesisError
from .._base.record import replace
from .._geometry.halfspaces import Halfspaces
from .._geometry.hull import GeometryError, facets_per_vertex, support
from .._geometry.polytope import Polytope, from_bounded
from .._geometry.transforms import polytope_in_units
from .._problem.costs import ZeroCost
from .._problem.limits import PolytopicSystem, rests_inside_limits
from .._problem.problem import admit
from .._problem.successors import is_additive, margins
from .._problem.system import System, limit_rows, models_of

# A backward step enumerates vertices in (x, u), which takes too long in so many dimensions.
_MOST_PROJECTED = 6
# These keep an iteration within seconds; and one that the user asked for within minutes.
_VERTICES_A_DIMENSION = 400
_MOST_VERTICES = 700
USUAL_STEPS = 300
_MOST_STEPS = 2000

# Above this λ, the clearance comes in gradually, so that the rate stays differentiable in λ.
_NEAR_ONE = 0.999
# Clearances for a domain, tried in turn
_CLEARANCES = tolerances.CLEARANCE / np.array([1, 4, 32, 256, 16_384])
# until it keeps this share of its volume.
_HARDLY_SMALLER = 0.998
# If none does, the largest is taken that keeps this share.
_MUST_KEEP = 0.99


class BackwardIterate(NamedTuple):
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
) -> Halfspaces:
    """The pairs (x, u) within the limits whose every successor meets H x⁺ <= h."""
    steps = H @ models_of(system).steps
    limits, bounds = limit_rows(system)
    rows = np.r_[steps.reshape(-1, system.nx + system.nu), limits]
    return Halfspaces(rows, np.r_[(h - margins(system, H)).ravel(), bounds])


def no_invariant_set(system: PolytopicSystem, contraction: float) -> SynthesisError:
    if is_additive(system):
        cause = "the disturbance is too large for the input; reduce it, or widen the limits"
    elif not rests_inside_limits(system):
        cause = (
            "the set-point is on a limit, and no feedback was found that approaches it from "
            "inside; widen that limit, or move setpoint off it"
        )
    elif models_of(system).size > 1:
        cause = "no feedback was found that stabilises all models; narrow models"
    else:
        cause = "the search, which is local, found none; pass a smaller region, or more facets"
    if contraction < 1:
        cause = f"contraction is too small, so raise it towards 1, or {cause}"
    return SynthesisError(f"No set with an interior contracts at λ = {contraction:g}: {cause}.")


def predecessors(
    system: PolytopicSystem, region: Polytope, contraction: float, centre: Float[np.ndarray, "t nx"]
) -> Polytope | None:
    """The states that some input steers into the shrunk region; None if there are none."""
    bounds = shrunk_bounds(region.H, region.h, contraction, centre)
    pairs = from_bounded(*admissible_rows(system, region.H, bounds))
    return None if pairs.is_empty else Polytope.from_vertices(pairs.vertices[:, : system.nx])


def iterate_backward(
    system: PolytopicSystem,
    contraction: float,
    centre: Float[np.ndarray, "t nx"],
    *,
    accepted: float,
    max_vertices: int,
    max_steps: int,
) -> BackwardIterate | None:
    """Step back at `contraction` until the set contracts at `accepted`. None if it vanishes."""
    region = system.state_set
    for _ in range(max_steps):
        try:
            earlier = predecessors(system, region, contraction, centre)
        except GeometryError:
            break
        if earlier is None:
            return None
        H = earlier.H
        h = earlier.h
        if (h + support(earlier.vertices, -H)).min() < tolerances.JOGGLED:
            return None
        # The new set is steered into the shrunk old one. Is that inside the shrunk new one?
        reached = shrunk_bounds(H, support(region.vertices, H), contraction, centre)
        slack = (shrunk_bounds(H, h, accepted, centre) - reached) / earlier.internal.sizes
        region = earlier
        if slack.min() >= -tolerances.FLAT:
            return BackwardIterate(region, True)
        if len(region.vertices) > max_vertices:
            break
    return BackwardIterate(region, False)


def maximal_contractive_set(
    system: System,
    contraction: float = 1.0,
    *,
    target: Polytope | None = None,
    max_vertices: int = 5000,
) -> Polytope:
    """The largest set X in `state_set` that some input steers into λ X, whatever the uncertainty.

    λ X is X shrunk towards the set-point. With λ = 1 it is the maximal (robust) control invariant
    set. Curved sets are replaced by polytopes on the safe side, so the result is then contractive
    but slightly smaller.

    Args:
        system: the plant.
        contraction: λ.
        target: contract towards this set, into λ X + (1 - λ) target facet by facet. It is
            measured from the set-point, as a cost's target is.
        max_vertices: give up with a `SynthesisError` when an iterate has more.
    """
    problem = admit(system, ZeroCost()).bounded()
    contraction = as_contraction(contraction)
    centre = np.zeros((1, system.nx))
    if target is not None:
        require_type(target, "target", Polytope, "robust_invariant_target finds one")
        if target.dimension != system.nx:
            raise ValueError(f"target has dimension {target.dimension}, not {system.nx}.")
        centre = target.vertices / problem.units.state
    found = iterate_backward(
        problem.polytopic,
        contraction,
        centre,
        accepted=contraction,
        max_vertices=as_count(max_vertices, "max_vertices"),
        max_steps=_MOST_STEPS,
    )
    if found is None:
        raise no_invariant_set(problem.polytopic, contraction)
    if not found.contractive:
        raise SynthesisError(
            f"The maximal set had not settled at {len(found.region.vertices)} vertices. Raise "
            "max_vertices, lower contraction, or use design, whose domain has a bounded size."
        )
    back = problem.units.inverse()
    return polytope_in_units(found.region, back.state, back.setpoint)


def affordable_vertices(nx: int) -> int:
    """How many vertices an iterate may have: some for each dimension of its boundary."""
    return min(_VERTICES_A_DIMENSION * max(nx - 1, 1), _MOST_VERTICES)


def affordable_iterate(
    system: PolytopicSystem, contraction: float, centre: np.ndarray, accepted: float
) -> BackwardIterate | None:
    """As `iterate_backward`, within seconds."""
    # Steps are cheap on a polygon, but walls through a set-point on a limit never settle.
    is_cheap = facets_per_vertex(system.nx) == 1 and rests_inside_limits(system)
    steps = _MOST_STEPS if is_cheap else USUAL_STEPS
    return iterate_backward(
        system,
        contraction,
        centre,
        accepted=accepted,
        max_vertices=affordable_vertices(system.nx),
        max_steps=steps if system.nx + system.nu < _MOST_PROJECTED else 0,
    )


def outer_invariant_set(system: PolytopicSystem) -> BackwardIterate | None:
    """An outer bound of the maximal invariant set, which counts once it has all but settled."""
    if system.nx >= tolerances.FEW_STATES:
        return BackwardIterate(system.state_set, False)
    return affordable_iterate(system, 1.0, np.zeros((1, system.nx)), 1 + tolerances.CLEARANCE)


def cleared_rate(contraction: Numeric, clearance: Numeric) -> Numeric:
    """The factor by which a domain must contract: λ, and at λ = 1 less by the clearance."""
    ramp = namespace(contraction, clearance).maximum(contraction - _NEAR_ONE, 0.0)
    return contraction - clearance * ramp / (1 - _NEAR_ONE)


def with_clearance(
    system: PolytopicSystem, invariant: Polytope, terminal: Float[np.ndarray, "t nx"]
) -> Polytope | None:
    """Nearly all of an invariant set, with a clearance; None if that would take too much of it."""
    inside = replace(system, state_set=invariant)
    best = None
    for clearance in _CLEARANCES:
        found = iterate_backward(
            inside,
            1 - 2 * clearance,
            terminal,
            accepted=1 - clearance,
            max_vertices=2 * len(invariant.vertices) + affordable_vertices(system.nx),
            max_steps=USUAL_STEPS,
        )
        if found is None or not found.contractive:
            continue
        kept = found.region.volume / invariant.volume
        if kept >= _HARDLY_SMALLER:
            return found.region
        if best is None and kept >= _MUST_KEEP:
            best = found.region
    return best
