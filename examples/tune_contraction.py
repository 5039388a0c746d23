"""Tune λ for a trade of domain size against speed, and compare the result with a sweep.

The sweep keeps one configuration of facets. `tune` changes it on the way, and so can end lower.
"""

import argparse

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np
import optax

import jaxclf

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=100)
steps = parser.parse_args().steps

system, cost = jaxclf.plants.paper_nominal()
start = jaxclf.design(system, cost, facets=45)


def loss(controller: jaxclf.Controller) -> jax.Array:
    """A step of lower λ is worth a share of the area."""
    return (
        -jnp.log(controller.domain_volume() / start.domain_volume()) + 2.2 * controller.contraction
    )


optimizer = optax.adam(optax.cosine_decay_schedule(0.02, steps))
result = jaxclf.tune(start, loss, optimizer, steps, over="contraction")
tuned = float(result.controller.contraction)

layer = jaxclf.SynthesisLayer(system, cost, start.template, engine="native", smoothing=2e-4)
contractions = np.linspace(0.7, 1.0, 61)
sweep = jax.vmap(lambda contraction: loss(layer(layer.template.F, contraction)))(contractions)
print(f"by gradient: λ = {tuned:.3f}, loss {result.loss:.4f}")
print(f"by sweep:    λ = {contractions[np.nanargmin(sweep)]:.3f}, loss {np.nanmin(sweep):.4f}")

figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
axes[0].plot(contractions, sweep, label="sweep")
axes[0].plot(tuned, result.loss, "o", label="tuned")
axes[0].set(xlabel="λ", ylabel="loss")
axes[0].legend()
jaxclf.plot.history(result, axes[1])
figure.savefig("tune_contraction.png", dpi=110)
