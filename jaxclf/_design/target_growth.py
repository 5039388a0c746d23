"""Grow a cost's target until its gain keeps it invariant for another plant, differentiably."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._base import tolerances
from .._base.arrays import Numeric, constant, largest
from .._base.record import replace
from .._geometry.halfspaces import unit_rows
from .._geometry.nearest import NearestPoint
from .._geometry.polytope import from_both
from .._geometry.transforms import support_values
from .._geometry.zonotope import Invariance, Zonotope, nearest_transitions
from .._problem.costs import Cost, has_target
from .._problem.successors import setpoint_drifts
from .._problem.system import System, models_of
from .._problem.uncertainty import zonotope_of
from .valid_points import EXACT, Affine, Pricing, with_derivative

# A face is weak if it is pushed by less than this share of the most, each beside its own distance.
_WEAK = 0.05
# The target is stretched so many times, each by this multiple of a first-order estimate.
_STRETCHES = 8
_OVERSHOOT = 1.2


def _reach(system: System, rows: Float[Numeric, "m nx"]) -> Float[Numeric, "models m"]:
    """The most that the disturbance and each model's drift add to each row of the successor."""
    return setpoint_drifts(system) @ rows.T + support_values(system.disturbance, rows)


class _Faces(NamedTuple):
    """For each model and each face of a stretched target."""

    # What the loop leaves between the target's image and the face, and what is added to the image.
    rooms: Float[Array, "models m"]
    pushes: Float[Array, "models m"]
    # The vertex whose image comes nearest.
    nearest: Int[Array, "models m"]

    def scale(self, counts: Numeric) -> Float[Array, ""]:
        """The least, from 1 on, that gives the faces that count room for their pushes."""
        counts = counts & (self.rooms > 0)
        needs = jnp.where(counts, self.pushes / jnp.where(counts, self.rooms, 1.0), 0.0)
        return largest(jnp.append(needs, 1.0))


def _with_invariant_polytope(system: System, cost: Any) -> tuple[Cost, Bool[Array, ""]]:
    """Scaled about the set-point, by the most that any face needs under any model.

    No scale helps a face that nothing pushes on, so the target is first stretched across those.
    """
    H, h, corners = (jnp.asarray(getattr(cost.target, name)) for name in ("H", "h", "vertices"))
    loops = models_of(system).loops(cost.gain)
    heights = H @ corners.T
    # A face may be off by the rounding of the target's vertices.
    noise = tolerances.INCIDENCE * constant(h - heights.min(1))
    is_on = heights >= (h - noise)[:, None]
    centres = is_on @ corners / is_on.sum(1, keepdims=True).clip(1)
    depths = jnp.where(h > noise, h, jnp.inf)
    shares = _reach(system, H).max(0) / depths
    is_weak = (h > noise) & (shares <= _WEAK * shares.max())

    def faces_of(stretch: Array) -> _Faces:
        rows = H @ jnp.linalg.inv(stretch)
        images = rows @ loops @ stretch @ corners.T
        return _Faces(h + noise - largest(images), _reach(system, rows), images.argmax(2))

    def stretched(stretch: Array, _: None) -> tuple[Array, _Faces]:
        faces = faces_of(stretch)
        lacks = jnp.where(is_weak, faces.pushes / faces.scale(~is_weak) - faces.rooms, 0.0)
        # A stretch across a face moves that out by h, and its image by this.
        nearest_heights = heights[jnp.arange(len(h)), faces.nearest]
        follows = jnp.sum(H @ loops * centres, 2) * nearest_heights / depths
        gains = (h - follows).clip(noise + tolerances.TINY**0.25)
        amounts = _OVERSHOOT * largest(jnp.where(lacks > 0, lacks / gains, 0.0).T)
        return stretch + stretch @ (centres.T * amounts / depths) @ H, faces

    stretch, _ = jax.lax.scan(stretched, jnp.eye(system.nx), length=_STRETCHES)
    faces = faces_of(stretch)
    scale = faces.scale(True)
    is_invariant = (faces.pushes <= scale * faces.rooms + tolerances.NUDGE * noise.max()).all()
    growth = jnp.where(is_invariant, scale * stretch, jnp.eye(system.nx))
    inside = unit_rows(H @ jnp.linalg.inv(growth), h)
    tables = NearestPoint(cost.internal.faces @ growth.T, inside, cost.Q)
    grown = from_both(*inside, corners @ growth.T)
    return replace(cost, target=grown, internal=tables), is_invariant


def _with_invariant_zonotope(system: System, cost: Any) -> tuple[Cost, Bool[Array, ""]]:
    """Its proof takes up the change of the loops, and each generator grows as that requires."""
    target = cost.target
    generators = target.generators.T
    axes = jnp.eye(system.nx)
    loops = models_of(system).loops(cost.gain)
    sizes = constant(jnp.abs(generators).sum(1) + tolerances.TINY**0.5)
    inverse = jnp.linalg.pinv(constant(generators) / sizes[:, None]) / sizes
    transitions = nearest_transitions(target, loops)
    transitions += inverse @ (loops @ generators - generators @ transitions)
    spread = target.internal.spread
    spread += inverse @ (axes - generators @ spread)

    def pushes(rows: Array) -> Array:
        drifts = (loops - axes) @ target.center @ rows.T
        both = [_reach(system, rows) + drifts, _reach(system, -rows) - drifts]
        return largest(jnp.concatenate(both).T)

    # A length is at least what each model brings to it. One more case keeps it at least 1.
    count = len(spread)
    weights = jnp.pad(jnp.abs(transitions), ((0, 1), (0, 0), (0, 0)))
    offsets = jnp.ones(weights.shape[:2]).at[:-1].set(pushes(spread))
    needs = Pricing(Affine(jnp.broadcast_to(jnp.arange(count), weights.shape), weights, offsets))
    lengths, is_reached = constant(needs).least(jnp.ones(count), tolerances.SINGULAR)
    lengths = jnp.where(is_reached, lengths, 1.0)
    lengths = with_derivative(lengths, needs.binding(lengths), accuracy=EXACT)

    missed = jnp.abs(loops @ generators - generators @ transitions).sum(2).max(0)
    missed += pushes(axes - generators @ spread)
    is_invariant = is_reached & (missed <= tolerances.INCIDENCE * sizes).all()
    proof = Invariance(transitions * lengths / lengths[:, None], spread / lengths[:, None])
    grown = Zonotope(target.center, target.generators * lengths[:, None], proof)
    return replace(cost, target=grown), is_invariant


def with_invariant_target(system: System, cost: Cost) -> tuple[Cost, Bool[Array, ""]]:
    """With any target grown as far as it must be, and whether it is then invariant.

    Without a target, that is whether nothing pushes the state off the set-point.
    """
    if not has_target(cost):
        axes = jnp.eye(system.nx)
        return cost, ~_reach(system, jnp.concatenate([axes, -axes])).any()
    grow = _with_invariant_polytope if zonotope_of(cost) is None else _with_invariant_zonotope
    return grow(system, cost)
