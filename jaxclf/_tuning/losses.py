"""Ready losses: each function returns a function from a controller to a scalar."""

import math
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._base import tolerances
from .._base.arguments import as_number, require_type
from .._base.arrays import float_array, nan_or_largest
from .._base.record import Record
from .._control.controller import Controller
from .._simulation.scenarios import Scenarios
from .._simulation.simulation import simulate
from .gap import LowerBound, excess_over

Loss = Callable[[Controller], Float[Array, ""]]


class _Gap(Record):
    bound: LowerBound

    def __call__(self, controller: Controller) -> Float[Array, ""]:
        return nan_or_largest(excess_over(controller, self.bound))

    def softened(self, controller: Controller) -> Float[Array, ""]:
        return softened_gap(self.bound)(controller)


class _SoftGap(Record):
    bound: LowerBound
    softness: float = eqx.field(static=True)

    def __call__(self, controller: Controller) -> Float[Array, ""]:
        excess = excess_over(controller, self.bound)
        width = self.softness * jax.lax.stop_gradient(excess.max())
        return width * jax.nn.logsumexp(excess / width)


class _ClosedLoop(Record):
    x0: Float[Array, "..."]
    scenarios: Scenarios
    # The share of the rollouts, the costliest, to average.
    share: float = eqx.field(static=True)

    @eqx.filter_jit
    def __call__(self, controller: Controller) -> Float[Array, ""]:
        costs = simulate(controller, self.x0, self.scenarios).cost
        count = max(math.ceil(self.share * len(costs) - tolerances.INCIDENCE), 1)
        costliest = costs if count == len(costs) else jax.lax.top_k(costs, count)[0]
        return jnp.where(jnp.isnan(costs).any(), jnp.nan, jnp.mean(costliest))


def _closed_loop(x0: Any, scenarios: Scenarios, share: float) -> Loss:
    require_type(scenarios, "scenarios", Scenarios, "sample_scenarios makes them")
    return _ClosedLoop(float_array(x0), scenarios, share)


def certified_gap(bound: LowerBound) -> Loss:
    """The proven gap max(M - M*) over the region of a `lower_bound`; the default of `tune`."""
    require_type(bound, "bound", LowerBound, "lower_bound(controller) builds one")
    return _Gap(bound)


def softened_gap(bound: LowerBound, softness: float = 0.02) -> Loss:
    """A soft maximum in place of the certified gap's, whose gradient lowers all the peaks at once.

    Peaks within about the share `softness` of the highest count. It is never below that gap.
    """
    require_type(bound, "bound", LowerBound, "lower_bound(controller) builds one")
    if not as_number(softness, "softness") > 0:
        raise ValueError(f"softness must be positive, got {softness}.")
    return _SoftGap(bound, float(softness))


def mean_cost(x0: Any, scenarios: Scenarios) -> Loss:
    """The mean closed-loop cost from the starts `x0`, which should lie in the domain."""
    return _closed_loop(x0, scenarios, 1.0)


def tail_cost(x0: Any, scenarios: Scenarios, share: float = 0.1) -> Loss:
    """The mean closed-loop cost of the costliest `share` of the rollouts."""
    if not 0 < as_number(share, "share") <= 1:
        raise ValueError(f"share must lie in (0, 1], got {share}.")
    return _closed_loop(x0, scenarios, float(share))


def worst_cost(x0: Any, scenarios: Scenarios) -> Loss:
    """The largest closed-loop cost."""
    return _closed_loop(x0, scenarios, 0.0)
