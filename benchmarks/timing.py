"""What a case is, and the one method by which every case is measured."""

import ctypes
import gc
import re
import subprocess
import sys
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple, TypeVar

from numba.core.event import install_recorder

MOST_TURNS = 15
SECONDS_OF_TURNS = 0.6  # No new turn begins once an input has taken this long.
# A process inherits the peak memory of the one that starts it, so a tiny one goes between.
LAUNCHER = """
import os, sys
quiet = [(os.POSIX_SPAWN_DUP2, 2, 1)]
child = os.posix_spawn(sys.argv[1], sys.argv[1:], os.environ, file_actions=quiet)
_, status, usage = os.wait4(child, 0)
print(usage.ru_utime + usage.ru_stime, usage.ru_maxrss / 1024)
sys.exit(status != 0)
"""

Job = Callable[[], object]
Prepare = TypeVar("Prepare", bound=Callable[..., tuple[Job, Job]])


class Case(NamedTuple):
    name: str  # The public names that it times, and perhaps a colon and what is special.
    beside: str  # "peer: …" is a program for such a job, and "floor: …" does only its core.
    inputs: dict[str, Any]  # By label, the small one first.
    prepare: Callable[[Any], tuple[Job, Job]]  # Makes our job and the other, outside the timing.

    @property
    def covers(self) -> list[str]:
        return self.name.partition(":")[0].split(", ")


class Usage(NamedTuple):
    seconds: float
    peak_mb: float


class Row(NamedTuple):
    case: Case
    label: str
    ours: Usage
    theirs: Usage
    turns: int

    @property
    def ratio(self) -> float:
        return self.ours.seconds / self.theirs.seconds


CASES: list[Case] = []


def case(name: str, beside: str, inputs: dict[str, Any]) -> Callable[[Prepare], Prepare]:
    def add(prepare: Prepare) -> Prepare:
        CASES.append(Case(name, beside, inputs, prepare))
        return prepare

    return add


def sizes(label: str, *values: int | float) -> dict[str, Any]:
    return {label.format(f"{value:,}"): value for value in values}


def measure(case: Case) -> Iterator[Row]:
    """The sides take turns, so that a slow spell of the machine meets both."""
    for number, (label, value) in enumerate(case.inputs.items()):
        jobs = case.prepare(value)
        if number == 0 and len(case.inputs) > 1:  # A case with no sizes is long, and runs once.
            for job in jobs:
                job()  # This imports and compiles.
        turns: list[list[Usage]] = []
        spent = 0.0
        while len(turns) < MOST_TURNS and spent < SECONDS_OF_TURNS:
            turns.append(_turn(jobs))
            spent += sum(side.seconds for side in turns[-1])
        ours, theirs = (
            Usage(median(each.seconds for each in side), max(each.peak_mb for each in side))
            for side in zip(*turns, strict=True)
        )
        yield Row(case, label, ours, theirs, len(turns))


def python(*arguments: str) -> Usage:
    """A job in a new process, which counts with its start, its imports and its own children."""
    command = [sys.executable, "-S", "-c", LAUNCHER, sys.executable, *arguments]
    done = subprocess.run(command, capture_output=True, text=True)
    if done.returncode:
        raise RuntimeError(done.stderr)
    return Usage(*map(float, done.stdout.split()))


def _turn(jobs: tuple[Job, Job]) -> list[Usage]:
    """A large input can need code that the warm-up did not compile. Then the turn is repeated."""
    with install_recorder("numba:compile") as compilations:
        usages = list(map(_usage, jobs))
    return list(map(_usage, jobs)) if compilations.buffer else usages


def _usage(job: Job) -> Usage:
    """Processor time, and the peak of resident memory above what was in use before."""
    _empty_caches()
    gc.collect()
    ctypes.CDLL(None).malloc_trim(0)  # Otherwise a job could reuse freed memory unseen.
    Path("/proc/self/clear_refs").write_text("5")  # This resets the peak.
    before, start = _peak_mb(), time.process_time()
    result = job()
    seconds = time.process_time() - start
    return result if isinstance(result, Usage) else Usage(seconds, max(_peak_mb() - before, 0))


def _peak_mb() -> float:
    [kilobytes] = re.findall(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text())
    return int(kilobytes) / 1024


def _empty_caches() -> None:
    """Ours, such as those of optima. Compiled code stays."""
    for name, module in list(sys.modules.items()):
        if name.startswith("aoi_gym"):
            for value in vars(module).values():
                if hasattr(type(value), "cache_clear"):
                    value.cache_clear()
