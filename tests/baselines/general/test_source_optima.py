"""The optima of sources in plain Python."""

import math
from typing import NamedTuple

import gymnasium as gym
import numpy as np
import pytest
from helpers import long_case, seeds
from own_sources import RandomSource, plain_optimum, source_with
from sample_problems import TWO_CHANNELS, TWO_SOURCES
from solar import SolarSensor

from aoi_gym import coin
from aoi_gym.baselines import (
    CappedModel,
    evaluate,
    lower_bound,
    max_age_first,
    relative_value_iteration,
    simulate,
    solve,
)
from aoi_gym.sources import Arrivals, AtWill, Fading, Harq, Harvester, IncorrectAge, Rateless


@pytest.mark.parametrize(
    "sources, weights, channels, optimum",
    [
        ([SolarSensor()], 1, 1, 3.65231879),
        ([Rateless(2, 0.5)], 1, 1, 4.9416142057),
        ([Arrivals(0.7, 0.5)], 1, 1, 1 / 0.7 + 1 / 0.5 - 1),
        ([Harvester(0.9, 0.1, 5)], 1, 1, 6.93713422),
        ([Harq(0.5, 0.5, 3, energy_price=5)], 1, 1, 5.14446626),
        ([IncorrectAge(0.8, 0.9, energy_price=3)], 1, 1, 0.51801802),
        ([Arrivals(1, 0.6, False), Arrivals(1, 0.3, False)], 1, 1, 5.53484414),
        ([Arrivals(0.8, 0.5), Arrivals(0.5, 0.4)], [2, 1], 1, 9.29269205),
        ([AtWill(0.9), AtWill(0.5, age_exponent=2)], [13, 1], 1, 36.25058526),
        ([Fading(0.9, 0.2, 0.9, 0.8), Fading(0.9, 0.2, 0.7, 0.7)], 1, 1, 5.36074762),
        ([AtWill(0.9), AtWill(0.5), AtWill(0.3)], [1, 2, 3], 2, 17.0045528),
        long_case([AtWill(p) for p in (0.9, 0.8, 0.7, 0.6)], [1, 2, 3, 4], 1, 33.7963655),
        ([AtWill(1.0)] * 4, 1, 2, 6),
    ],
)
def test_reference_optima(sources, weights, channels, optimum):
    best = solve(gym.make("AoI-v0", sources=sources, weights=weights, channels=channels))
    assert best.lower_bound - 1e-7 <= optimum <= best.upper_bound + 1e-7
    assert best.upper_bound - best.lower_bound <= 1e-6
    assert best.caveat is None


def test_the_rateless_source_is_that_of_the_network():
    ours = solve(sources=[Rateless(1, 0.9), Rateless(2, 0.9)], weights=[3, 1]).average_cost
    assert ours == pytest.approx(solve(k=(1, 2), p=0.9, weights=(3, 1)).average_cost, abs=1e-6)


@pytest.mark.parametrize("seed", seeds(4, quick=2))
def test_random_sources_against_plain_value_iteration(seed):
    count, channels = [(1, 1), (2, 1), (2, 1), (2, 2)][seed % 4]
    are_equal = seed % 3 == 0
    sources = [RandomSource(10 * seed + (0 if are_equal else i)) for i in range(count)]
    keywords = {"sources": sources, "weights": [1, 2][:count], "channels": channels}
    best = solve(**keywords)
    assert best.average_cost == pytest.approx(plain_optimum(**keywords, cap=48), abs=2e-6)
    assert lower_bound(**keywords) <= best.upper_bound
    assert evaluate(best.policy).gap == pytest.approx(0, abs=1e-6)
    exact = evaluate(max_age_first(**keywords))
    low, high = simulate(max_age_first(**keywords), steps=40_000, confidence=0.9999).cost_interval
    assert low <= exact.average_cost + 1e-9
    assert exact.average_cost - 1e-9 <= high


@pytest.mark.parametrize("keywords, cap", [(TWO_SOURCES, 13), long_case(TWO_CHANNELS, 12)])
def test_the_capped_model_against_storm(keywords, cap, storm_optimum):
    mdp = CappedModel(cap=cap, **keywords)
    assert storm_optimum(mdp) == pytest.approx(solve(**keywords).average_cost, rel=2e-5)
    toolbox = relative_value_iteration(mdp, tolerance=1e-8).q_values.argmin(axis=1)
    assert evaluate(toolbox, mdp).gap < 1e-4


@pytest.mark.end_to_end
def test_a_source_that_is_best_given_up():
    dear = source_with(cost=lambda self, state, action: (state.age > 2) + 5 * action)
    best = solve(sources=[dear, AtWill(0.5)])
    assert (best.average_cost, best.source_ages) == (pytest.approx(3), (math.inf, pytest.approx(2)))


