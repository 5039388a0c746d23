"""Run a search on a CPU for one state after another, each for as long as it needs.

Under `vmap`, a loop runs for every state until the slowest has finished. That suits an accelerator,
but wastes most of a CPU's time.
"""

import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.core import ShapedArray
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend.core import ClosedJaxpr, Primitive, jaxpr_as_fun
from jax.interpreters import mlir

from .tracing import varying_like

# XLA marks small loops so, and compiles each as one function, in place of a call for each
# operation. That is no public interface, so it is used only with the versions that were tried.
_ONE_FUNCTION = {"xla_cpu_small_call": "true", "inlineable": "false"}
TRIED_VERSIONS = ("0.10.",)

# It takes tables, and a pytree for one state.
Search = Callable[[Any, Any], Any]


def _first_turn(arrays: Any) -> jax.Array:
    """0, or -1 to take the first row twice, by a rule that reads every array.

    XLA aborts if such a function has an argument that its optimiser has left unused.
    """
    total = sum(leaf.ravel()[0].astype(jnp.float32) for leaf in jax.tree.leaves(arrays))
    return -jnp.equal(total, -1).astype(jnp.int32)


def in_turn(search: Search, tables: Any, rows: Any, as_one: bool) -> Any:
    """The search for each row, on one CPU device.

    With `as_one`, it may hold no scatter, sort or LAPACK call, and no product or reduction of more
    than a few thousand numbers. XLA gives those to libraries, which one function cannot call.
    """
    count = len(jax.tree.leaves(rows)[0])
    if not (count and as_one and jax.__version__.startswith(TRIED_VERSIONS)):
        return jax.lax.map(lambda row: search(tables, row), rows)
    arrays, empty = eqx.partition((tables, rows), lambda leaf: leaf.size > 0)

    @jax.jit
    def mapped(arrays: Any) -> Any:
        tables, rows = eqx.combine(arrays, jax.tree.map(jnp.zeros_like, empty))

        @jax.jit
        def answer(place: jax.Array) -> Any:
            return search(tables, jax.tree.map(lambda leaf: leaf[place], rows))

        def turn(place: jax.Array, found: Any) -> Any:
            place = jnp.maximum(place, 0)
            store = functools.partial(jax.lax.dynamic_update_index_in_dim, index=place, axis=0)
            return jax.tree.map(store, found, answer(place))

        first = _first_turn(arrays)
        shapes = jax.eval_shape(answer, first)
        blank = jax.tree.map(lambda one: jnp.zeros((count, *one.shape), one.dtype), shapes)
        return jax.lax.fori_loop(first, jnp.int32(count), turn, varying_like(blank, arrays))

    # XLA would move a constant into the function, and so leave its argument unused.
    found = mapped(jax.lax.optimization_barrier(arrays))
    # This marks the call that made the arrays.
    return set_xla_metadata(found, **_ONE_FUNCTION)


def _with_batch(size: int, leaf: jax.Array, is_batched: bool) -> jax.Array:
    return leaf if is_batched else jnp.broadcast_to(leaf, (size, *leaf.shape))


def _each_row(*arrays: jax.Array, search: ClosedJaxpr, tables: int, as_one: bool | None) -> Any:
    """The first so many arrays are tables. With `as_one=None` the rows run side by side."""

    def for_one(tables: Any, row: Any) -> Any:
        return jaxpr_as_fun(search)(*tables, *row)

    if as_one is None:
        return jax.vmap(for_one, (None, 0))(arrays[:tables], arrays[tables:])
    return in_turn(for_one, arrays[:tables], arrays[tables:], as_one)


def _results_of_rows(*arrays: Any, search: ClosedJaxpr, **_: Any) -> list[Any]:
    count = arrays[-1].shape[0]
    return [ShapedArray((count, *one.shape), one.dtype) for one in search.out_avals]


def _side_by_side(*arrays: jax.Array, **options: Any) -> Any:
    options["as_one"] = None
    return _each_row(*arrays, **options)


# The platform is known only when the code is lowered, and an export may choose any. A primitive is
# traced for that one alone, where `lax.platform_dependent` would trace the search for both.
_ROWS = Primitive("search_each_row")
_ROWS.multiple_results = True
_ROWS.def_abstract_eval(_results_of_rows)
_ROWS.def_impl(
    lambda *arrays, **options: jax.jit(functools.partial(_ROWS.bind, **options))(*arrays)
)
mlir.register_lowering(_ROWS, mlir.lower_fun(_side_by_side))
mlir.register_lowering(_ROWS, mlir.lower_fun(_each_row), platform="cpu")


def _unless_skipped(search: Search, tables: Any, flagged: Any) -> Any:
    is_skipped, row = flagged
    # Under jit, the search is traced once for its shapes and its steps.
    run = functools.partial(jax.jit(search), tables, row)
    zeros = jax.tree.map(lambda one: jnp.zeros(one.shape, one.dtype), jax.eval_shape(run))
    return jax.lax.cond(is_skipped, lambda: varying_like(zeros, tables, row), run)


def searched(
    search: Search, tables: Any, row: Any, as_one: bool = True, is_skipped: Any = None
) -> Any:
    """`search(tables, row)`, without derivatives. On a lone CPU, `vmap` takes the rows in turn.

    A row that `is_skipped` gives zeros, and there takes next to no time.
    """
    if is_skipped is not None:
        search = functools.partial(_unless_skipped, search)
        row = is_skipped, row
    tables, row = jax.lax.stop_gradient(jax.tree.map(jnp.asarray, (tables, row)))
    if jax.device_count() > 1 or not jax.sharding.get_abstract_mesh().empty:
        return search(tables, row)
    traced, result = jax.make_jaxpr(search, return_shape=True)(tables, row)

    @jax.custom_batching.custom_vmap
    def for_rows(tables: Any, rows: Any) -> Any:
        options = {"search": traced, "tables": len(jax.tree.leaves(tables)), "as_one": as_one}
        found = _ROWS.bind(*jax.tree.leaves((tables, rows)), **options)
        return jax.tree.unflatten(jax.tree.structure(result), found)

    @for_rows.def_vmap
    def _(size: int, batched: Any, tables: Any, rows: Any) -> tuple[Any, Any]:
        own_tables, own_rows = batched
        rows = jax.tree.map(functools.partial(_with_batch, size), rows, own_rows)
        if any(jax.tree.leaves(own_tables)):
            # Taking them in turn would copy the tables each time.
            axes = jax.tree.map(lambda flag: 0 if flag else None, own_tables)
            found = jax.vmap(jax.vmap(search, (None, 0)), (axes, 0))(tables, rows)
        else:
            count = jax.tree.leaves(rows)[0].shape[1]
            found = for_rows(tables, jax.tree.map(lambda leaf: jax.lax.collapse(leaf, 0, 2), rows))
            found = jax.tree.map(lambda leaf: leaf.reshape(size, count, *leaf.shape[1:]), found)
        return found, jax.tree.map(lambda _: True, found)

    found = for_rows(tables, jax.tree.map(lambda leaf: leaf[None], row))
    return jax.tree.map(lambda leaf: leaf[0], found)
