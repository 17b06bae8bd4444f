"""Random small sources, and a plain solver for any. examples/solar.py has one as users write it."""

import itertools
from typing import NamedTuple

import numpy as np

import aoi_gym


class Moded(NamedTuple):
    mode: int  # it comes first and can be negative, to catch code that counts on neither
    age: int


class RandomSource(aoi_gym.Source):
    """A mode moves at random. With the action, it sets the probability and age of a delivery."""

    start = Moded(mode=-1, age=1)
    ages = ("age",)

    def __init__(self, seed, actions=None):
        random = np.random.default_rng(seed)
        modes = random.integers(1, 4)
        count = actions or random.integers(2, 4)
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


class Dense(NamedTuple):
    """One source with its ages capped."""

    matrices: np.ndarray  # [action, state, next state]
    costs: np.ndarray  # [action, state]


def dense(source, weight, cap):
    states = [source.start]
    actions = range(len(source.actions))
    moves = []
    for origin, state in enumerate(states):  # the list grows as states are met
        for action in actions:
            for probability, after in source.outcomes(state, action):
                if probability == 0:
                    continue
                capped = {name: min(getattr(after, name), cap) for name in source.ages}
                after = after._replace(**capped)
                if after not in states:
                    states.append(after)
                moves.append((action, origin, states.index(after), probability))
    matrices = np.zeros((len(actions), len(states), len(states)))
    for action, origin, target, probability in moves:
        matrices[action, origin, target] += probability
    costs = [[weight * source.cost(state, action) for state in states] for action in actions]
    return Dense(matrices, np.array(costs))


def q_values(models, actions, values):
    """`values` has an axis for each source, along which that source moves."""
    for axis, (model, action) in enumerate(zip(models, actions, strict=True)):
        moved = np.moveaxis(values, axis, -1) @ model.matrices[action].T + model.costs[action]
        values = np.moveaxis(moved, -1, axis)
    return values


def plain_optimum(sources, weights, channels, cap):
    """Value iteration on full tensors, which shares no code with the package."""
    models = [dense(source, weight, cap) for source, weight in zip(sources, weights, strict=True)]
    every = itertools.product(*(range(len(source.actions)) for source in sources))
    allowed = [actions for actions in every if np.count_nonzero(actions) <= channels]
    values = np.zeros([model.costs.shape[1] for model in models])
    for _ in range(5000):
        best = np.min([q_values(models, actions, values) for actions in allowed], axis=0)
        change = best - values
        if np.ptp(change) < 1e-8:
            break
        values += 0.8 * (change - change.flat[0])
    return change.flat[0]
