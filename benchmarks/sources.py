"""Sources in plain Python: solving a few of them, and scheduling many."""

from functools import partial

import numpy as np
from peers import sparse_value_iteration, storm
from solvers import Peer, agreeing, smallest_cap
from timing import afresh, median_times, uncached

from aoi_gym import baselines
from aoi_gym.baselines import CappedModel, evaluate, lower_bound, solve
from aoi_gym.experiments.suite import NETWORK_TASKS
from aoi_gym.sources import Arrivals, AtWill, Fading

TOLERANCE = 1e-6
SOLVED = {
    "two Arrivals with buffers": {
        "sources": [Arrivals(0.8, 0.5), Arrivals(0.5, 0.4)],
        "weights": [2, 1],
    },
    "three AtWill on two channels": {
        "sources": [AtWill(0.9), AtWill(0.5), AtWill(0.3)],
        "weights": [1, 2, 3],
        "channels": 2,
    },
    "two Arrivals without buffers": {"sources": [Arrivals(1, 0.6, False), Arrivals(1, 0.3, False)]},
    "two AtWill, one with a squared age": {
        "sources": [AtWill(0.9), AtWill(0.5, age_exponent=2)],
        "weights": [13, 1],
    },
    "two Fading": {"sources": [Fading(0.9, 0.2, 0.9, 0.8), Fading(0.9, 0.2, 0.7, 0.7)]},
    "four AtWill": {"sources": [AtWill(p) for p in (0.9, 0.8, 0.7, 0.6)], "weights": [1, 2, 3, 4]},
}
# Compiles what the timed calls need, with other sources than theirs.
WARM_UP = """
import numpy as np
from aoi_gym.experiments.suite import NETWORK_TASKS
from aoi_gym.sources import AtWill
solve(sources=[AtWill(0.55), AtWill(0.65), AtWill(0.75)])
few = dict(sources=[AtWill(0.55)] * 9)
simulate(gain_index(**few), steps=10_000, **few)
def refused(**keywords):
    try:
        solve(**keywords)
    except ValueError:
        return
    raise SystemExit("it was solved")
"""


def solve_against_peers() -> None:
    """Both sides start from the sources' classes. The peers are told the smallest good caps."""
    for name, keywords in list(SOLVED.items())[:2]:
        best = solve(**keywords)
        caps = [(share * np.array(best.max_age)).astype(int) for share in np.linspace(0.4, 1.2, 41)]
        cap = smallest_cap(caps, TOLERANCE, **keywords)
        peers = (sparse_value_iteration, storm)
        ours, *theirs = median_times(
            uncached(partial(solve, **keywords)),
            *(uncached(partial(_by_peer, p, cap, keywords, best.average_cost)) for p in peers),
        )
        print(f"{name}: {ours:.3f} s. With the caps {cap.tolist()}:")
        for peer, seconds in zip(peers, theirs, strict=True):
            print(f"  {peer.__name__:23}{seconds:6.3f} s, {seconds / ours:5.1f} times ours")


def _by_peer(peer: Peer, cap: np.ndarray, keywords: dict, optimum: float) -> float:
    return agreeing(peer(CappedModel(cap=cap, **keywords), TOLERANCE)(), optimum)


def largest_solved() -> None:
    five = "solve(sources=[AtWill(p) for p in (0.6, 0.7, 0.8, 0.9, 0.95)], weights=[1, 2, 3, 4, 5])"
    print("five AtWill:", afresh(five, WARM_UP))
    for many in ["sources=[AtWill(0.6)] * 6", "**NETWORK_TASKS['arrivals']"]:
        print(f"refusing {many}: {afresh(f'refused({many})', WARM_UP).seconds:.2f} s")


def bounds_and_rules() -> None:
    problems = {name: f"**NETWORK_TASKS[{name!r}]" for name in NETWORK_TASKS}
    problems["1,000 different AtWill"] = (
        "sources=[AtWill(p) for p in np.linspace(0.3, 1, 1000)], "
        "weights=1 + np.arange(1000) % 7, channels=10"
    )
    for name, problem in problems.items():
        found = afresh(f"lower_bound({problem}), gain_index({problem})", WARM_UP)
        print(f"lower_bound and gain_index, {name}: {found.seconds:.1f} s")
    crowd = problems["crowd"]
    found = afresh(f"simulate(gain_index({crowd}), steps=10**6, {crowd})", WARM_UP)
    print(f"simulate gain_index on crowd, 10^6 slots: {found.seconds:.1f} s")


def distances_from_the_optimum() -> None:
    for name, keywords in SOLVED.items():
        below = 1 - lower_bound(**keywords) / solve(**keywords).average_cost
        gaps = {
            rule: evaluate(getattr(baselines, rule)(**keywords), **keywords).gap
            for rule in ("gain_index", "whittle", "max_age_first")
        }
        above = ", ".join(f"{rule} {gap:.2%}" for rule, gap in gaps.items())
        print(f"{name}: the bound is {below:.1%} below the optimum; above it are {above}")
