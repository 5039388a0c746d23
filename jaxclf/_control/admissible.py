"""The inputs that keep a controller's guarantees at one state, as cuts."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import tolerances
from .._geometry.polytope import Polytope
from .._geometry.projection import Cut
from .._problem.system import limited, models_of
from .controller import Controller
from .form import worst_piece, worst_wall

# A cut is met to within so many roundings. One that may be curved is aimed at from this power of
# the rounding inside, so that the search ends.
_ROUNDINGS = 4
_AIM_POWER = 2 / 3


class Constraint(NamedTuple):
    """linear (x, u) + offset + shares (γ L - M, the excess over two curved sets) <= 0."""

    linear: Float[Array, " nx+nu"]
    offset: Float[Array, ""]
    shares: Float[Array, " 3"]


class Admissible:
    """The set is widened to hold the explicit law's input, so it is never empty."""

    def __init__(self, controller: Controller, descent: float | None, x: Array, own: Array) -> None:
        self.controller = controller
        self.descent = descent
        self.x = x
        self.eps = float(jnp.finfo(x.dtype).eps)
        top = controller.vertices[:, -1].max()
        # M's tangent stands in for M, so that the state is located once.
        self.level = jnp.zeros((), x.dtype)
        self.slope = jnp.zeros_like(x)
        # Outside the domain M is infinite, and no descent is asked for.
        self.inside = jnp.asarray(True)
        if descent is not None:
            level, slope = jax.value_and_grad(controller.value)(x)
            self.inside = jnp.isfinite(level)
            self.level = jnp.where(self.inside, level, 0)
            self.slope = jnp.where(self.inside, slope, 0)
        self.size = self.level + self.eps * top + jnp.finfo(x.dtype).tiny ** 0.5
        candidates = self._candidates(own)
        self.of_own = _value(candidates, x, own, self._curved_terms(x, own))
        # Linear limits are met exactly. They come last.
        limits = [each.region for each in limited(controller.system, x, own)[1:]]
        linear = sum(isinstance(region, Polytope) and len(region.h) > 0 for region in limits)
        self.aimed_inside = np.arange(len(self.of_own)) < len(self.of_own) - linear

    def _curved_terms(self, x: Array, u: Array) -> Float[Array, " 3"]:
        controller = self.controller
        system = controller.system
        terms = [jnp.zeros((), x.dtype)] * 3
        if self.descent is not None:
            stage = controller.cost(x - system.setpoint, u - system.setpoint_input)
            fall = self.descent * stage - self.level - self.slope @ (x - self.x)
            terms[0] = jnp.where(self.inside, fall, 0)
        for k, (_, region, points) in enumerate(limited(system, x, u)):
            if k and not isinstance(region, Polytope):
                terms[k] = region.excess(points)
        return jnp.stack(terms).astype(x.dtype)

    def _candidates(self, u: Array) -> Constraint:
        """The worst constraint of each kind, stacked."""
        controller = self.controller
        system = controller.system
        x = self.x
        steps = models_of(system).steps
        picks = jnp.eye(3, dtype=x.dtype)
        wall = worst_wall(controller, x, u)
        bound = 1 - tolerances.CLEARANCE / 2
        found = [Constraint(wall.slope @ steps[wall.model], wall.offset - bound, 0 * picks[0])]
        if self.descent is not None:
            piece = worst_piece(controller, x, u)
            parts = piece.slope @ steps[piece.model], piece.offset, picks[0]
            found.append(
                Constraint(*(jnp.where(self.inside, part / self.size, 0) for part in parts))
            )
        both = jnp.concatenate([x, u])
        selectors = jnp.split(jnp.eye(len(both), dtype=x.dtype), [system.nx], axis=1)
        flat = []
        for k, (_, region, selector) in enumerate(limited(system, *selectors)):
            if k and not isinstance(region, Polytope):
                found.append(Constraint(0 * both, 0 * both[0], picks[k]))
            elif k and isinstance(region, Polytope) and len(region.h):
                rows = region.H @ selector.T / region.internal.sizes[:, None]
                offsets = -region.h / region.internal.sizes
                worst = (rows @ both + offsets).argmax()
                flat.append(Constraint(rows[worst], offsets[worst], 0 * picks[0]))
        return jax.tree.map(lambda *parts: jnp.stack(parts), *found, *flat)

    def value(self, constraint: Constraint, x: Array, u: Array) -> Float[Array, ""]:
        return _value(constraint, x, u, self._curved_terms(x, u))

    def cut_at(self, u: Array) -> Cut:
        """The constraint that u breaks the most, with the constraint itself as its label."""
        candidates = self._candidates(u)
        values = _value(candidates, self.x, u, self._curved_terms(self.x, u))
        levels = self.of_own.clip(0)
        aims = jnp.maximum(self.of_own, -(self.eps**_AIM_POWER) * self.aimed_inside).astype(u.dtype)
        worst = (values - levels).argmax()
        constraint = jax.tree.map(lambda part: part[worst], candidates)
        constraint = constraint._replace(offset=constraint.offset - aims[worst])
        excess, normal = jax.value_and_grad(self.value, 2)(constraint, self.x, u)
        return Cut(normal, excess, (values <= levels + _ROUNDINGS * self.eps).all(), constraint)


def _value(constraint: Constraint, x: Array, u: Array, curved: Array) -> Array:
    linear, offset, shares = constraint
    return jnp.sum(linear * jnp.concatenate([x, u]), -1) + offset + jnp.sum(shares * curved, -1)
