import functools
import os

import jax
import matplotlib
import pytest

import jaxclf

# The workers already use both cores. They, and the programs that tests start, inherit this.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Compiling takes most of the suite's time, and the test problems are small.
# XLA aborts on a flag that it does not know, hence the version.
if jax.__version__.startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false "
        "--xla_llvm_disable_expensive_passes=true",
    )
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
