"""Tune a controller's directions and λ by gradient, with only what any user's loop can call."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from tqdm import tqdm

from .._base import tolerances
from .._base.arguments import as_count, as_vector, require_choice, require_x64
from .._base.arrays import Numeric, largest
from .._base.messages import SynthesisError, log, progress_bar, warn
from .._base.record import Record, freeze, to_host
from .._control.controller import Controller
from .._control.facets.controller import FacetController, solution_of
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
_KEPT = 0.99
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


class _Aim(NamedTuple):
    loss: Any
    start_loss: Float[Numeric, ""]
    volume_of: Callable[[Controller], Numeric]
    # The volume to keep; 0 if the loss may trade it.
    volume: Float[Numeric, ""]
    # For each share of it that is lost, and relative to the first loss.
    penalty: float


class _Tuning(NamedTuple):
    """All that depends on the kind of layer."""

    layer: Layer
    directions_of: Callable[[Any], np.ndarray]
    # So many of the first directions are those of the domain's walls.
    walls: int
    volume_of: Callable[[Controller], Numeric]
    default_loss: Callable[[], Loss]
    # It gives the exact optimum near a smoothed solution, if there is one to find.
    sharpened: Callable[[Controller], Controller | None]
    learning_rate: float
    penalty: float


def _volume(controller: Controller) -> Numeric:
    return controller.domain_volume()


def _exact_optimum(smoothed: Controller) -> Controller | None:
    problem = posed(Statement(smoothed.system, smoothed.cost))
    try:
        return solve_program(problem, smoothed.template, float(smoothed.contraction)).controller
    except SynthesisError as error:
        log.info("The tuned template's exact optimum was not found. %s", error)
        return None


def _through_facets(start: Controller, engine: str | None, progress: bool | None) -> _Tuning:
    engine = engine or ("cvxpylayers" if unsupported(start.system, start.cost) else "native")
    own = at_solution(start.template, solution_of(start))
    return _Tuning(
        layer=SynthesisLayer(start.system, start.cost, own, engine, smoothing=_SMOOTHING),
        directions_of=lambda layer: layer.template.F,
        walls=start.template.walls,
        volume_of=_volume,
        default_loss=lambda: certified_gap(lower_bound(start, progress=progress)),
        sharpened=_exact_optimum,
        # About what a configuration survives.
        learning_rate=3e-3,
        penalty=10.0,
    )


def _volume_by_reach(normals: Float[Numeric, "k nx"], controller: Controller) -> Numeric:
    """The geometric mean of the domain's reach along the normals, to the power nx."""
    x = controller.vertices[:, :-1] - controller.system.setpoint
    return jnp.exp(x.shape[1] * jnp.log(largest(normals @ x.T)).mean())


def _through_points(start: Controller) -> _Tuning:
    """How a controller in vertex form is tuned."""
    system = start.system
    x = start.vertices[:, :-1] - system.setpoint
    normals = spread_directions(system.nx, _NORMALS) @ whitening(x)
    # These lie between the points, at all depths.
    between = x[np.random.default_rng(0).integers(len(x), size=(_STARTS, 2))].mean(1)
    scenarios = sample_scenarios(system, 0, _STARTS, _STEPS)
    return _Tuning(
        layer=VertexLayer(start),
        directions_of=lambda layer: layer.directions,
        walls=0,
        volume_of=jax.tree_util.Partial(_volume_by_reach, normals),
        default_loss=lambda: mean_cost(system.setpoint + between, scenarios),
        sharpened=lambda _: None,
        # Points have no configuration to lose, and begin near the optimum, with a small gradient.
        learning_rate=0.03,
        penalty=0.5,
    )


class _Scored(NamedTuple):
    loss: Array
    volume: Array
    controller: Controller


class _Descent(NamedTuple):
    history: list[float]
    # The best controller met that kept the domain.
    best: Controller | None


