"""Closed loops in batch."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base import tolerances
from .._base.arguments import as_count, require_type
from .._base.arrays import dot, float_array
from .._base.messages import progress_bar
from .._base.record import Record, cast, is_traced
from .._base.tracing import on_any_mesh, varying_like
from .._control.controller import Controller, Feedback
from .._control.form import Action, Runnable, Signals, law_of, require_runnable, signals_of
from .._control.implicit import ImplicitFeedback
from .._control.safety_filter import SafetyFilter
from .._control.tracking.tracker import Tracker
from .._problem.costs import Cost, fitted_cost
from .._problem.equilibrium import Equilibrium
from .._problem.system import System
from .scenarios import Scenarios, scenario_source

Policy = Callable[[Float[Array, " nx"]], Float[Array, " nu"]]
Dynamics = Callable[
    [Float[Array, " nx"], Float[Array, " nu"], Float[Array, " nx"]], Float[Array, " nx"]
]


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


class Rollout(Record):
    """The result of `simulate`.

    Attributes:
        states: (count, steps + 1, nx).
        inputs: (count, steps, nu).
        cost: (count,), the sum of the stage costs.
        ok: (count,), False if a limit was broken, a controller's domain was left, or a state or
            an input is not finite.
    """

    states: Float[Array, "count steps+1 nx"]
    inputs: Float[Array, "count steps nu"]
    cost: Float[Array, " count"]
    ok: Bool[Array, " count"]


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


class _Carry(NamedTuple):
    # The state in components, which XLA keeps in registers.
    state: list[Array]
    cost: Array
    ok: Array
    hint: Any


class _Loop(NamedTuple):
    """What is the same in every rollout."""

    policy: Any
    system: System
    cost: Cost
    dynamics: Dynamics | None


def _owner(policy: Any) -> Feedback | None:
    """The feedback whose problem and domain go with the policy."""
    owner = policy.controller if isinstance(policy, ImplicitFeedback) else policy
    return owner if isinstance(owner, Feedback) else None


class _OwnPolicy(NamedTuple):
    """A function from x to u, as a `Runnable`. The law of any owner tells the domain."""

    policy: Policy
    nu: int
    law: Runnable | None

    def act(self, x: Array, signal: None, hint: None) -> Action:
        u = jnp.asarray(self.policy(x), x.dtype)
        if u.size != self.nu:
            raise ValueError(f"The policy must return {self.nu} inputs, got shape {u.shape}.")
        gauge = jnp.zeros((), x.dtype) if self.law is None else self.law.act(x, None, None).gauge
        return Action(u.reshape(self.nu), gauge)

    def first_hint(self, x: Array, signal: None) -> None:
        return None

    def rest(self, system: System, signal: None) -> Equilibrium:
        return Equilibrium(system.setpoint, system.setpoint_input)


def _require_dynamics(dynamics: Any) -> None:
    if dynamics is not None and not callable(dynamics):
        raise ValueError("dynamics must be a JAX function f(x, u, w) that gives the next state.")


def _closed_loop(policy: Any, system: System | None, cost: Cost | None, dynamics: Any) -> _Loop:
    _require_dynamics(dynamics)
    if isinstance(policy, SafetyFilter):
        raise ValueError(
            "controller is a SafetyFilter, which needs a proposal; pass lambda x: filter(x, "
            "policy(x)), with system= and cost=."
        )
    if not callable(policy):
        raise ValueError("controller must be a Controller or a function from x to u.")
    if (owner := _owner(policy)) is not None:
        require_runnable(owner)
        system = system or owner.system
        cost = cost or owner.cost
    if system is None or cost is None:
        raise ValueError("A policy of your own needs system= and cost=; pass both.")
    require_type(system, "system", System, "build one with jaxclf.System")
    require_type(cost, "cost", Cost, "use jaxclf.QuadraticCost(Q, R), for example")
    if owner is not None and owner.system.B.shape != system.B.shape:
        raise ValueError(f"system is {system}, but the controller is for {owner.system}.")
    if not is_traced(cost):
        cost = fitted_cost(cost, system.nx, system.nu)
    return _Loop(policy, system, cost, dynamics)


def _starts(x0: Any, nx: int, count: int | None) -> Float[Array, "starts nx"]:
    x0 = float_array(x0)
    if x0.shape in ((nx,), (nx, 1)) or (nx == 1 and x0.ndim < 2):
        x0 = x0.reshape(-1, nx)
    if x0.ndim != 2 or x0.shape[1] != nx or not len(x0) or len(x0) not in (1, count or len(x0)):
        raise ValueError(
            f"x0 must have shape ({nx},) or ({count or 'count'}, {nx}); got {x0.shape}."
        )
    return x0


def _successor(
    loop: _Loop, now: Scenarios | None, x: list[Array], u: Array, signal: Any
) -> list[Array]:
    """Under this step's case, which need not be an extreme one."""
    system = loop.system
    w = jnp.zeros(len(x), u.dtype) if now is None or now.w is None else now.w
    output, load = signals_of(loop.policy, system.nx)
    if load.size:
        w += jnp.sum(load.astype(u.dtype) * signal[len(output) :], axis=1)
    if loop.dynamics is not None:
        found = jnp.asarray(loop.dynamics(jnp.stack(x), u, w), u.dtype)
        if found.size != len(x):
            raise ValueError(f"dynamics must return {len(x)} states, got shape {found.shape}.")
        return list(found.ravel())
    A = system.A if now is None or now.A is None else now.A
    B = system.B if now is None or now.B is None else now.B
    return [dot([*A[i], *B[i]], [*x, *u]) + (system.offset[i] + w[i]) for i in range(len(x))]


