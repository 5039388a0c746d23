"""Tune a controller's directions and λ by gradient, with only what any user's loop can call."""

import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import tolerances
from .._base.arguments import as_count, as_vector, require_choice, require_x64
from .._base.arrays import Numeric, largest
from .._base.messages import SynthesisError, log, progress_bar, warn
from .._base.record import Record, freeze, to_host
from .._control.controller import Controller
from .._control.facets.controller import solution_of
from .._control.form import check, host_controller, indexed
from .._control.verification import certified
from .._geometry.hull import whitening
from .._geometry.transforms import spread_directions
from .._layers.layer import SynthesisLayer
from .._layers.layer_program import is_affordable
from .._layers.native_engine import unsupported
from .._layers.vertex.layer import VertexLayer
from .._problem.problem import Statement, posed
from .._simulation.scenarios import sample_scenarios
from .._synthesis.synthesize import solve_program
from .._templates.template import at_solution
from .gap import lower_bound, optimality_gap
from .losses import Loss, certified_gap, mean_cost

# A result must keep this share of the domain. The penalty starts a little earlier.
KEPT = 0.99
_PENALTY_FROM = 0.995
# A step that has no solution is cut to these shares of its change in the directions and in λ.
_RETREATS = ((1, 1), (1 / 2, 1 / 2), (1 / 4, 1 / 4), (1 / 4, 0))

Parameters = dict[str, Numeric]
Layer = SynthesisLayer | VertexLayer

# Less than a layer's default: the bias of smoothing matters here, and exact differences do not.
_SMOOTHING = 2e-4
# The share of the default learning rate that is left at the end.
_LAST_RATE_SHARE = 0.03
# In vertex form the default loss has so many closed loops, of so many steps,
_STARTS = 300
_STEPS = 40
# and the domain is measured in so many directions.
_NORMALS = 200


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


class _Pace(NamedTuple):
    learning_rate: float
    # On the share of the domain that is lost.
    penalty: float


# The rate is about what a configuration survives.
_WITH_FACETS = _Pace(learning_rate=3e-3, penalty=10.0)
# Points have no configuration to lose, and begin so near the optimum that their gradient is small.
_WITH_POINTS = _Pace(learning_rate=0.03, penalty=0.5)


class TuneResult(Record):
    """The result of `tune`.

    Attributes:
        controller: the verified controller of least loss, which may be the start.
        history: the loss at each step, on the smoothed program.
        start_loss, loss: of the start and of `controller`.
    """

    controller: Controller
    history: Float[Numeric, " steps"]
    start_loss: float
    loss: float

    def __repr__(self) -> str:
        return (
            f"TuneResult(loss {self.start_loss:.4g} -> {self.loss:.4g}, steps={len(self.history)})"
        )


@eqx.filter_jit
def _loss_of(loss: Any, controller: Controller) -> Array:
    return jnp.asarray(loss(controller))


def _finalists(best: Controller) -> Iterator[Controller]:
    """The smoothed solution, and with facets the exact optimum on its template, if they verify."""
    best = host_controller(best)
    if check(best, index=False).ok:
        yield indexed(best)
    if hasattr(best, "z"):
        problem = posed(Statement(best.system, best.cost))
        try:
            yield solve_program(problem, best.template, float(best.contraction)).controller
        except SynthesisError as error:
            log.info("The tuned template's exact optimum was not found. %s", error)


def _closed_loop_cost(start: Controller) -> Loss:
    """From states between the points, at all depths, until the loop has settled."""
    rng = np.random.default_rng(0)
    system = start.system
    x = start.vertices[:, :-1] - system.setpoint
    drawn = x[rng.integers(len(x), size=(_STARTS, 2))].mean(1)
    return mean_cost(system.setpoint + drawn, sample_scenarios(system, 0, _STARTS, _STEPS))


def _normals(start: Controller) -> Float[np.ndarray, "k nx"]:
    x = start.vertices[:, :-1] - start.system.setpoint
    return spread_directions(x.shape[1], _NORMALS) @ whitening(x)


