"""Ellipsoids."""

from typing import Any

import numpy as np
from jaxtyping import Float

from .._base.arguments import as_vector, as_weight
from .._base.arrays import Numeric, full_precision, namespace
from .convex_set import ConvexSet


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
        self.center = as_vector(
            np.zeros(n) if center is None else center, "center", n, traceable=True
        )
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
        import cvxpy as cp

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
