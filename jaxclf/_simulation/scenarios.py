"""Sequences of disturbances and models."""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._base import tolerances
from .._base.arguments import as_array, as_count, as_key, require_type
from .._base.arrays import Numeric, full_precision
from .._base.record import Record, assemble, to_host
from .._geometry.convex_set import ConvexSet
from .._geometry.halfspaces import axis_bounds, is_axis_aligned
from .._geometry.hull import round_frame, simplex_volumes, solid_simplices
from .._geometry.polytope import Polytope
from .._geometry.transforms import inner_polytope, with_fresh_polytopes
from .._problem.problem import checked_system
from .._problem.system import Models, System, models_of
from .._reductions.observer import Observer

Batch = TypeVar("Batch")

# The axes that each part of a scenario has at one step.
_AXES_A_STEP = {"w": 1, "A": 2, "B": 2, "v": 1}
# Folded into a scenario's key, it gives the sensor's. Smaller numbers repeat the keys of a split.
_SENSOR_KEY = 1000


class Scenarios(Record):
    """What happens at each step of each rollout: x⁺ = A x + B u + w, plus any offset.

    Args:
        w: the disturbances, of shape (count, steps, nx).
        A, B: the models, of shapes (count, steps, nx, nx) and (count, steps, nx, nu). Without the
            axis of the steps, each rollout's model is constant.
        v: the noise on the measurement after each step, of shape (count, steps, ny).

    Any may be left out, for no noise or the nominal model. Nothing checks that they lie in the
    system's uncertainty, so you can try a controller beyond its guarantees.
    """

    w: Float[Numeric, "count steps nx"] | None
    A: Float[Numeric, "count *steps nx nx"] | None
    B: Float[Numeric, "count *steps nx nu"] | None
    v: Float[Numeric, "count steps ny"] | None

    def __init__(self, w: Any = None, A: Any = None, B: Any = None, v: Any = None) -> None:
        arrays = {
            name: value if value is None or isinstance(value, jax.Array) else as_array(value, name)
            for name, value in {"w": w, "A": A, "B": B, "v": v}.items()
        }
        self.w, self.A, self.B, self.v = arrays.values()
        shapes = {name: value.shape for name, value in arrays.items() if value is not None}
        fits = all(len(shape) in (3, 2 + _AXES_A_STEP[name]) for name, shape in shapes.items())
        if fits:
            counts = {shape[0] for shape in shapes.values()}
            steps = {part.shape[1] for part in varying_parts(self).values()}
            states = {shape[-_AXES_A_STEP[name]] for name, shape in shapes.items() if name != "v"}
            fits = len(counts) == 1 and len(steps) <= 1 and len(states) <= 1
        if not fits:
            raise ValueError(
                "Give at least one of w (count, steps, nx), A (count, steps, nx, nx), B (count, "
                "steps, nx, nu) and v (count, steps, ny), with matching sizes. A and B may lack "
                f"the steps. Got {shapes}."
            )

    @property
    def count(self) -> int:
        """The number of rollouts."""
        return jax.tree.leaves(self)[0].shape[0]

    @property
    def steps(self) -> int | None:
        """The number of steps in each; None if there are only constant models."""
        return next((part.shape[1] for part in varying_parts(self).values()), None)

    def __repr__(self) -> str:
        return f"Scenarios(count={self.count}, steps={self.steps})"


def varying_parts(scenarios: Scenarios) -> dict[str, Numeric]:
    """Those that have an axis for the steps, by name."""
    parts = {name: getattr(scenarios, name) for name in _AXES_A_STEP}
    return {name: part for name, part in parts.items() if np.ndim(part) == 2 + _AXES_A_STEP[name]}


def at_step(scenario: Scenarios | None, step: Array) -> Scenarios:
    """Of one rollout."""

    def now(name: str) -> Array | None:
        part = getattr(scenario, name, None)
        if part is None or part.ndim == _AXES_A_STEP[name]:
            return part
        return jax.lax.dynamic_index_in_dim(part, step, 0, keepdims=False)

    return assemble(Scenarios, **{name: now(name) for name in _AXES_A_STEP})


def require_fitting(scenarios: Scenarios, system: System, sensors: int | None) -> None:
    require_type(scenarios, "scenarios", Scenarios, "use sample_scenarios, or pass steps= by name")
    shapes = {"w": (system.nx,), "A": system.A.shape, "B": system.B.shape}
    for name, wanted in (shapes | ({"v": (sensors,)} if sensors else {})).items():
        part = getattr(scenarios, name)
        if part is not None and part.shape[-len(wanted) :] != wanted:
            raise ValueError(f"scenarios.{name} must end in the shape {wanted}, got {part.shape}.")


def _simplex_weights(key: Array, shape: tuple[int, ...]) -> Array:
    """As jax.random.dirichlet with unit concentrations, without its slow rejection sampler."""
    draws = jax.random.exponential(key, shape) + jnp.finfo(jnp.float32).tiny
    return draws / draws.sum(-1, keepdims=True)


