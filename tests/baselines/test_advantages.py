"""The advantages of actions agree with plain value iteration."""

import numpy as np
import oracle
import pytest

from aoi_gym.baselines import relative_value_iteration, solve


def test_advantages_at_old_ages_under_a_steep_cost():
    keywords = {"k": [1, 1], "p": [0.8, 0.7], "age_exponent": 2}
    state = (125, 0, 0, 125, 0, 0)
    # With k = 1 the ages are all that matters, so a small model gives the answer.
    ages = np.minimum(np.arange(1, 171) + 1, 170) - 1
    costs = np.add.outer(*[np.arange(1.0, 171) ** 2] * 2)
    values = np.zeros((170, 170))
    for _ in range(200):
        waiting = values[ages][:, ages]
        q = costs + [0.8 * values[0, ages] + 0.2 * waiting, 0.7 * values[ages, :1] + 0.3 * waiting]
        values = (values + q.min(axis=0) - q.min(axis=0)[0, 0]) / 2
    expected = q[:, 124, 124] - q[:, 124, 124].min()
    assert solve(**keywords).advantage(state)[[1, 3]] == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("keywords", [{}, {**oracle.BURSTY, "k": 2, "energy_price": 9}])
def test_the_advantage_agrees_with_value_iteration(keywords):
    reference = relative_value_iteration(cap=130, **keywords)
    young = reference.mdp.states[:, 0] < 50
    expected = (reference.q_values - reference.q_values.min(axis=1, keepdims=True))[young]
    best = solve(**keywords)
    assert best.advantage(reference.mdp.states[young]) == pytest.approx(expected, abs=1e-6)
    assert best.advantage((900, 3, 1, 1)[: len(best.model.start)]).shape == (2,)


def test_a_table_that_starts_from_an_earlier_one_gives_the_same_advantages():
    keywords = {"k": [1, 2], "p": [0.9, 0.8]}
    old = (70, 0, 0, 60, 9, 1)
    best = solve(**keywords)
    best.advantage((1, 0, 0, 2, 0, 0))
    assert best.advantage(old) == pytest.approx(solve(**keywords).advantage(old), abs=1e-8)
