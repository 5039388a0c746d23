import shutil
from pathlib import Path

import pytest
from truth import run_python


@pytest.mark.skipif(shutil.which("cc") is None, reason="needs a C compiler")
def test_a_slice_of_the_stress_run():
    output = run_python(Path(__file__).parents[1] / "benchmarks" / "stress.py", *range(50, 60))
    assert "| sound | 8 |" in output and "| true refusal | 2 |" in output
