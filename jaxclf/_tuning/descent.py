"""The gradient loop of `tune`. It uses only what any user's loop can."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import tolerances
from .._base.arrays import Numeric, largest
from .._base.errors import SynthesisError, warn
from .._base.progress import log, progress_bar
from .._base.record import to_host
from .._control.controller import Controller
from .._layers.layer import SynthesisLayer
from .._layers.vertex.layer import VertexLayer

# A result must keep this share of the domain. The penalty starts a little earlier.
KEPT = 0.99
_PENALTY_FROM = 0.995
# A step that has no solution is cut to these shares of its change in the directions and in λ.
_RETREATS = ((1, 1), (1 / 2, 1 / 2), (1 / 4, 1 / 4), (1 / 4, 0))

Parameters = dict[str, Numeric]
Layer = SynthesisLayer | VertexLayer


class Aim(NamedTuple):
    loss: Any
    start_loss: Float[Numeric, ""]
    # The volume to keep; 0 if the loss may trade it.
    volume: Float[Numeric, ""]
    # For each share of it that is lost, and relative to the first loss.
    penalty: float
    # In vertex form, the directions in which the domain's reach stands in for its volume.
    normals: Float[Numeric, "k nx"] | None

    def volume_of(self, controller: Controller) -> Float[Numeric, ""]:
        if self.normals is None:
            return controller.domain_volume()
        x = controller.vertices[:, :-1] - controller.system.setpoint
        return jnp.exp(x.shape[1] * jnp.log(largest(self.normals @ x.T)).mean())


class Freedom(NamedTuple):
    """What may move."""

    names: list[str]
    # So many of the first directions stay.
    held: int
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
def _gradient(arguments: Parameters, layer: Layer, aim: Aim) -> tuple[Array, _Scored]:
    controller = layer(arguments["directions"], arguments["contraction"])
    volume = aim.volume_of(controller)
    lost = jnp.maximum(_PENALTY_FROM - volume / aim.volume.clip(tolerances.TINY), 0)
    loss = aim.loss(controller)
    smooth = aim.loss.softened(controller) if hasattr(aim.loss, "softened") else loss
    size = jnp.where(aim.start_loss == 0, 1, jnp.abs(aim.start_loss))
    return smooth / size + aim.penalty * lost, _Scored(loss, volume, controller)


class _Position(NamedTuple):
    layer: Layer
    contraction: float


def _directions(layer: Layer) -> np.ndarray:
    return layer.directions if isinstance(layer, VertexLayer) else layer.template.F


def _moved(here: _Position, directions: np.ndarray, contraction: float) -> _Position:
    """As much of the step as has a solution."""
    for of_directions, of_contraction in _RETREATS:
        nearer = directions + (1 - of_directions) * (_directions(here.layer) - directions)
        rate = contraction + (1 - of_contraction) * (here.contraction - contraction)
        try:
            return _Position(here.layer.follow(nearer, rate), rate)
        except SynthesisError as error:
            log.info("A step of tune is shortened. %s", error)
    return here


def descend(
    layer: Layer,
    contraction: float,
    aim: Aim,
    freedom: Freedom,
    optimizer: Any,
    steps: int,
    progress: bool | None,
) -> Descent:
    # The optimiser sees the way gone so far, in units in which a change of 1 is large.
    shapes = {"directions": _directions(layer).shape, "contraction": ()}
    gone = {name: np.zeros(shapes[name]) for name in freedom.names}
    state = optimizer.init(gone)
    update = jax.jit(optimizer.update)
    moving = np.arange(len(_directions(layer))) >= freedom.held
    here = _Position(layer.follow(_directions(layer), contraction), contraction)
    history = []
    least = np.inf
    best = None
    with progress_bar("tuning", steps, progress) as bar:
        for _ in range(steps):
            arguments = {
                "directions": _directions(here.layer),
                "contraction": np.array(here.contraction),
            }
            gradient, scored = to_host(_gradient(arguments, here.layer, aim))
            if scored.loss < least and scored.volume >= KEPT * aim.volume:
                least = scored.loss
                best = scored.controller
            if not all(np.isfinite(gradient[name]).all() for name in gone):
                warn(
                    f"tune stops after {len(history)} of {steps} steps, since the gradient is not "
                    "finite there. Check that loss has a derivative, which a root or a norm at 0 "
                    "lacks."
                )
                break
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
