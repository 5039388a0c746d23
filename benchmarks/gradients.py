"""How the time and the memory of a gradient through a `VertexLayer` grow with its points."""

import time

import jax
import problems
from timing import duration, in_fresh_process, side_by_side, table

import jaxclf

SIZES = (("two_mass_spring", 600), ("two_mass_spring", 6000))
LOOPS = 30


def gradient_time(name: str, points: int) -> list[float]:
    """The points, and the seconds to build the layer and for a gradient in the inputs' gain."""
    jax.config.update("jax_enable_x64", True)
    controller = problems.designed(name, points=points)
    system = controller.system
    depths, _, states = problems.samples(name)
    starts = states[depths == 1][:LOOPS] / 3

    @jax.jit
    @jax.value_and_grad
    def cost(gain: jax.Array, layer: jaxclf.VertexLayer) -> jax.Array:
        plant = jaxclf.System(system.A, gain * system.B, system.state_set, system.input_set)
        steps = problems.STATEMENTS[name]["steps"]
        return jaxclf.simulate(layer(system=plant), starts, steps=steps).cost.sum()

    began = time.perf_counter()
    layer = jaxclf.VertexLayer(controller)
    building = time.perf_counter() - began
    (timing,) = side_by_side(lambda: cost(1.01, layer), repeats=3)
    return [len(layer.directions), building, timing.warm]


def vertex_layer() -> None:
    rows = []
    for name, points in SIZES:
        code = f"import gradients\nresult = gradients.gradient_time({name!r}, {points})"
        (count, building, seconds), memory = in_fresh_process(code)
        rows.append((name, f"{count:,}", duration(building), duration(seconds), f"{memory:.2f} GB"))
    header = "problem", "points", "building", "a gradient", "peak memory"
    table("Gradients in vertex form", header, rows)
