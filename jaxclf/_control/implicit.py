"""The implicit feedback: minimise the stage cost plus the worst next value of M."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import tolerances
from .._base.arrays import Numeric, full_precision
from .._base.record import Record, cast, freeze
from .._base.tracing import also_using, on_any_mesh
from .._invariance.invariant import cleared_rate
from .._problem.successors import margins
from .._problem.system import limited, models_of
from .._problem.units import input_sizes
from .controller import Controller, as_state
from .facets.controller import epigraph_of, successor_bounds
from .form import usable_controller
from .points.controller import require_facets

# Each cut shrinks the volume by about exp(-1 / (2 nu + 2)), so this gives five digits an input.
_CUTS = 25


class ImplicitFeedback(Record):
    """The policy u = argmin L(x, u) + max M(x⁺), for `simulate` or on its own.

    The search, by the ellipsoid method, starts from the explicit law and keeps the best admissible
    input, so its one-step value is never higher and the same guarantees hold. It runs under `jit`
    and `vmap`. Its derivative is that of the explicit law.
    """

    controller: Controller
    # The radius, in each input, of the first ellipsoid.
    _reach: Float[Numeric, " nu"]

    def __init__(self, controller: Controller) -> None:
        self.controller = controller = usable_controller(controller)
        require_facets(controller, "ImplicitFeedback")
        size = np.abs(controller.vertices[:, :-1] - controller.system.setpoint).max(0)
        self._reach = freeze(input_sizes(controller.system, size) * controller.system.nu**0.5)

    def __call__(self, x: Float[Any, " nx"]) -> Float[Array, " nu"]:
        """The input at one state."""
        x = as_state(x, self.controller.system.nx)
        return on_any_mesh(_minimiser, self.controller, self._reach, x)

    def __repr__(self) -> str:
        return f"ImplicitFeedback({self.controller!r})"


class _Enclosure(NamedTuple):
    """An ellipsoid that holds the minimiser, and the best admissible input so far."""

    centre: Float[Array, " nu"]
    axes: Float[Array, "nu nu"]
    best: Float[Array, " nu"]
    record: Float[Array, ""]


@jax.jit
@full_precision
def _minimiser(
    controller: Controller, reach: Float[Array, " nu"], x: Float[Array, " nx"]
) -> Float[Array, " nu"]:
    """argmin over u of L(x, u) + max M(x⁺), by the ellipsoid method, with the law's derivative."""
    explicit = controller(x)
    controller, reach = jax.lax.stop_gradient(cast((controller, reach), x.dtype))
    x, start = jax.lax.stop_gradient((x, explicit))
    system = controller.system
    models = models_of(system)
    walls = controller.template.walls
    # Row j is at most 0 on a wall, and a piece of M at the successor otherwise.
    G = epigraph_of(controller).F[:, :-1]
    rate = cleared_rate(controller.contraction, tolerances.CLEARANCE / 2)
    free = models.A @ x @ G.T + margins(system, G) - successor_bounds(controller, rate)
    steering = G @ models.B

    def breach(u: Array) -> Array:
        excesses = [limit.region.excess(limit.points) for limit in limited(system, x, u)[1:]]
        return jnp.max(jnp.array([jnp.max((free + steering @ u)[:, :walls]), *excesses]))

    def value(u: Array) -> Array:
        stage = controller.cost(x - system.setpoint, u - system.setpoint_input)
        return stage + jnp.max((free + steering @ u)[:, walls:])

    nu = system.nu
    along = nu / (nu + 1)
    across = nu / max(nu**2 - 1, 1) ** 0.5

    def cut(_: int, search: _Enclosure) -> _Enclosure:
        excess, away = jax.value_and_grad(breach)(search.centre)
        level, uphill = jax.value_and_grad(value)(search.centre)
        better = (excess <= 0) & (level < search.record)
        normal = search.axes.T @ jnp.nan_to_num(jnp.where(excess > 0, away, uphill))
        length = jnp.linalg.norm(normal)
        normal = normal / jnp.where(length > 0, length, 1)
        step = search.axes @ normal
        return _Enclosure(
            centre=search.centre - step / (nu + 1),
            axes=across * search.axes + (along - across) * jnp.outer(step, normal),
            best=jnp.where(better, search.centre, search.best),
            record=jnp.where(better, level, search.record),
        )

    first = _Enclosure(system.setpoint_input, jnp.diag(reach), start, value(start))
    # On a mesh, the whole of the first carry must be split over the devices as x is.
    first = jax.tree.map(lambda part: also_using(part, start[0]), first)
    last = jax.lax.fori_loop(0, _CUTS * nu * (nu + 1), cut, first)
    return last.best + (explicit - start)
