"""A controller in vertex form as a differentiable function of its points, λ, system and cost."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._base.arguments import as_array, as_contraction, require_x64
from ..._base.arrays import Numeric, namespace
from ..._base.messages import SynthesisError
from ..._base.record import Record, freeze, is_traced, replace, to_host
from ..._control.controller import Controller
from ..._control.form import usable_controller
from ..._control.points.controller import PointController
from ..._control.verification import passing_report
from ..._design.growth.vertex_form import require_suitable
from ..._geometry.polytope import Polytope
from ..._problem.costs import Cost
from ..._problem.problem import Statement
from ..._problem.system import LIMIT_NAMES, System
from ..arguments import require_untraced, statement_of_call
from .anchor import Anchor, anchor_of
from .evaluation import Arguments, evaluate, lists_target
from .following import followed


def _require_polytopes(system: System, names: tuple[str, ...]) -> None:
    for name in names:
        if not isinstance(region := getattr(system, name), Polytope | None):
            raise ValueError(
                f"{name} is a {type(region).__name__}, but a VertexLayer needs polytopes; give a "
                f"Polytope {'around' if name == 'disturbance' else 'inside'} it."
            )


class VertexLayer(Record):
    """`layer(directions, contraction, inputs=, system=, cost=)` returns a `Controller`.

    Each point is drawn towards the set-point until it keeps the limits and its successors lie among
    the points, and then gets its value. The result is in vertex form, and holds the design's
    `starts`. It is JAX throughout, runs under `jit`, `vmap` and `grad`, and needs x64.
    `controller.ok` is whether it meets the conditions of `verify`; if not, its numbers are NaN and
    their gradient is 0.

    Args:
        controller: of either form, with limits that are polytopes. With no arguments the layer
            gives back one in vertex form as it is.

    Attributes:
        directions, inputs: each point's state and input, measured from the set-point. The first
            row is the set-point's, and is ignored. On another plant the inputs are corrected.
        system, cost, contraction: what a call takes where it is given none. The result's cost has
            any target grown as far as it must be to stay invariant.
    """

    system: System
    cost: Cost
    contraction: Float[Numeric, ""]
    directions: Float[Numeric, "p nx"]
    inputs: Float[Numeric, "p nu"]
    internal: Anchor

    def __init__(self, controller: Controller) -> None:
        require_x64("VertexLayer")
        controller = usable_controller(controller)
        _require_polytopes(controller.system, LIMIT_NAMES)
        self.system = controller.system
        self.cost = controller.cost
        self.contraction = controller.contraction
        require_suitable(Statement(self.system, self.cost), float(self.contraction))
        passing_report(controller, "VertexLayer needs a valid start, such as one from design.")
        self.internal = anchor_of(controller)
        self.directions, self.inputs = _split(self.internal)
        # Points from a design are valid as they are. Facets' vertices may have to be drawn in.
        if not isinstance(controller, PointController) and not self().ok:
            raise SynthesisError(
                "This controller's vertices cannot be made into points that hold its starts and "
                "keep a clearance. Use design(..., points=N) for the layer's start."
            )

    @property
    def scale(self) -> Float[Numeric, "p nx"]:
        """The natural size of a change in each entry of `directions`, whatever the units are.

        Multiply both the gradient and the optimiser's update by it. A learning rate is then about
        the share of its distance from the set-point by which a point moves in a step.
        """
        xp = namespace(self)
        frame = self.internal.layout.frame
        lengths = xp.linalg.norm(self.directions @ frame, axis=1, keepdims=True)
        return lengths / xp.linalg.norm(frame, axis=1)

    def __call__(
        self,
        directions: Float[Any, "p nx"] | None = None,
        contraction: Float[Any, ""] | None = None,
        *,
        inputs: Float[Any, "p nu"] | None = None,
        system: System | None = None,
        cost: Cost | None = None,
    ) -> Controller:
        """The controller for these arguments, each of which may be built from traced values."""
        require_x64("VertexLayer")
        arguments = _arguments(self, directions, contraction, inputs, system, cost)
        return evaluate(self.internal, arguments).controller

    def follow(
        self,
        directions: Float[Any, "p nx"] | None = None,
        contraction: float | None = None,
        *,
        inputs: Float[Any, "p nu"] | None = None,
        system: System | None = None,
        cost: Cost | None = None,
    ) -> "VertexLayer":
        """A layer that has these arguments for its own, and a verified controller there.

        Call it after each move, outside `jit`. The points go to the directions and inputs that you
        give, or as far towards them as has a solution. Another λ, system or cost is reached by
        small moves, between which the points are improved. The shapes stay.
        Raises `SynthesisError` if those are not reached.
        """
        require_x64("VertexLayer")
        require_untraced(self, directions, contraction, inputs, system, cost)
        layer = to_host(self)
        wanted = to_host(_arguments(layer, directions, contraction, inputs, system, cost))
        anchor = followed(layer.internal, to_host(_arguments(layer)), wanted)
        _, contraction, stated = wanted
        directions, inputs = _split(anchor)
        moved = {"directions": directions, "inputs": inputs, "contraction": contraction}
        return replace(layer, system=stated.system, cost=stated.cost, internal=anchor, **moved)

    def __repr__(self) -> str:
        return f"VertexLayer(points={self.directions.shape[-2]})"


def _split(anchor: Anchor) -> list[np.ndarray]:
    """The directions and the inputs."""
    return [freeze(part) for part in np.split(anchor.own_rows, [len(anchor.layout.frame)], axis=1)]


def _rows(given: Any, own: Float[Numeric, "p n"], name: str) -> Float[Numeric, "p n"]:
    rows = own if given is None else as_array(given, name, traceable=True)
    if rows.shape != own.shape:
        raise ValueError(
            f"{name} must have the shape {own.shape} of layer.{name}, got {rows.shape}; batch with "
            "jax.vmap."
        )
    return rows


def _arguments(
    layer: VertexLayer,
    directions: Any = None,
    contraction: Any = None,
    inputs: Any = None,
    system: System | None = None,
    cost: Cost | None = None,
) -> Arguments:
    rows = _rows(directions, layer.directions, "directions"), _rows(inputs, layer.inputs, "inputs")
    contraction = layer.contraction if contraction is None else contraction
    if jnp.size(contraction) != 1:
        raise ValueError(
            f"contraction must be one number, got the shape {jnp.shape(contraction)}; batch with "
            "jax.vmap."
        )
    contraction = contraction if is_traced(contraction) else as_contraction(contraction)
    stated = statement_of_call(layer, system, cost)
    is_listed = lists_target(layer.internal, stated.cost)
    _require_polytopes(stated.system, LIMIT_NAMES + ("disturbance",) * is_listed)
    if not is_traced(stated, contraction):
        require_suitable(stated, contraction)
    pairs = namespace(rows).concatenate(rows, axis=1)
    return Arguments(pairs, jnp.asarray(contraction, float).reshape(()), stated)
