import ast
from pathlib import Path

from truth import run_python

import jaxclf


def test_the_library_leaves_jax_alone_and_loads_no_heavy_package(tmp_path):
    script = """
import sys, jax, jaxclf, numpy as np
assert not {"cvxpy", "moreau", "matplotlib", "cvxpylayers", "optax"} & set(sys.modules)
system, cost = jaxclf.plants.paper_robust()
controller = jaxclf.design(system, cost, 60)
jaxclf.save(controller, "saved")
assert controller.z.dtype == np.float64 and jaxclf.verify(jaxclf.load("saved")).ok
assert controller([0.5, 0.1]).dtype == np.float32
assert jaxclf.optimality_gap(controller, horizon=3) > 0
try:
    jaxclf.SynthesisLayer(system, cost, controller.template)
except ValueError as error:
    print(error)
assert not jax.config.jax_enable_x64
"""
    assert 'jax.config.update("jax_enable_x64", True)' in run_python("-c", script, cwd=tmp_path)


def test_progress_can_be_shown_and_is_silent_off_a_terminal(nominal, capsys):
    jaxclf.design(nominal.system, nominal.cost, 20)
    assert capsys.readouterr() == ("", "")
    jaxclf.design(nominal.system, nominal.cost, 20, progress=True)
    assert "facets" in capsys.readouterr().err


def test_every_tolerance_is_in_one_file():
    package = Path(jaxclf.__file__).parent
    strays = [
        f"{path.relative_to(package)}:{node.lineno}"
        for path in package.rglob("*.py")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Constant)
        and isinstance(node.value, float)
        and 0 < node.value <= 1e-5
        and path.name != "tolerances.py"
    ]
    assert not strays
