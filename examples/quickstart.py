"""Design the paper's robust controller, verify it, and simulate 10,000 extreme scenarios."""

import jax
import numpy as np

import jaxclf

system, cost = jaxclf.plants.paper_robust()
controller = jaxclf.design(system, cost, facets=91)
print(controller)
print(jaxclf.verify(controller))

# The corners of the domain are the hardest starts.
starts = np.resize(controller.domain.vertices, (10_000, system.nx))
scenarios = jaxclf.sample_scenarios(system, jax.random.key(0), 10_000, steps=50, extreme=True)
rollout = jaxclf.simulate(controller, starts, scenarios)
bounds = jax.vmap(controller.value)(starts)
print(f"domain area                   {controller.domain.volume:.4f}")
print(f"scenarios within all limits   {rollout.ok.sum()} of {scenarios.count}")
print(f"mean cost                     {rollout.cost.mean():.3f}")
print(f"largest cost over its bound   {(rollout.cost / bounds).max():.3f}")

jaxclf.plot.partition(controller, rollout).figure.savefig("quickstart.png", dpi=130)
print("saved quickstart.png")
