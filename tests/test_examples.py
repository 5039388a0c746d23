import re
from pathlib import Path

import pytest
from truth import run_python

EXAMPLES = Path(__file__).parents[1] / "examples"


@pytest.fixture
def run(tmp_path):
    def run_example(name, *options, pictures=1, **environment):
        output = run_python(EXAMPLES / f"{name}.py", *options, cwd=tmp_path, **environment)
        assert len(list(tmp_path.rglob("*.png"))) == pictures
        return output

    return run_example


def numbers(pattern, text):
    return [float(found) for found in re.findall(pattern, text)]


def test_quickstart(run):
    output = run("quickstart", XLA_FLAGS="")
    assert "Report(ok=True" in output and "10000 of 10000" in output


def test_tune_gap(run):
    before, after = numbers(r"<= ([\d.]+)", run("tune_gap", "--steps", 20))
    assert after < before


def test_tune_closed_loop(run):
    output = run("tune_closed_loop", "--steps", 50)
    assert numbers(r"-> ([\d.]+)", output)[1] < numbers(r"([\d.]+) ->", output)[1]


def test_tune_contraction_does_as_well_as_the_sweep(run):
    output = run("tune_contraction", "--steps", 25)
    tuned, swept = numbers(r"loss ([\d.]+)", output)
    assert tuned < swept + 0.002 and all(
        0.7 < each < 1 for each in numbers(r"λ = ([\d.]+)", output)
    )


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
    output = run("quadrotor", "--points", 1500, "--reach", 0.1, pictures=0, XLA_FLAGS="")
    assert "Report(ok=True" in output and numbers(r"(\d+) of 500", output)[0] > 100
    assert numbers(r"6 s +(\S+)", output)[0] < 1e-3
    assert (tmp_path / "generated" / "quadrotor.c").exists()
