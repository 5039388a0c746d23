"""Give a layer a new configuration as its directions move, without compiling it again."""

import jax.numpy as jnp
import numpy as np

from .._base.record import replace, to_host
from .._control.controller import Controller, make_controller
from .._synthesis.setting import scaled_solution
from .._templates.template import Template
from .layer import SynthesisLayer, reconfigured, scaled_directions
from .movable import movable

Sizes = dict[str, int]

_GROWING = ("_vertices", "_inputs", "_bases", "_incidence", "_edges", "_simplices", "_regions")


def rebuilt(
    layer: SynthesisLayer, near: Controller, F: np.ndarray, rng: np.random.Generator
) -> SynthesisLayer:
    """The layer with a configuration of F close to the solution `near`.

    An edge that has shrunk to nothing may want to turn. Shaking z by about the room that the
    smoothing leaves turns some of them, and the solution stays at the border of either choice.
    """
    setting = layer._movable.setting
    walls = layer.template.walls
    size = np.r_[setting.units.state, setting.units.cost]
    around = scaled_solution(near, setting.units)
    scaled_F, norms = map(np.asarray, scaled_directions(layer, jnp.asarray(F)))
    shake = 0.1 * layer.smoothing * rng.random(len(F)) * (np.arange(len(F)) >= walls)
    return reconfigured(
        layer, movable(setting, scaled_F, around, shake), scaled_F * norms[:, None] / size
    )


def _filled(array: np.ndarray, length: int) -> np.ndarray:
    return array[np.arange(length).clip(max=len(array) - 1)]


def padded(layer: SynthesisLayer, sizes: Sizes) -> tuple[SynthesisLayer, Sizes]:
    """The native layer with its tables filled up to `sizes`, which grow if they must.

    A repeated vertex, edge or pin changes no constraint, and the added simplices are points.
    """
    if layer.engine != "native":
        return layer, sizes
    setting = layer._movable.setting
    lengths = {name: len(getattr(setting.template, name)) for name in _GROWING}
    lengths["pinned"] = len(setting.pinned)
    if any(length > sizes.get(name, 0) for name, length in lengths.items()):
        sizes = {
            name: max(sizes.get(name, 0), int(1.06 * length) + 4)
            for name, length in lengths.items()
        }

    def fill(template: Template) -> Template:
        tables = {name: _filled(getattr(template, name), sizes[name]) for name in _GROWING}
        tables["_simplices"][lengths["_simplices"] :] = 0
        return replace(template, **tables)

    pinned, pins = (_filled(part, sizes["pinned"]) for part in (setting.pinned, setting.pins))
    setting = setting._replace(template=fill(setting.template), pinned=pinned, pins=pins)
    moved = layer._movable._replace(setting=setting)
    return replace(layer, template=fill(layer.template), _movable=moved), sizes


def unpadded(controller: Controller, layer: SynthesisLayer) -> Controller:
    """The host controller of `layer`, from that of its padded form."""
    found = to_host(controller)
    count = len(layer.template._bases)
    vertices = found.vertices[:count]
    inputs = found.vertex_inputs[:count]
    template = replace(
        layer.template, F=found.template.F, z=found.z, _vertices=vertices, _inputs=inputs
    )
    solution = found.z, vertices, inputs
    controller = make_controller(layer.system, layer.cost, template, found.contraction, solution)
    volume = np.array(controller.domain_volume())
    return replace(controller, template=replace(template, _intended_volume=volume))
