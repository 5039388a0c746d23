"""What a controller of either form notes about its system when it is made."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._base.arrays import Numeric, constant, namespace
from .._base.record import is_traced
from .._geometry.linear import Halfspaces
from .._problem.system import System
from .outside import curved_rows

# A set-point that has only been rounded to this precision has not moved.
_SINGLE = np.finfo(np.float32)


class Premises(NamedTuple):
    # The set-point and its input. The tables hold for no other, so an edit must be noticed.
    rest: Float[Numeric, " nx+nu"]
    curved: Halfspaces
    # The set-point, and then the design's starts. They are no part of the certificate.
    starts: Float[Numeric, "k nx"]


def premises_of(system: System) -> Premises:
    rest = namespace(system).concatenate([system.setpoint, system.setpoint_input])
    return Premises(constant(rest), curved_rows(system), constant(system.setpoint[None]))


def keeps_setpoint(premises: Premises, system: System) -> Bool[Numeric, ""]:
    parts = system.setpoint, system.setpoint_input
    # Inside jit, JAX would trace even what it computes from concrete arrays.
    xp = jnp if is_traced(parts, premises.rest) else np
    now = xp.concatenate([xp.asarray(part).ravel() for part in parts])
    then = xp.asarray(premises.rest)
    if now.shape != then.shape:
        return np.False_
    return (xp.abs(now - then) <= _SINGLE.eps * xp.abs(then) + _SINGLE.tiny).all()


def are_current(premises: Premises, system: System) -> bool:
    """On the host. A row that nothing meets is harmless, and so are repeated rows."""
    stored = {tuple(row) for row in np.column_stack(premises.curved)}
    fresh = {tuple(row) for row in np.column_stack(curved_rows(system))}
    is_shut = any(row[-1] < 0 and not any(row[:-1]) for row in stored)
    return bool(keeps_setpoint(premises, system)) and (is_shut or stored == fresh)
