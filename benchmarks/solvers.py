"""`solve` of the rateless problems against other solvers, and its growth with size."""

import bisect
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
from peers import PEERS, Solver, sparse_value_iteration, storm
from timing import afresh, median_times, uncached

from aoi_gym.baselines import CappedModel, evaluate, solve

Peer = Callable[[CappedModel, float], Solver]


def link_against_peers() -> None:
    _against(PEERS, range(40, 320), 1e-6 * solve(k=20).average_cost, k=20, p=0.5)


def harder_problems_against_peers() -> None:
    for keywords in [{"k": (1, 5), "p": (0.8, 0.5), "weights": (5, 1)}, {"feedback_delay": 4}]:
        own = np.array(solve(**keywords).max_age)  # so that each source has a cap that suits it
        caps = [(share * own).astype(int).tolist() for share in np.linspace(0.6, 1.2, 61)]
        _against((sparse_value_iteration, storm), caps, 1e-6, **keywords)  # as our bounds promise


def smallest_cap(caps: Sequence[Any], tolerance: float, **keywords: Any) -> Any:
    """The first of these at which the capped optimum is accurate enough."""
    optimum = solve(**keywords).average_cost

    def accurate(cap: Any) -> bool:
        capped = sparse_value_iteration(CappedModel(cap=cap, **keywords), tolerance / 100)()
        return abs(capped - optimum) <= tolerance

    return caps[bisect.bisect_left(caps, True, key=accurate)]


def _against(peers: Sequence[Peer], caps: Sequence[Any], tolerance: float, **keywords: Any) -> None:
    """The peers' models are built outside the timing."""
    optimum = solve(**keywords).average_cost
    mdp = CappedModel(cap=smallest_cap(caps, tolerance, **keywords), **keywords)

    def prepare(peer: Peer) -> Solver:
        run = peer(mdp, tolerance)  # anew each time, since some keep their last answer
        return lambda: agreeing(run(), optimum)

    ours, *theirs = median_times(
        uncached(lambda: solve(**keywords)), *(partial(prepare, peer) for peer in peers)
    )
    print(f"solve, {keywords}: {ours * 1e3:.2f} ms. Cap {mdp.cap}, {len(mdp.states):,} states:")
    for peer, seconds in zip(peers, theirs, strict=True):
        print(f"  {peer.__name__:23}{seconds:6.3f} s, {seconds / ours:5.1f} times ours")


def agreeing(found: float, optimum: float) -> float:
    assert abs(found - optimum) < 3e-6 * optimum, f"a peer found {found}, and we {optimum}"
    return found


def growth() -> None:
    for k, p in [(k, 0.5) for k in (10, 100, 1000, 4096)] + [(5, p) for p in (0.1, 0.01, 0.002)]:
        print(f"k = {k}, p = {p}:", afresh(f"solve(k={k}, p={p})"))


def evaluate_against_solve() -> None:
    policy = solve(k=1000).policy
    solving, scoring = median_times(
        uncached(lambda: solve(k=1000)), uncached(lambda: evaluate(policy, k=1000))
    )
    print(f"k = 1,000: solve {solving:.2f} s, and evaluate {scoring / solving:.1f} times that")


def large_problems() -> None:
    for call in ["solve(k=(3, 5), p=(0.8, 0.7))", "solve(k=5, p=0.5, feedback_delay=10)"]:
        print(call, afresh(call, "solve(k=2, feedback_delay=1)"))
