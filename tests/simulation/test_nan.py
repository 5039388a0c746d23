"""In large batches, some releases of jaxlib take a maximum that passes over NaN."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxclf
from jaxclf import Polytope

pytestmark = pytest.mark.versions
SETS = {
    "box": Polytope.box([-1] * 6, 1),
    "none": Polytope.box([None] * 6, None),
    "ball": jaxclf.Ellipsoid([1] * 6),
}


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("name", SETS)
def test_nan_is_in_no_set_and_no_rollout_with_it_is_ok(name, dtype):
    region, x = SETS[name], np.full((20_000, 6), 0.1, dtype)
    system = jaxclf.System(0.5 * np.eye(6), np.eye(6), region, region)
    cost = jaxclf.NormCost(1, 1, np.inf)
    run = jaxclf.simulate(lambda x: jnp.sqrt(-x), x, steps=1, system=system, cost=cost)
    assert not run.ok.any() and np.isnan(run.cost).all()
    x[::2, 3] = np.nan
    for found in (region.contains(x), jax.jit(region.contains)(x)):
        np.testing.assert_array_equal(found, np.arange(len(x)) % 2)
    assert np.isnan(jax.jit(region.excess)(x)[::2]).all()
