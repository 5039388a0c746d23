"""The points of a design, which make M a control Lyapunov function after every round."""

import functools
from typing import Any, Protocol

import numpy as np
from jaxtyping import Float, Int

from ..._geometry.combinations import Location
from ..points import Points, joined


class Locating(Protocol):
    """Finds states among points: a `Mesh` with few states, and a `Locator` with any number."""

    def __init__(self, states: np.ndarray, values: np.ndarray, /) -> None: ...

    def locate(self, x: Float[np.ndarray, "k nx"], /) -> Location: ...

    def walls_beyond(self, x: Float[np.ndarray, "k nx"], /) -> Float[np.ndarray, "k nx"]: ...


class PointSet:
    """The first point is the set-point. A symmetric set also has each other's mirror image."""

    def __init__(self, own: Points, symmetric: bool, locator_type: type[Locating]) -> None:
        self.own = own
        self.symmetric = symmetric
        self.locator_type = locator_type
        mirrored = Points(-own.states[1:], -own.inputs[1:], own.values[1:])
        self.points = joined([own, mirrored]) if symmetric else own
        self.copies = 1 + symmetric

    def __len__(self) -> int:
        return len(self.points.values)

    @functools.cached_property
    def locator(self) -> Any:
        """Built on first use, since a tree passes through many sets that are never searched."""
        return self.locator_type(self.points.states, self.points.values)

    def originals(self, places: Int[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
        """For places among all the points, those among its own."""
        count = len(self.own.values)
        return np.where(places < count, places, places - count + 1)

    def with_own(self, own: Points) -> "PointSet":
        return PointSet(own, self.symmetric, self.locator_type)

    def with_values(self, values: Float[np.ndarray, " own"]) -> "PointSet":
        """On the same simplices, which give an upper bound of the new M."""
        revalued = self.with_own(self.own._replace(values=values))
        revalued.locator = self.locator
        return revalued

    def extended(self, parts: list[Points]) -> "PointSet":
        return self.with_own(joined([self.own, *parts]))
