"""Tune the directions of the paper's nominal controller on the certified optimality gap."""

import argparse

import jax
import matplotlib.pyplot as plt

import jaxclf

jax.config.update("jax_enable_x64", True)
parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--steps", type=int, default=300)
steps = parser.parse_args().steps

start = jaxclf.design(*jaxclf.plants.paper_nominal(), facets=45)
result = jaxclf.tune(start, steps=steps)

figure, axes = plt.subplots(1, 3, figsize=(12, 3.8), layout="constrained")
for ax, name, controller in zip(axes, ("start", "tuned"), (start, result.controller), strict=False):
    gap = jaxclf.optimality_gap(controller)
    print(f"{name}: M - M* <= {gap:.3f}, domain area {controller.domain.volume:.4f}")
    jaxclf.plot.partition(controller, ax=ax).set_title(f"{name}: gap {gap:.2f}")
jaxclf.plot.history(result, axes[2])
figure.savefig("tune_gap.png", dpi=110)
