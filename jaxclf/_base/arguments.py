"""Turn arguments as people type them into clean arrays, or say what is wrong with them."""

import math
import operator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float
from scipy.sparse import issparse

from . import tolerances
from .arrays import Numeric, float_array, namespace
from .record import freeze, is_traced

# A zero on the diagonal is judged as if it were this share of the largest root there.
_ZERO_DIAGONAL = 1e-4


def require_affordable(shape: tuple[int, ...], name: str) -> None:
    """Before a dense matrix of this shape is made from something smaller."""
    if math.prod(shape) > tolerances.MAX_ENTRIES:
        raise ValueError(
            f"{name} would be a matrix of the shape {shape}, far over the limit of "
            f"{tolerances.MAX_STATES} states and {tolerances.MAX_INPUTS} inputs. Reduce the model."
        )


def as_array(
    value: Any, name: str, *, infinite: bool = False, traceable: bool = False
) -> Float[Numeric, "..."]:
    """A read-only float64 copy. A traced value, where allowed, passes unchecked."""
    if is_traced(value):
        if traceable:
            return jnp.asarray(value, float)
        raise ValueError(f"{name} is traced, but is needed on the host; build it outside jit/grad.")
    if issparse(value):
        require_affordable(value.shape, name)
    try:
        raw = value.toarray() if issparse(value) else np.asarray(value)
        if raw.dtype.kind in "cUS" or value is None:
            raise TypeError
        array = np.array(raw, dtype=float)
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must be a rectangular array of real numbers, got {value!r:.60}."
        ) from None
    if np.isnan(array).any():
        raise ValueError(f"{name} contains NaN; replace it with a number.")
    if not infinite and np.isinf(array).any():
        raise ValueError(f"{name} contains an infinite entry; replace it with a finite number.")
    return freeze(array)


def as_vector(
    value: Any, name: str, size: int | None = None, **allowed: bool
) -> Float[Numeric, " size"]:
    """A vector from a scalar, a flat list, a row or a column."""
    array = as_array(value, name, **allowed)
    if sum(length != 1 for length in array.shape) > 1 or size not in (None, array.size):
        wanted = "a vector" if size is None else f"a vector of length {size}"
        raise ValueError(f"{name} must be {wanted}, got shape {array.shape}.")
    return array.reshape(-1)


def as_call_vector(value: Any, name: str, size: int) -> Float[jax.Array, " size"]:
    """An argument of a call for one state, in its own precision. It may be NaN, or traced."""
    vector = float_array(value)
    if vector.size != size or vector.shape not in ((), (size,), (size, 1), (1, size)):
        raise ValueError(
            f"{name} must have shape ({size},), got {vector.shape}; use jax.vmap for a batch."
        )
    return vector.reshape(size)


def as_number(value: Any, name: str) -> float:
    return as_vector(value, name, 1).item()


def as_rows(value: Any, name: str, **allowed: bool) -> Float[Numeric, "rows n"]:
    """A matrix. A flat list is one column."""
    array = as_array(value, name, **allowed)
    if array.ndim > 2:
        raise ValueError(f"{name} must be a matrix, got shape {array.shape}.")
    return array if array.ndim == 2 else array.reshape(-1, 1)


def as_matrix(
    value: Any, name: str, shape: tuple[int, int], **allowed: bool
) -> Float[Numeric, "rows columns"]:
    """A matrix of a known shape. A single row or column may be flat."""
    array = as_array(value, name, **allowed)
    flat = array.ndim < 2 and 1 in shape and array.size == shape[0] * shape[1]
    if array.shape != shape and not flat:
        raise ValueError(f"{name} must have shape {shape}, got {array.shape}.")
    return array.reshape(shape)


def as_square(value: Any, name: str, **allowed: bool) -> Float[Numeric, "n n"]:
    """A square matrix from itself, its diagonal or a scalar."""
    array = as_array(value, name, **allowed)
    if array.ndim < 2 or (array.ndim == 2 and 1 in array.shape):
        require_affordable((array.size, array.size), name)
        array = namespace(array).diag(array.reshape(-1))
    if array.ndim != 2 or array.shape[0] != array.shape[1] or not array.size:
        raise ValueError(f"{name} must be square, or a vector of its diagonal; got {array.shape}.")
    return freeze(array)


def as_weight(value: Any, name: str, **allowed: bool) -> Float[Numeric, "n n"]:
    """A symmetric positive semidefinite matrix."""
    matrix = as_square(value, name, **allowed)
    if is_traced(matrix):
        return (matrix + matrix.T) / 2
    # Judged with a unit diagonal, so that the units do not matter.
    size = np.sqrt(np.abs(np.diag(matrix)))
    size = np.where(size > 0, size, size.max() * _ZERO_DIAGONAL or 1.0)
    balanced = matrix / np.outer(size, size)
    if np.abs(balanced - balanced.T).max() > tolerances.SINGLE:
        raise ValueError(f"{name} must be symmetric; pass ({name} + {name}.T) / 2.")
    if np.linalg.eigvalsh(balanced).min() < -tolerances.COINCIDENT:
        raise ValueError(
            f"{name} is indefinite or negative: its lowest eigenvalue is "
            f"{np.linalg.eigvalsh(matrix).min():.3g}. Pass a positive semidefinite matrix."
        )
    return freeze((matrix + matrix.T) / 2)


def as_count(value: Any, name: str, least: int = 1) -> int:
    try:
        whole: Any = int(value) if isinstance(value, float) and value % 1 == 0 else value
        count = operator.index(whole)
    except TypeError:
        count = None
    if count is None or isinstance(value, bool) or count < least:
        raise ValueError(f"{name} must be a whole number, {least} or more; got {value!r}.")
    return count


def as_contraction(value: Any) -> float:
    contraction = as_number(value, "contraction")
    if not 0 <= contraction <= 1:
        raise ValueError(f"contraction (λ) must lie in [0, 1], got {contraction:g}.")
    return contraction


def as_key(key: Any) -> jax.Array:
    """A JAX key, from itself or an integer seed."""
    if isinstance(key, int | np.integer):
        return jax.random.key(key)
    if getattr(key, "dtype", None) == np.uint32 and key.shape == (2,):
        return jax.random.wrap_key_data(key)
    if isinstance(key, jax.Array) and jax.numpy.issubdtype(key.dtype, jax.dtypes.prng_key):
        return key
    raise ValueError(f"key must be a JAX key such as jax.random.key(0), got {key!r:.60}.")


def require_type(value: Any, name: str, kind: type, remedy: str) -> None:
    if not isinstance(value, kind):
        raise ValueError(f"{name} must be a {kind.__name__}, got {type(value).__name__}; {remedy}.")


def require_choice(value: Any, name: str, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}.")


def require_x64(what: str) -> None:
    if not jax.config.read("jax_enable_x64"):
        raise ValueError(
            f"{what} needs float64. Add this line at the start of your program: "
            'jax.config.update("jax_enable_x64", True)'
        )
