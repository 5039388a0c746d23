"""The interface of a controller's two forms. `facets/form.py` and `points/form.py` implement it.

Nothing else in this layer asks which form a controller has.
"""

import abc
import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.record import Record
from .controller import Controller
from .report import Report


class Action(NamedTuple):
    input: Float[Array, " nu"]
    # At most 1 in the domain.
    gauge: Float[Array, ""]
    # What speeds up the next step of a closed loop. It does not change that step's input.
    hint: Any = None


class Law(Record):
    """The tables of an explicit feedback, as JAX arrays of one precision."""

    @abc.abstractmethod
    def __call__(self, x: Float[Array, " nx"], hint: Any = None) -> Action: ...

    def first_hint(self, x: Float[Array, " nx"]) -> Any:
        return None


def within_bounds(u: Float[Array, " nu"], bounds: Float[Array, "2 nu"]) -> Float[Array, " nu"]:
    """This removes rounding only, so the derivative passes through."""
    return u - jax.lax.stop_gradient(u - jnp.clip(u, *bounds))


class Plane(NamedTuple):
    """slope y + offset, for y = A x + B u of one model. The worst disturbance is in the offset."""

    model: Int[Array, ""]
    slope: Float[Array, " nx"]
    offset: Float[Array, ""]


@functools.singledispatch
def law_of(controller: Controller, dtype: Any) -> Law:
    raise NotImplementedError


@functools.singledispatch
def worst_wall(controller: Controller, x: Array, u: Array) -> Plane:
    """The plane that gives the largest gauge of a successor, which is 1 on the boundary."""
    raise NotImplementedError


@functools.singledispatch
def worst_piece(controller: Controller, x: Array, u: Array) -> Plane:
    """The plane that gives the largest M of a successor."""
    raise NotImplementedError


@functools.singledispatch
def check(controller: Controller, index: bool) -> Report:
    """Verify a controller on the host; with `index`, the tables of `indexed` too."""
    raise NotImplementedError


@functools.singledispatch
def indexed(controller: Controller) -> Controller:
    """The controller with the tables that only the host can build."""
    raise NotImplementedError


@functools.singledispatch
def without_padding(controller: Controller) -> Controller:
    raise NotImplementedError


@functools.singledispatch
def padded_alike(first: Controller, others: list[Any]) -> list[Any]:
    """All of them, with tables of one shape."""
    raise NotImplementedError


def drawing_passes(nx: int, dtype: Any) -> int:
    """A sliver can be thin in all directions but one. In float64 none is thin enough to matter."""
    return 0 if dtype == np.float64 else nx - 1


def good_enough(dtype: Any) -> float:
    """A weight that is only so far below 0 is not worth a search for a better simplex."""
    return 1e-11 if dtype == np.float64 else 4e-6
