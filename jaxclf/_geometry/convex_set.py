"""The interface of a convex set, and ellipsoids."""

import abc
from typing import Any

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from .._base import tolerances
from .._base.arguments import as_vector, as_weight
from .._base.arrays import Numeric, float_array, full_precision, namespace
from .._base.record import Record
from .solvers import cp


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


def on_host(method: Any, *arguments: Any) -> np.ndarray:
    """Call a set's or a cost's method in float64, even if it is written in JAX and x64 is off."""
    with jax.enable_x64(True):
        return np.asarray(method(*arguments), float)


class Ellipsoid(ConvexSet):
    """The set {x : (x - center)ᵀ P (x - center) <= 1}.

    Args:
        P: a positive definite matrix, or its diagonal: one over each squared semi-axis.
        center: the origin by default.
    """

    P: Float[Numeric, "n n"]
    center: Float[Numeric, " n"]

    def __init__(self, P: Any, center: Any = None) -> None:
        self.P = as_weight(P, "P", traceable=True)
        n = len(self.P)
        center = np.zeros(n) if center is None else center
        self.center = as_vector(center, "center", n, traceable=True)
        try:
            ellipsoid_root(self)
        except np.linalg.LinAlgError:
            raise ValueError(
                "P is singular, so the ellipsoid is unbounded; pass a positive definite P."
            ) from None

    @property
    def dimension(self) -> int:
        """The number of coordinates."""
        return len(self.P)

    @full_precision
    def excess(self, x: Float[Numeric, "... n"]) -> Float[Numeric, "..."]:
        return _length((x - self.center) @ ellipsoid_root(self)) - 1

    @full_precision
    def support_point(self, direction: Float[Numeric, "... n"]) -> Float[Numeric, "... n"]:
        # The set is center + (unit ball) @ axes.
        axes = namespace(self).linalg.inv(ellipsoid_root(self))
        turned = direction @ axes.T
        return self.center + (turned / _length(turned)[..., None]) @ axes

    def constraints(self, x: Any) -> list[Any]:
        offsets = x - np.broadcast_to(self.center, x.shape)
        return [cp.norm(offsets @ ellipsoid_root(self), 2, axis=x.ndim - 1) <= 1]

    def __repr__(self) -> str:
        return f"Ellipsoid(dimension={self.dimension})"


def _length(vectors: Float[Numeric, "... n"]) -> Float[Numeric, "..."]:
    """The Euclidean norm, kept off zero so that it divides and differentiates."""
    xp = namespace(vectors)
    return xp.sqrt(xp.sum(vectors**2, axis=-1) + xp.finfo(vectors.dtype).tiny)


def ellipsoid_root(region: Ellipsoid) -> Float[Numeric, "n n"]:
    """P = root rootᵀ."""
    return namespace(region).linalg.cholesky(region.P)
