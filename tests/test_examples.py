import re
import runpy
import sys
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
from truth import run_python

pytestmark = pytest.mark.slow
EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path, monkeypatch, capsys):
    """An example that leaves x64 off gets a process of its own, as its users have it.

    So does a `heavy` one, which needs the compiler's optimiser that the tests turn off.
    """

    def run_example(name, *options, pictures=1, heavy=False):
        path = EXAMPLES / f"{name}.py"
        if "jax_enable_x64" in path.read_text(encoding="utf-8") and not heavy:
            monkeypatch.chdir(tmp_path)
            monkeypatch.syspath_prepend(EXAMPLES)
            monkeypatch.setattr(sys, "argv", [str(path), *map(str, options)])
            runpy.run_path(str(path), run_name="__main__")
            plt.close("all")
            output = capsys.readouterr().out
        else:
            output = run_python(path, *options, cwd=tmp_path, XLA_FLAGS="")
        assert len(list(tmp_path.rglob("*.png"))) == pictures
        return output

    return run_example


def numbers(pattern, text):
    return [float(found) for found in re.findall(pattern, text)]


def test_quickstart(run):
    output = run("quickstart")
    assert "Report(ok=True" in output and "10000 of 10000" in output


def test_tune_gap(run):
    before, after = numbers(r"<= ([\d.]+)", run("tune_gap", "--steps", 20))
    assert after < before


def test_tune_closed_loop(run):
    output = run("tune_closed_loop", "--steps", 50)
    assert numbers(r"-> ([\d.]+)", output)[1] < numbers(r"([\d.]+) ->", output)[1]


def test_tune_contraction_does_as_well_as_the_sweep(run):
    """The two need not find the same λ.

    The sweep keeps one configuration, whose domain shrinks too fast below λ = 0.85. `tune` changes
    it and goes on, as it should: on the maximal contractive sets the loss falls as far as 0.7.
    """
    output = run("tune_contraction", "--steps", 25)
    tuned, swept = numbers(r"loss ([\d.]+)", output)
    assert tuned < swept and all(0.7 < each < 1 for each in numbers(r"λ = ([\d.]+)", output))


def test_terminal_mpc(run):
    output = run("terminal_mpc", "--starts", 12)
    assert re.search(r"feasible from ([1-9]\d*) of those \1,", output)
    assert numbers(r"most (\S+) %", output)[0] < 1


def test_reproduce_paper(run):
    assert (
        len(numbers(r"\| ([\d.]+) \(1\.00\) \|\n", run("reproduce_paper", "--small", pictures=6)))
        == 4
    )


def test_size_actuator(run):
    output = run("size_actuator", "--steps", 12, pictures=0)
    before, after = numbers(r"loss (\S+)", output)
    assert after < before and "Report(ok=True" in output


def test_safe_learning(run):
    output = run("safe_learning", "--steps", 40, pictures=0)
    before, after = numbers(r"cost (\S+)", output)
    assert after < before / 2 and "kept the limits: True" in output


def test_quadrotor(run, tmp_path):
    output = run("quadrotor", "--points", 1500, "--reach", 0.1, pictures=0)
    assert "Report(ok=True" in output and numbers(r"(\d+) of 500", output)[0] > 400
    assert numbers(r"6 s +(\S+)", output)[0] < 1e-3
    assert (tmp_path / "generated" / "quadrotor.c").exists()


def test_size_motors(run):
    output = run("size_motors", "--steps", 2, pictures=0, heavy=True)
    losses = numbers(r"loss (\S+)", output)
    assert losses[-1] < losses[0] and "Report(ok=True" in output


def test_price_tolerance(run):
    output = run("price_tolerance", "--steps", 60, "--points", 150, pictures=0)
    before, after = numbers(r"([\d.]+)(?= ->|\nall)", output)[1:]
    assert after < before and "limits: True" in output
    assert numbers(r"costs (\S+) %", output)[0] > 0


def test_offset_free(run, tmp_path):
    output = run("offset_free")
    without, with_it = numbers(r"integrator: (\S+)", output)
    assert without > 0.02 and with_it < 0.002 and "kept the limits: True" in output
    assert "Report(ok=True" in output
    assert "cart_estimate" in (tmp_path / "generated" / "cart.h").read_text()
