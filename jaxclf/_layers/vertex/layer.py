"""A controller in vertex form as a differentiable function of directions, λ, system and cost."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._base.arguments import as_array, as_contraction, require_x64
from ..._base.arrays import Numeric, namespace
from ..._base.messages import SynthesisError, log
from ..._base.record import Record, freeze, is_traced, replace, to_host
from ..._control.controller import Controller
from ..._control.form import usable_controller
from ..._control.verification import passing_report
from ..._geometry.polytope import Polytope
from ..._problem.costs import Cost, has_plain_weights
from ..._problem.problem import Statement
from ..._problem.successors import has_several_models
from ..._problem.system import LIMIT_NAMES, System, models_of
from ..arguments import checked_if_concrete, require_same_shapes, require_untraced
from .evaluation import evaluate, solved
from .skeleton import Skeleton, skeleton_of


def _require_suitable(stated: Statement) -> None:
    system, cost = stated
    if not is_traced(models_of(system)) and has_several_models(system):
        raise ValueError(
            "system has several models, which a VertexLayer cannot take: each would fix the points "
            "anew. Use SynthesisLayer, with few states, or cover the spread by a disturbance."
        )
    if not has_plain_weights(cost):
        raise ValueError(
            f"cost is a {type(cost).__name__}, but a VertexLayer needs a QuadraticCost or a "
            "TargetCost. SynthesisLayer takes any cost."
        )
    for name in LIMIT_NAMES:
        if not isinstance(region := getattr(system, name), Polytope | None):
            raise ValueError(
                f"{name} is a {type(region).__name__}, but a VertexLayer needs polytopes; give a "
                "Polytope inside it."
            )


class VertexLayer(Record):
    """`layer(directions, contraction, system=, cost=)` returns a `Controller`, differentiably.

    It moves the points of a controller by one sparse convex program, in which each successor stays
    the same combination of points. The result is in vertex form, and holds the design's `starts`.
    It runs under `jit`, `vmap` and `grad`, solves on the host, and needs x64. `controller.ok` is
    whether it has passed `verify`; if not, its numbers are NaN and their gradient is 0.

    Args:
        controller: of either form, for one model, limits that are polytopes, and a `QuadraticCost`
            or a `TargetCost`. A target becomes a tube, and must stay invariant as the plant moves.

    Attributes:
        directions: one row a point. Each point seeks the state at which the optimal cost has that
            gradient. They begin as the gradients at the controller's own points.
        system, cost, contraction: what a call takes where it is given none.
    """

    system: System
    cost: Cost
    contraction: Float[Numeric, ""]
    directions: Float[Numeric, "p nx"]
    internal: Skeleton

    def __init__(self, controller: Controller) -> None:
        require_x64("VertexLayer")
        controller = usable_controller(controller)
        _require_suitable(Statement(controller.system, controller.cost))
        passing_report(controller, "VertexLayer needs a valid start, such as one from design.")
        self.system = controller.system
        self.cost = controller.cost
        self.contraction = controller.contraction
        skeleton = skeleton_of(controller)
        self.directions = freeze(skeleton.slopes)
        stated = Statement(self.system, self.cost)
        internal = solved(skeleton, self.directions, self.contraction, stated)
        if internal is None:
            raise SynthesisError(
                "No solution was found that holds this controller's starts. One may need a mode "
                "that no input moves, or stay on the limits. Design again, with region "
                "in place of starts."
            )
        self.internal = internal

    @property
    def scale(self) -> Float[Numeric, "p nx"]:
        """The natural size of a change in each entry of `directions`, whatever the units are.

        Multiply both the gradient and the optimiser's update by it. A learning rate is then about
        the share of its distance from the set-point by which a point moves in a step.
        """
        skeleton = self.internal
        xp = namespace(self)
        reach = xp.diag(xp.linalg.inv(skeleton.metric))
        units = skeleton.units
        return 2 * xp.sqrt(skeleton.costs[:, None] / reach) * units.cost / units.state

    def __call__(
        self,
        directions: Float[Any, "p nx"] | None = None,
        contraction: Float[Any, ""] | None = None,
        *,
        system: System | None = None,
        cost: Cost | None = None,
    ) -> Controller:
        """The controller for these arguments, each of which may be built from traced values."""
        require_x64("VertexLayer")
        directions, contraction = _arguments(self, directions, contraction)
        return evaluate(self.internal, directions, contraction, _statement(self, system, cost))

    def follow(
        self,
        directions: Float[Any, "p nx"] | None = None,
        contraction: float | None = None,
        *,
        system: System | None = None,
        cost: Cost | None = None,
    ) -> "VertexLayer":
        """A layer that has these arguments for its own, and begins each solve from their solution.

        Call it after a large move, outside `jit`. For another λ, system or cost, the points are
        drawn to their new places, and the directions move as the optimal cost's gradients have. The
        shapes stay, so nothing is compiled again.
        Raises `SynthesisError` if there is no solution.
        """
        require_x64("VertexLayer")
        require_untraced(self, directions, contraction, system, cost)
        layer = to_host(self)
        directions, contraction = to_host(_arguments(layer, directions, contraction))
        stated = _statement(layer, system, cost)
        followed = _followed(layer.internal, directions, contraction, stated)
        if followed is None:
            raise SynthesisError(
                "No solution was found for these arguments: a start cannot be held, the cost's "
                "target is not invariant, or the solver stalled. Change them less, pass a cost "
                "from TargetCost.for_system for the new system, or design again."
            )
        if (contraction, stated) != (layer.contraction, _statement(layer, None, None)):
            followed = _anchored(followed, layer.internal.sag, contraction, stated)
        changes = {
            "directions": followed.directions,
            "contraction": contraction,
            "internal": followed.skeleton,
        }
        return replace(layer, system=stated.system, cost=stated.cost, **changes)

    def __repr__(self) -> str:
        return f"VertexLayer(points={self.directions.shape[-2]})"


class _Followed(NamedTuple):
    skeleton: Skeleton
    directions: Float[Numeric, "p nx"]
    controller: Controller


def _followed(
    skeleton: Skeleton,
    directions: Float[Numeric, "p nx"],
    contraction: Float[Numeric, ""],
    stated: Statement,
) -> _Followed | None:
    moved = solved(skeleton, directions, contraction, stated)
    if moved is None:
        return None
    found = to_host(evaluate(moved, directions, contraction, stated))
    return _Followed(moved, directions, usable_controller(found)) if found.ok else None


def _anchored(
    followed: _Followed, sag: np.ndarray, contraction: Float[Numeric, ""], stated: Statement
) -> _Followed:
    """With the points drawn to the new optimal trajectories, and their ends linked anew."""
    skeleton = skeleton_of(followed.controller, followed.skeleton.links, sag)
    directions = followed.directions + skeleton.slopes - followed.skeleton.slopes
    closer = _followed(skeleton, directions, contraction, stated)
    # New links are a guess, and need not admit a solution as the old ones do.
    if closer is None:
        log.info("The vertex layer keeps its links, since the new ones have no solution.")
    return closer or followed


class _Arguments(NamedTuple):
    directions: Float[Numeric, "p nx"]
    contraction: Float[Numeric, ""]


def _arguments(layer: VertexLayer, directions: Any, contraction: Any) -> _Arguments:
    directions = layer.directions if directions is None else directions
    directions = as_array(directions, "directions", traceable=True)
    contraction = layer.contraction if contraction is None else contraction
    if directions.shape != layer.directions.shape or jnp.size(contraction) != 1:
        raise ValueError(
            f"directions must have the shape {layer.directions.shape} of layer.directions and "
            f"contraction be one number, got {directions.shape} and {jnp.shape(contraction)}; "
            "batch with jax.vmap."
        )
    contraction = contraction if is_traced(contraction) else as_contraction(contraction)
    return _Arguments(directions, jnp.asarray(contraction, float).reshape(()))


def _statement(layer: VertexLayer, system: System | None, cost: Cost | None) -> Statement:
    given = Statement(layer.system if system is None else system, cost or layer.cost)
    stated = checked_if_concrete(given)
    _require_suitable(stated)
    require_same_shapes(stated.system, layer.system)
    return stated
