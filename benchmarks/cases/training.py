"""Training, stored runs and plots. Our time includes scoring checkpoints, and a peer's does not."""

import io
import runpy
from functools import cache, partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import plain
from matplotlib import pyplot
from plain import impatient_on_arrays
from stable_baselines3 import DQN, PPO
from timing import case, sizes

from aoi_gym import plots
from aoi_gym.agents import Task
from aoi_gym.agents.callbacks import ExactScoreCallback
from aoi_gym.agents.catalogue import load_agent
from aoi_gym.agents.dqn import load_dqn
from aoi_gym.baselines import evaluate, solve
from aoi_gym.experiments import load_runs, train
from aoi_gym.sb3 import SB3VecEnv

EXAMPLE = Path(__file__).resolve().parents[2] / "examples/from_scratch.py"
SCRATCH = "peer: from_scratch.py"
STEPS = sizes("{} steps", 10**4, 10**5)


def beside_scratch(agent, steps):
    q_learning = runpy.run_path(str(EXAMPLE))["q_learning"]
    return (
        lambda: train(agent, k=3, steps=steps),
        lambda: q_learning(steps, np.random.default_rng(0)),
    )


case("train: q-learning", SCRATCH, sizes("{} steps", 10**5, 10**6))(
    partial(beside_scratch, "q-learning")
)
for agent in ("textbook-q", "model-based-q", "structured-q", "linear-q", "plug-in"):
    case(f"train: {agent}", SCRATCH, STEPS)(partial(beside_scratch, agent))


def sb3(algorithm, steps, envs, name="RatelessAoIScaled-v0", **settings):
    model = algorithm("MlpPolicy", SB3VecEnv(gym.make_vec(name, envs)), device="cpu", **settings)
    return model.learn(steps)


# Each peer has the envs, the network, the batches and the number of updates of our agent.
@case("train: dqn", "peer: SB3's DQN", STEPS)
def dqn(steps):
    settings = {"batch_size": 2048, "train_freq": 1, "learning_starts": 5000}
    return lambda: train("dqn", steps=steps), lambda: sb3(DQN, steps, 128, **settings)


@case("train: sb3-dqn", "peer: SB3's DQN", sizes("{} steps", 500, 5000))
def sb3_dqn(steps):
    return lambda: train("sb3-dqn", steps=steps), lambda: sb3(DQN, steps, 1, "RatelessAoI-v0")


@case("train: ppo", "peer: SB3's PPO", sizes("{} steps", 2**14, 2**17))
def ppo(steps):
    settings = {"batch_size": 1024, "n_steps": 128, "n_epochs": 6}
    return lambda: train("ppo", steps=steps), lambda: sb3(PPO, steps, 64, **settings)


PAIR = {"k": (1, 1), "p": (0.8, 0.5), "weights": (5, 1)}


@case("train: index-dqn", "peer: SB3's DQN", sizes("{} updates", 100, 1000))
def index_dqn(updates):
    settings = {"batch_size": 1024, "train_freq": 1}
    return (
        lambda: train("index-dqn", steps=40 * updates, settings={"updates": updates}, **PAIR),
        lambda: sb3(DQN, 40 * updates, 40, "RatelessAoINetworkScaled-v0", **settings),
    )


@case(
    "train: two sources",
    "floor: learn, solve and score",
    {"k = (1, 1)": (1, 1), "k = (2, 3)": (2, 3)},
)
def two_sources(k):
    def only_the_core():
        policy = load_agent("q-learning")(Task(steps=20_000, k=k))
        return solve(k=k), evaluate(policy, k=k)

    return lambda: train("q-learning", k=k, steps=20_000), only_the_core


@case("Task", "floor: the env alone", sizes("{} steps", 2000, 20_000))
def counted(steps):
    def idle(env):
        env.reset(seed=0)
        return all(env.step(0) for _ in range(steps))

    return lambda: idle(Task(steps=steps).make_env()), lambda: idle(gym.make("RatelessAoI-v0"))


@case("ExactScoreCallback", "floor: SB3's DQN without it", sizes("{} steps", 10**4, 10**5))
def callback(steps):
    def learn(callback):
        envs = SB3VecEnv(gym.make_vec("RatelessAoIScaled-v0", 64))
        return DQN("MlpPolicy", envs, seed=0, device="cpu").learn(steps, callback)

    return lambda: learn(ExactScoreCallback(max_age=60)), lambda: learn(None)


@case("load_dqn", "peer: DQN.load", sizes("width = {}", 64, 640))
def loading_a_model(width):
    train("sb3-dqn", steps=100, settings={"width": width}, max_age=20).save(f"{width}")
    path = f"{width}/model.zip"
    return lambda: load_dqn(path), lambda: DQN.load(path, device="cpu")


@cache
def runs(count):
    """Short runs of two seeds or more, at two p."""
    return [
        train("model-based-q", k=3, p=p, steps=10_000, seed=seed)
        for seed in range(count // 2)
        for p in (0.5, 0.8)
    ]


RUNS = sizes("{} runs", 2, 20)


@case("Run, load_runs", "floor: write and read the bytes", RUNS)
def storing(count):
    def save_and_load():
        for number, run in enumerate(runs(count)):
            run.save(f"{number}", overwrite=True)
            load_runs(f"{number}")

    def copy():
        for path in Path().glob("*/*"):
            path.write_bytes(path.read_bytes())

    runs(count)
    return save_and_load, copy


def drawing(plot, *arguments, **keywords):
    panels = []  # Our job runs first.

    def draw():
        figure = plot(*arguments, **keywords)
        figure.savefig(io.BytesIO(), format="png")
        pyplot.close(figure)
        panels.append(len(figure.axes))

    return draw, lambda: plain.figure(panels[-1])


def of_a_policy(plot, keywords):
    return drawing(plot, impatient_on_arrays, **keywords)


def of_runs(plot, keywords, count):
    return drawing(plot, runs(count), **keywords)


BARE = "floor: as many bare panels"
LINKS = {f"k = {k}": {"k": k} for k in (5, 30)}
PATHS = {"k = 5, 60 slots": {"k": 5}, "k = 30, 500 slots": {"k": 30, "slots": 500}}
for plot, inputs in {
    plots.plot_thresholds: LINKS,
    plots.plot_decisions: LINKS,
    plots.plot_policy: LINKS,
    plots.plot_age_distribution: LINKS,
    plots.plot_sample_path: PATHS,
}.items():
    case(plot.__name__, BARE, inputs)(partial(of_a_policy, plot))
for plot, keywords in {
    plots.plot_learning_curves: {},
    plots.plot_age_against_p: {},
    plots.plot_advantages: {"k": 3, "p": 0.5},
}.items():
    case(plot.__name__, BARE, RUNS)(partial(of_runs, plot, keywords))