@eqx.filter_jit
@functools.partial(jax.grad, has_aux=True)
def _gradient(arguments: Parameters, layer: Layer, aim: _Aim) -> tuple[Array, _Scored]:
    controller = layer(arguments["directions"], arguments["contraction"])
    volume = aim.volume_of(controller)
    lost = jnp.maximum(_PENALTY_FROM - volume / aim.volume.clip(tolerances.TINY), 0)
    loss = aim.loss(controller)
    smooth = aim.loss.softened(controller) if hasattr(aim.loss, "softened") else loss
    size = jnp.where(aim.start_loss == 0, 1, jnp.abs(aim.start_loss))
    return smooth / size + aim.penalty * lost, _Scored(loss, volume, controller)


def _followed(layer: Layer, here: Parameters, wanted: Parameters) -> tuple[Layer, float]:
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


def _descend(
    tuning: _Tuning,
    contraction: float,
    aim: _Aim,
    optimizer: Any,
    names: list[str],
    contraction_range: tuple[float, float],
    bar: tqdm,
) -> _Descent:
    """Move the named arguments, for as many steps as the bar has."""
    first = tuning.directions_of(tuning.layer)
    # The optimiser sees the way gone so far, in units in which a change of 1 is large.
    gone = {name: np.zeros(first.shape if name == "directions" else ()) for name in names}
    state = optimizer.init(gone)
    update = jax.jit(optimizer.update)
    moving = np.arange(len(first)) >= (tuning.walls if aim.volume else 0)
    layer = tuning.layer.follow(first, contraction)
    history = []
    least = np.inf
    best = None
    while len(history) < bar.total:
        here = {"directions": tuning.directions_of(layer), "contraction": np.array(contraction)}
        gradient, scored = to_host(_gradient(here, layer, aim))
        if scored.loss < least and scored.volume >= _KEPT * aim.volume:
            least = scored.loss
            best = scored.controller
        if not all(np.isfinite(gradient[name]).all() for name in names):
            warn(
                f"tune stops after {len(history)} of {bar.total} steps, since the gradient is not "
                "finite there. Check that loss has a derivative, which a root or a norm at 0 lacks."
            )
            break
        scales = {"directions": layer.scale * moving[:, None], "contraction": 1.0}
        changes, state = update({name: scales[name] * gradient[name] for name in gone}, state, gone)
        wanted = dict(here)
        for name, change in to_host(changes).items():
            gone[name] = gone[name] + change
            wanted[name] = here[name] + scales[name] * change
        if "contraction" in names:
            wanted["contraction"] = np.clip(wanted["contraction"], *contraction_range)
        layer, contraction = _followed(layer, here, wanted)
        history.append(float(scored.loss))
        bar.set_postfix(loss=f"{scored.loss:.4g}", refresh=False)
        bar.update()
    return _Descent(history, best)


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
    keeps_facets = isinstance(start, FacetController) and is_affordable(
        start.system, start.template
    )
    tuning = _through_facets(start, engine, progress) if keeps_facets else _through_points(start)
    if optimizer is None:
        schedule = optax.cosine_decay_schedule(
            tuning.learning_rate, max(steps, 1), _LAST_RATE_SHARE
        )
        optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule))
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise ValueError("optimizer must be an optax optimiser, such as optax.adam(1e-3).")
    if loss is None:
        loss = tuning.default_loss()
    elif loss is optimality_gap:
        loss = certified_gap(lower_bound(start, progress=progress))
    first = _loss_of(loss, start) if callable(loss) else np.nan
    if np.ndim(first) or not np.isfinite(first):
        raise ValueError("loss must be a function from a controller to one finite number.")
    keep_domain = "contraction" not in names if keep_domain is None else keep_domain
    volume = np.array(tuning.volume_of(start) * keep_domain)
    aim = _Aim(loss, np.array(first), tuning.volume_of, volume, tuning.penalty)
    contraction = float(start.contraction)
    with progress_bar("tuning", steps, progress) as bar:
        history, best = _descend(tuning, contraction, aim, optimizer, names, (low, high), bar)

    result = start
    least = float(first)
    smoothed = best and host_controller(best)
    for candidate in [smoothed, tuning.sharpened(smoothed)] if smoothed else []:
        if candidate is None or not check(candidate, index=False).ok:
            continue
        candidate = indexed(candidate)
        value = float(_loss_of(loss, candidate))
        if value < least and aim.volume_of(candidate) >= _KEPT * aim.volume:
            result = candidate
            least = value
    return TuneResult(result, freeze(np.array(history)), float(first), least)
