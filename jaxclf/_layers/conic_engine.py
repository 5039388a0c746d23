"""The cvxpylayers engine: Moreau solves on the host, and the configuration travels as data.

cvxpylayers compiles the program to linear maps from the parameters to the cone program's data.
Its own JAX interface would tie each configuration to one compilation, and to one thread.
"""

import collections
import functools
import importlib.util
import threading
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int
from scipy.sparse import csr_array

from .._base import tolerances
from .._base.arrays import Numeric, constant
from .._base.tracing import on_the_host
from .._problem.costs import WeightedCost
from .._synthesis.setting import Coefficients, Setting
from .._templates.padding import padded_rows, sizes_of, trimmed
from .._templates.template import Solution
from .conic_adjoint import Adjoint, ConeData, ConePoint, solved_statuses, use_exact_adjoint
from .conic_program import Layout, Parametrised, Values, conic_terms, parametrised
from .layer_program import EngineResult, LayerProgram

_SOLVER_OPTIONS = {
    "solver": "ipm",
    # The linear solver below has no GPU version.
    "device": "cpu",
    "ipm_settings": dict.fromkeys(("tol_gap_abs", "tol_gap_rel", "tol_feas"), tolerances.SOLVER)
    | {"direct_solve_method": "qdldl"},
}
# So many programs are kept compiled, and so many solutions of each for the backward pass.
_KEPT_PROGRAMS = 8
_KEPT_SOLUTIONS = 16
# cvxpy's bookkeeping is global.
_ONE_AT_A_TIME = threading.Lock()

# Covers the error of a solve that ends just short of its accuracy, where M is small.
_SPARE_DESCENT = 1e-4


def require_conic_engine() -> None:
    if not all(map(importlib.util.find_spec, ("cvxpylayers", "moreau"))):
        raise ValueError(
            "engine='cvxpylayers' needs cvxpylayers and Moreau. Install the extra `conic`, which "
            "Windows cannot take, or use engine='native'."
        )


class _ConeSolution(NamedTuple):
    parameters: Float[np.ndarray, " p"]
    data: ConeData
    point: ConePoint


