"""The constrained, possibly uncertain, linear plant."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float

from .._base.arguments import as_array, as_matrix, as_rows, as_vector, require_type
from .._base.record import Numeric, Record, freeze
from .._geometry import tolerances
from .._geometry.convex_set import ConvexSet, on_host
from .._geometry.polytope import Polytope


class System(Record):
    """The plant x⁺ = A x + B u + w, with x in `state_set` and u in `input_set`.

    Args:
        A, B: the nominal model. A flat `B` is one input.
        state_set, input_set: convex sets that hold the origin.
        models: the vertices `(A, B)` of a matrix polytope, or `(A, B, w)` of a joint one. At each
            step the true model is anywhere in their hull. Guarantees cover that hull, so the
            nominal model should lie in it.
        disturbance: a bounded set of additive w that holds the origin.
    """

    A: Float[Numeric, "nx nx"]
    B: Float[Numeric, "nx nu"]
    state_set: ConvexSet
    input_set: ConvexSet
    disturbance: ConvexSet | None
    # The uncertainty's vertices. A plant without `models` has one, its nominal model.
    _As: Float[Numeric, "models nx nx"]
    _Bs: Float[Numeric, "models nx nu"]
    _ws: Float[Numeric, "models nx"]

    def __init__(
        self,
        A: Any,
        B: Any,
        state_set: ConvexSet,
        input_set: ConvexSet,
        models: Sequence[Sequence[Any]] | None = None,
        disturbance: ConvexSet | None = None,
    ) -> None:
        A = as_array(A, "A")
        A = A.reshape(1, 1) if A.size == 1 else A
        if A.ndim != 2 or A.shape[0] != A.shape[1] or not A.size:
            raise ValueError(f"A must be a square matrix, got shape {A.shape}.")
        nx, B = len(A), as_rows(B, "B")
        B = B.T if nx == 1 and B.shape[1] == 1 else B
        if len(B) != nx or not B.size:
            raise ValueError(f"B must have {nx} rows, as A has, and a column an input: {B.shape}.")
        nu = B.shape[1]
        if nx > tolerances.MAX_STATES or nu > tolerances.MAX_INPUTS:
            raise ValueError(
                f"A and B have {nx} states and {nu} inputs, over the limit of "
                f"{tolerances.MAX_STATES} states and {tolerances.MAX_INPUTS} inputs: polytopes "
                "grow exponentially with dimension. Reduce the model."
            )
        self.A, self.B = A, B
        self.state_set = _checked_set(state_set, "state_set", nx, "states")
        self.input_set = _checked_set(input_set, "input_set", nu, "inputs")
        if disturbance is not None:
            disturbance = _checked_set(disturbance, "disturbance", nx, "states")
            if isinstance(disturbance, Polytope) and not disturbance.is_bounded:
                raise ValueError("disturbance is unbounded; give it finite bounds.")
        self.disturbance = disturbance
        vertices = _checked_models([(A, B)] if models is None else models, nx, nu)
        self._As, self._Bs, self._ws = (freeze(np.array(part)) for part in vertices)

    @classmethod
    def from_statespace(
        cls,
        plant: Any,
        state_set: ConvexSet,
        input_set: ConvexSet,
        *,
        dt: float | None = None,
        disturbance: ConvexSet | None = None,
    ) -> "System":
        """A system from a python-control `StateSpace`. The controller reads the whole state.

        A continuous plant needs the sampling time `dt`, and gets a zero-order hold.
        """
        if not all(hasattr(plant, name) for name in ("A", "B", "isctime", "sample")):
            raise ValueError("plant must be a control.StateSpace; convert it with control.ss.")
        if dt is not None and not as_vector(dt, "dt", 1)[0] > 0:
            raise ValueError(f"dt must be a positive sampling time, got {dt}.")
        if plant.isctime():
            if dt is None:
                raise ValueError("plant is not discrete; pass its sampling time as dt.")
            plant = plant.sample(dt, method="zoh")
        elif dt is not None and plant.dt is not True and not np.isclose(plant.dt, dt, atol=0):
            raise ValueError(f"dt is {dt}, but plant is sampled at {plant.dt}; leave dt out.")
        return cls(plant.A, plant.B, state_set, input_set, disturbance=disturbance)

    @property
    def nx(self) -> int:
        """The number of states."""
        return self.B.shape[0]

    @property
    def nu(self) -> int:
        """The number of inputs."""
        return self.B.shape[1]

    @property
    def models(self) -> list[tuple[Numeric, ...]]:
        """The vertices (A, B), or (A, B, w) if joint; the nominal model if none were given."""
        parts = (self._As, self._Bs, self._ws) if np.any(self._ws) else (self._As, self._Bs)
        return list(zip(*parts, strict=True))

    def __repr__(self) -> str:
        extras = f", models={len(self._As)}" if len(self._As) > 1 else ""
        extras += f", disturbance={self.disturbance!r}" if self.disturbance is not None else ""
        return f"System(nx={self.nx}, nu={self.nu}{extras})"


def _checked_set(region: Any, name: str, dimension: int, what: str) -> ConvexSet:
    require_type(region, name, ConvexSet, "use jaxclf.Polytope.box(lower, upper), for example")
    if isinstance(region, Polytope) and region.dimension == 1 < dimension and name != "disturbance":
        # Scalar bounds hold for every coordinate.
        lower = max((-region.h)[region.H[:, 0] < 0], default=-np.inf)
        upper = min(region.h[region.H[:, 0] > 0], default=np.inf)
        region = region if region.is_empty else Polytope.box([lower] * dimension, upper)
    if isinstance(region, Polytope) and region.dimension == dimension and region.is_empty:
        raise ValueError(f"{name} is empty; check its inequalities.")
    if region.dimension != dimension:
        raise ValueError(
            f"{name} has dimension {region.dimension}, but the plant has {dimension} {what}; "
            "give it one coordinate for each."
        )
    if on_host(region.excess, np.zeros(dimension)) > tolerances.INCIDENCE:
        raise ValueError(
            f"{name} does not contain the origin; widen it, or shift the coordinates so that the "
            "equilibrium is at 0."
        )
    return region


def _checked_models(models: Any, nx: int, nu: int) -> list[tuple[np.ndarray, ...]]:
    try:
        listed = [tuple(model) for model in models]
    except TypeError:
        listed = []
    if not listed or any(len(model) not in (2, 3) for model in listed):
        raise ValueError("models must be a non-empty list of (A, B) or (A, B, w), or None.")
    checked = [
        (
            as_matrix(A, f"A of models[{k}]", (nx, nx)),
            as_matrix(B, f"B of models[{k}]", (nx, nu)),
            as_vector(w[0] if w else np.zeros(nx), f"w of models[{k}]", nx),
        )
        for k, (A, B, *w) in enumerate(listed)
    ]
    return list(zip(*checked, strict=True))
