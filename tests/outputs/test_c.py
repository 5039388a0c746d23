import ctypes
import re
import shutil
import subprocess

import jax
import numpy as np
import pytest
from truth import (
    states_in,
)
from variety import BUILDS

import jaxclf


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
    # Outside, the law acts on the very edge, where rounding may cross a sliver.
    errors = np.abs(u - jax.vmap(controller)(x)[:, 0])
    assert errors[: len(inside)].max() <= tolerance and errors.max() <= 100 * tolerance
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


@pytest.mark.skipif(shutil.which("cc") is None, reason="needs a C compiler")
@pytest.mark.parametrize("name", ["math", "stdint"])
def test_it_builds_freestanding_under_a_standard_headers_name(nominal, name, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    _, source = jaxclf.export_c(nominal, "~/c", name)
    flags = ["-std=c99", "-Wall", "-Werror", "-ffreestanding", "-nostdinc", f"-I{source.parent}"]
    subprocess.run(["cc", *flags, "-c", source, "-o", tmp_path / "law.o"], check=True)
    assert source.parent == tmp_path / "c"


@pytest.mark.skipif(shutil.which("cc") is None, reason="needs a C compiler")
@pytest.mark.parametrize(
    "inputs",
    [
        jaxclf.Polytope.box([-0.1, -0.3], [0.1, 0.7]),
        jaxclf.Polytope([[1, 1], [1, -1], [-1, 1], [-1, -1]], [0.1] * 4),
    ],
    ids=["box", "diamond"],
)
def test_a_float_input_never_passes_its_limit(inputs, tmp_path):
    system = jaxclf.System(0.9 * np.eye(2), np.eye(2), jaxclf.Polytope.box(-9, 9), inputs)
    controller = jaxclf.design(system, jaxclf.QuadraticCost(1, 1), 40)
    _, source = jaxclf.export_c(controller, tmp_path, "law", precision="float")
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", source, "-o", tmp_path / "law.so"], check=True)
    law, u = ctypes.CDLL(tmp_path / "law.so").law_control, np.zeros((3000, 2), np.float32)
    for state, result in zip(
        np.ascontiguousarray(states_in(controller, len(u)), np.float32), u, strict=True
    ):
        law(state.ctypes, result.ctypes)
    assert -1e-5 < (np.float64(u) @ inputs.H.T - inputs.h).max() <= 0
