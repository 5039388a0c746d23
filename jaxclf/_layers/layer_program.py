"""What a layer derives from its template: its objective, and the rows that it states.

It is  -rewards z + Z_WEIGHT mean (z - z̄)² + INPUT_WEIGHT mean |u|²,  in scaled units. The domain
is rewarded and not fixed, since it has to shrink when λ or the slopes fall.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._base.arrays import Numeric, namespace, repeating
from .._base.record import Record, to_host
from .._geometry.hull import facets_per_vertex
from .._problem.system import System, models_of
from .._synthesis.movable import Movable
from .._synthesis.setting import Coefficients, Setting, coefficients, own_point
from .._templates.padding import padded, trimmed
from .._templates.template import Sizes, Solution, Template

# A share of the domain is worth this many times the same share of M.
DOMAIN_WEIGHT = 4.0
# Enough for a unique solution, and too little to bias it.
Z_WEIGHT = 1e-2
INPUT_WEIGHT = 1e-2

# A vertex keeps so many walls and pieces of M for each column of F, and twice that with several
# models. At an optimum hardly more rows than columns are active.
WALLS_A_COLUMN = 2
_PIECES_A_COLUMN = 6
# The barrier on a successor row falls off with its distance beyond that of so many others.
_NEAREST_ROWS = 8
# Their distance counts as at least this.
_LEAST_ROOM = 1e-4
# No barrier weighs less than this.
_LEAST_RELEVANCE = 1e-3

# A layer keeps a few arrays of all the successor rows, which beyond this fill gigabytes.
MOST_ROWS = 20_000_000
# The conic engine cannot add rows as it goes. So it states all, up to this many, or else this
# multiple of the usual working set.
_ALL_ROWS = 6000
_CONIC_DEPTH = 2
# A working set grows by this many rows at a time, so that few sizes are compiled.
_ROW_STEP = 16


def rewards(setting: Setting) -> Float[Numeric, " f"]:
    xp = namespace(setting)
    is_wall = xp.arange(len(setting.shares)) < setting.template.walls
    return setting.shares * xp.where(is_wall, DOMAIN_WEIGHT, 1.0)


def row_excess(
    setting: Setting, data: Coefficients, solution: Solution
) -> Float[Numeric, "moving f models"]:
    """How far each successor is beyond each wall, and the value there of each piece of M."""
    fixed = len(setting.anchors)
    x = solution.vertices[fixed:, :-1]
    drifts = models_of(setting.system).drifts(x, solution.inputs[fixed:])
    excess = drifts @ data.F[:, :-1].T + (data.offsets - data.factors * solution.z)[:, None]
    return excess.transpose(1, 2, 0)


def nearest_rows(
    excess: Float[Numeric, "moving f models"], walls: int, per_column: int, least: int = 0
) -> Int[Numeric, "moving rows"]:
    """The rows of most excess, each as facet × models + model, and at least `least` of them.

    Walls and pieces are ranked apart.
    """
    xp = namespace(excess)
    count, _, models = excess.shape
    depth = per_column * min(models, 2)
    flat = -excess.reshape(count, -1)
    first = walls * models
    on_walls = xp.argsort(flat[:, :first], axis=1)[:, : depth * WALLS_A_COLUMN]
    pieces = max(depth * _PIECES_A_COLUMN, least - on_walls.shape[1])
    on_pieces = xp.argsort(flat[:, first:], axis=1)[:, :pieces]
    return xp.concatenate([on_walls, first + on_pieces], axis=1).astype(np.int32)


def relevance(
    excess: Float[np.ndarray, "moving f models"], walls: int
) -> Float[np.ndarray, "moving rows"]:
    """Near 1 for the rows that are tight, and else small: a full barrier would push M up."""
    flat = excess.reshape(len(excess), -1)
    first = walls * excess.shape[2]
    room = flat[:, first:].max(1, keepdims=True) - flat[:, first:]
    room /= np.sort(room)[:, :_NEAREST_ROWS].max(1, keepdims=True) + _LEAST_ROOM
    return np.c_[np.ones((len(flat), first)), 1 / (1 + room**2)].clip(_LEAST_RELEVANCE)


class WarmStart(NamedTuple):
    """Where an engine starts, and where it has ended: a point, and the rows stated there."""

    solution: Solution
    # The native engine's other unknowns: each moving vertex's y, and its nearest target point.
    later: Float[Numeric, " moving"]
    nearest: Float[Numeric, "moving nx"]
    rows: Int[Numeric, "moving rows"]


class EngineResult(NamedTuple):
    """What an engine returns."""

    warm_start: WarmStart
    converged: Bool[Array, ""]


class LayerProgram(Record):
    """The scaled program of a layer."""

    # Its system and cost are None: each call brings them.
    setting: Setting
    # For each facet, the projection on the changes of its slope that leave the zero set alone.
    freedom: Float[Numeric, "f nx nx"]
    # The weight of each successor row's barrier. It depends on nothing that a call passes.
    relevance: Float[Numeric, "moving rows"]
    warm_start: WarmStart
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
    rows = repeating(len(setting.pinned), len(template.F) if len(setting.pinned) else 0)
    return setting._replace(template=template, pinned=setting.pinned[rows], pins=setting.pins[rows])


def trimmed_setting(setting: Setting) -> Setting:
    pinned, first = np.unique(setting.pinned, return_index=True)
    template = trimmed(setting.template).template
    return setting._replace(template=template, pinned=pinned, pins=setting.pins[first])


def _rows_for_ties(setting: Setting) -> int:
    """All pieces through the set-point tie for a vertex that gets there in one step."""
    tied = len(setting.pinned) * (len(setting.anchors) == 1)
    on_walls = WALLS_A_COLUMN * setting.template.F.shape[1]
    return _ROW_STEP * math.ceil((tied + on_walls) / _ROW_STEP)


def layer_program_of(
    moved: Movable, engine: str, contraction: float = 1.0, sizes: Sizes | None = None
) -> LayerProgram:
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
    warm_start = WarmStart(
        solution=own,
        later=own.vertices[fixed:, -1] / 2,
        nearest=np.zeros((count - fixed, n - 1)),
        rows=nearest_rows(excess, template.walls, depth, _rows_for_ties(moved.setting)),
    )
    return LayerProgram(
        setting=setting._replace(system=None, cost=None),
        freedom=moved.freedom,
        relevance=relevance(excess, template.walls),
        warm_start=warm_start,
        contraction=np.array(contraction),
    )
