"""Exact scores, simulations and the theorems. Our time includes solving for the optimum."""

import numpy as np
import peers
import plain
import torch
from plain import impatient, impatient_on_arrays
from timing import case, sizes

import aoi_gym
from aoi_gym import baselines
from aoi_gym.baselines import CappedModel, evaluate, simulate
from aoi_gym.sources import AtWill

POWER = "floor: sparse power iteration"  # It finds no optimum, and no state that starves.
# These caps give the cost of `impatient` to about 1e-6.
LINKS = {"k = 5": {"k": 5, "cap": 60}, "k = 30": {"k": 30, "cap": 175}}


def scoring(policy, actions_in, cap, function=evaluate, **problem):
    mdp = CappedModel(cap=cap, **problem)
    return (
        lambda: function(policy, **problem),
        lambda: peers.power_iteration(mdp, actions_in(mdp.states)),
    )


@case("evaluate: a function", POWER, LINKS)
def function(link):
    return scoring(impatient, lambda states: list(map(impatient, states.tolist())), **link)


@case("evaluate: a function of arrays", POWER, LINKS)
def batched(link):
    return scoring(impatient_on_arrays, impatient_on_arrays, **link)


@case("evaluate: a torch module", POWER, LINKS)
def module(link):
    network = torch.nn.Linear(3, 2).requires_grad_(False)  # It starts anew if d > 4 l − 1/2.
    network.weight[:], network.bias[:] = (
        torch.tensor([[0, 0, 4], [0, 1, 0]]),
        torch.tensor([0, 0.5]),
    )
    return scoring(network, lambda states: network(torch.tensor(states).float()).argmax(1), **link)


@case("evaluate, TablePolicy", POWER, LINKS)
def table(link):
    policy = aoi_gym.TablePolicy.from_policy(impatient_on_arrays, link["k"], link["cap"])
    return scoring(policy, impatient_on_arrays, **link)


@case("evaluate, StochasticPolicy", POWER, {"k = 2": {"k": 2, "cap": 36}, "k = 5": LINKS["k = 5"]})
def random(link):
    def chances(states):
        return 0.99 * np.eye(2)[impatient_on_arrays(states).astype(int)] + 0.005

    return scoring(
        aoi_gym.StochasticPolicy(chances), lambda states: chances(states).argmax(1), **link
    )


@case("evaluate: sources", POWER, sizes("{} sources", 2, 4))
def own_sources(count):
    sources = [AtWill(0.9)] * count
    oldest = baselines.max_age_first(sources=sources)
    return scoring(oldest, oldest, cap=8 + 2 * count, sources=sources)


@case("split_gap", POWER, LINKS)
def gap(link):
    return scoring(impatient_on_arrays, impatient_on_arrays, function=baselines.split_gap, **link)


@case("simulate: a function", "floor: a Python loop", sizes("{} slots", 10**5, 10**6))
def simulated_function(steps):
    def loop():
        return plain.replay(impatient, (np.random.default_rng(0).random(steps) < 0.5).tolist(), 5)

    return lambda: simulate(impatient, steps=steps), loop


@case("simulate: a function of arrays", "floor: a NumPy loop", sizes("{} slots", 10**6, 10**7))
def simulated_batches(steps):
    return (
        lambda: simulate(impatient_on_arrays, steps=steps),
        lambda: plain.simulate(impatient_on_arrays, steps, k=5, p=0.5),
    )


@case("simulate: an index policy", "floor: a NumPy loop", sizes("{} sources", 5, 50))
def simulated_sources(count):
    p = np.resize([0.6, 0.9], count)
    sources = [AtWill(0.6), AtWill(0.9)] * count
    policy = baselines.whittle(sources=sources[:count])
    return (
        lambda: simulate(policy, sources=sources[:count], steps=200_000),
        lambda: plain.schedule(p, 200_000),
    )


ASKING = "floor: ask about each state"
AGES = sizes("max_age = {}", 100, 300)


@case("check_structure", ASKING, AGES)
def structure(age):
    states = CappedModel(cap=age).states
    return (
        lambda: baselines.check_structure(impatient_on_arrays, k=5, max_age=age),
        lambda: impatient_on_arrays(states),
    )


@case("check_values", ASKING, AGES)
def values(age):
    def value(states):
        return states @ [1.0, 1.0, -2.0]

    states = CappedModel(cap=age).states
    return lambda: baselines.check_values(value, k=5, max_age=age), lambda: value(states)


@case("Thresholds", "floor: np.savetxt of as many", AGES)
def thresholds(age):
    return (
        lambda: baselines.Thresholds(impatient_on_arrays, 5, age).save("ours.csv"),
        lambda: np.savetxt("plain.csv", np.ones((age, age), int), "%d", ","),
    )
