"""Sources as users write them, and random small ones."""

import itertools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

import aoi_gym


class State(NamedTuple):
    age: int
    charge: int


@dataclass(frozen=True)
class SolarSensor(aoi_gym.Source):
    p: float = 0.7

    start = State(age=1, charge=0)
    actions = ("wait", "send")
    ages = ("age",)

    def outcomes(self, state, action):
        sends = action == 1 and state.charge > 0
        for delivered, p_link in aoi_gym.coin(self.p if sends else 0.0):
            for harvested, p_sun in aoi_gym.coin(0.3):
                charge = min(state.charge - sends + harvested, 3)
                yield p_link * p_sun, State(1 if delivered else state.age + 1, charge)

    def cost(self, state, action):
        return state.age


class Moded(NamedTuple):
    mode: int  # it comes first and can be negative, to catch code that counts on neither
    age: int


class RandomSource(aoi_gym.Source):
    """A mode moves at random, and it and the action set the chance and the age of a delivery."""

    start = Moded(mode=-1, age=1)
    ages = ("age",)

    def __init__(self, seed, actions=None):
        random = np.random.default_rng(seed)
        modes, count = random.integers(1, 4), actions or random.integers(2, 4)
        self.actions = ("wait", "one", "two")[:count]
        self.moves = random.dirichlet(np.ones(modes), (modes, count))
        self.delivery = random.choice([0.5, 0.7, 0.9, 1.0], (modes, count))
        self.delivery[:, 0] = 0.0
        self.fresh = random.integers(1, 3, (modes, count))
        self.fees = random.choice([0.0, 0.0, 2.0], (modes, count))
        self.exponent = random.choice([1.0, 1.0, 0.5, 2.0])

    def outcomes(self, state, action):
        row = state.mode + 1
        fresh = min(self.fresh[row, action], state.age)
        for delivered, p_link in aoi_gym.coin(self.delivery[row, action]):
            for mode, p_mode in enumerate(self.moves[row, action], -1):
                yield p_link * p_mode, Moded(mode, fresh if delivered else state.age + 1)

    def cost(self, state, action):
        return state.age**self.exponent + self.fees[state.mode + 1, action]


def plain_optimum(sources, weights, channels, cap):
    """Value iteration on full tensors, which shares no code with the package."""
    models = []
    for source, weight in zip(sources, weights, strict=True):
        states, moves = [source.start], []
        for state in states:
            for action in range(len(source.actions)):
                for probability, after in source.outcomes(state, action):
                    after = after._replace(**{n: min(getattr(after, n), cap) for n in source.ages})
                    if probability and after not in states:
                        states.append(after)
                    if probability:
                        moves.append(
                            (action, states.index(state), states.index(after), probability)
                        )
        matrices = np.zeros((len(source.actions), len(states), len(states)))
        for action, origin, target, probability in moves:
            matrices[action, origin, target] += probability
        costs = [[weight * source.cost(s, a) for s in states] for a in range(len(matrices))]
        models.append((matrices, np.array(costs)))

    every = itertools.product(*(range(len(matrices)) for matrices, _ in models))
    allowed = [actions for actions in every if np.count_nonzero(actions) <= channels]
    values = np.zeros([matrices.shape[1] for matrices, _ in models])
    for _ in range(5000):
        best = np.inf
        for actions in allowed:
            q = values
            for axis, (action, (matrices, costs)) in enumerate(zip(actions, models, strict=True)):
                q = np.moveaxis(
                    np.moveaxis(q, axis, -1) @ matrices[action].T + costs[action], -1, axis
                )
            best = np.minimum(best, q)
        change = best - values
        if np.ptp(change) < 1e-8:
            break
        values += 0.8 * (change - change.flat[0])
    return change.flat[0]
