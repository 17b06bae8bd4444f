"""The commands, each in a new process, beside a script that imports only what it needs."""

import os
import tempfile
from pathlib import Path
from unittest import mock

from timing import case, python, sizes

from cases.traces import ROWS, four_columns

ROOT = Path(__file__).resolve().parents[2]
FOLDERS = [str(ROOT / "benchmarks"), str(ROOT / "examples")]
SOLVING = "import from_scratch; from_scratch.relative_value_iteration()"  # k = 3 at any input


def command(words):
    """Any `{out}` is a new folder in each turn, or the command would find its work done."""
    return lambda: python("-m", "aoi_gym", *words.format(out=tempfile.mkdtemp(dir=".")).split())


def script(*lines):
    opening = f"import sys; sys.path += {FOLDERS}; import numpy as np, plain"
    return lambda: python("-c", "\n".join([opening, *lines]))


def learning(steps):
    return f"from_scratch.q_learning({steps}, np.random.default_rng(0))"


@case("aoi-gym solve", "floor: a NumPy script", sizes("k = {}", 5, 50))
def solve(k):
    return command(f"solve --k {k}"), script(SOLVING)


@case("aoi-gym evaluate", "floor: a NumPy script", sizes("k = {}", 5, 50))
def evaluate(k):
    return command(f"evaluate lookahead --k {k}"), script(SOLVING)


@case("aoi-gym trace", "floor: a NumPy script", ROWS)
def trace(rows):
    log = four_columns(rows)
    return command(f"trace {log}"), script(
        f"numbers = np.loadtxt({log!r}, delimiter=',', skiprows=1)[:, 2].astype(int)",
        "plain.replay(plain.impatient, np.bincount(numbers).tolist(), k=5)",
    )


TRAIN = "train --agent q-learning --out {out} --steps "


@case("aoi-gym train", "floor: from_scratch.py and a figure", sizes("{} steps", 10**4, 10**5))
def train(steps):
    return command(f"{TRAIN}{steps}"), script(SOLVING, learning(steps), "plain.figure()")


@case("aoi-gym train: first run", "floor: the second run", sizes("{} steps", 10**5))
def first_run(steps):
    """Our job starts with nothing compiled, and leaves its compiled code to the other."""

    @mock.patch.dict(os.environ, NUMBA_CACHE_DIR=str(Path("compiled").resolve()))
    def job():
        return command(f"{TRAIN}{steps}")()

    return job, job


@case("aoi-gym benchmark", "floor: from_scratch.py and a figure", sizes("{} seeds", 2, 20))
def benchmark(seeds):
    words = f"benchmark --agents q-learning --k 3 --steps 1e4 --seeds {seeds} --jobs 1"
    return (
        command(words + " --out {out}"),
        script(SOLVING, *[learning(10**4)] * seeds, "plain.figure()"),
    )


@case("aoi-gym figures", "floor: as many bare figures", {"all": None})
def figures(_):
    return command("figures --out figures"), script(
        "from pathlib import Path",
        "for path in Path('figures').glob('*.p[nd][gf]'): plain.figure(kind=path.suffix[1:])",
    )
