"""Pad different controllers to one shape, and stack them."""

from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from .._base.arrays import Numeric, repeating
from .._base.record import checksum, is_traced, replace, replace_internal
from .._geometry.nearest import NearestPoint
from .._geometry.polytope import Polytope, provisional
from .._problem.costs import NormCost, QuadraticCost
from .._problem.system import GivenModels, Models, models_of
from .controller import Controller, Premises
from .facets.index import Index
from .facets.law import Backstop
from .facets.walk import Walk
from .form import padded_alike, usable_controller

# Tables in which a repeated row changes nothing.
_REPEATABLE = NearestPoint | Models | Backstop | Index | Walk | Premises
_WHOLE = _REPEATABLE | Polytope | NormCost


class _Members(np.ndarray):
    """A NumPy array, which keeps float64 when x64 is off, but one that takes a traced index too."""

    def __getitem__(self, index: Any) -> Any:
        plain = np.asarray(self)
        return (jnp.asarray(plain) if is_traced(index) else plain)[index]


def _cycled(*arrays: Numeric) -> list[np.ndarray]:
    """Each array with its rows repeated, along every axis, up to the largest shape."""
    shape = np.max([np.shape(array) for array in arrays], axis=0)
    return [np.asarray(array)[np.ix_(*map(repeating, np.shape(array), shape))] for array in arrays]


def _stacked_with_repeats(*tables: Any) -> Any:
    return jax.tree.map(lambda *arrays: np.stack(_cycled(*arrays)), *tables)


def _with_a_row(region: Polytope, listed: bool) -> Polytope:
    """A polytope that has something to repeat, and vertices only if the others have too."""
    if not len(region.h):
        return provisional(np.zeros((1, region.dimension)), np.ones(1))
    return region if listed else replace_internal(region, vertices=None)


def _stacked_node(*nodes: Any) -> Any:
    first = nodes[0]
    if any(type(node) is not type(first) for node in nodes):
        raise ValueError(" and ".join(sorted({type(node).__name__ for node in nodes})))
    if isinstance(first, Polytope):
        listed = all(node.internal.vertices is not None for node in nodes)
        return _stacked_with_repeats(*(_with_a_row(node, listed) for node in nodes))
    if isinstance(first, NormCost):
        rows = max(max(len(node.Q), len(node.R)) for node in nodes)
        nodes = jax.tree.map(lambda W: np.pad(W, ((0, rows - len(W)), (0, 0))), nodes)
    if isinstance(first, _REPEATABLE):
        return _stacked_with_repeats(*nodes)
    return jax.tree.map(lambda *arrays: np.stack(arrays), *nodes)


def _with_every_part(controller: Controller, others: Sequence[Controller]) -> Controller:
    """The controller with a neutral stand-in for each optional part that any other has."""
    system = controller.system
    nx, nu = system.B.shape
    stand_ins = {
        "disturbance": Polytope.box(np.zeros(nx), 0.0),
        "joint_set": Polytope.box([None] * (nx + nu), None),
        "internal": GivenModels(models_of(system), checksum((system.A, system.B))),
    }
    for name, stand_in in stand_ins.items():
        if getattr(system, name) is None and any(getattr(c.system, name) for c in others):
            system = replace(system, **{name: stand_in})
    cost = controller.cost
    if isinstance(cost, QuadraticCost) and cost.N is None:
        crossed = any(getattr(other.cost, "N", None) is not None for other in others)
        cost = replace(cost, N=np.zeros((nx, nu)) if crossed else None)
    return replace(controller, system=system, cost=cost)


def stack(controllers: Sequence[Controller]) -> Controller:
    """One pytree with a leading axis, for `jax.vmap`, `jax.lax.map` or `jax.lax.scan`.

    The controllers may differ in their facets or points, plants, limits and weights, but not in
    their form, the numbers of states and inputs, or the classes of their costs and sets. Each is
    padded to the largest, which changes none of its inputs or values.
    `jax.tree.map(lambda leaf: leaf[k], batch)` picks one out again, for a traced k too.
    """
    if not isinstance(controllers, Iterable) or not (given := list(controllers)):
        raise ValueError("controllers must be a list of one controller or more.")
    found = [usable_controller(each) for each in given]
    if len(shapes := {each.system.B.shape for each in found}) > 1:
        raise ValueError(
            f"controllers have the (states, inputs) {sorted(shapes)}; stack each kind on its own."
        )
    for number in np.flatnonzero([not each.ok for each in found]):
        raise ValueError(f"controllers[{number}].ok is False; leave it out.")
    if len({type(each) for each in found}) > 1:
        raise ValueError("controllers are in facet and in vertex form; stack each on its own.")
    first, *others = (_with_every_part(each, found) for each in found)
    found = padded_alike(first, others)
    try:
        batch = jax.tree.map(_stacked_node, *found, is_leaf=lambda node: isinstance(node, _WHOLE))
    except ValueError as error:
        raise ValueError(
            "controllers differ in the class or the shape of a cost or a set "
            f"({str(error):.80}); stack each kind on its own."
        ) from None
    return jax.tree.map(lambda leaf: leaf.view(_Members), batch)
