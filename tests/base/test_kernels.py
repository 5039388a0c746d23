import os

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from truth import run_python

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


@pytest.mark.skipif(not hasattr(os, "sched_setaffinity"), reason="needs to choose its CPUs")
@pytest.mark.slow
def test_a_callback_with_large_arguments_ends_on_one_cpu():
    script = """
import os, signal
os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
signal.alarm(60)
import jax, numpy as np
from jaxclf._base.tracing import on_the_host
def total(x):
    for _ in range(20):
        x = jax.numpy.sin(x @ x / len(x)) * 0 + 1
    return on_the_host(np.sum, x[0, 0], x)
print(jax.jit(total)(np.ones((700, 700))))
"""
    assert float(run_python("-c", script, JAX_ENABLE_X64="1")) == 700**2


@pytest.mark.versions
def test_a_skipped_row_gives_zeros():
    def unless_small(value):
        return searched(halvings, (1.0, jnp.ones(3), jnp.ones(0)), value, is_skipped=value < 10)

    found = jax.jit(jax.vmap(jax.vmap(unless_small)))(VALUES)
    np.testing.assert_array_equal(found, expected(1.0) * (VALUES >= 10))
