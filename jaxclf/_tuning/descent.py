"""The gradient loop of `tune`. It uses only what any user's loop can."""

import contextlib
import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import tolerances
from .._base.arrays import Numeric
from .._base.errors import SynthesisError
from .._base.progress import progress_bar
from .._base.record import to_host
from .._control.controller import Controller
from .._layers.layer import SynthesisLayer

# A result must keep this share of the domain. The penalty, per share lost and relative to the
# first loss, starts a little earlier.
KEPT = 0.99
_PENALTY_FROM = 0.995
_PENALTY = 10.0
# A change in λ that has no solution is halved, up to so many times.
_HALVINGS = 3

Parameters = dict[str, Numeric]


class Aim(NamedTuple):
    loss: Any
    start_loss: Float[Numeric, ""]
    # The volume to keep; 0 if the loss may trade it.
    volume: Float[Numeric, ""]


class Freedom(NamedTuple):
    """What may move."""

    names: list[str]
    walls: bool
    contraction_range: tuple[float, float]


class _Scored(NamedTuple):
    loss: Array
    volume: Array
    controller: Controller


class Descent(NamedTuple):
    history: list[float]
    # The best controller met that kept the domain.
    best: Controller | None


@eqx.filter_jit
@functools.partial(jax.grad, has_aux=True)
def _gradient(arguments: Parameters, layer: SynthesisLayer, aim: Aim) -> tuple[Array, _Scored]:
    controller = layer(arguments["directions"], arguments["contraction"])
    volume = controller.domain_volume()
    lost = jnp.maximum(_PENALTY_FROM - volume / aim.volume.clip(tolerances.TINY), 0)
    smooth = getattr(aim.loss, "softened", aim.loss)(controller)
    size = jnp.where(aim.start_loss == 0, 1, jnp.abs(aim.start_loss))
    return smooth / size + _PENALTY * lost, _Scored(aim.loss(controller), volume, controller)


class _Position(NamedTuple):
    layer: SynthesisLayer
    contraction: float


def _moved(here: _Position, F: np.ndarray, contraction: float) -> _Position:
    for _ in range(_HALVINGS):
        with contextlib.suppress(SynthesisError):
            return _Position(here.layer.follow(F, contraction), contraction)
        contraction = (contraction + here.contraction) / 2
    return _Position(here.layer.follow(F), here.contraction)


def descend(
    layer: SynthesisLayer,
    contraction: float,
    aim: Aim,
    freedom: Freedom,
    optimizer: Any,
    steps: int,
    progress: bool | None,
) -> Descent:
    # The optimiser sees the way gone so far, in units in which a change of 1 is large.
    shapes = {"directions": layer.template.F.shape, "contraction": ()}
    gone = {name: np.zeros(shapes[name]) for name in freedom.names}
    state = optimizer.init(gone)
    update = jax.jit(optimizer.update)
    moving = (np.arange(len(layer.template.F)) >= layer.template.walls) | freedom.walls
    here = _Position(layer.follow(layer.template.F, contraction), contraction)
    history = []
    least = np.inf
    best = None
    with progress_bar("tuning", steps, progress) as bar:
        for _ in range(steps):
            arguments = {
                "directions": here.layer.template.F,
                "contraction": np.array(here.contraction),
            }
            gradient, scored = to_host(_gradient(arguments, here.layer, aim))
            if scored.loss < least and scored.volume >= KEPT * aim.volume:
                least = scored.loss
                best = scored.controller
            scales = {"directions": here.layer.scale * moving[:, None], "contraction": 1.0}
            changes, state = update(
                {name: scales[name] * gradient[name] for name in gone}, state, gone
            )
            for name, change in to_host(changes).items():
                gone[name] = gone[name] + change
                arguments[name] = arguments[name] + scales[name] * change
            if "contraction" in gone:
                arguments["contraction"] = np.clip(
                    arguments["contraction"], *freedom.contraction_range
                )
            here = _moved(here, arguments["directions"], float(arguments["contraction"]))
            history.append(float(scored.loss))
            bar.set_postfix(loss=f"{scored.loss:.4g}", refresh=False)
            bar.update()
    return Descent(history, best)
