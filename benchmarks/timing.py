"""Timing a function, here or in a process of its own."""

import json
import os
import subprocess
import sys
import tempfile
import timeit
from collections.abc import Callable
from typing import NamedTuple

AFRESH = """
import json, re, time
from aoi_gym.baselines import *
{warm_up}
start = time.perf_counter(); found = {call}; seconds = time.perf_counter() - start
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) / 1000
width = found.upper_bound / found.lower_bound - 1 if hasattr(found, "upper_bound") else 0
print(json.dumps([seconds, peak, width]))
"""


class Measured(NamedTuple):
    seconds: float
    peak_mb: float
    bounds_apart: float

    def __str__(self) -> str:
        return f"{self.seconds:.3f} s, {self.peak_mb:.0f} MB, bounds {self.bounds_apart:.1e} apart"


def best_time(function: Callable[[], object], repeat: int) -> float:
    function()
    return min(timeit.repeat(function, number=1, repeat=repeat))


def afresh(call: str, warm_up: str = "solve()", **variables: str) -> Measured:
    output = run_python("-c", AFRESH.format(call=call, warm_up=warm_up), **variables)
    return Measured(*json.loads(output))


def run_python(*arguments: str, **variables: str) -> bytes:
    """From an empty folder, so that `PYTHONPATH` alone says which aoi_gym is found."""
    with tempfile.TemporaryDirectory() as folder:
        command = [sys.executable, *arguments]
        return subprocess.check_output(command, env=os.environ | variables, cwd=folder)
