"""`solve` against other solvers and against release 0.1.0, and its growth with size."""

import bisect
import io
import subprocess
import tarfile
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from peers import PEERS, Solver, sparse_value_iteration, storm
from timing import afresh, best_time, run_python

from aoi_gym.baselines import CappedModel, solve

COMMITS = ("86aadb9", "HEAD")  # 0.1.0, and now
Peer = Callable[[CappedModel, float], Solver]


def link_against_peers() -> None:
    _against(PEERS, range(40, 320), 1e-6 * solve(k=20).average_cost, k=20, p=0.5)


def harder_problems_against_peers() -> None:
    for keywords in [{"k": (1, 5), "p": (0.8, 0.5), "weights": (5, 1)}, {"feedback_delay": 4}]:
        own = np.array(solve(**keywords).max_age)  # so that each source has a cap that suits it
        caps = [(share * own).astype(int).tolist() for share in np.linspace(0.6, 1.2, 61)]
        _against((sparse_value_iteration, storm), caps, 1e-6, **keywords)  # as our bounds promise


def _against(peers: Sequence[Peer], caps: Sequence[Any], tolerance: float, **keywords: Any) -> None:
    """The peers get the smallest cap that is accurate enough."""
    optimum = solve(**keywords).average_cost
    ours = best_time(lambda: solve(**keywords), 50)

    def accurate(cap: Any) -> bool:
        capped = sparse_value_iteration(CappedModel(cap=cap, **keywords), tolerance / 100)()
        return abs(capped - optimum) <= tolerance

    mdp = CappedModel(cap=caps[bisect.bisect_left(caps, True, key=accurate)], **keywords)
    print(f"solve, {keywords}: {ours * 1e3:.2f} ms. Cap {mdp.cap}, {len(mdp.states):,} states:")
    for peer in peers:
        times: list[float] = []
        while len(times) < 3 and sum(times) < 5:
            run = peer(mdp, tolerance)  # anew each time, since some keep their last answer
            start = time.perf_counter()
            error = abs(run() - optimum)
            times.append(time.perf_counter() - start)
            assert error < 3e-6 * optimum, f"{peer.__name__} disagrees by {error:.1e}"
        print(
            f"  {peer.__name__:23}{min(times):6.3f} s, "
            f"{min(times) / ours:5.1f} times ours, off by {error:.1e}"
        )


def link_against_the_release() -> None:
    def compare(name: str, before: float, now: float) -> None:
        print(f"{name:34}{before:7.2f} s in 0.1.0, {now:6.2f} s now: {before / now:.1f} times")

    with tempfile.TemporaryDirectory() as folder:
        targets = [[f"{folder}/{commit}-{n}" for commit in COMMITS] for n in range(3)]
        times = [list(map(_install_and_solve, COMMITS, pair)) for pair in targets]
        installing, solving = np.min(times, axis=0).T
        compare("the first `aoi-gym solve`", *solving)
        compare("with pip's time to install", *(installing + solving))
        for call in ["solve(k=1000, p=0.5)", "solve(k=5, p=0.01)"]:
            compare(call, *(afresh(call, PYTHONPATH=target).seconds for target in targets[0]))


def _install_and_solve(commit: str, target: str) -> tuple[float, float]:
    archive = subprocess.check_output(["git", "archive", commit], cwd=Path(__file__).parents[1])
    with tempfile.TemporaryDirectory() as source, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(source, filter="data")
        start = time.perf_counter()
        run_python("-m", "pip", "install", "--quiet", "--no-deps", "--target", target, source)
    installed = time.perf_counter()
    run_python("-m", "aoi_gym", "solve", PYTHONPATH=target)
    return installed - start, time.perf_counter() - installed


def growth() -> None:
    for k, p in [(k, 0.5) for k in (10, 100, 1000, 4096)] + [(5, p) for p in (0.1, 0.01, 0.002)]:
        print(f"k = {k}, p = {p}:", afresh(f"solve(k={k}, p={p})"))


def large_problems() -> None:
    for call in ["solve(k=(3, 5), p=(0.8, 0.7))", "solve(k=5, p=0.5, feedback_delay=10)"]:
        print(call, afresh(call, "solve(k=2, feedback_delay=1)"))
    for count in (100, 1000):
        sources = (
            f"import numpy as np; random = np.random.default_rng(0); sources = dict("
            f"k=random.integers(1, 6, {count}), p=random.uniform(0.5, 1, {count}), "
            f"weights=random.uniform(1, 5, {count}))"
        )
        found = afresh("lower_bound(**sources), one_step(**sources)", sources)
        print(f"lower_bound and one_step, {count} sources: {found.seconds:.1f} s")
