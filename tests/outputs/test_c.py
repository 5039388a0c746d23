import re
import subprocess

import numpy as np
import pytest
from clouds import CLOUDS
from compiled import assert_any_workspace_gives_the_same, c_law, needs_compiler, raises_flags
from conftest import slow
from truth import (
    inputs_of,
    states_in,
    values_of,
)
from variety import BUILDS

import jaxclf
from jaxclf._control.facets.walk import INWARD_ROUNDINGS


@needs_compiler
@pytest.mark.parametrize(("precision", "tolerance"), [slow("double", 1e-10), ("float", 5e-4)])
@pytest.mark.parametrize("states", BUILDS)
def test_c_code_matches_jax(states, precision, tolerance, tmp_path):
    controller = BUILDS[states]()
    call = c_law(controller, tmp_path / "new", precision)
    assert re.search(r"Memory: +\d+ bytes", (tmp_path / "new" / "law.h").read_text())
    inside = states_in(controller, 10_000)
    middle = controller.domain.vertices.mean(0)
    corners = controller.domain.vertices - middle
    x = np.r_[inside, middle + 1.001 * corners, 1e12 * corners]
    status, u, height = call(x)
    assert not raises_flags(lambda: call(inside[::20]))
    np.testing.assert_array_equal(status, np.arange(len(x)) >= len(inside))
    # A sliver on the boundary may be thinner than a state's rounding, and the law then moves by
    # more than the tolerance within it. Such a state is sought a few roundings further in.
    eps = np.finfo(np.float32 if precision == "float" else float).eps
    further_in = middle + (1 - INWARD_ROUNDINGS * eps) * (x - middle)
    errors = np.array([np.abs(u - inputs_of(controller, y)).max(1) for y in (x, further_in)])
    domain = controller.domain
    gauges = ((x - middle) @ domain.H.T / (domain.h - domain.H @ middle)).max(1)
    on_boundary = np.abs(gauges - 1) < 1e-12
    assert np.where(on_boundary, errors.min(0), errors[0]).max() <= tolerance
    expected = values_of(controller, x)
    np.testing.assert_allclose(height, expected, atol=tolerance * expected[:10_000].max())
    repeated = np.repeat(np.r_[inside[-300:], x[-1:]], 2, axis=0)
    assert_any_workspace_gives_the_same(call, repeated, 2 * len(controller.z), tolerance)
    status, u, height = call([np.nan * corners[0], np.inf + corners[0]])
    assert status.tolist() == [2, 1] and u[0] == pytest.approx(controller.system.setpoint_input)
    np.testing.assert_array_equal(height, [np.nan, np.inf])


@needs_compiler
@pytest.mark.parametrize("precision", ["double", "float"])
@pytest.mark.parametrize("build", [BUILDS["2"], BUILDS["4"], *CLOUDS.values()])
@pytest.mark.slow
def test_the_stated_stack_is_a_bound(build, precision, tmp_path):
    """No function calls itself, so all their frames together bound any chain of calls."""
    header, source = jaxclf.export_c(build(), tmp_path, "law", precision=precision)
    stated = int(re.search(r"at most\W+(\d+)\W+bytes\W+on\W+the\W+stack", header.read_text())[1])
    for flags in ("-O0", "-Os", "-O2 -march=native", "-O3 -march=native"):
        command = ["cc", *flags.split(), "-fstack-usage", "-c", source, "-o", tmp_path / "law.o"]
        subprocess.run(command, check=True)
        frames = re.findall(r"\t(\d+)\t", (tmp_path / "law.su").read_text())
        assert 0 < sum(map(int, frames)) <= stated, flags


@pytest.mark.parametrize("name", ["2fast", "my-law", "", "int", "läw", "../law", "law\n", 3])
def test_a_name_that_is_no_c_identifier_is_refused(nominal, name, tmp_path):
    with pytest.raises(ValueError, match="C identifier"):
        jaxclf.export_c(nominal, tmp_path, name)
    assert not list(tmp_path.iterdir())


@needs_compiler
@pytest.mark.parametrize("name", ["math", "stdint"])
def test_it_builds_freestanding_under_a_standard_headers_name(nominal, name, tmp_path, monkeypatch):
    monkeypatch.setenv("HOME", str(tmp_path))
    _, source = jaxclf.export_c(nominal, "~/c", name)
    flags = ["-std=c99", "-Wall", "-Werror", "-ffreestanding", "-nostdinc", f"-I{source.parent}"]
    subprocess.run(["cc", *flags, "-c", source, "-o", tmp_path / "law.o"], check=True)
    assert source.parent == tmp_path / "c"


@needs_compiler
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
    u = c_law(controller, tmp_path, "float")(states_in(controller, 3000)).inputs
    assert -1e-5 < (u @ inputs.H.T - inputs.h).max() <= 0
