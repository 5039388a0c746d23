"""Size an actuator by gradient: its price against the closed-loop cost and the domain's area."""

import argparse

import jax
import jax.numpy as jnp
import optax

import jaxclf

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=60)
steps = parser.parse_args().steps

PRICE = 1.0
STARTS = jnp.array([[1.5, -0.5], [-0.6, 0.8], [0.5, 0.6], [1.0, -0.8]])
cost = jaxclf.QuadraticCost([1, 0.1], 0.1)


def plant(force: jax.Array) -> jaxclf.System:
    states = jaxclf.Polytope.box([-1, -1], [2, 2])
    return jaxclf.System([[1, 1], [0, 1]], [0.5, 1], states, jaxclf.Polytope.box(-force, force))


@jax.jit
@jax.value_and_grad
def loss(force: jax.Array, layer: jaxclf.SynthesisLayer) -> jax.Array:
    controller = layer(layer.template.F, 1.0, system=plant(force))
    closed_loop = jaxclf.simulate(controller, STARTS, steps=20).cost.mean()
    return PRICE * force + jnp.log(closed_loop) - jnp.log(controller.domain_volume())


force = jnp.array(0.4)
start = jaxclf.design(plant(force), cost, facets=45)
layer = jaxclf.SynthesisLayer(start.system, cost, start.template, "native")
optimizer = optax.adam(optax.cosine_decay_schedule(0.02, steps))
state = optimizer.init(force)
for step in range(steps):
    value, gradient = loss(force, layer)
    if step in (0, steps - 1):
        print(f"step {step}: |u| <= {force:.3f}, loss {value:.3f}")
    update, state = optimizer.update(gradient, state)
    force = force + update
    layer = layer.follow(layer.template.F, system=plant(force))
print(jaxclf.verify(layer(layer.template.F)))
