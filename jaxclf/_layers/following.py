"""Give a layer new configurations as its directions move, so that it always has a solution."""

import contextlib
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._base import tolerances
from .._base.messages import SynthesisError
from .._base.record import replace, to_host
from .._control.form import check, host_controller
from .._geometry.epigraph import row_norms
from .._problem.problem import Statement
from .._problem.system import SET_NAMES, System
from .._synthesis.movable import loose_freedom, movable, shown_template
from .._synthesis.setting import Setting
from .._templates.padding import sizes_of, trimmed
from .._templates.template import Sizes
from .arguments import checked_if_concrete, posed_setting
from .evaluation import LayerTables, directions_of, evaluate
from .layer_program import layer_program_of, trimmed_setting

# So that few sizes are compiled, tables get this multiple of the rows that they need,
_HEADROOM = 1.08
# rounded up to a power of this.
_SIZE_STEP = 1.25
# z is shaken by this share of the smoothing: about the room that it leaves.
_SHAKE = 0.1
# One move tries at most so many places on its way. A failure cuts the stride by this factor.
_MOST_TRIALS = 8
_RETREAT = 3.0
# Steeper facets make M fall by more, which leads away from the edge of what is feasible.
_STEEPER = 1.01


class Arguments(NamedTuple):
    """The arguments of a layer, on the host."""

    F: Float[np.ndarray, "f n"]
    contraction: float
    stated: Statement


class SolvedLayer(NamedTuple):
    """Tables whose own F has a verified solution for this system and cost."""

    tables: LayerTables
    stated: Statement

    @property
    def place(self) -> Arguments:
        contraction = float(self.tables.layer_program.contraction)
        return Arguments(self.tables.template.F, contraction, self.stated)


def _enough(needed: Sizes, present: Sizes) -> Sizes:
    """The present sizes, or larger ones if the needed ones do not fit."""
    if all(np.less_equal(needed, present)):
        return present
    powers = np.ceil(np.log(_HEADROOM * np.maximum(needed, 1)) / np.log(_SIZE_STEP))
    grown = Sizes(*np.maximum(np.ceil(_SIZE_STEP**powers), present).astype(int).tolist())
    return grown._replace(walls=present.walls, pieces=present.pieces)


