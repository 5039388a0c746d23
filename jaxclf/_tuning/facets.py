"""Tune a controller's facets and λ, with only what any user's loop can call."""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from tqdm import tqdm

from .._base import tolerances
from .._base.arrays import Numeric
from .._base.messages import SynthesisError, log
from .._base.record import to_host
from .._control.controller import Controller
from .._control.facets.controller import solution_of
from .._control.form import host_controller
from .._layers.layer import SynthesisLayer
from .._layers.native_engine import unsupported
from .._problem.problem import Statement, posed
from .._synthesis.synthesize import solve_program
from .._templates.template import at_solution
from .losses import Loss
from .plan import (
    KEPT,
    PENALTY_FROM,
    Descended,
    Optimiser,
    Parameters,
    Plan,
    is_usable,
    record_step,
    smooth_loss,
)

# A step that has no solution is cut to these shares of its change in the directions and in λ.
_RETREATS = ((1, 1), (1 / 2, 1 / 2), (1 / 4, 1 / 4), (1 / 4, 0))
# Less than a layer's default: the bias of smoothing matters here, and exact differences do not.
_SMOOTHING = 2e-4
# What each lost share of the domain costs, relative to the first loss.
_PENALTY = 10.0


class _Aim(NamedTuple):
    loss: Any
    # The size of the first loss.
    size: Float[Numeric, ""]
    # The volume to keep; 0 if the loss may trade it.
    volume: Float[Numeric, ""]


class _Scored(NamedTuple):
    loss: Array
    volume: Array
    controller: Controller


@eqx.filter_jit
@functools.partial(jax.grad, has_aux=True)
def _gradient(arguments: Parameters, layer: SynthesisLayer, aim: _Aim) -> tuple[Array, _Scored]:
    controller = layer(arguments["directions"], arguments["contraction"])
    volume = controller.domain_volume()
    lost = jnp.maximum(PENALTY_FROM - volume / aim.volume.clip(tolerances.TINY), 0)
    total = smooth_loss(aim.loss, controller) / aim.size + _PENALTY * lost
    return total, _Scored(aim.loss(controller), volume, controller)


def _followed(
    layer: SynthesisLayer, here: Parameters, wanted: Parameters
) -> tuple[SynthesisLayer, float]:
    """The layer and its λ after as much of the step as has a solution."""
    for shares in _RETREATS:
        directions, contraction = (
            wanted[name] + (1 - share) * (here[name] - wanted[name])
            for name, share in zip(here, shares, strict=True)
        )
        try:
            return layer.follow(directions, float(contraction)), float(contraction)
        except SynthesisError as error:
            log.info("A step of tune is shortened. %s", error)
    return layer, float(here["contraction"])


def _with_exact_optimum(smoothed: Controller) -> list[Controller]:
    problem = posed(Statement(smoothed.system, smoothed.cost))
    try:
        exact = solve_program(problem, smoothed.template, float(smoothed.contraction))
    except SynthesisError as error:
        log.info("The tuned template's exact optimum was not found. %s", error)
        return [smoothed]
    return [smoothed, exact.controller]


class FacetTuning:
    def __init__(self, start: Controller, plan: Plan, engine: str | None) -> None:
        engine = engine or ("cvxpylayers" if unsupported(start.system, start.cost) else "native")
        own = at_solution(start.template, solution_of(start))
        self.start = start
        self.plan = plan
        self.layer = SynthesisLayer(start.system, start.cost, own, engine, smoothing=_SMOOTHING)
        self.volume = np.array(start.domain_volume() * plan.keep_domain)

    def keeps_domain(self, candidate: Controller) -> bool:
        return bool(candidate.domain_volume() >= KEPT * self.volume)

    def descend(self, loss: Loss, first: float, bar: tqdm) -> Descended:
        """The candidates are the best controller that kept the domain, and its exact optimum."""
        plan = self.plan
        aim = _Aim(loss, np.array(abs(first) or 1.0), self.volume)
        F = self.layer.template.F
        shapes = {"directions": F.shape, "contraction": ()}
        optimiser = Optimiser(plan, {name: shapes[name] for name in plan.names})
        moving = np.arange(len(F)) >= self.start.template.walls * plan.keep_domain
        contraction = float(self.start.contraction)
        layer = self.layer.follow(F, contraction)
        history = []
        least = np.inf
        best = None
        for step in range(plan.steps):
            here = {"directions": layer.template.F, "contraction": np.array(contraction)}
            gradient, scored = to_host(_gradient(here, layer, aim))
            if scored.loss < least and scored.volume >= KEPT * aim.volume:
                least = scored.loss
                best = scored.controller
            if not is_usable([gradient[name] for name in plan.names], step, plan.steps):
                break
            scales = {"directions": layer.scale * moving[:, None], "contraction": 1.0}
            changes = optimiser.changes(gradient, scales)
            wanted = {name: here[name] + changes.get(name, 0.0) for name in here}
            if "contraction" in plan.names:
                wanted["contraction"] = np.clip(wanted["contraction"], *plan.contraction_range)
            layer, contraction = _followed(layer, here, wanted)
            record_step(history, scored.loss, bar)
        return Descended(history, _with_exact_optimum(host_controller(best)) if best else [])
