"""The successor rows that an engine states: for each vertex, those that are nearly tight."""

import numpy as np
from jaxtyping import Float, Int

from .._base.arrays import Numeric, namespace
from .._problem.system import models_of
from .._synthesis.setting import Coefficients, Setting
from .._templates.solution import Solution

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