class ConicSolver:
    """It keeps no solver between calls, so threads may share it."""

    def __init__(self, stated: Parametrised) -> None:
        from cvxpylayers.utils.parse_args import parse_args

        self.stated = stated
        self.used = [part for part in stated.parameters if part is not None]
        context: Any = parse_args(stated.problem, stated.variables, self.used, "MOREAU")
        self.structure = context.solver_ctx
        self.places = [variable.primal for variable in context.var_recover]
        live = [k for k, part in enumerate(stated.parameters) if part is not None]
        # The leaves in the order of the maps' columns.
        self.order = [live[k] for k in np.argsort(context.user_order_to_col_order)]
        self.to_P = csr_array(context.reduced_P.reduced_mat)
        self.to_q = csr_array(context.q)[:-1]
        both = csr_array(context.reduced_A.reduced_mat)
        self.to_A = -both[: self.structure.nnz_A]
        self.to_b = both[self.structure.nnz_A :]
        self.adjoint = Adjoint(self.structure)
        self.recent: collections.deque[_ConeSolution] = collections.deque(maxlen=_KEPT_SOLUTIONS)

    @functools.cached_property
    def cvxpy_layer(self) -> Any:
        from cvxpylayers.jax import CvxpyLayer

        problem, _, variables = self.stated
        layer = CvxpyLayer(problem, self.used, variables, "MOREAU", solver_args=_SOLVER_OPTIONS)
        use_exact_adjoint(layer)
        return layer

    def _moreau(self, data: ConeData, with_backward: bool) -> tuple[Any, ConePoint]:
        """The solver, which keeps what a backward pass needs, and its point: NaN if it failed."""
        import moreau  # pyright: ignore[reportMissingImports]

        shape = self.structure
        accuracy = moreau.IPMSettings(**_SOLVER_OPTIONS["ipm_settings"])
        options = _SOLVER_OPTIONS | {"ipm_settings": accuracy, "enable_grad": with_backward}
        patterns = (
            shape.P_row_offsets,
            shape.P_col_indices,
            shape.A_row_offsets,
            shape.A_col_indices,
        )
        settings = moreau.Settings(**options)
        solver = moreau.CompiledSolver(len(data.q), len(data.b), *patterns, shape.cones, settings)
        solver.setup(data.P, data.A)
        found = solver.solve(data.q[None], data.b[None])
        assert solver.info is not None
        good = int(solver.info.status[0]) in solved_statuses()
        return solver, ConePoint(np.where(good, found.x[0], np.nan), found.z[0], found.s[0])

    def _solved(self, values: Values) -> _ConeSolution:
        """The cone program at these parameters. A recent solution is used again."""
        leaves = jax.tree.leaves(values)
        parameters = np.concatenate([*(leaves[k].ravel("F") for k in self.order), [1.0]])
        for known in self.recent.copy():
            # Two compilations of a caller round the same parameters differently, by less than this.
            if np.allclose(known.parameters, parameters, tolerances.SINGULAR, tolerances.SINGULAR):
                return known
        b = np.zeros(self.structure.A_shape[0])
        b[self.structure.b_idx] = self.to_b @ parameters
        data = ConeData(self.to_P @ parameters, self.to_A @ parameters, self.to_q @ parameters, b)
        point = ConePoint(np.full(len(data.q), np.nan), b, b)
        if np.isfinite(parameters).all():
            _, point = self._moreau(data, with_backward=False)
        solved = _ConeSolution(parameters, data, point)
        self.recent.appendleft(solved)
        return solved

    def solve(self, values: Values) -> list[np.ndarray]:
        """The variables; NaN if there is no solution."""
        x = self._solved(values).point.x
        pairs = zip(self.places, self.stated.variables, strict=True)
        return [x[place].reshape(variable.shape, order="F") for place, variable in pairs]

    def pull_back(self, values: Values, cotangents: list[np.ndarray]) -> Values:
        """The gradient in the values, from the one in the variables."""
        leaves, structure = jax.tree.flatten(jax.tree.map(np.zeros_like, values))
        _, data, point = self._solved(values)
        on_x = np.zeros(len(point.x))
        for place, cotangent in zip(self.places, cotangents, strict=True):
            on_x[place] = cotangent.ravel("F")
        if not np.isfinite(point.x + on_x).all():
            return structure.unflatten([np.full(leaf.shape, np.nan) for leaf in leaves])
        if not on_x.any():
            return structure.unflatten(leaves)
        if self.adjoint.applies:
            on_A, on_q, on_b = self.adjoint(data.P, data.A, *point, on_x, 0 * data.b)
        else:
            solver, _ = self._moreau(data, with_backward=True)
            pulled = solver.backward(on_x[None])
            on_A, on_q, on_b = (pulled[name].ravel() for name in ("dA_values", "dq", "db"))
        flat = on_A @ self.to_A + on_q @ self.to_q + on_b[self.structure.b_idx] @ self.to_b
        parts = np.split(flat, np.cumsum([leaves[k].size for k in self.order]))
        for k, part in zip(self.order, parts, strict=False):
            leaves[k] = part.reshape(leaves[k].shape, order="F")
        return structure.unflatten(leaves)


@functools.lru_cache(_KEPT_PROGRAMS)
def _compiled(layout: Layout, structure: Any, shapes: tuple[Any, ...]) -> ConicSolver:
    return ConicSolver(parametrised(layout, structure.unflatten(shapes)))


def solver_for(layout: Layout, values: Values) -> ConicSolver:
    leaves, structure = jax.tree.flatten(values)
    shapes = tuple(jax.ShapeDtypeStruct(leaf.shape, float) for leaf in leaves)
    with _ONE_AT_A_TIME:
        return _compiled(layout, structure, shapes)


class Request(NamedTuple):
    layout: Layout
    values: Values


def conic_request(
    setting: Setting, data: Coefficients, layer_program: LayerProgram, smoothing: Numeric
) -> Request:
    parameters, constants = conic_terms(setting)
    # Under a norm, a smaller state gains no descent, so fixed slopes may have none to spare.
    spare = _SPARE_DESCENT * isinstance(setting.cost, WeightedCost)
    bare = layer_program.setting._replace(spare_descent=spare)
    layout = Layout(bare, layer_program.warm_start.rows, constants, smoothing)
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
    setting: Setting, data: Coefficients, layer_program: LayerProgram, smoothing: Float[Array, ""]
) -> EngineResult:
    z, vertices, inputs = _variables(*conic_request(setting, data, layer_program, smoothing))
    if len(setting.anchors):
        # M must be 0 on the anchors exactly, and not just to the solver's accuracy.
        least = (setting.anchors @ data.F.T).max(0)
        z += constant(jnp.maximum(least - z, 0))
        pinned = jnp.zeros(len(z), bool).at[setting.pinned].set(True)
        z = jnp.where(pinned, jnp.zeros_like(z).at[setting.pinned].set(data.pinned_z), z)
    vertices = jnp.concatenate([setting.anchors, vertices])
    inputs = jnp.concatenate([setting.anchor_inputs, inputs])
    warm_start = layer_program.warm_start._replace(solution=Solution(z, vertices, inputs))
    return EngineResult(warm_start, jnp.isfinite(z).all())
