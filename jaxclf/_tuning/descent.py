"""The gradient loop of `tune`, with the rebuilding of the configuration and its retreats."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.arrays import Numeric
from .._base.errors import SynthesisError
from .._base.progress import progress_bar
from .._control.controller import Controller
from .._geometry import tolerances
from .._layers.layer import SynthesisLayer
from .._layers.rebuilding import enough_sizes, padded, rebuilt, unpadded

# A result must keep this share of the domain. The penalty, per share lost and relative to the
# first loss, starts a little earlier.
KEPT = 0.99
_PENALTY_FROM = 0.995
_PENALTY = 10.0
# Steps between new configurations. A cvxpy layer has to be compiled anew for each.
_REBUILD_EVERY = {"native": 3, "cvxpylayers": 50}

# After a failure this share of the step is kept, and the stride halves. It grows back by this.
_RETREAT = 0.25
_RECOVERY = 1.2

Parameters = dict[str, Array]


class Aim(NamedTuple):
    """What is tuned, and for what. The optimiser sees changes of about 1 whatever the units."""

    loss: Any
    F: Float[Numeric, "f n"]
    reach: Float[Numeric, "f n"]
    contraction: Float[Numeric, ""]
    start_loss: Float[Numeric, ""]
    # The volume to keep; 0 if the loss may trade it.
    volume: Float[Numeric, ""]

    def arguments(self, parameters: Parameters) -> tuple[Array, Array]:
        F = self.F + self.reach * parameters.get("directions", 0.0)
        return F, self.contraction + parameters.get("contraction", 0.0)


class _Evaluation(NamedTuple):
    loss: Array
    volume: Array
    controller: Controller


@eqx.filter_jit
@functools.partial(jax.grad, has_aux=True)
def _gradient(parameters: Parameters, layer: SynthesisLayer, aim: Aim) -> tuple[Array, _Evaluation]:
    controller = layer(*aim.arguments(parameters))
    volume = controller.domain_volume()
    lost = jnp.maximum(_PENALTY_FROM - volume / aim.volume.clip(tolerances.TINY), 0)
    smooth = getattr(aim.loss, "softened", aim.loss)(controller)
    size = jnp.where(aim.start_loss == 0, 1, jnp.abs(aim.start_loss))
    return smooth / size + _PENALTY * lost, _Evaluation(aim.loss(controller), volume, controller)


class Descent(NamedTuple):
    history: list[float]
    # The best controller met that kept the domain.
    best: Controller | None


class _Point(NamedTuple):
    """Parameters that have a solution."""

    parameters: Parameters
    layer: SynthesisLayer
    controller: Controller
    loss: float
    volume: float
    gradient: Parameters


class _Search:
    def __init__(self, layer: SynthesisLayer, aim: Aim) -> None:
        self.layer = layer
        self.aim = aim
        self.sizes = {}
        self.rng = np.random.default_rng(0)

    def solve(self, parameters: Parameters, last: _Point | None, renew: bool) -> _Point | None:
        """The solution on the last configuration or on a new one; None if there is none."""
        layer = self.layer if last is None else last.layer
        if renew:
            if last is None or "directions" not in parameters:
                return None
            F, _ = self.aim.arguments(parameters)
            try:
                layer = rebuilt(layer, last.controller, np.asarray(F), self.rng)
            except (SynthesisError, ValueError):
                return None
        self.sizes = enough_sizes(layer, self.sizes)
        gradient, (loss, volume, found) = _gradient(parameters, padded(layer, self.sizes), self.aim)
        if not (found.ok and np.isfinite(loss)):
            return None
        return _Point(
            parameters, layer, unpadded(found, layer), float(loss), float(volume), gradient
        )


def descend(
    layer: SynthesisLayer,
    aim: Aim,
    names: list[str],
    optimizer: Any,
    steps: int,
    limits: tuple[float, float],
    progress: bool | None,
) -> Descent:
    parameters = {name: jnp.zeros(aim.F.shape if name == "directions" else ()) for name in names}
    state = optimizer.init(parameters)
    update = jax.jit(optimizer.update)
    search = _Search(layer, aim)
    history = []
    last = None
    best = None
    stride = 1.0
    with progress_bar("tuning", steps, progress) as bar:
        for step in range(steps):
            # A failure may mean that the directions have outgrown the configuration.
            due = step % _REBUILD_EVERY[layer.engine] == 0
            here = search.solve(parameters, last, due) or search.solve(parameters, last, not due)
            if here is not None:
                last = here
                stride = min(1.0, _RECOVERY * stride)
                if here.volume >= KEPT * aim.volume and (best is None or here.loss < best.loss):
                    best = here
                changes, state = update(here.gradient, state, parameters)
                parameters = {name: parameters[name] + stride * changes[name] for name in names}
                if "contraction" in names:
                    parameters["contraction"] = jnp.clip(parameters["contraction"], *limits)
            elif last is not None:
                parameters = jax.tree.map(
                    lambda failed, good: good + _RETREAT * (failed - good),
                    parameters,
                    last.parameters,
                )
                stride /= 2
            else:
                raise SynthesisError(
                    f"The {layer.engine} engine found no solution at the start, so there is no "
                    "gradient. Try the other engine, or design with a contraction below 1."
                )
            history.append(last.loss)
            bar.set_postfix(loss=f"{last.loss:.4g}", refresh=False)
            bar.update()
    return Descent(history, best and best.controller)
