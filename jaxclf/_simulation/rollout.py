"""One compiled closed loop, mapped over the rollouts."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._base import tolerances
from .._base.arrays import dot, either
from .._base.record import Record, cast, replace
from .._base.tracing import varying_like
from .._control.controller import Feedback
from .._control.form import Action, Runnable, law_of, signals_of
from .._control.implicit import ImplicitFeedback
from .._geometry.pivoting import times
from .._problem.costs import Cost
from .._problem.equilibrium import Equilibrium
from .._problem.system import System
from .._reductions.observer import Observer
from .scenarios import Scenarios, at_step

Dynamics = Callable[
    [Float[Array, " nx"], Float[Array, " nu"], Float[Array, " nx"]], Float[Array, " nx"]
]


class Rollout(Record):
    """The result of `simulate`.

    Attributes:
        states: (count, steps + 1, nx).
        inputs: (count, steps, nu).
        cost: (count,), the sum of the stage costs.
        ok: (count,), False if a limit was broken, a controller's domain was left, or a state or
            an input is not finite.
        estimates: with an observer, (count, steps + 1, nx).
        memory: a policy's memory after the last step, with a first axis for the rollouts.
    """

    states: Float[Array, "count steps+1 nx"]
    inputs: Float[Array, "count steps nu"]
    cost: Float[Array, " count"]
    ok: Bool[Array, " count"]
    estimates: Float[Array, "count steps+1 nx"] | None = None
    memory: Any = None


class _Carry(NamedTuple):
    state: list[Array] | Array
    # None without an observer.
    estimate: Array | None
    # A law's hint, or the memory of a user's policy.
    memory: Any
    cost: Array
    ok: Array


class Loop(NamedTuple):
    """What is the same in every rollout."""

    policy: Any
    system: System
    cost: Cost
    dynamics: Dynamics | None
    observer: Observer | None
    # The policy's first; None if it has none.
    memory: Any


class Size(NamedTuple):
    rollouts: int
    steps: int


class Starts(NamedTuple):
    """Each has one row, or one for each rollout."""

    states: Float[Array, "starts nx"]
    estimates: Float[Array, "starts nx"] | None

    def of(self, rollouts: np.ndarray) -> "Starts":
        return jax.tree.map(lambda x: x[rollouts] if len(x) > 1 else x, self)


def owner_of(policy: Any) -> Feedback | None:
    """The feedback whose problem and domain go with the policy."""
    owner = policy.controller if isinstance(policy, ImplicitFeedback) else policy
    return owner if isinstance(owner, Feedback) else None


class _OwnPolicy(NamedTuple):
    """A user's function, as a `Runnable` whose signal is the step's scenario.

    The law of any owner tells the domain.
    """

    policy: Callable
    memory: Any
    nu: int
    law: Runnable | None

    def _called(self, x: Array, now: Scenarios, memory: Any) -> tuple[Any, Any]:
        if self.memory is None:
            return self.policy(x), None
        found = self.policy(x, memory, now)
        if not (isinstance(found, tuple | list) and len(found) == 2):
            raise ValueError("With memory, policy(x, memory, now) must return (u, memory).")
        return found[0], jax.tree.map(jnp.asarray, found[1])

    def act(self, x: Array, signal: Scenarios, hint: Any) -> Action:
        u, memory = self._called(x, signal, hint)
        u = jnp.asarray(u, x.dtype)
        if u.size != self.nu:
            raise ValueError(f"The policy must return {self.nu} inputs, got shape {u.shape}.")
        gauge = jnp.zeros((), x.dtype) if self.law is None else self.law.act(x, None, None).gauge
        memory = jax.tree.map(lambda new, old: new.astype(old.dtype), memory, hint)
        return Action(u.reshape(self.nu), gauge, memory)

    def first_hint(self, x: Array, signal: Scenarios) -> Any:
        """The first memory, in the types that the policy gives it, so that 0 may stand for 0.0."""
        if self.memory is None:
            return None
        first = cast(self.memory, x.dtype)
        _, later = jax.eval_shape(self._called, x, signal, first)
        shapes = [jax.tree.map(lambda part: str(part.shape), each) for each in (first, later)]
        if shapes[0] != shapes[1]:
            raise ValueError(
                f"memory has the shapes {shapes[0]}, but the policy returns {shapes[1]}. Match "
                "them; all rollouts begin with the same memory."
            )
        return jax.tree.map(lambda part, like: part.astype(like.dtype), first, later)

    def rest(self, system: System, signal: Any) -> Equilibrium:
        return Equilibrium(system.setpoint, system.setpoint_input)


def _completed(now: Scenarios, loop: Loop, dtype: Any) -> Scenarios:
    """With the nominal model and no noise, where the scenarios give none."""
    system = loop.system
    usual = {"w": jnp.zeros(system.nx, dtype), "A": system.A, "B": system.B}
    if loop.observer is not None:
        usual["v"] = jnp.zeros(len(loop.observer.sensor), dtype)
    return replace(now, **{name: a for name, a in usual.items() if getattr(now, name) is None})


def _load_term(loop: Loop, signal: Any) -> Float[Array, " nx"] | None:
    """A tracker's E d."""
    output, load = signals_of(loop.policy, loop.system.nx)
    return jnp.sum(load.astype(signal.dtype) * signal[len(output) :], axis=1) if load.size else None


