"""The admissible input nearest to a proposed one."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base import tolerances
from .._base.arguments import as_number, require_type
from .._base.arrays import constant, float_array, full_precision
from .._base.meshes import on_any_mesh
from .._base.record import Record, cast, is_traced
from .._geometry.projection import Projection
from .admissible import Admissible, Search
from .controller import Controller, as_state, require_single
from .form import law_of, without_overflow
from .hosting import usable_controller
from .outside import input_bounds

# A proposal is drawn in until it is this power of 1 / rounding times the inputs' range away:
# 2e5 in float64. From farther out, the projection would lose its digits.
_FARTHEST_POWER = 1 / 3
# Active constraints whose normals agree to this power of the rounding are one.
_SAME_POWER = 2 / 3


class _Held:
    """A controller that is no part of a pytree, so no optimiser sees its numbers."""

    def __init__(self, controller: Controller) -> None:
        self.controller = controller

    def __hash__(self) -> int:
        return hash(self.controller)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Held) and self.controller == other.controller


class _Source(Record):
    """One of the two is None."""

    traced: Controller | None
    held: _Held | None = eqx.field(static=True)


class SafetyFilter(Record):
    """`filter(x, proposed)` is the admissible input nearest to the proposed one.

    An input is admissible if it keeps the limits, and every successor stays in the domain by 6e-5
    of its size. Such a proposal comes back unchanged. Near means Euclidean distance, in your
    units of the inputs. Outside the domain, a proposal is kept if it passes no input limit, and
    leaves no successor outside the domain, by more than the controller's own input does. Otherwise,
    and for a proposal that is NaN, the input is the controller's own.

    It runs under `jit`, `vmap` and `grad`, in float32 if the state is. It has no parameters: in a
    model, no optimiser sees or moves the controller's numbers.

    Args:
        controller: the controller whose domain and M are kept.
        descent: γ in [0, 1]. If given, M must also fall by γ times the stage cost.
    """

    descent: float | None = eqx.field(static=True)
    internal: _Source

    def __init__(self, controller: Controller, descent: float | None = None) -> None:
        require_type(controller, "controller", Controller, "design or load returns one")
        require_single(controller)
        self.descent = None if descent is None else as_number(descent, "descent")
        if not 0 <= (self.descent or 0) <= 1:
            raise ValueError(f"descent (γ) must lie in [0, 1], or be None; got {descent}.")
        if is_traced(controller):
            self.internal = _Source(controller, None)
        elif controller.ok:
            self.internal = _Source(None, _Held(usable_controller(controller)))
        else:
            raise ValueError("controller.ok is False, so it proves nothing; check the solve.")

    @property
    def controller(self) -> Controller:
        """The controller, without a derivative in its own numbers."""
        held = self.internal.held
        return constant(self.internal.traced) if held is None else held.controller

    def __call__(self, x: Float[Any, " nx"], proposed: Float[Any, " nu"]) -> Float[Array, " nu"]:
        """The input to apply at one state."""
        controller = self.controller
        nu = controller.system.nu
        x = as_state(x, controller.system.nx)
        proposed = float_array(proposed).astype(x.dtype)
        if proposed.size != nu or proposed.shape not in ((), (nu,), (nu, 1), (1, nu)):
            raise ValueError(
                f"proposed must have shape ({nu},), got {proposed.shape}; use jax.vmap for a batch."
            )
        return on_any_mesh(_filtered, controller, x, proposed.reshape(nu), self.descent)

    def __repr__(self) -> str:
        return f"SafetyFilter({self.controller!r}, descent={self.descent})"


def _newton_step(region: Admissible, found: Projection, x: Array, proposed: Array) -> Array:
    """On the optimality conditions. It polishes a curved constraint, and gives the derivative."""

    def values(u: Array, x: Array) -> Array:
        return region.value(found.labels, x, u)

    def lagrangian(u: Array, x: Array) -> Array:
        return found.multipliers @ values(u, x)

    u = found.point
    inverse = jnp.linalg.inv(
        jnp.eye(len(u), dtype=u.dtype) + jax.jacfwd(jax.jacfwd(lagrangian))(u, region.x)
    )
    normals = jax.jacfwd(values)(u, region.x)
    lengths = jnp.sqrt(jnp.sum(normals @ inverse * normals, axis=1))
    lengths = jnp.where(lengths > 0, lengths, 1)
    normals /= lengths[:, None]
    free = inverse @ (proposed - u - jax.jacfwd(lagrangian)(u, x))
    coupling = jnp.linalg.pinv(normals @ inverse @ normals.T, region.eps**_SAME_POWER, True)
    return free - inverse @ normals.T @ coupling @ (normals @ free + values(u, x) / lengths)


@jax.custom_jvp
def _with_derivative(u: Array, step: Array) -> Array:
    """u, with the derivative of u + step. Where none is asked for, the step is never computed."""
    return u


_with_derivative.defjvp(lambda both, changes: (_with_derivative(*both), changes[0] + changes[1]))


def _projected(region: Admissible, search: Search, x: Array, proposed: Array) -> Array:
    step = _newton_step(region, search.projection, x, proposed)
    step = jnp.where(jnp.isfinite(step), step, 0)
    u = search.projection.point
    if region.is_curved:
        polished = u + constant(step)
        u = jnp.where(region.admits(polished, search.of_own), polished, u)
    return _with_derivative(u, step)


@functools.partial(jax.jit, static_argnames="descent")
@full_precision
def _filtered(controller: Controller, x: Array, proposed: Array, descent: float | None) -> Array:
    # XLA would otherwise spend seconds folding the tables of a filter that jit closes over.
    controller = jax.lax.optimization_barrier(controller)
    own, gauge, _ = law_of(controller, x.dtype)(x)
    inside = gauge <= 1 + tolerances.boundary(x.dtype)
    known = jnp.isfinite(x).all() & jnp.isfinite(own).all() & ~jnp.isnan(proposed).any()
    bounds = cast(input_bounds(controller.system, x.dtype), x.dtype)
    controller = cast(controller, x.dtype)
    # Where the answer is known, the search gets a problem that is solved already.
    x = jnp.where(known, without_overflow(x), controller.system.setpoint)
    anchor = jnp.where(known, own, controller.system.setpoint_input)
    proposed = jnp.where(known, proposed, anchor)
    region = Admissible(controller, descent, constant(x))

    span = jnp.ptp(controller.vertex_inputs, axis=0).max()
    farthest = jnp.where(span > 0, span, 1) * region.eps**-_FARTHEST_POWER
    offset = jnp.nan_to_num(proposed - anchor).clip(-(region.eps**-2), region.eps**-2)
    share = farthest / jnp.maximum(jnp.abs(offset).max(), farthest)
    near = jnp.where(jnp.abs(offset).max() <= farthest, proposed, anchor + share * offset)
    search = region.nearest(*constant((anchor, near, inside)))
    u = jnp.where(search.unchanged, near, _projected(region, search, x, near))
    # This removes rounding only, so the derivative passes through.
    u -= constant(u - u.clip(*bounds))
    return jnp.where(known & search.met, u, own)
