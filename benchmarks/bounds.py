"""`lower_bound` of many rateless sources, against release 0.2.0, which had a solver just for it."""

import io
import json
import subprocess
import tarfile
import tempfile
from pathlib import Path

import numpy as np
from timing import run_python

ROOT = Path(__file__).resolve().parents[1]
RELEASE = "0937709"  # the commit of 0.2.0
ROUNDS = {100: 5, 1000: 1}  # for each number of sources
MOST_MISSED = 1e-4  # the share by which our bound may be below the release's
TIMED = """
import os; os.sched_setaffinity(0, [min(os.sched_getaffinity(0))])
import json, time
import numpy as np
import aoi_gym
from aoi_gym.baselines import lower_bound
assert aoi_gym.__file__.startswith(os.environ["PYTHONPATH"]), aoi_gym.__file__
lower_bound(k=(2, 3), p=(0.45, 0.4))  # compiles and imports, with other sources than those timed
random = np.random.default_rng(0)
sources = dict(
    k=random.integers(1, 6, {count}),
    p=random.uniform(0.5, 1, {count}),
    weights=random.uniform(1, 5, {count}),
)
start = time.process_time(); bound = lower_bound(**sources); seconds = time.process_time() - start
print(json.dumps([seconds, bound]))
"""


def rateless_bound_against_release() -> None:
    """The median processor time on one core. The sides take turns, each run in a new process."""
    with tempfile.TemporaryDirectory() as release:
        archive = subprocess.check_output(["git", "archive", RELEASE], cwd=ROOT)
        with tarfile.open(fileobj=io.BytesIO(archive)) as files:
            files.extractall(release, filter="data")
        for count, rounds in ROUNDS.items():
            runs = [[_run(side, count) for side in (str(ROOT), release)] for _ in range(rounds)]
            (ours, our_bound), (theirs, their_bound) = np.median(runs, axis=0)
            above = our_bound / their_bound - 1
            assert above > -MOST_MISSED, f"our bound is {our_bound}, and 0.2.0's {their_bound}"
            print(
                f"lower_bound, {count:,} rateless sources: {ours:.2f} s, {ours / theirs:.2f} times "
                f"the {theirs:.2f} s of 0.2.0. Our bound is {above:+.1e} of theirs above it"
            )


def _run(folder: str, count: int) -> list[float]:
    """The seconds and the bound."""
    code = TIMED.format(count=count)
    return json.loads(run_python("-c", code, PYTHONPATH=folder, OMP_NUM_THREADS="1"))
