"""Stepping, wrapping and rendering."""

from functools import partial

import gymnasium as gym
import numpy as np
import plain
from stable_baselines3.common.env_util import make_vec_env
from timing import MOST_TURNS, case, sizes

import aoi_gym
from aoi_gym import sources, wrappers
from aoi_gym.sb3 import SB3VecEnv

STEPS, VECTOR_STEPS = 5000, 100
CARTPOLE = "peer: CartPole"
HARVESTER = sources.Harvester(0.7, 0.3, 3)

LINKS = {f"k = {k}": {"k": k} for k in (5, 50)}
NETWORKS = {f"{n} sources": {"k": [2] * n, "p": 0.7} for n in (2, 20)}
SOURCES = {f"{n} sources": {"sources": [HARVESTER] * n} for n in (2, 20)}
# One integer cannot number the states of 20 sources.
TABLES = {f"max_age = {age}": {"max_age": age} for age in (30, 60)}
IDS = {
    "RatelessAoI-v0": LINKS,
    "RatelessAoIBursty-v0": LINKS,
    "RatelessAoIScaled-v0": LINKS,
    "RatelessAoIDiscrete-v0": LINKS,
    "RatelessAoINetwork-v0": NETWORKS,
    "RatelessAoINetworkScaled-v0": NETWORKS,
    "RatelessAoINetworkDiscrete-v0": TABLES,
    "AoI-v0": SOURCES,
    "AoIScaled-v0": SOURCES,
    "AoIDiscrete-v0": {name: own | SOURCES["2 sources"] for name, own in TABLES.items()},
}


def stepping(env, random_share):
    """The other actions are 0, so that updates finish. Each turn has new ones, for new states."""
    random = np.random.default_rng(0)
    draws = random.integers(env.action_space.n, size=(1 + MOST_TURNS, STEPS))
    turns = iter((draws * (random.random(draws.shape) < random_share)).tolist())
    env.reset(seed=0)

    def job():
        for action in next(turns):
            _, _, terminated, truncated, _ = env.step(action)
            if terminated or truncated:
                env.reset()

    return job


def vector_stepping(envs):
    actions = np.random.default_rng(0).integers(2, size=(VECTOR_STEPS, envs.num_envs))
    envs.reset()
    return lambda: all(map(envs.step, actions))


def single(name, keywords, wrapper=lambda env: env):
    return stepping(wrapper(gym.make(name, **keywords)), 0.2), stepping(gym.make("CartPole-v1"), 1)


def vector(name, keywords, count, wrapper=lambda envs: envs):
    ours, theirs = gym.make_vec(name, count, **keywords), gym.make_vec("CartPole-v1", count)
    return vector_stepping(wrapper(ours)), vector_stepping(theirs)


COUNTS = sizes("{} envs", 400, 4000)
for name, inputs in IDS.items():
    usual, _ = inputs.values()
    case(name, CARTPOLE, inputs)(partial(single, name))
    case(f"{name}: vector", CARTPOLE, COUNTS)(partial(vector, name, usual))
for name in ("ScaledFeatures", "DiscreteObservation"):
    one, many = getattr(wrappers, name), getattr(wrappers, f"Vector{name}")
    case(name, CARTPOLE, LINKS)(partial(single, "RatelessAoI-v0", wrapper=one))
    case(f"Vector{name}", CARTPOLE, COUNTS)(partial(vector, "RatelessAoI-v0", {}, wrapper=many))


@case("SB3VecEnv", "peer: SB3's CartPole", sizes("{} envs", 8, 80))
def sb3_envs(count):
    ours = SB3VecEnv(gym.make_vec("RatelessAoIScaled-v0", count))
    return vector_stepping(ours), vector_stepping(make_vec_env("CartPole-v1", count))


@case(
    "AoI-v0: make and reset", "floor: the same for CartPole", sizes("{} different sources", 2, 20)
)
def making(count):
    different = [sources.Harvester(p, 0.3, 3) for p in np.linspace(0.5, 0.9, count)]
    return (
        lambda: gym.make("AoI-v0", sources=different).reset(seed=0),
        lambda: gym.make("CartPole-v1").reset(seed=0),
    )


@case("RatelessAoI-v0: a frame of video", "floor: a bare figure", sizes("k = {}", 5, 30))
def frame(k):
    env = gym.make("RatelessAoI-v0", k=k, render_mode="rgb_array")
    state, _ = env.reset(seed=0)
    for _ in range(100):  # This fills the picture.
        state, *_ = env.step(plain.impatient(state))
    env.render()
    return lambda: (env.step(0), env.render()), plain.figure


SHIPPED = [
    sources.AtWill(0.7),
    sources.Arrivals(0.8, 0.5),
    sources.Fading(0.9, 0.2, 0.9, 0.8),
    sources.Harq(0.5, 0.5, 3),
    sources.IncorrectAge(0.8, 0.7),
    sources.Rateless(2, 0.5),
]


@case("check_source", "floor: list the outcomes up to age 30", sizes("a battery of {}", 3, 30))
def checking(battery):
    source = sources.Harvester(0.7, 0.3, battery)
    return lambda: aoi_gym.check_source(source), lambda: plain.capped(source, 30)


@case("AoI-v0: six kinds of source", CARTPOLE, sizes("{} of each", 1, 10))
def kinds(copies):
    return single("AoI-v0", {"sources": SHIPPED * copies})


@case("coin", "floor: a tuple of two pairs", sizes("{} calls", 10**4, 10**5))
def coins(calls):
    chances = np.linspace(0.1, 0.9, calls).tolist()
    return (
        lambda: [aoi_gym.coin(p) for p in chances],
        lambda: [((p, True), (1 - p, False)) for p in chances],
    )
