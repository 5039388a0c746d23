"""Tune a controller's directions and λ by gradient."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.arguments import as_count, as_vector, require_choice, require_x64
from .._base.arrays import Numeric
from .._base.errors import SynthesisError
from .._base.record import Record, freeze
from .._control.controller import Controller
from .._control.facets.facet_controller import solution_of
from .._control.hosting import host_controller
from .._control.points.point_controller import require_facets
from .._control.verification import certified
from .._layers.layer import SynthesisLayer
from .._layers.native import unsupported
from .._problem.problem import posed
from .._problem.statement import Statement
from .._synthesis.synthesize import solve_program
from .._templates.solution import at_solution
from .descent import KEPT, Aim, Freedom, descend
from .gap import lower_bound, optimality_gap
from .losses import Loss, certified_gap

# Less than a layer's default: the bias of smoothing matters here, and exact differences do not.
_SMOOTHING = 2e-4
# The default learning rate, about what a configuration survives, and the share left at the end.
_RATE = 3e-3
_LAST_RATE_SHARE = 0.03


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
    """The smoothed solution, and the exact optimum on its template, if they verify."""
    best = host_controller(best)
    with contextlib.suppress(SynthesisError):
        yield certified(best, "")
    with contextlib.suppress(SynthesisError):
        problem = posed(Statement(best.system, best.cost))
        yield solve_program(problem, best.template, float(best.contraction)).controller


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

    It is a loop of `layer(F, λ)` and `layer.follow`. The result has as many facets as the
    start, is verified, and never has a higher loss.

    Args:
        controller: the start.
        loss: a JAX function from a controller to a scalar; see `jaxclf.losses`. The default is the
            certified gap.
        optimizer: any optax optimiser that needs only gradients. It sees the loss over its first
            value, and changes in units of `layer.scale`. The default is Adam with a falling rate.
        steps: how many.
        over: "directions", "contraction", or both.
        contraction_range: λ is kept within it.
        keep_domain: hold the walls' directions and 99 % of the domain's volume. The default is
            True unless λ is tuned. If False, the loss should reward `controller.domain_volume()`.
        engine: as for `SynthesisLayer`. The default is "native" where that applies.
        progress: as for `design`.
    """
    import optax

    require_x64("tune")
    start = host_controller(controller)
    require_facets(start, "tune")
    steps = as_count(steps, "steps", 0)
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
        schedule = optax.cosine_decay_schedule(_RATE, max(steps, 1), _LAST_RATE_SHARE)
        optimizer = optax.chain(optax.clip_by_global_norm(1.0), optax.adam(schedule))
    if not all(callable(getattr(optimizer, name, None)) for name in ("init", "update")):
        raise ValueError("optimizer must be an optax optimiser, such as optax.adam(1e-3).")
    if loss is None or loss is optimality_gap:
        loss = certified_gap(lower_bound(start, progress=progress))
    first = _loss_of(loss, start) if callable(loss) else np.nan
    if np.ndim(first) or not np.isfinite(first):
        raise ValueError("loss must be a function from a controller to one finite number.")
    keep_domain = "contraction" not in names if keep_domain is None else keep_domain
    engine = engine or ("cvxpylayers" if unsupported(start.system, start.cost) else "native")
    own = at_solution(start.template, solution_of(start))
    layer = SynthesisLayer(start.system, start.cost, own, engine, smoothing=_SMOOTHING)
    volume = np.array(start.domain_volume() * keep_domain)
    aim = Aim(loss, np.array(first), volume)
    freedom = Freedom(names, not keep_domain, (low, high))
    contraction = float(start.contraction)
    history, best = descend(layer, contraction, aim, freedom, optimizer, steps, progress)
    result = start
    least = float(first)
    for candidate in _finalists(best) if best is not None else ():
        value = float(_loss_of(loss, candidate))
        if value < least and candidate.domain_volume() >= KEPT * volume:
            result = candidate
            least = value
    return TuneResult(result, freeze(np.array(history)), float(first), least)
