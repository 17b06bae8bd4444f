"""A wrong source, or a wrong use of one, gets an error that names the cause."""

import math
import random as stdlib_random

import gymnasium as gym
import numpy as np
import pytest
from own_sources import Age, source_with
from sample_problems import TWO_CHANNELS, TWO_SOURCES
from solar import SolarSensor, State

from aoi_gym import check_source, coin, sources
from aoi_gym.baselines import CappedModel, evaluate, restart, solve
from aoi_gym.custom.checked import CheckedSource
from aoi_gym.experiments import train
from aoi_gym.sources import AtWill


def yielding(*outcomes):
    return source_with(lambda self, s, a: [(p, after(s, a)) for p, after in outcomes])


def refreshed(state, action):
    return Age(1 if action else state.age + 1)


def queueing(self, state, action):
    yield 1.0, State(1 if action else state.age + 1, state.charge + 1)


RANDOM = np.random.default_rng(0)
WRONG = {
    "add up to 0.9": lambda: yielding((0.9, refreshed)),
    "probability -0.5": lambda: yielding((1.5, refreshed), (-0.5, refreshed)),
    "probability nan": lambda: yielding((math.nan, refreshed)),
    "age = 1.5, which is no integer": lambda: yielding((1, lambda s, a: Age(s.age + 0.5))),
    "a probability and then a state": lambda: source_with(lambda self, s, a: [(Age(1), 1.0)]),
    "must not draw random": lambda: yielding(
        (1, lambda s, a: refreshed(s, a * RANDOM.integers(2)))
    ),
    "draws random numbers": lambda: yielding(
        (1, lambda s, a: refreshed(s, a * (stdlib_random.random() < 2)))
    ),
    "is -1.*not negative": lambda: source_with(cost=lambda self, s, a: -s.age),
    "is nan": lambda: source_with(cost=lambda self, s, a: math.nan),
    "'charge' keeps growing.*`ages`": lambda: source_with(queueing, start=State(1, 0)),
    "'charge' keeps growing.*bound it": lambda: source_with(
        lambda self, s, a: [(1, State(refreshed(s, a).age, s.age))], start=State(1, 0)
    ),
    "can never be refreshed": lambda: yielding((1, lambda s, a: Age(s.age + 1))),
    "Define `default_action": lambda: source_with(
        lambda self, s, a: [(1, refreshed(s, a == 2))], actions=("wait", "sample", "send")
    ),
}


@pytest.mark.parametrize("words", WRONG)
def test_a_wrong_model_gets_an_error_with_its_state_and_action(words, monkeypatch):
    monkeypatch.setattr("aoi_gym.custom.validation.MAX_SURVEYED", 5000)
    for use in (check_source, lambda source: solve(sources=[source])):
        with pytest.raises(ValueError, match=words) as error:
            use(WRONG[words]())
        assert "state " in str(error.value)
        assert "action" in str(error.value)


ARGUMENTS = {
    "Arrivals": (0.7, 0.3),
    "AtWill": (0.6,),
    "Fading": (0.9, 0.2, 0.8, 0.7),
    "Harq": (0.4, 0.5, 3),
    "Harvester": (0.7, 0.3, 4),
    "IncorrectAge": (0.7, 0.8),
    "Rateless": (3, 0.6),
}


@pytest.mark.parametrize("name", sources.__all__)
def test_our_sources_pass_the_checks_and_have_the_tables_of_a_users_copy(name):
    kind = getattr(sources, name)
    ours, copy = (
        each(*ARGUMENTS[name], age_exponent=1.5, energy_price=2)
        for each in (kind, type("Copy", (kind,), {}))
    )
    check_source(copy)
    for caps in (12, (15, 6)[: len(ours.ages)]):
        np.testing.assert_equal(*(CheckedSource(each).tabulate(caps) for each in (ours, copy)))


