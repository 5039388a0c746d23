import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxclf._base.kernels import searched

LIMITS = np.array([1.0, 0.3])
VALUES = np.array([[0.5, 3.0, 40.0], [900.0, 1.0, 7.0]])


def halvings(tables, value):
    """It leaves tables unused, which XLA's compiler for one function does not survive unaided."""
    limit, _unused, _empty = tables
    return jax.lax.while_loop(lambda k: value / 2.0**k > limit, lambda k: k + 1, 0)


def count(limit, value):
    return searched(halvings, (limit, jnp.ones(3), jnp.ones(0)), value)


def expected(limit):
    return np.ceil(np.log2(VALUES / limit)).clip(0)


@pytest.mark.versions
def test_any_nesting_of_vmap_gives_each_row_its_own_answer():
    rows = jax.vmap(count, (None, 0))
    assert jax.jit(lambda: count(1.0, 40.0))() == 6
    assert jax.jit(rows)(1.0, np.zeros(0)).shape == (0,)
    nested = jax.jit(lambda: jax.vmap(rows, (None, 0))(1.0, VALUES))()
    np.testing.assert_array_equal(nested, expected(1.0))
    np.testing.assert_array_equal(
        jax.jit(jax.vmap(rows))(LIMITS, VALUES), expected(LIMITS[:, None])
    )


def test_derivatives_pass_around_it():
    slopes = jax.jit(jax.vmap(jax.grad(lambda value: value * count(1.0, value))))(VALUES[0])
    np.testing.assert_array_equal(slopes, expected(1.0)[0])
