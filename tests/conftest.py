import functools
import gc
import os

import jax
import matplotlib
import pytest

import jaxclf

# The workers already use both cores. They, and the programs that tests start, inherit this.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Tracing makes millions of small objects, which the collector need not visit so often.
gc.set_threshold(100_000, 20, 100)
# Optimising would take most of the suite's time, and the test problems are small.
# XLA aborts on a flag that it does not know, hence the version.
_OPTIMISER = {}
if jax.__version__.startswith("0.10."):
    os.environ.setdefault(
        "XLA_FLAGS",
        "--xla_backend_optimization_level=0 --xla_cpu_use_fusion_emitters=false "
        "--xla_llvm_disable_expensive_passes=true",
    )
    _OPTIMISER = {
        "xla_backend_optimization_level": 3,
        "xla_cpu_use_fusion_emitters": True,
        "xla_llvm_disable_expensive_passes": False,
    }
jax.config.update("jax_enable_x64", True)
matplotlib.use("Agg")


def optimised(function):
    """Compiled as it is for users. A test of the compiler's own faults needs that."""
    return jax.jit(function, compiler_options=_OPTIMISER)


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
