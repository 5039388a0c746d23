"""Tune a robust controller of four states on scenarios, and price the tolerance of its spring."""

import argparse

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import expm

import jaxclf
from jaxclf import Polytope

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=200)
parser.add_argument("--points", type=int, default=200)
options = parser.parse_args()

# Two carts of 1 kg, with a spring between them and a force on the first. The state is both
# positions and both speeds. The spring may be off its rating by the tolerance, and may vary.
STEP = 0.5
STIFFNESS = 1.0
FRICTION = 0.2
TOLERANCE = 0.1
LIMITS = Polytope.box(-2, 2), Polytope.box(-1, 1)
REGION = Polytope.box([-1, -1, -0.5, -0.5], [1, 1, 0.5, 0.5])
COST = jaxclf.QuadraticCost(Q=[1, 1, 0.1, 0.1], R=0.1)
COUNT = 500
LENGTH = 40


def model(stiffness: jax.Array) -> list[jax.Array]:
    rates = jnp.zeros((5, 5)).at[:2, 2:4].set(np.eye(2)).at[2, 4].set(1)
    rates = rates.at[2:4, :2].set(stiffness * np.array([[-1, 1], [1, -1]]))
    rates = rates.at[2:4, 2:4].set(-FRICTION * np.eye(2))
    return jnp.split(expm(STEP * rates)[:4], [4], axis=1)


def carts(tolerance: jax.Array) -> jaxclf.System:
    models = [model(STIFFNESS * (1 + sign * tolerance)) for sign in (-1, 1)]
    A, B = ((soft + stiff) / 2 for soft, stiff in zip(*models, strict=True))
    return jaxclf.System(A, B, *LIMITS, models=models)


system = carts(TOLERANCE)
start = jaxclf.design(system, COST, region=REGION, points=options.points)
# The default loss draws its own starts and scenarios, anew for each step.
tuned = jaxclf.tune(start, steps=options.steps).controller

states = np.random.default_rng(0).uniform(-1, 1, (2 * COUNT, 4)) * REGION.vertices.max(0)
held = [np.asarray(each.domain.contains(states)) for each in (start, tuned)]
starts = states[held[0] & held[1]][:COUNT]
fresh = jaxclf.sample_scenarios(system, 1, len(starts), LENGTH, extreme=True)
before, after = (jaxclf.simulate(each, starts, fresh) for each in (start, tuned))
print(f"share of the region held: {held[0].mean():.3f} -> {held[1].mean():.3f}")
print(f"cost on fresh scenarios: {before.cost.mean():.4f} -> {after.cost.mean():.4f}")
print(f"all within the limits: {after.ok.all()}")


@jax.jit
@jax.value_and_grad
def worst_cost(tolerance: jax.Array, layer: jaxclf.VertexLayer) -> jax.Array:
    """The mean over the starts of the cost with the worse of the two extreme springs."""
    controller = layer(system=carts(tolerance))

    def costs(sign: jax.Array) -> jax.Array:
        parts = model(STIFFNESS * (1 + sign * tolerance))
        A, B = (jnp.broadcast_to(part, (len(starts), LENGTH, *part.shape)) for part in parts)
        return jaxclf.simulate(controller, 0.9 * starts, jaxclf.Scenarios(A=A, B=B)).cost

    return jax.vmap(costs)(jnp.array([-1.0, 1.0])).max(0).mean()


layer = jaxclf.VertexLayer(tuned)
cost, slope = worst_cost(TOLERANCE, layer)
print(f"each further per cent of tolerance costs {slope / cost:.3f} % by the gradient")
looser = TOLERANCE + 0.02
moved, _ = worst_cost(looser, layer.follow(system=carts(looser)))
print(f"and {100 * (moved / cost - 1) / 2:.3f} % by following it for two per cent")
