"""Bounds as people type them, with None, infinity or a huge number where there is none."""

from typing import Any

import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.arguments import as_vector
from .._base.arrays import Numeric
from .._base.record import is_traced


def _filled(entry: Any, absent: float) -> Any:
    if isinstance(entry, np.ndarray) and entry.dtype == object:
        entry = entry.tolist()
    if isinstance(entry, list | tuple):
        return [_filled(part, absent) for part in entry]
    return absent if entry is None else entry


def as_bounds(value: Any, name: str, absent: float) -> Float[Numeric, " m"]:
    """A vector of bounds, with the infinity `absent` wherever there is none.

    Traced rows cannot be dropped, so there a finite stand-in takes its place.
    """
    bounds = as_vector(_filled(value, absent), name, infinite=True, traceable=True)
    if is_traced(bounds):
        return bounds.clip(-tolerances.NO_LIMIT, tolerances.NO_LIMIT)
    # Float32 rounds 1e15 down a little.
    return np.where(np.sign(absent) * bounds >= np.float32(tolerances.NO_LIMIT), absent, bounds)
