"""The interface of a convex set."""

import abc
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from .._base import tolerances
from .._base.arrays import Numeric, float_array, namespace
from .._base.record import Record


class ConvexSet(Record):
    """A closed convex set. To bring your own, subclass it and define the four abstract members.

    `excess` and `support_point` take arrays with any leading axes and must run under `jax.jit`.
    """

    @property
    @abc.abstractmethod
    def dimension(self) -> int:
        """The number of coordinates."""

    @abc.abstractmethod
    def excess(self, x: Float[Numeric, "... n"]) -> Float[Numeric, "..."]:
        """A convex function that is at most 0 exactly on the set, and about -1 deep inside."""

    @abc.abstractmethod
    def support_point(self, direction: Float[Numeric, "... n"]) -> Float[Numeric, "... n"]:
        """A point of the set that lies farthest in a direction."""

    @abc.abstractmethod
    def constraints(self, x: Any) -> list[Any]:
        """cvxpy constraints that keep each row of the expression `x` in the set."""

    def contains(self, x: Float[ArrayLike, "... n"] | list) -> Bool[Numeric, "..."]:
        """Whether each point is in the set, up to rounding."""
        point = float_array(x) if namespace(x, self) is not np else np.asarray(x)
        if point.ndim == 0 or point.shape == (self.dimension, 1) != (1, 1):
            point = point.reshape(-1)
        if point.shape[-1] != self.dimension:
            raise ValueError(f"x must end in an axis of {self.dimension}, got {point.shape}.")
        precision = np.dtype(np.float32 if point.dtype == np.float32 else float)
        is_number = ~namespace(point).isnan(point).any(-1)
        return is_number & (self.excess(point) <= tolerances.boundary(precision))


def on_host(method: Any, *arguments: np.ndarray) -> np.ndarray:
    """Call a set's or a cost's method in float64, even if it is written in JAX and x64 is off."""
    with jax.enable_x64(True):
        return np.asarray(method(*arguments), float)
