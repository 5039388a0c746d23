"""Train a small network through the safety filter. No rollout breaks a limit, even at the start."""

import argparse

import equinox as eqx
import jax
import optax

import jaxclf

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=300)
steps = parser.parse_args().steps

system, cost = jaxclf.plants.paper_robust()
controller = jaxclf.design(system, cost, facets=91)
safe = jaxclf.SafetyFilter(controller)
starts = 0.7 * controller.vertices[:, :-1]


@eqx.filter_jit
@eqx.filter_value_and_grad(has_aux=True)
def loss(network: eqx.nn.MLP, key: jax.Array) -> tuple[jax.Array, jax.Array]:
    def policy(x: jax.Array) -> jax.Array:
        return safe(x, 0.5 * jax.nn.tanh(network(x)))

    scenarios = jaxclf.sample_scenarios(system, key, len(starts), 15)
    rollout = jaxclf.simulate(policy, starts, scenarios, system=system, cost=cost)
    return rollout.cost.mean(), rollout.ok.all()


network = eqx.nn.MLP(2, 1, width_size=32, depth=2, key=jax.random.key(0))
optimizer = optax.adam(1e-2)
state = optimizer.init(eqx.filter(network, eqx.is_array))
always_safe = True
for step in range(steps):
    (value, ok), gradient = loss(network, jax.random.key(step))
    updates, state = optimizer.update(gradient, state)
    network = eqx.apply_updates(network, updates)
    always_safe &= bool(ok)
    if step in (0, steps - 1):
        print(f"step {step}: mean cost {value:.3f}")
print(f"every rollout kept the limits: {always_safe}")
