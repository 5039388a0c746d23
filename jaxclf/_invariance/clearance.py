"""Room for rounding. A successor on the very boundary may be rounded beyond it, and an unstable
plant would take it on from there. So even at λ = 1 a domain contracts a little."""

import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.arrays import Numeric, namespace
from .._base.record import replace
from .._geometry.polytope import Polytope
from .._problem.polytopic import PolytopicSystem
from .invariant import USUAL_STEPS, affordable_vertices, iterate_backward

# Above this λ, the clearance comes in gradually, so that the rate stays differentiable in λ.
_NEAR_ONE = 0.999
# Clearances for a domain, tried in turn
_CLEARANCES = tolerances.CLEARANCE / np.array([1, 4, 32, 256, 16_384])
# until it keeps this share of its volume.
_HARDLY_SMALLER = 0.998
# If none does, the largest is taken that keeps this share.
_MUST_KEEP = 0.99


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
