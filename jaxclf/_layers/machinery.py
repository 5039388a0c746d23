"""All that a layer derives from its template."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import Numeric, repeating
from .._base.record import Record, to_host
from .._geometry.hull import facets_per_vertex
from .._problem.system import System, models_of
from .._synthesis.movable import Movable
from .._synthesis.setting import Setting, coefficients, own_point
from .._templates.configuration import Sizes
from .._templates.padding import padded, trimmed
from .._templates.solution import Solution
from .._templates.template import Template
from .working_set import WALLS_A_COLUMN, nearest_rows, relevance, row_excess

# A layer keeps a few arrays of all the successor rows, which beyond this fill gigabytes.
MOST_ROWS = 20_000_000
# The conic engine cannot add rows as it goes. So it states all, up to this many, or else this
# multiple of the usual working set.
_ALL_ROWS = 6000
_CONIC_DEPTH = 2
# A working set grows by this many rows at a time, so that few sizes are compiled.
_ROW_STEP = 16


class Footing(NamedTuple):
    """Where an engine starts, and where it has ended: a point, and the rows stated there."""

    solution: Solution
    # The native engine's other unknowns: each moving vertex's y, and its nearest target point.
    later: Float[Numeric, " moving"]
    nearest: Float[Numeric, "moving nx"]
    rows: Int[Numeric, "moving rows"]


class Attempt(NamedTuple):
    """What an engine returns."""

    footing: Footing
    converged: Bool[Array, ""]


class Machinery(Record):
    """The scaled program of a layer."""

    # Its system and cost are None: each call brings them.
    setting: Setting
    # For each facet, the projection on the changes of its slope that leave the zero set alone.
    freedom: Float[Numeric, "f nx nx"]
    # The weight of each successor row's barrier. It depends on nothing that a call passes.
    relevance: Float[Numeric, "moving rows"]
    footing: Footing
    # The λ that the layer has been followed to.
    contraction: Float[Numeric, ""]


def is_affordable(system: System, template: Template) -> bool:
    """Going by about how many vertices the template has once it is simple."""
    facets, n = template.F.shape
    vertices = max(facets * facets_per_vertex(n), len(template.internal.vertices))
    return vertices * facets * models_of(system).size <= MOST_ROWS


def _padded_setting(setting: Setting, sizes: Sizes) -> Setting:
    template = padded(setting.template, sizes, setting.system.nu).template
    # No more facets than there are can be pinned.
    pinned = repeating(len(setting.pinned), len(template.F) if len(setting.pinned) else 0)
    return setting._replace(
        template=template, pinned=setting.pinned[pinned], pins=setting.pins[pinned]
    )


def trimmed_setting(setting: Setting) -> Setting:
    pinned, first = np.unique(setting.pinned, return_index=True)
    template = trimmed(setting.template).template
    return setting._replace(template=template, pinned=pinned, pins=setting.pins[first])


def _rows_for_ties(setting: Setting) -> int:
    """All pieces through the set-point tie for a vertex that gets there in one step."""
    tied = len(setting.pinned) * (len(setting.anchors) == 1)
    on_walls = WALLS_A_COLUMN * setting.template.F.shape[1]
    return _ROW_STEP * math.ceil((tied + on_walls) / _ROW_STEP)


def build_machinery(
    moved: Movable, engine: str, contraction: float = 1.0, sizes: Sizes | None = None
) -> Machinery:
    """For a movable configuration, with its tables filled up to `sizes` if given."""
    setting = moved.setting if sizes is None else _padded_setting(moved.setting, sizes)
    template = setting.template
    fixed = len(setting.anchors)
    facets, n = template.F.shape
    count = len(template.internal.vertices)
    every = count * facets * models_of(setting.system).size
    if engine == "native" and every > MOST_ROWS:
        raise ValueError(
            f"template has {facets} facets and {count} vertices once it is simple, over "
            f"the native engine's limit of {MOST_ROWS:,} rows; use VertexLayer, or fewer facets."
        )
    if engine == "native" and not fixed:
        raise ValueError("template has no solution whose zero set is known; use refined_template.")
    own = own_point(setting)
    excess = row_excess(setting, to_host(coefficients(setting, template.F, contraction)), own)
    depth = n
    if engine != "native" and sizes is None:
        depth = every if every <= _ALL_ROWS else _CONIC_DEPTH * n
    footing = Footing(
        solution=own,
        later=own.vertices[fixed:, -1] / 2,
        nearest=np.zeros((count - fixed, n - 1)),
        rows=nearest_rows(excess, template.walls, depth, _rows_for_ties(moved.setting)),
    )
    return Machinery(
        setting=setting._replace(system=None, cost=None),
        freedom=moved.freedom,
        relevance=relevance(excess, template.walls),
        footing=footing,
        contraction=np.array(contraction),
    )
