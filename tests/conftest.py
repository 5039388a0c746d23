import functools
import gc
import importlib.metadata
import mmap
import os
import pickle
import tempfile
from pathlib import Path

import jax
import matplotlib
import pytest

import jaxclf
from jaxclf._base.record import freeze

_SHARED = "JAXCLF_TESTS_SHARED"
_MOST_MEMORY = 5e9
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
        "--xla_llvm_disable_expensive_passes=true --xla_cpu_parallel_codegen_split_count=1",
    )
    _OPTIMISER = {
        "xla_backend_optimization_level": 3,
        "xla_cpu_use_fusion_emitters": True,
        "xla_llvm_disable_expensive_passes": False,
    }
jax.config.update("jax_enable_x64", True)
# Writing pytest's deep stack into every operation takes a fifth of the time of lowering.
jax.config.update("jax_traceback_in_locations_limit", 0)
matplotlib.use("Agg")


def pytest_configure(config):
    """One folder a run, which the workers inherit, for the designs and the code that they share."""
    if not hasattr(config, "workerinput"):
        folder = tempfile.TemporaryDirectory(prefix="jaxclf-tests-")
        config.add_cleanup(folder.cleanup)
        os.environ[_SHARED] = folder.name
    jax.config.update("jax_compilation_cache_dir", os.environ[_SHARED])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    if importlib.metadata.version("cvxpy").startswith("1.9."):
        # It finds the shape of a sum by adding up memory that it has not initialised.
        ignored = "ignore:invalid value encountered in reduce:RuntimeWarning"
        config.addinivalue_line("filterwarnings", ignored)


@pytest.fixture(autouse=True, scope="module")
def _bounded_memory():
    """Compiled code only piles up, to 10 GB a worker among the slow tests."""
    yield
    status = Path("/proc/self/statm")
    if status.exists() and int(status.read_text().split()[1]) * mmap.PAGESIZE > _MOST_MEMORY:
        jax.clear_caches()
        gc.collect()


def shared(build):
    """As `functools.cache`, but a worker also takes what another has built in this run."""

    @functools.cache
    @functools.wraps(build)
    def cached(*arguments):
        path = Path(os.environ[_SHARED], f"{build.__module__}.{build.__name__}{arguments}")
        if not path.exists():
            unfinished = path.with_name(f"unfinished-{os.getpid()}")
            unfinished.write_bytes(pickle.dumps(build(*arguments)))
            unfinished.replace(path)
        return jax.tree.map(freeze, pickle.loads(path.read_bytes()))

    return cached


def slow(*values):
    """A case that differs from a quick one mainly in what it compiles."""
    return pytest.param(*values, marks=pytest.mark.slow)


def optimised(function):
    """Compiled as it is for users. A test of the compiler's own faults needs that."""
    return jax.jit(function, compiler_options=_OPTIMISER)


@shared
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
