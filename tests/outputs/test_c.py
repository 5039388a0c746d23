import ctypes
import re
import shutil
import subprocess

import jax
import numpy as np
import pytest
from conftest import designed
from truth import (
    controller_at_a_wall,
    larger_controller,
    scalar_controller,
    stated_controller,
    states_in,
)

import jaxclf

BUILDS = {
    "1": scalar_controller,
    "2": lambda: designed("robust", 91),
    "3": lambda: larger_controller(3),
    "4": lambda: larger_controller(4),
    "stated": stated_controller,
    "wall": controller_at_a_wall,
}


@pytest.mark.skipif(shutil.which("cc") is None, reason="needs a C compiler")
@pytest.mark.parametrize(("precision", "tolerance"), [("double", 1e-10), ("float", 5e-4)])
@pytest.mark.parametrize("states", BUILDS)
def test_c_code_matches_jax(states, precision, tolerance, tmp_path):
    controller = BUILDS[states]()
    header, source = jaxclf.export_c(controller, tmp_path / "new", "law", precision=precision)
    flags = (
        "-std=c99 -Wall -Wextra -Werror -pedantic -O2 -shared -fPIC -nostdlib -fno-stack-protector"
    )
    subprocess.run(["cc", *flags.split(), source, "-o", tmp_path / "law.so"], check=True)
    assert re.search(r"Memory: +\d+ bytes", header.read_text())
    library, real = ctypes.CDLL(tmp_path / "law.so"), getattr(ctypes, f"c_{precision}")
    library.law_value.restype = real

    def call(state):
        x, u = (real * len(state))(*state), (real * 1)()
        return library.law_control(x, u), u[0], library.law_value(x)

    inside = states_in(controller, 10_000)
    middle = controller.domain.vertices.mean(0)
    corners = controller.domain.vertices - middle
    x = np.r_[inside, middle + 1.001 * corners, 1e12 * corners]
    status, u, height = np.array([call(state) for state in x]).T
    np.testing.assert_array_equal(status, np.arange(len(x)) >= len(inside))
    np.testing.assert_allclose(u, jax.vmap(controller)(x)[:, 0], atol=tolerance)
    expected = jax.vmap(controller.value)(x)
    np.testing.assert_allclose(height, expected, atol=tolerance * expected[:10_000].max())
    status, u, height = call(np.nan * corners[0])
    assert (status, u) == (2, pytest.approx(controller.system.setpoint_input[0])) and np.isnan(
        height
    )
    assert call(np.inf + corners[0])[::2] == (1, np.inf)


@pytest.mark.parametrize("name", ["2fast", "my-law", "", "int", "läw", "../law", "law\n", 3])
def test_a_name_that_is_no_c_identifier_is_refused(nominal, name, tmp_path):
    with pytest.raises(ValueError, match="C identifier"):
        jaxclf.export_c(nominal, tmp_path, name)
    assert not list(tmp_path.iterdir())
