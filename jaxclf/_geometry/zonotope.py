"""Zonotopes, and the proof that one is invariant."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arrays import Numeric, full_precision, namespace
from .convex_set import ConvexSet
from .distance import Summands, squared_distance
from .solvers import cp


class Invariance(NamedTuple):
    """The proof that each distinct model keeps a zonotope: ξ goes to transition ξ + spread w."""

    transition: Float[Numeric, "models g g"]
    spread: Float[Numeric, "g n"]


class Zonotope(ConvexSet):
    """The set {center + ξ generators : |ξ| <= 1}, as `TargetCost.for_system` finds it."""

    center: Float[Numeric, " n"]
    generators: Float[Numeric, "g n"]
    internal: Invariance

    @property
    def dimension(self) -> int:
        return self.center.shape[-1]

    def excess(self, x: Float[Numeric, "... n"]) -> Float[Numeric, "..."]:
        """The distance, over the set's size. It is 0 all through the inside."""
        xp = namespace(self)
        sizes = xp.abs(self.generators).sum(0)
        sizes = xp.where(sizes > 0, sizes, sizes.max())
        return squared_distance(summands_of(self), xp.diag(sizes**-2), x) ** 0.5

    @full_precision
    def support_point(self, direction: Float[Numeric, "... n"]) -> Float[Numeric, "... n"]:
        xp = namespace(direction, self)
        return self.center + xp.sign(direction @ self.generators.T) @ self.generators

    def constraints(self, x: Any) -> list[Any]:
        shares = cp.Variable((*x.shape[:-1], len(self.generators)))
        centres = np.broadcast_to(self.center, x.shape)
        return [x == centres + shares @ self.generators, shares <= 1, shares >= -1]

    def __repr__(self) -> str:
        return f"Zonotope(dimension={self.dimension}, generators={self.generators.shape[-2]})"


def summands_of(zonotope: Zonotope) -> Summands:
    return Summands(zonotope.center[:, None], zonotope.generators.T)


def nearest_transitions(
    zonotope: Zonotope, loops: Float[Numeric, "models n n"]
) -> Float[Numeric, "models g g"]:
    """For each loop, the transition of the proof that explains it best."""
    xp = namespace(zonotope, loops)
    generators = zonotope.generators.T
    transitions = xp.asarray(zonotope.internal.transition)
    misses = xp.abs((loops @ generators)[:, None] - generators @ transitions)
    return transitions[misses.sum((2, 3)).argmin(1)]
