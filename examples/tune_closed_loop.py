"""Tune the robust controller on its simulated cost, and judge it on fresh scenarios."""

import argparse

import jax
import matplotlib.pyplot as plt
import numpy as np

import jaxclf

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=150)
steps = parser.parse_args().steps

system, cost = jaxclf.plants.paper_robust()
start = jaxclf.design(system, cost, facets=45)


def draw(seed: int, count: int) -> tuple[np.ndarray, jaxclf.Scenarios]:
    """Starts that are uniform in the inner part of the domain, and a scenario for each."""
    states = np.random.default_rng(seed).uniform(-1, 2, (3 * count, 2))
    starts = 0.95 * states[start.domain.contains(states)][:count]
    return starts, jaxclf.sample_scenarios(system, jax.random.key(seed), count, steps=15)


result = jaxclf.tune(start, jaxclf.losses.mean_cost(*draw(0, 256)), steps=steps)

fresh = draw(1, 10_000)
before, after = (jaxclf.simulate(each, *fresh) for each in (start, result.controller))
saving = before.cost - after.cost
print(f"training scenarios: {result.start_loss:.4f} -> {result.loss:.4f}")
print(f"fresh scenarios:    {before.cost.mean():.4f} -> {after.cost.mean():.4f}")
print(f"standard error of the saving {saving.std() / 100:.4f}; all within limits: {after.ok.all()}")

figure, axes = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
jaxclf.plot.history(result, axes[0])
axes[1].hist(saving, 60, log=True)
axes[1].set(xlabel="cost saved in a fresh scenario", ylabel="scenarios")
figure.savefig("tune_closed_loop.png", dpi=110)
