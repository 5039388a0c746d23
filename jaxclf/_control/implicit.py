"""The implicit feedback: minimise the stage cost plus the worst next value of M."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import Numeric
from .._base.record import Record, cast, freeze
from .._problem.scaling import natural_units
from .._problem.system import limited
from .._problem.uncertainty import margins
from .controller import Controller, as_state, host_controller, successor_bounds


class ImplicitFeedback(Record):
    """The policy u = argmin L(x, u) + max M(x⁺), for `simulate` or on its own.

    The search, by the ellipsoid method, starts from the explicit law and keeps the best admissible
    input, so its one-step value is never higher and the same guarantees hold. It runs under `jit`
    and `vmap`. Its derivative is that of the explicit law.
    """

    controller: Controller
    # Row j is rows_j x⁺ + shifts_j: at most 0 on a wall, and a piece of M otherwise.
    _rows: Float[Numeric, "f nx"]
    _shifts: Float[Numeric, "models f"]
    _reach: Float[Numeric, " nu"]

    def __init__(self, controller: Controller) -> None:
        self.controller = controller = host_controller(controller)
        system = controller.system
        G = controller._epigraph().F[:, :-1]
        self._rows = freeze(G)
        self._shifts = freeze(margins(system, G) - successor_bounds(controller))
        size = np.abs(controller.vertices[:, :-1] - system.setpoint).max(0)
        self._reach = freeze(natural_units(system, size).input)

    def __call__(self, x: Float[Any, " nx"]) -> Float[Array, " nu"]:
        """The input at one state."""
        return _minimiser(self, as_state(x, self.controller.system.nx))

    def __repr__(self) -> str:
        return f"ImplicitFeedback({self.controller!r})"


@jax.jit
def _minimiser(policy: ImplicitFeedback, x: Float[Array, " nx"]) -> Float[Array, " nu"]:
    explicit = policy.controller(x)
    policy, x, start = jax.lax.stop_gradient((cast(policy, x.dtype), x, explicit))
    system = policy.controller.system
    walls = policy.controller.template.walls
    nu = len(start)
    free = system._As @ x @ policy._rows.T + policy._shifts
    steering = policy._rows @ system._Bs

    def breach(u: Array) -> Array:
        limits = limited(system, x, u)
        del limits["state_set"]
        excesses = [region.excess(point) for region, point in limits.values()]
        return jnp.max(jnp.array([jnp.max((free + steering @ u)[:, :walls]), *excesses]))

    def value(u: Array) -> Array:
        stage = policy.controller.cost(x - system.setpoint, u - system.setpoint_input)
        return stage + jnp.max((free + steering @ u)[:, walls:])

    along = nu / (nu + 1)
    across = nu / max(nu**2 - 1, 1) ** 0.5

    def cut(_: int, search: tuple[Array, ...]) -> tuple[Array, ...]:
        centre, axes, best, record = search
        excess, away = jax.value_and_grad(breach)(centre)
        level, uphill = jax.value_and_grad(value)(centre)
        better = (excess <= 0) & (level < record)
        best = jnp.where(better, centre, best)
        record = jnp.where(better, level, record)
        normal = axes.T @ jnp.nan_to_num(jnp.where(excess > 0, away, uphill))
        length = jnp.linalg.norm(normal)
        normal = normal / jnp.where(length > 0, length, 1)
        step = axes @ normal
        axes = across * axes + (along - across) * jnp.outer(step, normal)
        return centre - step / (nu + 1), axes, best, record

    search = system.setpoint_input, jnp.diag(policy._reach) * nu**0.5, start, value(start)
    best = jax.lax.fori_loop(0, 25 * nu * (nu + 1), cut, search)[2]
    return best + (explicit - start)
