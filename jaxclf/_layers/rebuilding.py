"""Give a layer a new configuration as its directions move, without compiling it again."""

import jax.numpy as jnp
import numpy as np

from .._base.record import replace, to_host
from .._control.assembly import make_controller
from .._control.controller import Controller, solution_of
from .._problem.statement import Statement
from .._synthesis.movable import movable
from .._templates.solution import Solution, at_solution, scaled_solution
from .._templates.template import Template, reconfigured
from .layer import SynthesisLayer, directions_of, with_configuration

Sizes = dict[str, int]

# The tables of a configuration whose length changes with it.
_GROWING = ("vertices", "inputs", "bases", "incidence", "edges", "simplices", "regions")
# They are filled up by this factor and this many rows, so that few sizes are compiled.
_HEADROOM = 1.06
_SPARE_ROWS = 4
# z is shaken by this share of the smoothing: about the room that it leaves.
_SHAKE = 0.1


def rebuilt(
    layer: SynthesisLayer, near: Controller, F: np.ndarray, rng: np.random.Generator
) -> SynthesisLayer:
    """The layer with a configuration of F close to the solution `near`.

    An edge that has shrunk to nothing may want to turn. Shaking z turns some of them, and the
    solution stays at the border of either choice.
    """
    setting = layer.internal.setting
    around = scaled_solution(solution_of(near), near.template, setting.units)
    directions = to_host(directions_of(layer, jnp.asarray(F)))
    sloped = np.arange(len(F)) >= layer.template.walls
    shake = _SHAKE * layer.smoothing * rng.random(len(F)) * sloped
    moved = movable(setting, np.asarray(directions.scaled), around, shake)
    return with_configuration(layer, moved, np.asarray(directions.used))


def _filled(array: np.ndarray, length: int) -> np.ndarray:
    return array[np.arange(length).clip(max=len(array) - 1)]


def enough_sizes(layer: SynthesisLayer, sizes: Sizes) -> Sizes:
    """The sizes, grown if the layer's tables do not fit them."""
    setting = layer.internal.setting
    lengths = {name: len(getattr(setting.template.internal, name)) for name in _GROWING}
    lengths["pinned"] = len(setting.pinned)
    if all(length <= sizes.get(name, 0) for name, length in lengths.items()):
        return sizes
    return {
        name: max(sizes.get(name, 0), int(_HEADROOM * length) + _SPARE_ROWS)
        for name, length in lengths.items()
    }


def padded(layer: SynthesisLayer, sizes: Sizes) -> SynthesisLayer:
    """The native layer with its tables filled up to `sizes`.

    A repeated vertex, edge or pin changes no constraint, and the added simplices are points.
    """
    if layer.engine != "native":
        return layer

    def fill(template: Template) -> Template:
        tables = {name: _filled(getattr(template.internal, name), sizes[name]) for name in _GROWING}
        tables["simplices"][len(template.internal.simplices) :] = 0
        return reconfigured(template, **tables)

    setting = layer.internal.setting
    setting = setting._replace(
        template=fill(setting.template),
        pinned=_filled(setting.pinned, sizes["pinned"]),
        pins=_filled(setting.pins, sizes["pinned"]),
    )
    machinery = replace(layer.internal, setting=setting)
    return replace(layer, template=fill(layer.template), internal=machinery)


def unpadded(controller: Controller, layer: SynthesisLayer) -> Controller:
    """The host controller of `layer`, from that of its padded form."""
    found = to_host(controller)
    count = len(layer.template.internal.bases)
    solution = Solution(found.z, found.vertices[:count], found.vertex_inputs[:count])
    template = at_solution(replace(layer.template, F=found.template.F), solution)
    volume = np.array(template.internal.volumes(solution.vertices).sum())
    template = reconfigured(template, intended_volume=volume)
    stated = Statement(layer.system, layer.cost)
    return make_controller(stated, template, found.contraction, solution)
