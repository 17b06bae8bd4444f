"""Speed against peers, and growth with size, from one run: python benchmarks/speed.py

Needs the peers extra and a quiet machine. Each timing is the best of several.
"""

import bisect
import json
import os
import subprocess
import sys
import tempfile
import time
import timeit
from collections.abc import Callable
from pathlib import Path

import gymnasium as gym
import numpy as np
from peers import ACCURACY, PEERS

import aoi_gym
from aoi_gym.baselines import (
    CappedModel,
    evaluate,
    hindsight,
    relative_value_iteration,
    replay,
    restart,
    solve,
)

SOLVE_IN_A_NEW_PROCESS = """
import json, re, sys, time
from aoi_gym.baselines import solve
start = time.perf_counter(); solve(); first = time.perf_counter() - start
start = time.perf_counter(); best = solve(k={k}, p={p}); seconds = time.perf_counter() - start
peak = int(re.search(r"VmHWM:\\s*(\\d+)", open("/proc/self/status").read())[1]) * 1024
print(json.dumps([first, seconds, peak, best.upper_bound / best.lower_bound - 1]))
"""


def best_time(function: Callable[[], object], repeat: int) -> float:
    function()
    return min(timeit.repeat(function, number=1, repeat=repeat))


def solver_against_peers(k: int = 20, p: float = 0.5) -> None:
    optimum = solve(k=k, p=p).average_cost
    ours = best_time(lambda: solve(k=k, p=p), 200)

    def accurate(cap: int) -> bool:
        capped = relative_value_iteration(k=k, p=p, cap=cap, tolerance=1e-9).average_cost
        return abs(capped / optimum - 1) <= ACCURACY

    cap = bisect.bisect_left(range(int(8 * k / p)), True, lo=2 * k, key=accurate)
    mdp = CappedModel(k=k, p=p, cap=cap)
    print(
        f"solve, k = {k}, p = {p}: {ours * 1e3:.2f} ms. "
        f"Peers at cap {cap}, {len(mdp.states):,} states:"
    )
    for peer in PEERS:
        times = []
        for _ in range(3):
            run = peer(mdp, optimum)  # anew each time, since some keep their last answer
            start = time.perf_counter()
            error = abs(run() / optimum - 1)
            times.append(time.perf_counter() - start)
            assert error < 3 * ACCURACY, f"{peer.__name__} disagrees by {error:.1e}"
        print(
            f"  {peer.__name__:23}{min(times):6.3f} s, "
            f"{min(times) / ours:5.0f} times ours, off by {error:.1e}"
        )


def evaluation_against_simulation() -> None:
    policy = aoi_gym.TablePolicy.from_policy(solve().policy, k=5, max_age=60)
    envs = gym.make_vec("RatelessAoI-v0", 4096)

    def simulate(act: Callable[[np.ndarray], np.ndarray]) -> None:
        states, _ = envs.reset(seed=0)
        for _ in range(10**7 // 4096):
            states, *_ = envs.step(act(states))

    fixed = np.zeros(4096, np.int64)
    exact = best_time(lambda: evaluate(policy, k=5, p=0.5), 200)
    print(f"evaluate, a table at k = 5, p = 0.5: {exact * 1e3:.2f} ms. 10^7 simulated steps take")
    for name, act in [("with that policy", policy), ("the env alone", lambda _: fixed)]:
        seconds = best_time(lambda act=act: simulate(act), 3)
        print(f"  {name:23}{seconds:6.3f} s, {seconds / exact:5.0f} times as long")


def envs_against_cartpole() -> None:
    random = np.random.default_rng(0)

    def vector_rate(name: str) -> float:
        envs, actions = gym.make_vec(name, 4096), random.integers(2, size=(16, 4096))
        envs.reset(seed=0)
        return (
            4096 * 1024 / best_time(lambda: all(envs.step(actions[i % 16]) for i in range(1024)), 7)
        )

    def scalar_rate(name: str) -> float:
        env, actions = gym.make(name), random.integers(2, size=20_000).tolist()
        env.reset(seed=0)

        def run() -> None:
            for action in actions:
                _, _, terminated, truncated, _ = env.step(action)
                if terminated or truncated:
                    env.reset()

        return len(actions) / best_time(run, 7)

    for name, rate in [("4,096 envs", vector_rate), ("one env", scalar_rate)]:
        ours, theirs = rate("RatelessAoI-v0"), rate("CartPole-v1")
        print(f"{name}: {ours:,.0f} steps a second, {ours / theirs:.1f} times CartPole")


def solve_afresh(k: int, p: float, **variables: str) -> list[float]:
    command = [sys.executable, "-c", SOLVE_IN_A_NEW_PROCESS.format(k=k, p=p)]
    return json.loads(subprocess.check_output(command, env=os.environ | variables))


def growth() -> None:
    with tempfile.TemporaryDirectory() as cache:
        cold, warm = (solve_afresh(5, 0.5, NUMBA_CACHE_DIR=cache)[0] for _ in range(2))
    print(
        f"first solve of a process: {cold:.1f} s while compiling, then {warm:.2f} s from the cache"
    )
    print("    k     p   seconds  peak MB  bounds apart")
    for k, p in [(k, 0.5) for k in (10, 30, 100, 300, 1000)] + [(5, p) for p in (0.1, 0.03, 0.01)]:
        _, seconds, peak, width = solve_afresh(k, p)
        print(f"{k:5} {p:5} {seconds:9.3f} {peak / 1e6:8.0f} {width:13.1e}")


def traces() -> None:
    print("trace format         slots  load s  replay s  hindsight s")
    with tempfile.TemporaryDirectory() as folder:
        for slots in (10**6, 10**7):
            delivered = np.random.default_rng(0).random(slots) < 0.5
            logs = {
                "0/1 a line": "\n".join(np.where(delivered, "1", "0")),
                "sequence numbers": "seq\n" + "\n".join(map(str, np.flatnonzero(delivered))),
                "four columns": "time,node,seq,rssi\n"
                + "\n".join(
                    f"{n / 4},a,{n},{-70 - n % 9}" for n in np.flatnonzero(delivered).tolist()
                ),
            }
            for name, text in logs.items():
                path = Path(folder, "log")
                path.write_text(text)
                load = best_time(lambda path=path: aoi_gym.read_trace(path, ones="delivered"), 1)
                run = best_time(lambda trace=delivered: replay(restart, trace), 1)
                bound = best_time(lambda trace=delivered: hindsight(trace, k=5), 1)
                print(f"{name:16}{slots:10} {load:7.2f} {run:9.2f} {bound:12.2f}")


if __name__ == "__main__":
    parts = [
        solver_against_peers,
        evaluation_against_simulation,
        envs_against_cartpole,
        growth,
        traces,
    ]
    for part in parts:
        if len(sys.argv) == 1 or part.__name__ in sys.argv:
            part()