def tune(
    controller: Controller,
    loss: Loss | None = None,
    optimizer: Any = None,
    steps: int = 300,
    *,
    over: str | Sequence[str] = "directions",
    contraction_range: tuple[float, float] = (0.05, 1.0),
    keep_domain: bool | None = None,
    engine: str | None = None,
    progress: bool | None = None,
) -> TuneResult:
    """Lower a loss by gradient steps through the convex program. It needs x64.

    It is a loop of `layer(F, λ)` and `layer.follow`. The result is verified, and never has a
    higher loss than the start. It has as many facets. A start in vertex form, or with more facets
    than a `SynthesisLayer` takes, is tuned through a `VertexLayer`, and comes back in vertex form.

    Args:
        controller: the start.
        loss: a JAX function from a controller to a scalar; see `jaxclf.losses`. The default is the
            certified gap, and through a `VertexLayer` the mean cost of 300 closed loops.
        optimizer: any optax optimiser that needs only gradients. It sees the loss over its first
            value, and changes in units of `layer.scale`. The default is Adam with a falling rate.
        steps: how many.
        over: "directions", "contraction", or both.
        contraction_range: λ is kept within it.
        keep_domain: hold the walls' directions and 99 % of the domain's volume, which in vertex
            form is estimated from its reach in 200 directions. The default is True unless λ is
            tuned. If False, the loss should reward a large domain.
        engine: as for `SynthesisLayer`. The default is "native" where that applies. A
            `VertexLayer` has no choice of engine.
        progress: as for `design`.
    """
    import optax

    require_x64("tune")
    start = host_controller(controller)
    keeps_facets = hasattr(start, "z") and is_affordable(start.system, start.template)
    pace = _WITH_FACETS if keeps_facets else _WITH_POINTS
    steps = as_count(steps, "steps", 0)
    require_choice(engine, "engine", (None, "cvxpylayers", "native"))
    start = certified(start, "tune needs a valid start, such as one from design.")
    names = [over] if isinstance(over, str) else list(over)
    for name in names or [None]:
        require_choice(name, "over", ("directions", "contraction"))
    low, high = as_vector(contraction_range, "contraction_range", 2)
    if not 0 <= low <= high <= 1 or (
        "contraction" in names and not low <= start.contraction <= high
    ):
        raise ValueError("contraction_range must be (low, high) in [0, 1], around the start's λ.")
    if optimizer is None:
        schedule = optax.cosine_decay_schedule(pace.learning_rate, max(steps, 1), _LAST_RATE_SHARE)
        optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule))
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise ValueError("optimizer must be an optax optimiser, such as optax.adam(1e-3).")
    if loss is None and not keeps_facets:
        loss = _closed_loop_cost(start)
    elif loss is None or loss is optimality_gap:
        loss = certified_gap(lower_bound(start, progress=progress))
    first = _loss_of(loss, start) if callable(loss) else np.nan
    if np.ndim(first) or not np.isfinite(first):
        raise ValueError("loss must be a function from a controller to one finite number.")
    keep_domain = "contraction" not in names if keep_domain is None else keep_domain
    if keeps_facets:
        engine = engine or ("cvxpylayers" if unsupported(start.system, start.cost) else "native")
        own = at_solution(start.template, solution_of(start))
        layer = SynthesisLayer(start.system, start.cost, own, engine, smoothing=_SMOOTHING)
    else:
        layer = VertexLayer(start)
    normals = None if keeps_facets else _normals(start)
    aim = Aim(loss, np.array(first), np.array(0.0), pace.penalty, normals)
    aim = aim._replace(volume=np.array(aim.volume_of(start) * keep_domain))
    held = start.template.walls if keeps_facets and keep_domain else 0
    freedom = Freedom(names, held, (low, high))
    contraction = float(start.contraction)
    history, best = descend(layer, contraction, aim, freedom, optimizer, steps, progress)
    result = start
    least = float(first)
    for candidate in _finalists(best) if best is not None else ():
        value = float(_loss_of(loss, candidate))
        if value < least and aim.volume_of(candidate) >= KEPT * aim.volume:
            result = candidate
            least = value
    return TuneResult(result, freeze(np.array(history)), float(first), least)
