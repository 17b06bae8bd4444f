"""Summing up many runs."""

import math

import numpy as np
import pytest

from aoi_gym.experiments.statistics import (
    interquartile_mean,
    steps_to_beat_restart,
    steps_to_gap,
    stratified_interval,
)


def test_the_interquartile_mean_and_its_interval():
    assert interquartile_mean([-math.inf, 0, 1, 2, 3, 4, 50, 60]) == 2.5
    # Problems differ widely, but seeds do not, and only seeds are resampled.
    assert stratified_interval([[0.0] * 4, [1.0] * 4]) == [0.5, 0.5]
    assert stratified_interval([[0.3], [0.9]]) is None


def test_the_interval_shows_one_bad_seed():
    assert stratified_interval([[1, 1, 1, 1, 0]]) == pytest.approx([1 - 3.747 / 5, 1], abs=1e-3)
    assert stratified_interval([[1, 1, 1, 1, -math.inf]]) == [-math.inf, 1]
    # If 30% of seeds score 0, the truth is 0.9.
    for bad in range(1, 4):
        low, high = stratified_interval([[0] * bad + [1] * (5 - bad)])
        assert low <= 0.9 <= high


@pytest.mark.parametrize("seeds, problems", [(3, 1), (5, 1), (10, 1), (3, 3), (3, 4), (5, 8)])
@pytest.mark.parametrize("distribution", ["normal", "exponential", "uniform", "lognormal"])
def test_the_interval_of_the_interquartile_mean_covers(distribution, seeds, problems):
    random = np.random.default_rng(0)

    def scores(*shape):
        losses = getattr(random, distribution)(size=(*shape[:-1], problems, shape[-1]))
        return 0.5 - 0.02 * losses * np.arange(1, problems + 1)[:, None]

    truth = interquartile_mean(scores(10**5).ravel())
    found = [stratified_interval(sample.tolist()) for sample in scores(600, seeds)]
    assert np.mean([low <= truth <= high for low, high in found]) >= 0.93


def test_beating_the_restart_rule_means_staying_ahead():
    def steps(*scores):
        curve = [{"steps": 10 * i, "score": score} for i, score in enumerate(scores, 1)]
        costs = {"problem": {"k": 5}, "baseline_cost": 14.0, "optimal_cost": 13.8}
        return steps_to_beat_restart({"score": scores[-1], "learning_curve": curve, **costs})

    assert (steps(0.5, -1, 0.2, 0.9), steps(0.5, 1e-13), steps(None)) == (30, math.inf, None)
    # The baseline's own checkpoint, with a cost that is a millionth too low
    assert steps(14e-6 / 0.2, 1.0) == 20


def test_a_gap_is_reached_when_the_run_stays_within_it():
    gaps = [0.005, 0.02, 0.01, 0.0005, 0.002]
    curve = [{"steps": 10 * i, "gap": gap} for i, gap in enumerate(gaps, 1)]
    result = {"gap": gaps[-1], "problem": {"k": 5}, "learning_curve": curve}
    assert (steps_to_gap(result, 0.01), steps_to_gap(result, 0.001)) == (30, math.inf)
    assert steps_to_gap(result | {"starves": True}, 0.01) == math.inf
