"""Sequences of disturbances and models."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import tolerances
from .._base.arguments import as_array, as_count, as_key
from .._base.arrays import Numeric, full_precision
from .._base.record import Record, assemble
from .._geometry.convex_set import ConvexSet
from .._geometry.halfspaces import axis_bounds, is_axis_aligned
from .._geometry.hull import round_frame, simplex_volumes, solid_simplices
from .._geometry.polytope import Polytope
from .._geometry.transforms import inner_polytope
from .._problem.problem import checked_system
from .._problem.system import System, models_of

Batch = TypeVar("Batch")


class Scenarios(Record):
    """What happens at each step of each rollout: x⁺ = A x + B u + w, plus any offset.

    Args:
        w: the disturbances, of shape (count, steps, nx).
        A, B: the models, of shapes (count, steps, nx, nx) and (count, steps, nx, nu).

    Any may be left out, for no disturbance or the nominal model. Nothing checks that they lie in
    the system's uncertainty, so you can try a controller beyond its guarantees.
    """

    w: Float[Numeric, "count steps nx"] | None
    A: Float[Numeric, "count steps nx nx"] | None
    B: Float[Numeric, "count steps nx nu"] | None

    def __init__(self, w: Any = None, A: Any = None, B: Any = None) -> None:
        arrays = {
            name: value if value is None or isinstance(value, jax.Array) else as_array(value, name)
            for name, value in {"w": w, "A": A, "B": B}.items()
        }
        shapes = {name: value.shape for name, value in arrays.items() if value is not None}
        ranks_fit = all(len(shape) == (3 if name == "w" else 4) for name, shape in shapes.items())
        if not ranks_fit or len({shape[:3] for shape in shapes.values()}) != 1:
            raise ValueError(
                "Give at least one of w (count, steps, nx), A (count, steps, nx, nx) and "
                f"B (count, steps, nx, nu), with matching sizes; got {shapes}."
            )
        self.w, self.A, self.B = arrays.values()

    @property
    def count(self) -> int:
        """The number of rollouts."""
        return jax.tree.leaves(self)[0].shape[0]

    @property
    def steps(self) -> int:
        """The number of steps in each."""
        return jax.tree.leaves(self)[0].shape[1]

    def __repr__(self) -> str:
        return f"Scenarios(count={self.count}, steps={self.steps})"


def _simplex_weights(key: Array, shape: tuple[int, ...]) -> Array:
    """As jax.random.dirichlet with unit concentrations, without its slow rejection sampler."""
    draws = jax.random.exponential(key, shape) + jnp.finfo(jnp.float32).tiny
    return draws / draws.sum(-1, keepdims=True)


class _Partition(NamedTuple):
    """The disturbance set in simplices, or in its vertices, with the chance of each."""

    corners: Float[Numeric, "cells corners nx"]
    chances: Float[Numeric, " cells"]


class Sampler(Record):
    """Draws scenario k from a key and k alone, so a batch is the same however it is split."""

    system: System
    # None to draw the support point of a curved set, or from a box of many dimensions.
    cells: _Partition | None

    def __init__(self, system: System, extreme: bool) -> None:
        self.system = checked_system(system)
        self.cells = _cells(self.system.disturbance, extreme)

    @functools.partial(jax.jit, static_argnames=("steps", "extreme"))
    def draw(self, key: Array, numbers: Array, steps: int, extreme: bool) -> Scenarios:
        return jax.vmap(lambda k: self._one(jax.random.fold_in(key, k), steps, extreme))(numbers)

    @full_precision
    def _one(self, key: Array, steps: int, extreme: bool) -> Scenarios:
        system = self.system
        for_model, for_cell, for_point = jax.random.split(key, 3)
        models = models_of(system).size
        A = None
        B = None
        w = jnp.zeros((steps, system.nx)) + models_of(system).w[0]
        if models > 1:
            weights = _simplex_weights(for_model, (steps, models))
            weights = jax.nn.one_hot(weights.argmax(1), models) if extreme else weights
            A, B, w = (jnp.tensordot(weights, part, 1) for part in models_of(system))
        if self.cells is not None:
            corners, chances = self.cells
            cell = jax.random.choice(for_cell, len(chances), (steps,), p=chances)
            weights = _simplex_weights(for_point, (steps, corners.shape[1]))
            w += jnp.sum(weights[..., None] * corners[cell], axis=1)
        elif isinstance(system.disturbance, Polytope):
            lower, upper = axis_bounds(system.disturbance.H, system.disturbance.h)
            shares = jax.random.uniform(for_point, w.shape)
            w += lower + (upper - lower) * (shares.round() if extreme else shares)
        elif system.disturbance is not None:
            axes = jnp.eye(system.nx)
            size = jnp.diag(system.disturbance.support_point(axes))
            size -= jnp.diag(system.disturbance.support_point(-axes))
            directions = jax.random.normal(for_point, w.shape) / jnp.where(size > 0, size, 1)
            w += system.disturbance.support_point(directions)
        return assemble(Scenarios, w=w, A=A, B=B)


def _is_wide_box(region: Polytope) -> bool:
    """Whether it is a box with too many simplices to list."""
    return region.dimension > tolerances.MAX_FACET_STATES and is_axis_aligned(region.H)


def _cells(region: ConvexSet | None, extreme: bool) -> _Partition | None:
    if region is None or (extreme and not isinstance(region, Polytope)):
        return None
    if isinstance(region, Polytope) and _is_wide_box(region):
        return None
    corners = inner_polytope(region).vertices
    if extreme or len(corners) == 1:
        return _Partition(corners[:, None], np.full(len(corners), 1 / len(corners)))
    local = round_frame(corners).local(corners)
    simplices = solid_simplices(local)
    volumes = simplex_volumes(local[simplices])
    return _Partition(corners[simplices], volumes / volumes.sum())


def scenario_source(system: System, key: Any, steps: int, extreme: bool) -> Callable:
    """A function from scenario numbers to those scenarios."""
    sampler = Sampler(system, extreme)
    key = as_key(key)
    steps = as_count(steps, "steps")
    scenarios = functools.partial(Sampler.draw, sampler, key, steps=steps, extreme=bool(extreme))
    models = models_of(sampler.system)
    only = models.A[0], models.B[0]
    if models.size > 1 or all(map(np.array_equal, only, (system.A, system.B))):
        return scenarios

    def with_the_one_model(numbers: Array) -> Scenarios:
        A, B = (jnp.broadcast_to(part, (len(numbers), steps, *part.shape)) for part in only)
        return Scenarios(scenarios(numbers).w, A, B)

    return with_the_one_model


def sample_scenarios(
    system: System, key: Any, count: int = 10_000, steps: int = 50, *, extreme: bool = False
) -> Scenarios:
    """Random scenarios, with the model and the disturbance drawn anew at each step.

    Disturbances are uniform in their set, and models have uniform convex weights. With
    `extreme=True` both are vertices, or boundary points of a curved set.
    """
    return scenario_source(system, key, steps, extreme)(jnp.arange(as_count(count, "count")))


def shard(batch: Batch, devices: Sequence[Any] | None = None) -> Batch:
    """Split scenarios or starts along their first axis over devices: by default, all of them.

    `simulate` and the scenario losses then run where the data is. After
    `jax.distributed.initialize`, every process passes the same batch and keeps its own share.
    """
    mesh = jax.sharding.Mesh(np.array(jax.devices() if devices is None else devices), ("rollouts",))
    sharding = jax.sharding.NamedSharding(mesh, jax.sharding.PartitionSpec("rollouts"))

    def place(leaf: Any) -> Array:
        array = np.asarray(leaf)
        if not array.ndim or len(array) % mesh.size:
            raise ValueError(
                f"batch has an array of shape {array.shape}; make its count a multiple of the "
                f"{mesh.size} devices."
            )
        return jax.make_array_from_callback(array.shape, sharding, lambda part: array[part])

    return jax.tree.map(place, batch)