class Clocked(NamedTuple):
    age: int
    phase: int


def test_sources_whose_clocks_keep_in_step():
    def outcomes(self, state, action):
        delivered = action == 1 and state.phase == 0
        yield 1, Clocked(1 if delivered else state.age + 1, 1 - state.phase)

    # Out of step, each could be served in every frame. In step, they must share the frames.
    best = solve(sources=[source_with(outcomes, start=Clocked(1, 0))] * 2)
    assert (best.lower_bound, best.upper_bound) == pytest.approx((5, 5))
    assert best.caveat is None


class Seen(NamedTuple):
    age: int
    since: int
    was_good: int


def hidden_channel(self, state, action):
    good = 0.5 + (state.was_good - 0.5) * 0.6**state.since
    if action == 0:
        yield 1.0, Seen(state.age + 1, state.since + 1, state.was_good)
    else:
        yield from [(good, Seen(1, 1, 1)), (1 - good, Seen(state.age + 1, 1, 0))]


@pytest.mark.end_to_end
def test_an_older_age_that_helps_less_and_less():
    def priced(self, state, action):
        return state.age + 4 * action

    source = source_with(hidden_channel, priced, start=Seen(1, 1, 1), ages=("age", "since"))
    best = solve(sources=[source])
    reference = relative_value_iteration(sources=[source], cap=90).average_cost
    assert best.lower_bound <= reference + 1e-9
    assert best.average_cost == pytest.approx(reference, abs=1e-6)
    assert lower_bound(sources=[source]) == pytest.approx(reference, abs=1e-6)


@pytest.mark.full_check
def test_a_cost_that_falls_far_out_is_solved_past():
    source = source_with(cost=lambda self, state, action: state.age if state.age < 300 else 0.5)
    best = solve(sources=[source])
    assert (best.lower_bound, best.upper_bound) == pytest.approx((0.5, 0.5))
    assert best.caveat is None


class Lucky(NamedTuple):
    age: int
    quality: int


def test_an_optimum_that_depends_on_early_luck():
    def outcomes(self, state, action):
        if state.quality == 0:
            yield from [(0.5, Lucky(1, 1)), (0.5, Lucky(1, 2))]
            return
        for delivered, probability in coin(action * state.quality / 2):
            yield probability, Lucky(1 if delivered else state.age + 1, state.quality)

    best = solve(sources=[source_with(outcomes, start=Lucky(1, 0))])
    assert (best.lower_bound, best.upper_bound) == pytest.approx((1.5, 1.5))


def test_a_ruinous_state_does_not_hide_a_rare_way_to_a_lower_cost():
    usual, mended, ruined = range(3)

    def outcomes(self, state, action):
        if state.quality == usual and action == 1:
            yield from [(0.001, Lucky(1, mended)), (0.999, Lucky(1, usual))]
        else:
            yield 1.0, Lucky(1, state.quality or action)

    def cost(self, state, action):
        return {usual: 2 + action, mended: 1, ruined: 1e9}[state.quality]

    source = source_with(outcomes, cost, start=Lucky(1, usual), actions=("wait", "mend", "ruin"))
    best = solve(sources=[source])
    assert (best.lower_bound, best.upper_bound) == pytest.approx((1, 1))
    assert lower_bound(sources=[source]) == pytest.approx(1)


@pytest.mark.parametrize("risk, tolerance", [(1e-3, 1e-2), long_case(1e-9, None)])
def test_a_small_risk_of_failing_for_good_is_never_worth_a_faster_delivery(risk, tolerance):
    working, failed = range(2)

    def outcomes(self, state, action):
        fails = 1.0 if state.quality == failed else risk * (action == 2)
        yield fails, Lucky(1, failed)
        for delivered, probability in coin((0, 0.3, 0.95)[action]):
            yield (1 - fails) * probability, Lucky(1 if delivered else state.age + 1, working)

    def cost(self, state, action):
        return 50 if state.quality == failed else state.age

    device = source_with(outcomes, cost, start=Lucky(1, working), actions=("wait", "safe", "risky"))
    best = solve(sources=[device], tolerance=tolerance)
    assert best.lower_bound - 1e-9 <= 1 / 0.3 <= best.upper_bound + 1e-9
    assert best.average_cost == pytest.approx(1 / 0.3, rel=tolerance or 1e-6)
    assert lower_bound(sources=[device]) == pytest.approx(1 / 0.3, rel=1e-4)


def test_a_numpy_exponent_does_not_overflow():
    """The fourth moment of a geometric age with p = 1/2 is 150."""
    source = AtWill(0.5, age_exponent=np.int32(4))
    assert solve(sources=[source]).average_cost == pytest.approx(150, rel=1e-6)
