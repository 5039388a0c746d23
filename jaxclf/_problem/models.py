"""The models between which a plant may vary."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from .._base.arguments import as_matrix, as_vector
from .._base.arrays import Numeric, constant, namespace
from .._base.record import checksum, freeze, is_traced


class Models(NamedTuple):
    """The vertices of the uncertainty's matrix polytope."""

    A: Float[Numeric, "models nx nx"]
    B: Float[Numeric, "models nx nu"]
    w: Float[Numeric, "models nx"]

    @property
    def size(self) -> int:
        return len(self.A)

    @property
    def steps(self) -> Float[Numeric, "models nx nx+nu"]:
        """The maps from (x, u) to the successor."""
        return namespace(self).concatenate([self.A, self.B], axis=2)

    def loops(self, gain: Float[Numeric, "nu nx"]) -> Float[Numeric, "models nx nx"]:
        return self.A + self.B @ gain

    def drifts(
        self, x: Float[Numeric, "k nx"], u: Float[Numeric, "k nu"]
    ) -> Float[Numeric, "models k nx"]:
        """A x + B u for each model."""
        return x @ self.A.mT + u @ self.B.mT

    def successors(
        self, x: Float[Numeric, "k nx"], u: Float[Numeric, "k nu"]
    ) -> Float[Numeric, "models k nx"]:
        return self.drifts(x, u) + self.w[:, None]


class GivenModels(NamedTuple):
    models: Models
    # Of the nominal model that they were given with.
    checksum: Float[Numeric, ""]


def checked_models(models: Any, A: np.ndarray, B: np.ndarray) -> GivenModels | None:
    try:
        given = [tuple(model) for model in models]
    except TypeError:
        given = []
    if not given or any(len(model) not in (2, 3) for model in given):
        raise ValueError("models must be a non-empty list of (A, B) or (A, B, w), or None.")
    checked = [
        (
            as_matrix(own_A, f"A of models[{k}]", A.shape, traceable=True),
            as_matrix(own_B, f"B of models[{k}]", B.shape, traceable=True),
            as_vector(w[0] if w else np.zeros(len(A)), f"w of models[{k}]", len(A), traceable=True),
        )
        for k, (own_A, own_B, *w) in enumerate(given)
    ]
    xp = namespace(checked)
    stacked = Models(*(freeze(xp.array(part)) for part in zip(*checked, strict=True)))
    if is_traced(stacked, A, B):
        return GivenModels(stacked, checksum(constant((A, B))))
    nominal = np.array_equal(stacked.steps, [np.c_[A, B]]) and not stacked.w.any()
    return None if nominal else GivenModels(stacked, checksum((A, B)))
