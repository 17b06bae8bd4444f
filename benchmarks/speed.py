"""Time every public function, env id and command: python benchmarks/speed.py [WORD ...]

With words, it runs only the cases whose names have one of them. A whole run is written to
results.md, and its headlines to docs/performance.md, which explains the method.
"""

import gc
import math
import os
import platform
import re
import sys
import tempfile
import time
import traceback
import warnings
from contextlib import chdir
from pathlib import Path

import matplotlib
import torch
from cases import CASES
from threadpoolctl import threadpool_limits
from timing import Case, Row, measure

import aoi_gym

RECORD = Path(__file__).resolve().with_name("results.md")
PAGE = RECORD.parents[1] / "docs/performance.md"
ON_THE_PAGE = re.compile(r"(?s)(?<=<!-- results -->\n).*(?=<!-- end -->)")
HEADLINES = [
    ("solve: beside Storm", "k = 20"),
    ("solve: the link", "k = 20"),
    ("solve: sources", "5 sources"),
    ("solve: an episode", "k = 20, 1,000 slots"),
    ("solve: a budget", "0.02 of the slots"),
    ("evaluate: a function", "k = 30"),
    ("check_structure", "max_age = 100"),
    ("RatelessAoI-v0", "k = 5"),
    ("RatelessAoI-v0: vector", "4,000 envs"),
    ("train: q-learning", "1,000,000 steps"),
    ("train: dqn", "100,000 steps"),
    ("read_trace: four columns", "1,000,000 rows"),
    ("aoi-gym solve", "k = 5"),
    ("aoi-gym train: first run", "100,000 steps"),
]
COLUMNS = ("case", "input", "seconds", "MB", "ratio", "beside", "its seconds", "its MB", "turns")
PAGE_COLUMNS = 6


def cells(row: Row) -> tuple[str, ...]:
    ours, theirs = (
        (figure(each.seconds), f"{each.peak_mb:.0f}") for each in (row.ours, row.theirs)
    )
    return (
        row.case.name,
        row.label,
        *ours,
        figure(row.ratio),
        row.case.beside,
        *theirs,
        str(row.turns),
    )


def figure(value: float) -> str:
    """Two significant digits, or a whole number."""
    return f"{value:,.{max(1 - math.floor(math.log10(value)), 0)}f}"


def table(rows: list[tuple[str, ...]], columns: int = len(COLUMNS)) -> str:
    lines = [f"| {' | '.join(row[:columns])} |\n" for row in [COLUMNS, *rows]]
    return "".join([lines[0], "|---" * columns + "|\n", *lines[1:]])


def headlines(record: str) -> str:
    """The record's sentence on the machine, and some of its rows."""
    _, machine, whole_table = record.split("\n\n")
    rows = [tuple(line.strip("| ").split(" | ")) for line in whole_table.splitlines()]
    by_name = {row[:2]: row for row in rows}
    return f"{machine}\n\n{table([by_name[each] for each in HEADLINES], PAGE_COLUMNS)}\n"


def run(chosen: list[Case]) -> tuple[list[Row], list[str]]:
    """The rows, and the names of the cases that failed."""
    os.sched_setaffinity(0, [max(os.sched_getaffinity(0))])  # The commands inherit it.
    threadpool_limits(1)
    torch.set_num_threads(1)
    matplotlib.use("agg")
    warnings.simplefilter("ignore")  # Short runs learn poor policies, which is beside the point.
    rows, failed = [], []
    for case in chosen:
        gc.collect()
        gc.freeze()  # The collections between turns then skip all that has been imported.
        try:
            with tempfile.TemporaryDirectory() as folder, chdir(folder):
                for row in measure(case):
                    print(*cells(row)[:5], sep=" | ", file=sys.stderr, flush=True)
                    rows.append(row)
        except Exception:
            traceback.print_exc()
            failed.append(case.name)
    return rows, failed


def publish(worst_first: str, minutes: float) -> None:
    names = re.findall(r"model name\s*: (.*)", Path("/proc/cpuinfo").read_text())
    machine = (
        f"Release {aoi_gym.__version__}, Python {platform.python_version()}, "
        f"{names[0] if names else platform.machine()}. The run took {minutes:.0f} minutes."
    )
    record = f"# The last run of speed.py, with the worst ratio first\n\n{machine}\n\n{worst_first}"
    RECORD.write_text(record, encoding="utf-8")
    page = ON_THE_PAGE.sub(lambda _: headlines(record), PAGE.read_text(encoding="utf-8"))
    PAGE.write_text(page, encoding="utf-8")


def main(words: list[str]) -> None:
    chosen = [case for case in CASES if not words or any(word in case.name for word in words)]
    if not chosen:
        sys.exit("no case has such a name; there are\n" + "\n".join(case.name for case in CASES))
    start = time.perf_counter()
    rows, failed = run(chosen)
    worst_first = table([cells(row) for row in sorted(rows, key=lambda row: -row.ratio)])
    print(worst_first)
    if not words:
        publish(worst_first, (time.perf_counter() - start) / 60)
    if failed:
        sys.exit("these cases failed, and lack rows:\n" + "\n".join(failed))


if __name__ == "__main__":
    main(sys.argv[1:])
