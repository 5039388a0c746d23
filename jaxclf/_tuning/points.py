"""Tune a controller's points, inputs and λ, by the descent that thinning and `follow` use.

A closed loop's gradient is blind to a change of simplex. So the descent's own loss, which is on M
and the domain, is added to the user's.
"""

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
from .._base.record import Record, replace, to_host
from .._control.certificate import Certificate, Points
from .._control.controller import Controller, with_starts
from .._control.points.controller import make_point_controller, with_points
from .._design.growth.descent import Adam
from .._design.growth.hull_loss import Nearness, Pull, Trial
from .._design.growth.movable_points import Gauge
from .._geometry.combinations import Combinations
from .._layers.vertex.anchor import anchored, kept_rate
from .._layers.vertex.evaluation import Arguments, evaluate
from .._layers.vertex.following import held_domain
from .._layers.vertex.layer import VertexLayer
from .._problem.costs import cost_values
from .._simulation.scenarios import Drawing, Scenarios, scenario_source
from .._simulation.simulation import simulate
from .losses import Loss
from .plan import (
    KEPT,
    PENALTY_FROM,
    Descended,
    Optimiser,
    Plan,
    is_usable,
    record_step,
    smooth_loss,
)

# The mean of log M has this weight beside the loss over its first value.
_WEIGHT_OF_M = 0.2
# The log of the domain's volume begins with this weight, which changes by this factor at each step
# until the volume is kept.
_WEIGHT_OF_VOLUME = 0.3
_ADAPTATION = 1.03
# What the domain gains counts only up to this multiple of its first reach.
_REACH = 1.005
# The default loss simulates so many steps in all. Its loops last so many time constants of M,
# within these bounds, and M stands in for the rest.
_SIMULATED_STEPS = 2500
_TIME_CONSTANTS = 3
_LOOP_STEPS = (15, 60)
# The start and the result are compared on this multiple of a step's loops.
_COMPARED = 6


class _SimulatedCost(Record):
    """The geometric mean of the closed-loop cost."""

    x0: Float[Numeric, "k nx"]
    scenarios: Scenarios
    # It is added to each cost, which is 0 on a target.
    base: Float[Numeric, " k"]

    def __call__(self, controller: Controller) -> Float[Array, ""]:
        run = simulate(controller, self.x0, self.scenarios)
        rests = jax.vmap(controller.value)(run.states[:, -1])
        costs = self.base + run.cost + jnp.where(jnp.isfinite(rests), rests, 0.0)
        return jnp.exp(jnp.log(costs + tolerances.TINY).mean())


class _Numbers(NamedTuple):
    pairs: Float[Numeric, "p nx+nu"]
    values: Float[Numeric, " p"]
    contraction: Float[Numeric, ""]


@eqx.filter_jit
@functools.partial(jax.grad, has_aux=True)
def _gradient(numbers: _Numbers, controller: Any, loss: Any) -> tuple[Array, Array]:
    controller = with_points(controller, numbers.pairs, numbers.values)
    controller = replace(controller, contraction=numbers.contraction)
    smooth = smooth_loss(loss, controller)
    return smooth, loss(controller) if hasattr(loss, "softened") else smooth


class _Reached(NamedTuple):
    trial: Trial
    contraction: float