def test_a_fault_at_a_late_age_is_met_wherever_that_age_is():
    source = source_with(lambda self, s, a: [(0.5 if s.age == 700 else 1, refreshed(s, a))])
    envs = gym.make_vec("AoI-v0", 1, sources=[source])
    with pytest.raises(ValueError, match=r"Age\(age=700\).*add up to 0.5"):
        envs.reset(options={"state": (700,)})
    with pytest.raises(ValueError, match="add up to 0.5"):
        CappedModel(sources=[source], cap=800)


@pytest.mark.parametrize(
    "call, words",
    [
        (lambda: check_source(SolarSensor), r"SolarSensor\(\.\.\.\)"),
        (lambda: check_source(source_with(ages="age")), "with its comma"),
        (lambda: check_source(source_with(start=(1,))), "named tuple"),
        (lambda: gym.make("AoI-v0"), "needs sources"),
        (lambda: gym.make("AoI-v0", sources=[{"p": 0.5}]), "subclass of aoi_gym.Source"),
        (lambda: gym.make("AoI-v0", sources=SolarSensor()), "must be a list"),
        (lambda: gym.make("AoI-v0", sources=[AtWill(1)], weights=[1, 2]), "one for each"),
        (lambda: gym.make("AoI-v0", sources=[AtWill(1)], p=0.3), "goes with RatelessAoI-v0"),
        (lambda: solve(k=[1, 1], channels=2), "goes with AoI-v0"),
        (lambda: AtWill(1.5), "p must be"),
        (lambda: evaluate(restart, sources=[AtWill(1)]), "the policy is for"),
        (
            lambda: evaluate(solve(**TWO_SOURCES).policy, gym.make("AoI-v0", **TWO_CHANNELS)),
            "the policy is for",
        ),
        (lambda: solve(sources=[AtWill(0.6)] * 14), "too large"),
        (lambda: train("dqn", **TWO_CHANNELS), "one channel"),
        (lambda: train("plug-in", **TWO_SOURCES), "rateless"),
    ],
)
def test_usual_mistakes_are_named(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


@pytest.mark.parametrize(
    "written, meant",
    [
        ("resource_usage", "resource_use"),
        ("is_alowed", "is_allowed"),
        ("IsAllowed", "is_allowed"),
        ("action_masks", "is_allowed"),
    ],
)
def test_a_misspelt_method_is_refused(written, meant):
    with pytest.raises(ValueError, match=f"{written} is never called.*{meant}"):
        solve(sources=[source_with(**{written: lambda self, state, action: True})])


def test_a_misspelt_method_is_refused_where_the_right_one_is_inherited():
    for written in ("costs", "reward"):
        mine = type("Mine", (AtWill,), {written: lambda self, state, action: state.age**2})
        with pytest.raises(ValueError, match=f"{written} is never called.*Define cost"):
            check_source(mine(0.5))
    calls_it = type(source_with(cost=lambda self, state, action: -self.reward(state)))
    check_source(type("Mine", (calls_it,), {"reward": lambda self, state: -state.age})())
    with pytest.raises(ValueError, match="resource_use must be a method"):
        check_source(source_with(resource_use=0.5))


def test_only_the_long_run_needs_a_refresh(monkeypatch):
    monkeypatch.setattr("aoi_gym.custom.validation.LONGEST_SPAN", 32)

    def outcomes(self, state, action):
        for delivered, probability in coin(0.7 * action):
            yield probability, State(1 if delivered else state.age + 1, state.charge - action)

    def is_allowed(self, state, action):
        return action == 0 or state.charge > 0

    eight_sends = source_with(outcomes, start=State(1, 8), is_allowed=is_allowed)
    env = gym.make("AoI-v0", sources=[eight_sends])
    env.reset(seed=0)
    assert [env.step(1)[0][1] for _ in range(10)] == [7, 6, 5, 4, 3, 2, 1, 0, 0, 0]
    assert solve(env, horizon=50).average_cost == pytest.approx(4.68520721, abs=1e-8)
    with pytest.raises(ValueError, match="never be refreshed.*charge=0.*horizon="):
        solve(env)
