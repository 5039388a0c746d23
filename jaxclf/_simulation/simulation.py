"""`simulate` and `summarize`: their arguments, and batches of any size."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base.arguments import as_count, require_type
from .._base.arrays import float_array
from .._base.messages import progress_bar
from .._base.record import Record, is_traced
from .._base.tracing import on_any_mesh
from .._control.controller import Controller
from .._control.form import Signals, require_runnable, signals_of
from .._control.observer_check import require_observer, require_same_sizes
from .._control.safety_filter import SafetyFilter
from .._control.tracking.tracker import Tracker
from .._problem.costs import Cost, fitted_cost
from .._problem.system import System
from .._reductions.observer import Observer
from .rollout import Dynamics, Loop, Rollout, Size, Starts, owner_of, rollouts
from .scenarios import Drawing, Scenarios, require_fitting, scenario_source

# From x to u, or with memory from (x, memory, now) to (u, memory).
Policy = Callable[..., Any]


def as_sequences(value: Any, name: str, size: int) -> Float[Array, "count steps size"]:
    """A constant has one step, and what all rollouts share has a count of 1."""
    array = float_array(value)
    if array.ndim == 0 or (size == 1 and array.ndim == 1):
        array = array[..., None]
    if array.ndim > 3 or array.shape[-1] != size or not array.size:
        raise ValueError(
            f"{name} must have the shape ({size},), (steps, {size}) or (count, steps, {size}); got "
            f"{array.shape}."
        )
    return array.reshape((1,) * (3 - array.ndim) + array.shape)


def _given_signals(read: Signals, references: Any, loads: Any) -> dict[str, Array]:
    """By the name of the argument."""
    nr, nd = read.sizes.values()
    if not nr:
        if references is not None or loads is not None:
            raise ValueError("references and loads are for a tracker; design_tracker makes one.")
        return {}
    if references is None:
        raise ValueError("A tracker needs references; pass them to simulate.")
    if (loads is None) != (not nd):
        remedy = "has a load, so pass loads" if nd else "has no load, so leave loads out"
        raise ValueError(f"This tracker {remedy}.")
    signals = {"references": as_sequences(references, "references", nr)}
    return signals | ({"loads": as_sequences(loads, "loads", nd)} if nd else {})


def _joined_signals(signals: dict[str, Array], count: int, steps: int) -> Array | None:
    """Of the shape (count, steps, nr + nd)."""
    for name, part in signals.items():
        if part.shape[0] not in (1, count) or part.shape[1] not in (1, steps):
            raise ValueError(
                f"{name} is for {part.shape[0]} rollouts of {part.shape[1]} steps, but there are "
                f"{count} of {steps}; match them."
            )
    parts = [jnp.broadcast_to(part, (count, steps, part.shape[2])) for part in signals.values()]
    return jnp.concatenate(parts, axis=2) if parts else None


class Summary(Record):
    """The result of `summarize`.

    Attributes:
        count: the number of rollouts.
        failures: how many had `ok` False.
        mean_cost, cost_deviation, worst_cost: of the accumulated cost.
    """

    count: int
    failures: int
    mean_cost: float
    cost_deviation: float
    worst_cost: float


def _checked_memory(memory: Any, policy: Any) -> Any:
    if memory is None:
        return None
    if owner_of(policy) is not None:
        raise ValueError(
            "memory is for a policy of your own, policy(x, memory, now); leave it out."
        )
    try:
        return jax.tree.map(jnp.asarray, memory)
    except TypeError:
        raise ValueError("memory must be a number, an array, or a pytree of them.") from None


def _closed_loop(
    policy: Any,
    system: System | None,
    cost: Cost | None,
    dynamics: Dynamics | None,
    observer: Observer | None,
    memory: Any,
) -> Loop:
    """Checked, and with the defaults filled in."""
    if dynamics is not None and not callable(dynamics):
        raise ValueError("dynamics must be a JAX function f(x, u, w) that gives the next state.")
    if isinstance(policy, SafetyFilter):
        raise ValueError(
            "controller is a SafetyFilter, which needs a proposal; pass lambda x: filter(x, "
            "policy(x)), with system= and cost=."
        )
    if not callable(policy) or isinstance(policy, Observer):
        raise ValueError("controller must be a Controller or a function from x to u.")
    if observer is not None:
        require_observer(observer)
        system = system or observer.plant
    if (owner := owner_of(policy)) is not None:
        require_runnable(owner)
        system = system or owner.system
        cost = cost or owner.cost
    if system is None or cost is None:
        raise ValueError("A policy of your own needs system= and cost=; pass both.")
    require_type(system, "system", System, "build one with jaxclf.System")
    require_type(cost, "cost", Cost, "use jaxclf.QuadraticCost(Q, R), for example")
    if observer is not None:
        require_same_sizes(observer, system if owner is None else owner.system)
    if owner is not None and owner.system.B.shape != system.B.shape:
        raise ValueError(f"system is {system}, but the controller is for {owner.system}.")
    if not is_traced(cost):
        cost = fitted_cost(cost, system.nx, system.nu)
    return Loop(policy, system, cost, dynamics, observer, _checked_memory(memory, policy))


def _as_states(given: Any, name: str, nx: int, count: int | None) -> Float[Array, "starts nx"]:
    x = float_array(given)
    if x.shape in ((nx,), (nx, 1)) or (nx == 1 and x.ndim < 2):
        x = x.reshape(-1, nx)
    if x.ndim != 2 or x.shape[1] != nx or not len(x) or len(x) not in (1, count or len(x)):
        raise ValueError(
            f"{name} must have shape ({nx},) or ({count or 'count'}, {nx}); got {x.shape}."
        )
    return x


def _starts(loop: Loop, x0: Any, estimate: Any, count: int | None) -> Starts:
    nx = loop.system.nx
    states = _as_states(x0, "x0", nx, count)
    if estimate is None:
        return Starts(states, None if loop.observer is None else states)
    if loop.observer is None:
        raise ValueError("estimate is an observer's first; pass observer, or leave estimate out.")
    return Starts(states, _as_states(estimate, "estimate", nx, count).astype(states.dtype))


def simulate(
    controller: Controller | Tracker | Policy,
    x0: Any,
    scenarios: Scenarios | None = None,
    *,
    steps: int | None = None,
    system: System | None = None,
    cost: Cost | None = None,
    dynamics: Dynamics | None = None,
    references: Any = None,
    loads: Any = None,
    observer: Observer | None = None,
    estimate: Any = None,
    memory: Any = None,
) -> Rollout:
    """Run the closed loop in every scenario, under `jit` and differentiably.

    Args:
        controller: a `Controller`, a `Tracker`, an `ImplicitFeedback`, or any JAX function from x
            to u. Inputs are applied as they are, never clipped.
        x0: one start, (nx,), or one for each rollout, (count, nx). Float32 runs in float32.
        scenarios: from `sample_scenarios`, or your own `Scenarios`.
        steps: in place of `scenarios`, run the nominal model undisturbed for so many steps.
        system, cost: the controller's by default. A policy of your own needs both.
        dynamics: a JAX function f(x, u, w) that gives the next state, in place of the linear plant,
            its offset and the scenarios' A and B. The guarantees cover it only if it stays within
            the system's uncertainty; `ok` tells what happened.
        references, loads: a tracker's r and d. Each is constant, or one a step, (steps, size), or
            also one for each rollout, (count, steps, size). E d is added to w.
        observer: the controller then gets its estimate, and `system` defaults to the true plant.
            `sample_scenarios(observer, ...)` draws that plant's w and the sensor's v.
        estimate: the first, shaped as `x0` may be. The default is `x0`.
        memory: a pytree with which each rollout begins. The policy is then
            `policy(x, memory, now) -> (u, memory)`, where `now` has this step's A, B, w and v.
    """
    loop = _closed_loop(controller, system, cost, dynamics, observer, memory)
    signals = _given_signals(signals_of(controller, loop.system.nx), references, loads)
    if scenarios is not None:
        require_fitting(scenarios, loop.system, observer and len(observer.sensor))
    steps = _steps(steps, scenarios, signals)
    starts = _starts(loop, x0, estimate, scenarios and scenarios.count)
    counts = map(len, jax.tree.leaves((starts, signals)))
    size = Size(scenarios.count if scenarios else max(counts), steps)
    starts = _starts(loop, starts.states, starts.estimates, size.rollouts)
    return on_any_mesh(rollouts, loop, starts, scenarios, size, _joined_signals(signals, *size))


def _steps(given: int | None, scenarios: Scenarios | None, signals: dict[str, Array]) -> int:
    steps = scenarios and scenarios.steps
    if steps is not None and given not in (None, steps):
        raise ValueError(f"steps is {given}, but scenarios has {steps}; leave steps out.")
    of_signals = (part.shape[1] for part in signals.values() if part.shape[1] > 1)
    steps = next((each for each in (steps, given, *of_signals) if each is not None), None)
    if steps is None and scenarios is not None:
        raise ValueError("scenarios has only constant models, and so no length; pass steps.")
    if steps is None:
        raise ValueError("simulate needs scenarios or steps; pass one of them.")
    return as_count(steps, "steps")


@eqx.filter_jit
def _outcomes(*arguments: Any) -> tuple[Array, Array]:
    """Only the costs and flags, so that XLA never stores the trajectories."""
    rollout = rollouts(*arguments, signals=None)
    return rollout.cost, rollout.ok


def summarize(
    controller: Controller | Policy,
    x0: Any,
    key: Any,
    count: int,
    steps: int = 50,
    *,
    extreme: bool = False,
    constant_model: bool = False,
    chunk: int = 10_000,
    system: System | None = None,
    cost: Cost | None = None,
    dynamics: Dynamics | None = None,
    observer: Observer | None = None,
    estimate: Any = None,
    memory: Any = None,
    progress: bool | None = None,
) -> Summary:
    """Simulate the scenarios of `sample_scenarios(system, key, count, steps)`, `chunk` at a time.

    It keeps no trajectories, so memory does not grow with `count`. Other arguments are those of
    `simulate` and `sample_scenarios`.
    """
    loop = _closed_loop(controller, system, cost, dynamics, observer, memory)
    system = loop.system
    if len(signals_of(controller, system.nx).output):
        raise ValueError("controller is a Tracker, which needs references; use simulate.")
    count = as_count(count, "count")
    steps = as_count(steps, "steps")
    chunk = min(as_count(chunk, "chunk"), count)
    starts = _starts(loop, x0, estimate, count)
    how = Drawing(steps, extreme, constant_model)
    source = scenario_source(system, observer and observer.noise, key, how)
    failures = 0
    mean = 0.0
    scatter = 0.0
    worst = -np.inf
    with progress_bar("scenarios", count, progress) as bar:
        for done in range(0, count, chunk):
            # The last chunk is filled up, so that nothing compiles twice.
            numbers = np.arange(done, done + chunk).clip(max=count - 1)
            outcomes = _outcomes(loop, starts.of(numbers), source(numbers), Size(chunk, steps))
            costs, ok = (np.asarray(part, float)[: count - done] for part in outcomes)
            shift = costs.mean() - mean
            share = len(costs) / (done + len(costs))
            scatter += costs.var() * len(costs) + shift**2 * done * share
            failures = failures + int(np.sum(ok == 0))
            mean = mean + shift * share
            worst = np.maximum(worst, costs.max())
            bar.update(len(costs))
    return Summary(count, failures, float(mean), float(np.sqrt(scatter / count)), float(worst))
