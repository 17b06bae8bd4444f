"""Scoring, stepping, counting regret and reading logs."""

import tempfile
from collections.abc import Callable
from functools import partial
from pathlib import Path
from timeit import timeit

import gymnasium as gym
import numpy as np
from timing import best_time

import aoi_gym
from aoi_gym.agents import Task
from aoi_gym.agents.catalogue import load_agent
from aoi_gym.baselines import evaluate, hindsight, replay, restart, solve
from aoi_gym.experiments.regret import RegretMeter
from aoi_gym.rateless.link import Link

ENVS = ["RatelessAoI-v0", "RatelessAoINetwork-v0"]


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
            4096 * 1024 / best_time(lambda: all(envs.step(actions[i % 16]) for i in range(1024)), 3)
        )

    def scalar_rate(name: str) -> float:
        env, actions = gym.make(name), random.integers(2, size=20_000).tolist()
        env.reset(seed=0)

        def run() -> None:
            for action in actions:
                _, _, terminated, truncated, _ = env.step(action)
                if terminated or truncated:
                    env.reset()

        return len(actions) / best_time(run, 3)

    for how, rate in [("4,096 envs", vector_rate), ("one env", scalar_rate)]:
        # In turns, so that a slow spell of the machine meets all three.
        theirs, *rates = np.max([list(map(rate, ["CartPole-v1", *ENVS])) for _ in range(5)], axis=0)
        for name, ours in zip(ENVS, rates, strict=True):
            print(f"{name}, {how}: {ours:,.0f} steps a second, {ours / theirs:.1f} times CartPole")


def cost_of_regret(steps: int = 2 * 10**7) -> None:
    def run(counted: bool) -> None:
        meter = RegretMeter(Link(aoi_gym.Model())) if counted else None
        load_agent("q-learning")(Task(steps=steps, on_actions=meter and meter.add))
        if meter:
            meter.read()

    times = np.array([[best_time(partial(run, c), 1) for c in (False, True)] for _ in range(3)])
    without, counted = times.min(axis=0)
    print(f"q-learning: {without:.2f} s, and {1 - without / counted:.0%} slower with its regret")


def traces(slots: int = 10**7) -> None:
    delivered = np.random.default_rng(0).random(slots) < 0.5
    numbers = np.flatnonzero(delivered).tolist()
    logs = {
        "0/1 a line": np.where(delivered, "1", "0").tolist(),
        "sequence numbers": ["seq", *map(str, numbers)],
        "four columns": ["time,node,seq,rssi", *(f"{n / 4},a,{n},{-70 - n % 9}" for n in numbers)],
    }
    with tempfile.TemporaryDirectory() as folder:
        for name, lines in logs.items():
            (path := Path(folder, "log")).write_text("\n".join(lines))
            seconds = timeit(partial(aoi_gym.read_trace, path, ones="delivered"), number=1)
            print(f"{slots:,} slots, {name}: read in {seconds:.2f} s")
    print(f"replay: {best_time(lambda: replay(restart, delivered), 1):.2f} s")
    print(f"hindsight: {best_time(lambda: hindsight(delivered, k=5), 1):.2f} s")