class _Partition(NamedTuple):
    """The disturbance set in simplices, or in its vertices, with the chance of each."""

    corners: Float[Numeric, "cells corners nx"]
    chances: Float[Numeric, " cells"]


class Drawing(NamedTuple):
    """How scenarios are drawn: see `sample_scenarios`."""

    steps: int
    extreme: bool = False
    constant_model: bool = False


class _Noise(NamedTuple):
    region: ConvexSet
    # None to draw the support point of a curved set, or from a box of many dimensions.
    cells: _Partition | None

    def drawn(self, for_cell: Array, for_point: Array, how: Drawing) -> Float[Array, "steps n"]:
        region = self.region
        shape = how.steps, region.dimension
        if self.cells is not None:
            corners, chances = self.cells
            cell = jax.random.choice(for_cell, len(chances), (how.steps,), p=chances)
            weights = _simplex_weights(for_point, (how.steps, corners.shape[1]))
            return jnp.sum(weights[..., None] * corners[cell], axis=1)
        if isinstance(region, Polytope):
            lower, upper = axis_bounds(region.H, region.h)
            shares = jax.random.uniform(for_point, shape)
            return lower + (upper - lower) * (shares.round() if how.extreme else shares)
        axes = jnp.eye(region.dimension)
        size = jnp.diag(region.support_point(axes)) - jnp.diag(region.support_point(-axes))
        directions = jax.random.normal(for_point, shape) / jnp.where(size > 0, size, 1)
        return region.support_point(directions)


class _Sampler(NamedTuple):
    """Draws scenario k from a key and k alone, so a batch is the same however it is split."""

    # It has no A and B if the nominal model is the only one.
    models: Models
    disturbance: _Noise | None
    sensor: _Noise | None


@functools.partial(jax.jit, static_argnames="how")
@full_precision
def _drawn(sampler: _Sampler, key: Array, numbers: Array, how: Drawing) -> Scenarios:
    models, disturbance, sensor = sampler

    def one(number: Array) -> Scenarios:
        own = jax.random.fold_in(key, number)
        for_model, for_cell, for_point = jax.random.split(own, 3)
        A = None
        B = None
        w = models.w[0]
        if models.A is not None:
            steps = () if how.constant_model else (how.steps,)
            weights = _simplex_weights(for_model, (*steps, models.size))
            weights = jax.nn.one_hot(weights.argmax(-1), models.size) if how.extreme else weights
            A, B, w = (jnp.tensordot(weights, part, 1) for part in models)
        w = jnp.broadcast_to(w, (how.steps, w.shape[-1]))
        if disturbance:
            w += disturbance.drawn(for_cell, for_point, how)
        # Keys of its own leave w as it is without a sensor.
        for_cell, for_point = jax.random.split(jax.random.fold_in(own, _SENSOR_KEY))
        v = sensor and sensor.drawn(for_cell, for_point, how)
        return assemble(Scenarios, w=w, A=A, B=B, v=v)

    return jax.vmap(one)(numbers)


def _cells(region: ConvexSet, extreme: bool) -> _Partition | None:
    if extreme and not isinstance(region, Polytope):
        return None
    # A box of many dimensions has too many simplices to list.
    is_wide = region.dimension > tolerances.MAX_FACET_STATES
    if is_wide and isinstance(region, Polytope) and is_axis_aligned(region.H):
        return None
    corners = inner_polytope(region).vertices
    if extreme or len(corners) == 1:
        return _Partition(corners[:, None], np.full(len(corners), 1 / len(corners)))
    local = round_frame(corners).local(corners)
    simplices = solid_simplices(local)
    volumes = simplex_volumes(local[simplices])
    return _Partition(corners[simplices], volumes / volumes.sum())


def scenario_source(system: System, noise: ConvexSet | None, key: Any, how: Drawing) -> Callable:
    """A function from scenario numbers to those scenarios. `noise` is a sensor's."""
    system = checked_system(system)
    how = Drawing(as_count(how.steps, "steps"), bool(how.extreme), bool(how.constant_model))
    regions = system.disturbance, with_fresh_polytopes(to_host(noise))
    models = models_of(system)
    if np.array_equal(models.steps, [np.c_[system.A, system.B]]):
        models = models._replace(A=None, B=None)
    noises = (each and _Noise(each, _cells(each, how.extreme)) for each in regions)
    return functools.partial(_drawn, _Sampler(models, *noises), as_key(key), how=how)


def sample_scenarios(
    system: System | Observer,
    key: Any,
    count: int = 10_000,
    steps: int = 50,
    *,
    extreme: bool = False,
    constant_model: bool = False,
) -> Scenarios:
    """Random scenarios, with the model and the disturbance drawn anew at each step.

    Disturbances are uniform in their set, and models have uniform convex weights. With
    `extreme=True` both are vertices, or boundary points of a curved set. With `constant_model=True`
    each rollout keeps one model. An `Observer` gives its true plant's w, and its sensor's v.
    """
    plant, noise = (system.plant, system.noise) if isinstance(system, Observer) else (system, None)
    source = scenario_source(plant, noise, key, Drawing(steps, extreme, constant_model))
    return source(jnp.arange(as_count(count, "count")))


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
