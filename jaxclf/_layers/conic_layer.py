"""The cvxpylayers engine: a solve on the host, to which the configuration travels as data."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._base.arrays import Numeric, constant
from .._base.callbacks import on_the_host
from .._problem.costs import QuadraticCost
from .._problem.target_cost import TargetCost
from .._synthesis.setting import Coefficients, Setting
from .._templates.padding import padded_rows, sizes_of, trimmed
from .._templates.solution import Solution
from .conic_program import Layout, Values
from .conic_solver import solver_for
from .conic_terms import conic_terms
from .machinery import Attempt, Machinery

# Covers the error of a solve that ends just short of its accuracy, where M is small.
_SPARE_DESCENT = 1e-4


class Request(NamedTuple):
    layout: Layout
    values: Values


def conic_request(
    setting: Setting, data: Coefficients, machinery: Machinery, smoothing: Numeric
) -> Request:
    parameters, constants = conic_terms(setting)
    # Under a norm, a smaller state gains no descent, so fixed slopes may have none to spare.
    spare = _SPARE_DESCENT * isinstance(setting.cost, QuadraticCost | TargetCost)
    bare = machinery.setting._replace(spare_descent=spare)
    layout = Layout(bare, machinery.footing.rows, constants, smoothing)
    return Request(constant(layout), Values(data, parameters))


def _moving_rows(layout: Layout) -> Int[np.ndarray, " moving"]:
    """For each moving vertex, padding included, which of the program's it is."""
    setting = layout.setting
    own = trimmed(setting.template).template
    fixed = len(setting.anchors)
    return padded_rows(own, sizes_of(setting.template)).vertices[fixed:] - fixed


def _solve(layout: Layout, values: Values) -> list[np.ndarray]:
    z, vertices, inputs = solver_for(layout, values).solve(values)
    rows = _moving_rows(layout)
    return [z, vertices[rows], inputs[rows]]


def _pull_back(layout: Layout, values: Values, cotangents: list[np.ndarray]) -> Values:
    on_z, *others = cotangents
    rows = _moving_rows(layout)
    copies = rows == np.arange(rows.max() + 1)[:, None]
    return solver_for(layout, values).pull_back(values, [on_z, *(copies @ part for part in others)])


@jax.custom_vjp
def _variables(layout: Layout, values: Values) -> list[Array]:
    """z, and the vertices and inputs that move."""
    count = len(layout.rows)
    f, n = values.data.F.shape
    shapes = (f,), (count, n), (count, values.terms.B[0].shape[1])
    like = [jax.ShapeDtypeStruct(shape, float) for shape in shapes]
    found: Any = on_the_host(_solve, like, layout, values)
    return found


def _forward(layout: Layout, values: Values) -> tuple[list[Array], Request]:
    return _variables(layout, values), Request(layout, values)


def _backward(request: Request, cotangents: list[Array]) -> tuple[None, Values]:
    return None, on_the_host(_pull_back, request.values, *request, cotangents)


_variables.defvjp(_forward, _backward)


def solve_conic_layer(
    setting: Setting, data: Coefficients, machinery: Machinery, smoothing: Float[Array, ""]
) -> Attempt:
    z, vertices, inputs = _variables(*conic_request(setting, data, machinery, smoothing))
    if len(setting.anchors):
        # M must be 0 on the anchors exactly, and not just to the solver's accuracy.
        least = (setting.anchors @ data.F.T).max(0)
        z += constant(jnp.maximum(least - z, 0))
        pinned = jnp.zeros(len(z), bool).at[setting.pinned].set(True)
        z = jnp.where(pinned, jnp.zeros_like(z).at[setting.pinned].set(data.pinned_z), z)
    vertices = jnp.concatenate([setting.anchors, vertices])
    inputs = jnp.concatenate([setting.anchor_inputs, inputs])
    footing = machinery.footing._replace(solution=Solution(z, vertices, inputs))
    return Attempt(footing, jnp.isfinite(z).all())
