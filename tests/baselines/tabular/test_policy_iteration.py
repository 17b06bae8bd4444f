"""Policy iteration on tables with several recurrent classes."""

import itertools

import numpy as np
import pytest

from aoi_gym.baselines.solvers.tabular.policy_iteration import iterate_policies
from aoi_gym.core.mdp import TabularMDP

STATES = 5


def random_table(rng):
    """The last two states are absorbing. One of them is ruinous, and some outcomes are rare."""
    targets = rng.integers(STATES, size=(STATES, 2, 2), dtype=np.int32)
    targets[-2] = STATES - 2
    targets[-1] = STATES - 1
    first = rng.choice([0, 0.5, 0.25, 0.001], size=(STATES, 2))
    costs = rng.integers(1, 6, size=(STATES, 2)).astype(float)
    costs[-1] = rng.choice([1e9, 1e15])
    return TabularMDP(costs, targets, np.stack([first, 1 - first], axis=-1))


def gains_by_squaring(table, actions):
    lazy = (np.eye(STATES) + table.matrix(actions).toarray()) / 2
    for _ in range(70):
        lazy = lazy @ lazy
        lazy /= lazy.sum(axis=1, keepdims=True)
    return lazy @ table.costs[np.arange(STATES), actions]


def test_no_policy_has_a_lower_gain_though_the_gains_differ_hugely():
    rng = np.random.default_rng(0)
    every_policy = np.array(list(itertools.product(range(2), repeat=STATES)))
    for _ in range(40):
        table = random_table(rng)
        least = np.min([gains_by_squaring(table, policy) for policy in every_policy], axis=0)
        start = rng.integers(STATES)
        found = iterate_policies(table, rng.integers(2, size=STATES), start)
        assert found.gains == pytest.approx(least, rel=1e-6)
        assert found.lower <= least[start] * (1 + 1e-6)
