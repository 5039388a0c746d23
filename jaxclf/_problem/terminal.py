"""Where a cost is 0: at the set-point, or on a target."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import namespace
from .._geometry.polytope import Polytope
from .._geometry.zonotope import Zonotope
from .costs import Cost
from .system import System


class TerminalSet(NamedTuple):
    """Its vertices, measured from the set-point, and the inputs that keep the state in it."""

    states: Float[np.ndarray, "t nx"]
    inputs: Float[np.ndarray, "t nu"]


def target_of(cost: Cost) -> Polytope | None:
    """Its polytope. A zonotope is only for the vertex form, which asks `tube_of`."""
    target = getattr(cost, "target", None)
    return None if isinstance(target, Zonotope) else target


def gain_of(cost: Any) -> Float[np.ndarray, "nu nx"]:
    """The gain of a cost that has a target."""
    return namespace(cost.gain).asarray(cost.gain, float)


def terminal_set(system: System, cost: Cost) -> TerminalSet:
    target = target_of(cost)
    if target is None:
        return TerminalSet(np.zeros((1, system.nx)), np.zeros((1, system.nu)))
    return TerminalSet(target.vertices, target.vertices @ gain_of(cost).T)