class PointTuning:
    def __init__(self, start: Controller, plan: Plan) -> None:
        anchor = VertexLayer(start).internal
        self.plan = plan
        self.setting = anchor.setting
        self.frame = anchor.layout.frame
        points = anchor.points()
        self.map = self.setting.point_map(len(points.values))
        descent = held_domain(self.setting, points, _REACH).descent(self.map, points)
        assert descent is not None, "The layer has just found these points valid."
        self.descent = descent
        self.rng = np.random.default_rng(0)
        self.drawn = 0
        self.source: Any = None

    def _fresh_loops(self, count: int) -> _SimulatedCost:
        """From states of the present hull, at all depths."""
        inside = self.descent.trial.linearisation.inside.states
        x = inside[self.rng.choice(len(inside), min(count, len(inside)), replace=False)]
        scenarios = self.source(self.drawn + np.arange(len(x)))
        self.drawn += len(x)
        system = self.setting.stated.system
        base = self.map.charges.base(x) * (self.setting.quadratic is None)
        return _SimulatedCost(system.setpoint + x, scenarios, base)

    def simulated_cost(self) -> Loss:
        """The default loss, on loops that the descent never sees."""
        points = self.descent.points
        x, u = np.split(points.pairs[points.is_free], [self.map.nx], axis=1)
        levels = points.values[points.is_free] + self.map.charges.base(x)
        falls = np.median(cost_values(self.map.charges.cost, x, u) / levels)
        steps = int(np.clip(_TIME_CONSTANTS / (falls + tolerances.FLAT), *_LOOP_STEPS))
        self.source = scenario_source(self.setting.stated.system, None, 0, Drawing(steps))
        self.loops = _SIMULATED_STEPS // steps
        return self._fresh_loops(_COMPARED * self.loops)

    def keeps_domain(self, candidate: Controller) -> bool:
        gauge = Gauge(candidate.vertices[:, :-1] - candidate.system.setpoint, 1)
        return not self.plan.keep_domain or self.descent.loss.coverage(gauge) >= KEPT

    def _draft(self, reached: _Reached) -> Controller:
        """A controller that is good enough for a gradient. Its points are only about valid."""
        setting = self.setting
        system = setting.stated.system
        at = reached.trial.linearisation
        x, u = np.split(at.points.pairs, [system.nx], axis=1)
        points = Points(x + system.setpoint, u + system.setpoint_input, at.points.values)
        corners, weights, _ = (part[:, : len(x)] for part in at.for_values)
        certificate = Certificate(points, Combinations(corners, weights), setting.quadratic)
        # Only verification reads the axes.
        axes = Combinations(*np.zeros((2, 2 * system.nx, system.nx + 1), int))
        parts = reached.contraction, certificate, axes, setting.listing is not None, self.frame
        return with_starts(make_point_controller(setting.stated, *parts), setting.starts)

    def _set_contraction(self, contraction: float) -> None:
        rate = np.asarray(kept_rate(self.setting.clearance, contraction))
        self.map.plant = self.map.plant._replace(rate=rate)

    def _exact(self, reached: _Reached) -> Controller:
        self._set_contraction(reached.contraction)
        setting = self.setting._replace(contraction=np.asarray(reached.contraction))
        anchor = anchored(setting, reached.trial.points, self.map)
        arguments = Arguments(anchor.own_rows, setting.contraction, setting.stated)
        return evaluate(anchor, arguments).controller

    def descend(self, loss: Loss, first: float, bar: tqdm) -> Descended:
        """The candidates are the last points, and the best if the loss is the same at each step."""
        plan, descent = self.plan, self.descent
        pairs = descent.points.pairs
        moves_points = "directions" in plan.names
        # By default each point's whole gradient is clipped, in a metric of its own.
        adam = Adam(pairs) if moves_points and plan.optimizer is None else None
        shapes = {"directions": pairs.shape, "contraction": ()}
        names = [name for name in plan.names if not (adam and name == "directions")]
        optimiser = Optimiser(plan, {name: shapes[name] for name in names})
        may_move = descent.may_move() * moves_points
        weights = descent.loss.weights(cost=_WEIGHT_OF_M)
        weights = weights._replace(coverage=_WEIGHT_OF_VOLUME * plan.keep_domain)
        size = abs(first) or 1.0
        here = best = _Reached(descent.trial, float(self.setting.contraction))
        least = first
        history = []
        for step in range(plan.steps):
            trial, contraction = here
            numbers = _Numbers(trial.points.pairs, trial.points.values, np.asarray(contraction))
            this_loss = self._fresh_loops(self.loops) if self.source else loss
            slopes, value = to_host(_gradient(numbers, self._draft(here), this_loss))
            if not is_usable(slopes, step, plan.steps):
                break
            is_kept = trial.terms.coverage >= PENALTY_FROM
            if not self.source and value < least and (is_kept or not plan.keep_domain):
                least, best = value, here
            adaptation = _ADAPTATION ** (-1 if is_kept else 1)
            weights = weights._replace(coverage=weights.coverage * adaptation)
            pull = Pull(slopes.pairs / size, slopes.values / size)
            adjoints, _ = descent.loss.adjoints(trial.linearisation, weights, Nearness(), pull)

            metrics = descent.metrics()
            in_contraction = adjoints.rate + slopes.contraction / size
            gradient = {"directions": adjoints.pairs, "contraction": in_contraction}
            scales = {"directions": np.diagonal(metrics, 0, 1, 2) ** -0.5, "contraction": 1.0}
            changes = optimiser.changes(gradient, scales)
            if adam:
                rate = descent.scheduled_rate(step, plan.steps)
                changes["directions"] = -rate * adam.direction(adjoints.pairs, metrics)
            if "contraction" in changes:
                contraction += descent.caution * changes["contraction"]
                contraction = float(np.clip(contraction, *plan.contraction_range))
            self._set_contraction(contraction)
            if descent.step(changes.get("directions", 0 * pairs) * may_move):
                here = _Reached(descent.trial, contraction)
            self._set_contraction(here.contraction)
            record_step(history, value, bar)
        reached = [here] if best is here or least == first else [best, here]
        return Descended(history, [self._exact(each) for each in reached if history])