def _parted(
    tables: LayerTables, setting: Setting, F: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The scaled directions. A facet that was held since it tied with others is moved off them."""
    loose = loose_freedom(setting)
    tied = loose.any((1, 2)) & ~tables.layer_program.freedom.any((1, 2))
    freed = replace(tables, layer_program=replace(tables.layer_program, freedom=loose))
    scaled = directions_of(freed, F).scaled
    slopes = scaled[:, :-1]
    sizes = tolerances.NUDGE * np.linalg.norm(slopes, axis=1, keepdims=True)
    nudges = sizes * rng.normal(size=slopes.shape)
    allowed = np.einsum("f,fij,fj->fi", tied, loose, nudges)
    return np.c_[slopes + allowed, scaled[:, -1]]


def _reconfigured(tables: LayerTables, place: Arguments, rng: np.random.Generator) -> LayerTables:
    """The tables with a configuration of these directions, close to its last solution.

    An edge that has shrunk to nothing may want to turn. Shaking z turns some of them, and the
    solution stays at the border of either choice.
    """
    layer_program = tables.layer_program
    walls = tables.template.walls
    setting = trimmed_setting(posed_setting(layer_program.setting, place.stated))
    around = trimmed(layer_program.setting.template).rows.of(layer_program.warm_start.solution)
    fixed = len(setting.anchors)
    around = around._replace(vertices=np.r_[setting.anchors, around.vertices[fixed:]])
    scaled = _parted(tables, setting, place.F, rng)
    shake = _SHAKE * tables.smoothing * rng.random(len(scaled)) * (np.arange(len(scaled)) >= walls)
    moved = movable(setting, scaled, around, shake)

    present = sizes_of(tables.template)
    if tables.template.internal.unpadded is None:
        present = present._replace(vertices=0)
    sizes = _enough(sizes_of(moved.setting.template), present)
    layer_program = layer_program_of(moved, tables.engine, place.contraction, sizes)
    unit = setting.units.vertex
    F = scaled * row_norms(place.F * unit, walls)[:, None] / unit
    template = shown_template(layer_program.setting, F)
    return replace(tables, template=template, layer_program=layer_program)


def _settled(tables: LayerTables, F: np.ndarray, place: Arguments) -> SolvedLayer | None:
    """The tables at its solution for these arguments, if it has one that passes verification."""
    contraction = np.array(place.contraction)
    controller, warm_start = to_host(evaluate(tables, F, contraction, place.stated))
    if not controller.ok or not check(host_controller(controller), index=False).ok:
        return None
    layer_program = replace(tables.layer_program, warm_start=warm_start, contraction=contraction)
    tables = replace(tables, template=controller.template, layer_program=layer_program)
    # The user's call has the new warm start, and at the edge of feasibility may end otherwise.
    again = evaluate(tables, tables.template.F, contraction, place.stated)
    return SolvedLayer(tables, place.stated) if again.controller.ok else None


def _stepped(here: SolvedLayer, place: Arguments, rng: np.random.Generator) -> SolvedLayer | None:
    """At the place on a new configuration, or else on the present one; None if on neither."""
    with contextlib.suppress(SynthesisError, ValueError), np.errstate(all="ignore"):
        tables = _reconfigured(here.tables, place, rng)
        if found := _settled(tables, tables.template.F, place):
            return found
    return _settled(here.tables, place.F, place)


def _between(start: Arguments, goal: Arguments, share: float) -> Arguments:
    """Raises `ValueError` if there is no problem between the two."""
    if share == 1:
        return goal

    def mixed(old: Any, new: Any) -> Any:
        return jax.tree.map(lambda a, b: a + share * (b - a), old, new)

    stated = start.stated
    if stated != goal.stated:
        old, cost = mixed(start.stated, goal.stated)
        sets = {name: getattr(old, name) for name in SET_NAMES}
        rest = {"setpoint": old.setpoint, "offset": old.offset}
        system = System(old.A, old.B, models=old.models, **rest, **sets)
        stated = checked_if_concrete(Statement(system, cost))
    return Arguments(mixed(start.F, goal.F), mixed(start.contraction, goal.contraction), stated)


class _Continuation(NamedTuple):
    end: SolvedLayer
    # The share of the way that was covered.
    share: float


def _continued(
    here: SolvedLayer, goal: Arguments, first_stride: float, rng: np.random.Generator
) -> _Continuation:
    """Continuation towards the goal, in strides that shorten where a step finds no solution."""
    start = here.place
    done = 0.0
    stride = first_stride
    for _ in range(_MOST_TRIALS):
        share = min(done + stride, 1.0)
        try:
            found = _stepped(here, _between(start, goal, share), rng)
        except ValueError:
            found = None
        if found is None:
            stride = (share - done) / _RETREAT
            continue
        here = found
        done = share
        if done == 1:
            break
    return _Continuation(here, done)


def _with_pinned_rows_held(here: SolvedLayer, goal: Arguments) -> Arguments:
    """The goal, with the facets at the zero set a little steeper in place of their change.

    Any other facet can rise until it is feasible. These cannot, and must not hold up the rest.
    """
    pinned = here.tables.layer_program.setting.pinned
    F = goal.F.copy()
    F[pinned] = here.place.F[pinned]
    F[pinned, :-1] *= _STEEPER
    return goal._replace(F=F)


def followed(here: SolvedLayer, goal: Arguments) -> SolvedLayer:
    """At the goal's λ, system and cost, and as near to its F as there is a solution."""
    rng = np.random.default_rng(np.frombuffer(goal.F.tobytes(), np.uint32))
    if found := _stepped(here, goal, rng):
        return found
    start = here.place
    if (start.contraction, start.stated) != (goal.contraction, goal.stated):
        walk = _continued(here, goal._replace(F=start.F), 1.0, rng)
        if walk.share < 1:
            raise SynthesisError(
                f"A solution was found for only {100 * walk.share:.0f} % of the change "
                "in contraction, system and cost. Change them less, keep a TargetCost's target "
                "invariant, or build a new layer from a design for the new problem."
            )
        here = walk.end
    end = _continued(here, _with_pinned_rows_held(here, goal), 1.0, rng).end
    is_first = end.tables.template.internal.unpadded is None
    if is_first and not _settled(end.tables, start.F, end.place):
        raise SynthesisError(
            f"The {end.tables.engine} engine found no solution for the layer's own template. Try "
            "the other engine, or design with a contraction below 1."
        )
    return end
