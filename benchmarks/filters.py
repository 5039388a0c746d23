"""M and the safety filter beside the law, and training through the filter beside qpax."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from loops import loops_of, uniform_starts
from timing import duration, ratio, side_by_side, table

import jaxclf

BATCHES = {"two_mass_spring": 10_000, "three_mass_spring": 1000}
# The states come from so many first steps of the closed loops, where the limits bind.
EARLY = 20
ENVIRONMENTS = 1000
STEPS = 200


def _beside_the_law(name: str) -> list[tuple]:
    controller, states, _ = loops_of(name, None)
    rng = np.random.default_rng(0)
    count = BATCHES[name]
    x = jnp.asarray(rng.choice(np.concatenate(states[:, :EARLY]), count))
    # A third of these pass an input's limit.
    reach = 1.5 * np.abs(controller.vertex_inputs).max(0)
    proposed = jnp.asarray(rng.uniform(-reach, reach, (count, len(reach))))
    law = jax.jit(jax.vmap(controller))
    value = jax.jit(jax.vmap(controller.value))
    safe = jax.jit(jax.vmap(jaxclf.SafetyFilter(controller)))
    works = {
        "`SafetyFilter`": lambda: safe(x, proposed),
        "`controller.value`": lambda: value(x),
        "`controller`": lambda: law(x),
    }
    times = side_by_side(*works.values(), repeats=5)
    return [
        (name, work, duration(warm / count), ratio(warm / times[-1].warm), duration(first))
        for work, (first, warm) in zip(works, times, strict=True)
    ]


def value_and_filter() -> None:
    header = "problem", "call", "a state", "over the law's", "first call"
    rows = [row for name in BATCHES for row in _beside_the_law(name)]
    table("The value and the filter", header, rows)


def by_qpax(controller: jaxclf.Controller) -> Callable:
    """The same projection, with a row for each wall of the domain."""
    import qpax

    system, domain = controller.system, controller.domain
    room = domain.h - (domain.H @ system.disturbance.vertices.T).max(1)
    rows = np.r_[domain.H @ system.B, system.input_set.H]
    no_equations = jnp.zeros((0, system.nu)), jnp.zeros(0)

    def projected(x: jax.Array, proposed: jax.Array) -> jax.Array:
        bounds = jnp.concatenate([room - domain.H @ system.A @ x, system.input_set.h])
        return qpax.solve_qp_primal(jnp.eye(system.nu), -proposed, *no_equations, rows, bounds)

    return projected


def training() -> None:
    system, cost = jaxclf.plants.paper_robust()
    controller = jaxclf.design(system, cost, facets=91)
    starts = uniform_starts(controller.domain, ENVIRONMENTS)
    scenarios = jaxclf.sample_scenarios(system, 0, ENVIRONMENTS, STEPS)
    # This gain is too weak to keep the limits, so the filter has work to do.
    gain = jnp.array([[-0.1, -0.2]])

    def through(safe: Callable) -> Callable:
        def loss(gain: jax.Array) -> jax.Array:
            problem = {"system": system, "cost": cost}
            rollout = jaxclf.simulate(lambda x: safe(x, gain @ x), starts, scenarios, **problem)
            return rollout.cost.mean()

        both = jax.jit(jax.value_and_grad(loss))
        return lambda: both(gain)

    works = {
        "`SafetyFilter`": through(jaxclf.SafetyFilter(controller)),
        "qpax under `vmap`": through(by_qpax(controller)),
    }
    times = side_by_side(*works.values(), repeats=3)
    rows = [
        (name, duration(warm), duration(first), f"{work()[0]:.3f}")
        for (name, work), (first, warm) in zip(works.items(), times, strict=True)
    ]
    table("Training through the filter", ("filter", "a gradient", "first call", "loss"), rows)
