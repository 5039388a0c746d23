"""The references and loads of a tracker's rollouts."""

from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base.arrays import float_array
from .._control.tracking.tracker import Tracker


def as_sequences(value: Any, name: str, size: int) -> Float[Array, "count steps size"]:
    """A constant has one step, and what all rollouts share has a count of 1."""
    array = float_array(value)
    if array.ndim == 0 or (size == 1 and array.ndim == 1):
        array = array[..., None]
    if array.ndim > 3 or array.shape[-1] != size or not array.size:
        raise ValueError(
            f"{name} must have the shape ({size},), (steps, {size}) or (count, steps, {size}); got "
            f"{array.shape}."
        )
    return array.reshape((1,) * (3 - array.ndim) + array.shape)


def given_signals(policy: Any, references: Any, loads: Any) -> dict[str, Array]:
    """By the name of the argument. Only a tracker has any."""
    if not isinstance(policy, Tracker):
        if references is not None or loads is not None:
            raise ValueError("references and loads are for a tracker; design_tracker makes one.")
        return {}
    if references is None:
        raise ValueError("A tracker needs references; pass them to simulate.")
    count = policy.load.shape[1]
    if (loads is None) != (not count):
        remedy = "has a load, so pass loads" if count else "has no load, so leave loads out"
        raise ValueError(f"This tracker {remedy}.")
    signals = {"references": as_sequences(references, "references", len(policy.output))}
    return signals | ({"loads": as_sequences(loads, "loads", count)} if count else {})


def joined_signals(signals: dict[str, Array], count: int, steps: int) -> Array | None:
    """Of the shape (count, steps, nr + nd)."""
    for name, part in signals.items():
        if part.shape[0] not in (1, count) or part.shape[1] not in (1, steps):
            raise ValueError(
                f"{name} is for {part.shape[0]} rollouts of {part.shape[1]} steps, but there are "
                f"{count} of {steps}; match them."
            )
    parts = [jnp.broadcast_to(part, (count, steps, part.shape[2])) for part in signals.values()]
    return jnp.concatenate(parts, axis=2) if parts else None
