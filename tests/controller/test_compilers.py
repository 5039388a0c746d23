"""The other tests turn XLA's optimiser off, and take the searches' branch for a CPU."""

import pickle
from pathlib import Path

import as_compiled_for_users
import clouds
import jax
import numpy as np
import pytest
import truth
from conftest import designed

from jaxclf._base.kernels import TRIED_VERSIONS


@pytest.mark.slow
@pytest.mark.parametrize("branch", ["cpu", "accelerator"])
def test_the_optimiser_and_the_platform_change_no_result(branch, tmp_path):
    with_facets = {"lists": designed("robust", 91), "walk": truth.larger_controller(3)}
    with_points = {"points": clouds.certain(), "tube": clouds.with_zonotope()}
    states = {name: truth.states_in(each, 400) for name, each in with_facets.items()}
    states |= {name: clouds.states_in(each, 120) for name, each in with_points.items()}
    states["tracker"] = np.c_[np.linspace(-0.9, 1.9, 20), np.zeros(20)]
    laws = with_facets | with_points | {"tracker": clouds.tracker()}

    path = tmp_path / "exchanged"
    path.write_bytes(pickle.dumps((laws, states)))
    script = Path(as_compiled_for_users.__file__)
    truth.run_python(script, path, branch, XLA_FLAGS="", JAX_ENABLE_X64="1")
    found = pickle.loads(path.read_bytes())
    for name, expected in as_compiled_for_users.outcomes(laws, states).items():
        for part, wanted in zip(found[name], expected, strict=True):
            np.testing.assert_allclose(part, wanted, atol=1e-7, err_msg=name)


@pytest.mark.skipif(
    not jax.__version__.startswith(TRIED_VERSIONS), reason="needs the kernel's flag"
)
def test_an_export_gets_the_search_of_its_own_platform():
    law = jax.jit(jax.vmap(truth.larger_controller(3)))
    for platform in ("cpu", "cuda"):
        module = jax.export.export(law, platforms=[platform])(np.zeros((8, 3))).mlir_module()
        assert ("xla_cpu_small_call" in module) == (platform == "cpu")
