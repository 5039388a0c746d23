"""Warm medians, peak memory and Markdown tables."""

import json
import subprocess
import sys
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np


class Timing(NamedTuple):
    """Seconds for the first call, which compiles, and the median of later ones."""

    first: float
    warm: float


def once(work: Callable[[], Any]) -> float:
    start = time.perf_counter()
    jax.block_until_ready(work())
    return time.perf_counter() - start


def side_by_side(*works: Callable[[], Any], repeats: int, burst: int = 1) -> list[Timing]:
    """Time several jobs in turns of `burst` calls, so that a busy moment slows them all alike."""
    firsts = [once(work) for work in works]
    times = [[[once(work) for _ in range(burst)] for work in works] for _ in range(repeats)]
    return [Timing(*pair) for pair in zip(firsts, np.median(times, axis=(0, 2)), strict=True)]


def in_fresh_process(code: str) -> tuple[Any, float]:
    """The value that the code gives to `result`, and the process's peak memory in GB (Linux)."""
    report = "print(json.dumps([result, open('/proc/self/status').read()]))"
    script = f"import json, time, jaxclf\n{code}\n{report}"
    output = subprocess.run(
        [sys.executable, "-c", script],
        check=True,
        stdout=subprocess.PIPE,
        cwd=Path(__file__).parent,
    ).stdout
    result, status = json.loads(output)
    return result, int(status.split("VmHWM:")[1].split()[0]) * 1024 / 1e9


def duration(seconds: float) -> str:
    unit, size = next(
        pair for pair in (("s", 1), ("ms", 1e-3), ("µs", 1e-6), ("ns", 0)) if seconds >= pair[1]
    )
    return f"{float(f'{seconds / (size or 1e-9):.3g}'):g} {unit}"


def ratio(value: float) -> str:
    return f"{float(f'{value:.2g}'):,g}"


def table(title: str, header: Sequence[str], rows: Sequence[Sequence[Any]]) -> None:
    lines = [header, ["---"] * len(header), *rows]
    print(
        f"\n### {title}\n",
        *("| " + " | ".join(map(str, line)) + " |" for line in lines),
        sep="\n",
        flush=True,
    )
