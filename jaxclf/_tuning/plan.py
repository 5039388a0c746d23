"""What `tune` asks of either form, and what the two forms' descents share."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Array
from tqdm import tqdm

from .._base.arrays import Numeric, are_finite
from .._base.messages import warn
from .._base.record import to_host
from .._control.controller import Controller

# A result must keep this share of the domain. A penalty starts a little earlier.
KEPT = 0.99
PENALTY_FROM = 0.995
# The default learning rate is about what a configuration of facets survives,
_LEARNING_RATE = 3e-3
# and falls to this share of that.
_LAST_RATE_SHARE = 0.03

Parameters = dict[str, Numeric]


class Plan(NamedTuple):
    # None for the default.
    optimizer: Any
    steps: int
    # What is tuned: "directions", "contraction", or both.
    names: list[str]
    contraction_range: tuple[float, float]
    keep_domain: bool


class Descended(NamedTuple):
    history: list[float]
    # They are not verified yet.
    candidates: list[Controller]


class Optimiser:
    """The plan's optax optimiser. It works in units in which a change of 1 is large."""

    def __init__(self, plan: Plan, shapes: dict[str, tuple[int, ...]]) -> None:
        import optax

        optimizer = plan.optimizer
        if optimizer is None:
            rates = optax.cosine_decay_schedule(_LEARNING_RATE, plan.steps or 1, _LAST_RATE_SHARE)
            optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(rates))
        # For its parameters it sees the way gone so far.
        self.gone: Any = {name: np.zeros(shape) for name, shape in shapes.items()}
        self.state = optimizer.init(self.gone)
        self.update = jax.jit(optimizer.update)

    def changes(self, gradient: Parameters, scales: Parameters) -> Parameters:
        scaled = {name: scales[name] * gradient[name] for name in self.gone}
        updates, self.state = self.update(scaled, self.state, self.gone)
        updates = to_host(updates)
        self.gone = {name: self.gone[name] + updates[name] for name in updates}
        return {name: scales[name] * updates[name] for name in updates}


def smooth_loss(loss: Any, controller: Controller) -> Array:
    """What is differentiated: the loss, or the smoother form that it offers."""
    return loss.softened(controller) if hasattr(loss, "softened") else loss(controller)


def record_step(history: list[float], loss: float, bar: tqdm) -> None:
    history.append(float(loss))
    bar.set_postfix(loss=f"{loss:.4g}", refresh=False)
    bar.update()


def is_usable(gradient: Any, done: int, steps: int) -> bool:
    """It warns if not."""
    if are_finite(gradient):
        return True
    warn(
        f"tune stops after {done} of {steps} steps, since the gradient is not finite there. Check "
        "that loss has a derivative, which a root or a norm at 0 lacks."
    )
    return False