def _carried(x: Float[Array, " nx"]) -> list[Array] | Array:
    """A few components stay in registers if they are apart. Many would only slow the compiler."""
    return list(x) if len(x) <= tolerances.FEW_STATES else x


def _successor(loop: Loop, now: Any, x: Any, u: Array, load: Array | None) -> list[Array] | Array:
    """Under this step's case, which need not be an extreme one. Both states are `_carried`."""
    w = now.w if load is None else now.w + load
    if loop.dynamics is not None:
        found = jnp.asarray(loop.dynamics(jnp.stack(x), u, w), u.dtype)
        if found.size != len(x):
            raise ValueError(f"dynamics must return {len(x)} states, got shape {found.shape}.")
        return _carried(found.ravel())
    offset = loop.system.offset
    if not isinstance(x, list):
        return times(now.A, x) + times(now.B, u) + (offset + w)
    return [dot([*now.A[i], *now.B[i]], [*x, *u]) + (offset[i] + w[i]) for i in range(len(x))]


def _keeps_limits(system: System, x: Array, u: Array, is_applied: Array) -> Bool[Array, ""]:
    slack = tolerances.boundary(x.dtype)
    # A maximum may pass over NaN, and no limit may be there to meet it.
    inside = jnp.isfinite(x).all() & (system.state_set.excess(x) <= slack)
    admissible = jnp.isfinite(u).all() & (system.input_set.excess(u) <= slack)
    if system.joint_set is not None:
        admissible &= system.joint_set.excess(jnp.concatenate([x, u])) <= slack
    return inside & (~is_applied | admissible)


@eqx.filter_jit
def rollouts(
    loop: Loop, starts: Starts, scenarios: Scenarios | None, size: Size, signals: Array | None
) -> Rollout:
    policy = loop.policy
    dtype = starts.states.dtype
    owner = owner_of(policy)
    given = loop.system, loop.cost, loop.observer, scenarios, signals
    system, cost, observer, scenarios, signals = cast(given, dtype)
    loop = loop._replace(system=system)
    law = None if owner is None else law_of(owner, dtype)
    if is_own := law is None or policy is not owner:
        law = _OwnPolicy(policy, loop.memory, system.nu, law)
    assert law is not None

    def roll(start: Starts, scenario: Scenarios | None, signals: Any) -> Rollout:
        def given_at(k: Array) -> tuple[Any, Any]:
            """The step's scenario, and what the law reads beside the state."""
            now = _completed(at_step(scenario, k), loop, dtype)
            if signals is None:
                return now, now if is_own else None
            return now, jax.lax.dynamic_index_in_dim(signals, k, 0, keepdims=False)

        def step(carry: _Carry, k: Array) -> tuple[_Carry, Any]:
            parts, estimate, memory, total, ok = carry
            x = jnp.stack(parts)
            is_applied = k < size.steps
            now, signal = given_at(k)
            u, gauge, later_memory = law.act(x if estimate is None else estimate, signal, memory)
            if loop.memory is not None:
                later_memory = either(is_applied, later_memory, memory)
            in_domain = gauge <= 1 + tolerances.boundary(dtype)
            ok &= in_domain & _keeps_limits(system, x, u, is_applied)
            rest = law.rest(system, signal)
            stage = cost(x - rest.state, u - rest.input)
            total += jnp.where(is_applied, stage.astype(dtype), 0)

            load = _load_term(loop, signal)
            successor = _successor(loop, now, parts, u, load)
            later_estimate = None
            if observer is not None:
                y = jnp.sum(observer.sensor * jnp.stack(successor), axis=1) + now.v
                later_estimate = observer(estimate, u, y, load)
            return _Carry(successor, later_estimate, later_memory, total, ok), (parts, estimate, u)

        x, estimate = start
        memory = law.first_hint(x if estimate is None else estimate, given_at(jnp.int32(0))[1])
        first = _Carry(_carried(x), estimate, memory, jnp.zeros((), dtype), jnp.asarray(True))
        # One extra step records and checks the last state, with no second copy of the law.
        end, (states, estimates, inputs) = jax.lax.scan(
            step, varying_like(first, start, scenario, signals), jnp.arange(size.steps + 1)
        )
        memory = None if loop.memory is None else end.memory
        states = jnp.stack(states, axis=1) if isinstance(states, list) else states
        return Rollout(states, inputs[:-1], end.cost, end.ok, estimates, memory)

    starts = jax.tree.map(lambda x: jnp.broadcast_to(x, (size.rollouts, system.nx)), starts)
    return jax.vmap(roll)(starts, scenarios, signals)
