"""Making the baselines and asking them, their closed forms, and policies' files."""

from functools import partial

import numpy as np
from plain import impatient, impatient_on_arrays
from scipy import stats
from timing import case, sizes

import aoi_gym
from aoi_gym import baselines
from aoi_gym.baselines import CappedModel

CALLS = 1000


def link_states(count):
    states = CappedModel(cap=60).states
    return states[np.random.default_rng(0).integers(len(states), size=count)]


def on_the_link(make, count):
    states = link_states(count)
    return lambda: make()(states), lambda: impatient_on_arrays(states)


for name, make in {
    "restart": lambda: baselines.restart,
    "persistent": lambda: baselines.persistent,
    "lookahead": lambda: baselines.lookahead(5, 0.5),
    "fixed_redundancy": lambda: baselines.fixed_redundancy(12),
    "reference_rules": lambda: baselines.reference_rules(k=5)["restart"],
    "ThresholdPolicy": lambda: aoi_gym.ThresholdPolicy([[1, 1, 1, 2]]),
}.items():
    inputs = sizes("{} states", 10**5, 10**6)
    case(name, "floor: a rule in NumPy", inputs)(partial(on_the_link, make))


@case("lookahead: one state a call", "floor: a rule in Python", sizes("{} calls", 1000, 10_000))
def one_by_one(count):
    states, policy = list(link_states(count)), baselines.lookahead(5, 0.5)
    return lambda: list(map(policy, states)), lambda: list(map(impatient, states))


def on_a_network(make, count):
    states = link_states(10_000 * count).reshape(10_000, -1)
    p = np.linspace(0.5, 0.9, count)
    return lambda: make(k=[5] * count, p=p)(states), lambda: (states[:, ::3] * p).argmax(axis=1)


for name in ("max_age_first", "max_weight", "randomized", "one_step"):
    prepare = partial(on_a_network, getattr(baselines, name))
    case(name, "floor: argmax of the ages", sizes("{} sources", 2, 20))(prepare)


def closed_form(function, k):
    chances = np.linspace(0.1, 0.9, CALLS).tolist()
    return (
        lambda: [function(k, p) for p in chances],
        lambda: [(3 * k - 1) / (2 * p) for p in chances],
    )


for name in ("restart_age", "persistent_age"):
    prepare = partial(closed_form, getattr(baselines, name))
    case(name, "floor: the bare formula", sizes("k = {}", 5, 50))(prepare)


def redundancy_ages(n, k):
    decoded = stats.binom.sf(k - 1, n, 0.5)
    return n / decoded - (n + 1) / 2 + 2 * k * stats.binom.sf(k, n + 1, 0.5) / decoded


@case("fixed_redundancy_age", "peer: scipy.stats", sizes("k = {}", 5, 50))
def redundancy(k):
    return lambda: baselines.fixed_redundancy_age(3 * k, k), lambda: redundancy_ages(3 * k, k)


@case("best_fixed_redundancy", "peer: scipy.stats", sizes("k = {}", 5, 50))
def best_redundancy(k):
    n = np.arange(k, 24 * k)
    return lambda: baselines.best_fixed_redundancy(k), lambda: redundancy_ages(n, k).min()


AGES = sizes("max_age = {}", 100, 300)


@case("save_policy", "floor: np.savez_compressed", AGES)
def saving(age):
    states = CappedModel(cap=age).states
    return (
        lambda: aoi_gym.save_policy("ours.npz", impatient_on_arrays, k=5, max_age=age),
        lambda: np.savez_compressed("plain.npz", impatient_on_arrays(states)),
    )


@case("load_policy", "floor: np.load", AGES)
def loading(age):
    aoi_gym.save_policy("ours.npz", impatient_on_arrays, k=5, max_age=age)
    return lambda: aoi_gym.load_policy("ours.npz"), lambda: dict(np.load("ours.npz"))
