"""Tune a controller by gradient, and keep the best result that is verified."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.arguments import as_count, as_vector, require_choice, require_x64
from .._base.arrays import Numeric
from .._base.messages import progress_bar
from .._base.record import Record, freeze
from .._control.controller import Controller
from .._control.facets.controller import FacetController
from .._control.form import check, host_controller, indexed
from .._control.verification import passing_report
from .._layers.layer_program import is_affordable
from .facets import FacetTuning
from .gap import lower_bound, optimality_gap
from .losses import Loss, certified_gap
from .plan import Plan
from .points import PointTuning


class TuneResult(Record):
    """The result of `tune`.

    Attributes:
        controller: the verified controller of least loss, which may be the start.
        history: the loss at each step: with facets on the smoothed program, and by default in
            vertex form on that step's own scenarios.
        start_loss, loss: of the start and of `controller`.
    """

    controller: Controller
    history: Float[Numeric, " steps"]
    start_loss: float
    loss: float

    def __repr__(self) -> str:
        steps = len(self.history)
        return f"TuneResult(loss {self.start_loss:.4g} -> {self.loss:.4g}, steps={steps})"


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
    """Lower a loss by gradient steps through the design. It needs x64.

    The result is verified, never has a higher loss than the start, and has as many facets or
    points. With facets it is a loop over a `SynthesisLayer`. A start in vertex form, or with more
    facets than that layer takes, has its points and their inputs moved, and comes back in vertex
    form. The steps then also keep M low and the `starts` in the domain.

    Args:
        controller: the start.
        loss: a JAX function from a controller to a scalar; see `jaxclf.losses`. The default is the
            certified gap. In vertex form it is the geometric mean of the closed-loop cost, from
            starts and scenarios that are drawn anew for each step.
        optimizer: any optax optimiser that needs only gradients. It sees the loss over its first
            value, and changes in units of `layer.scale`. The default is Adam with a falling rate.
        steps: how many.
        over: "directions", "contraction", or both. In vertex form the inputs go with the first.
        contraction_range: λ is kept within it.
        keep_domain: hold any walls' directions and 99 % of the domain's volume, which in vertex
            form is estimated by rays. The default is True unless λ is tuned. If False, the loss
            should reward a large domain.
        engine: as for `SynthesisLayer`. The default is "native" where that applies. The vertex
            form has no choice of engine.
        progress: as for `design`.
    """
    require_x64("tune")
    start = host_controller(controller)
    steps = as_count(steps, "steps", 0)
    require_choice(engine, "engine", (None, "cvxpylayers", "native"))
    passing_report(start, "tune needs a valid start, such as one from design.")
    start = indexed(start)
    names = [over] if isinstance(over, str) else list(over)
    for name in names or [None]:
        require_choice(name, "over", ("directions", "contraction"))
    low, high = as_vector(contraction_range, "contraction_range", 2)
    holds_start = "contraction" not in names or low <= start.contraction <= high
    if not (0 <= low <= high <= 1 and holds_start):
        raise ValueError("contraction_range must be (low, high) in [0, 1], around the start's λ.")
    methods = (getattr(optimizer, name, None) for name in ("init", "update"))
    if optimizer is not None and not all(map(callable, methods)):
        raise ValueError("optimizer must be an optax optimiser, such as optax.adam(1e-3).")
    keep_domain = "contraction" not in names if keep_domain is None else keep_domain
    plan = Plan(optimizer, steps, names, (low, high), keep_domain)

    if isinstance(start, FacetController) and is_affordable(start.system, start.template):
        tuning = FacetTuning(start, plan, engine)
        loss = optimality_gap if loss is None else loss
    else:
        tuning = PointTuning(start, plan)
        loss = tuning.simulated_cost() if loss is None else loss
    if loss is optimality_gap:
        loss = certified_gap(lower_bound(start, progress=progress))
    first = _loss_of(loss, start) if callable(loss) else np.nan
    if np.ndim(first) or not np.isfinite(first):
        raise ValueError("loss must be a function from a controller to one finite number.")
    with progress_bar("tuning", steps, progress) as bar:
        history, candidates = tuning.descend(loss, float(first), bar)

    result = start
    least = float(first)
    for candidate in map(host_controller, candidates):
        if not (check(candidate, index=False).ok and tuning.keeps_domain(candidate)):
            continue
        candidate = indexed(candidate)
        if (value := float(_loss_of(loss, candidate))) < least:
            result = candidate
            least = value
    return TuneResult(result, freeze(np.array(history)), float(first), least)