@eqx.filter_jit
def _run(
    loop: _Loop, x0: Array, scenarios: Scenarios | None, steps: int, signals: Array | None = None
) -> Rollout:
    policy = loop.policy
    dtype = x0.dtype
    owner = _owner(policy)
    system, cost, scenarios, signals = cast((loop.system, loop.cost, scenarios, signals), dtype)
    law = None if owner is None else law_of(owner, dtype)
    if law is None or policy is not owner:
        law = _OwnPolicy(policy, system.nu, law)
    slack = tolerances.boundary(dtype)

    def roll(x: Array, scenario: Scenarios | None, signals: Any) -> Rollout:
        def step(carry: _Carry, k: Array) -> tuple[_Carry, Any]:
            parts, total, ok, hint = carry
            x = jnp.stack(parts)
            counted = k < steps
            now, signal = jax.tree.map(
                lambda part: jax.lax.dynamic_index_in_dim(part, k, 0, False), (scenario, signals)
            )
            u, gauge, hint = law.act(x, signal, hint)
            # A maximum may pass over NaN, and no limit may be there to meet it.
            inside = jnp.isfinite(x).all() & (gauge <= 1 + slack)
            inside &= system.state_set.excess(x) <= slack
            successor = _successor(loop._replace(system=system), now, parts, u, signal)
            admissible = jnp.isfinite(u).all() & (system.input_set.excess(u) <= slack)
            if system.joint_set is not None:
                admissible &= system.joint_set.excess(jnp.concatenate([x, u])) <= slack
            ok &= inside & (~counted | admissible)
            rest = law.rest(system, signal)
            stage = cost(x - rest.state, u - rest.input)
            total += jnp.where(counted, stage.astype(dtype), 0)
            return _Carry(successor, total, ok, hint), (parts, u)

        # One extra step records and checks the last state, with no second copy of the law.
        hint = law.first_hint(x, None if signals is None else signals[0])
        start = _Carry(list(x), jnp.zeros((), dtype), jnp.asarray(True), hint)
        end, (states, inputs) = jax.lax.scan(
            step, varying_like(start, x, scenario, signals), jnp.arange(steps + 1)
        )
        return Rollout(jnp.stack(states, axis=1), inputs[:-1], end.cost, end.ok)

    count = len(x0) if scenarios is None else scenarios.count
    count = count if signals is None else len(signals)
    return jax.vmap(roll)(jnp.broadcast_to(x0, (count, system.nx)), scenarios, signals)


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
    """
    loop = _closed_loop(controller, system, cost, dynamics)
    system = loop.system
    signals = _given_signals(signals_of(controller, system.nx), references, loads)
    if scenarios is not None:
        _require_fitting(scenarios, system, steps)
        steps = scenarios.steps
    if steps is None:
        steps = next((part.shape[1] for part in signals.values() if part.shape[1] > 1), None)
    if steps is None:
        raise ValueError("simulate needs scenarios or steps; pass one of them.")
    steps = as_count(steps, "steps")
    starts = _starts(x0, system.nx, scenarios.count if scenarios else None)
    count = scenarios.count if scenarios else max([len(starts), *map(len, signals.values())])
    starts = _starts(starts, system.nx, count)
    return on_any_mesh(_run, loop, starts, scenarios, steps, _joined_signals(signals, count, steps))


def _require_fitting(scenarios: Scenarios, system: System, steps: int | None) -> None:
    require_type(scenarios, "scenarios", Scenarios, "use sample_scenarios, or pass steps= by name")
    if steps not in (None, scenarios.steps):
        raise ValueError(f"steps is {steps}, but scenarios has {scenarios.steps}; leave steps out.")
    for name, wanted in {"w": (system.nx,), "A": system.A.shape, "B": system.B.shape}.items():
        if (part := getattr(scenarios, name)) is not None and part.shape[2:] != wanted:
            raise ValueError(f"scenarios.{name} must end in the shape {wanted}, got {part.shape}.")


@eqx.filter_jit
def _outcomes(*arguments: Any) -> tuple[Array, Array]:
    """Only the costs and flags, so that XLA never stores the trajectories."""
    rollout = _run(*arguments)
    return rollout.cost, rollout.ok


def summarize(
    controller: Controller | Policy,
    x0: Any,
    key: Any,
    count: int,
    steps: int = 50,
    *,
    extreme: bool = False,
    chunk: int = 10_000,
    system: System | None = None,
    cost: Cost | None = None,
    dynamics: Dynamics | None = None,
    progress: bool | None = None,
) -> Summary:
    """Simulate the scenarios of `sample_scenarios(system, key, count, steps)`, `chunk` at a time.

    It keeps no trajectories, so memory does not grow with `count`. Other arguments are those of
    `simulate` and `sample_scenarios`.
    """
    loop = _closed_loop(controller, system, cost, dynamics)
    system = loop.system
    if len(signals_of(controller, system.nx).output):
        raise ValueError("controller is a Tracker, which needs references; use simulate.")
    count = as_count(count, "count")
    steps = as_count(steps, "steps")
    chunk = min(as_count(chunk, "chunk"), count)
    starts = _starts(x0, system.nx, count)
    source = scenario_source(system, key, steps, extreme)
    failures = 0
    mean = 0.0
    scatter = 0.0
    worst = -np.inf
    with progress_bar("scenarios", count, progress) as bar:
        for done in range(0, count, chunk):
            # The last chunk is filled up, so that nothing compiles twice.
            numbers = np.arange(done, done + chunk).clip(max=count - 1)
            here = starts[numbers] if len(starts) > 1 else starts
            outcomes = _outcomes(loop, here, source(numbers), steps)
            costs, ok = (np.asarray(part, float)[: count - done] for part in outcomes)
            shift = costs.mean() - mean
            share = len(costs) / (done + len(costs))
            scatter += costs.var() * len(costs) + shift**2 * done * share
            failures = failures + int(np.sum(ok == 0))
            mean = mean + shift * share
            worst = np.maximum(worst, costs.max())
            bar.update(len(costs))
    return Summary(count, failures, float(mean), float(np.sqrt(scatter / count)), float(worst))
