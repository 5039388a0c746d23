import functools

import jax
import matplotlib
import pytest

import jaxclf

jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")


@functools.cache
def designed(plant, facets):
    return jaxclf.design(*getattr(jaxclf.plants, f"paper_{plant}")(), facets)


@pytest.fixture
def nominal():
    return designed("nominal", 45)


@pytest.fixture
def robust():
    return designed("robust", 91)


@pytest.fixture(params=["nominal", "robust"])
def controller(request):
    return request.getfixturevalue(request.param)
