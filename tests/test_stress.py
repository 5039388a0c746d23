from pathlib import Path

import pytest
from compiled import needs_compiler
from truth import run_python

pytestmark = [pytest.mark.slow, needs_compiler]
STRESS = Path(__file__).parents[1] / "benchmarks" / "stress.py"


def test_a_slice_of_the_stress_run():
    output = run_python(STRESS, *range(50, 60))
    assert "| sound | 8 |" in output and "| true refusal | 2 |" in output


def test_a_slice_with_observers():
    assert "| sound | 4 |" in run_python(STRESS, "--observers", 11, 20, 25, 29)


def test_a_slice_in_vertex_form():
    output = run_python(STRESS, "--points", 16, 22, 24, 17, 11)
    assert "| sound | 4 |" in output and "| true refusal | 1 |" in output
