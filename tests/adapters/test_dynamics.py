"""An env whose dynamics are not ours is refused, and one that is only watched is not."""

import gc
import random

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium import wrappers
from stable_baselines3 import A2C
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import VecEnvWrapper

from aoi_gym import plots, save_policy
from aoi_gym.baselines import CappedModel, evaluate, reference_rules, restart, simulate, solve
from aoi_gym.envs.scalar import RatelessAoIEnv
from aoi_gym.experiments import train

SHARED = np.random.default_rng(0)


def link(**keywords):
    return gym.make("RatelessAoI-v0", k=2, **keywords)


def as_restart(state):
    return state[..., 2] == 0


class Meddles(gym.Wrapper):
    """Replaces the action by 0 where `when` says so."""

    def __init__(self, env, when):
        super().__init__(env)
        self.when, self.steps, self.resets = when, 0, 0

    def reset(self, **options):
        self.resets += 1
        self.state, info = self.env.reset(**options)
        return self.state, info

    def step(self, action):
        self.steps += 1
        self.state, *rest = self.env.step(1 - action if self.when(self) else action)
        return self.state, *rest


class Rewrites(gym.Wrapper):
    def __init__(self, env, change):
        super().__init__(env)
        self.change = change

    def step(self, action):
        return self.change(self.env, action, *self.env.step(action))


class Battery(gym.ActionWrapper):
    left = 10**5

    def action(self, action):
        self.left -= action
        return action * (self.left > 0)


class Fades(gym.Wrapper):
    def reset(self, **options):
        self.clock = {"time": 0.0}
        return self.env.reset(**options)

    def step(self, action):
        state, reward, *rest = self.env.step(action)
        self.clock["time"] += 0.001
        return state, reward - (self.clock["time"] > 5 and state[1]), *rest


class StartsOld(gym.Wrapper):
    def __init__(self, env, every=1):
        super().__init__(env)
        self.every, self.resets = every, 0

    def reset(self, *, seed=None, options=None):
        self.resets += 1
        return self.env.reset(options=None if self.resets % self.every else {"state": (9, 0, 0)})


class Lossy(RatelessAoIEnv):
    def step(self, action):
        return super().step(0 if self.np_random.random() < 1e-7 else action)


class Dear(RatelessAoIEnv):
    def step(self, action):
        state, reward, *rest = super().step(action)
        return state, 2 * reward, *rest


class Counts(RatelessAoIEnv):
    steps = 0

    def step(self, action):
        *result, info = super().step(action)
        self.steps += 1
        return *result, info | {"steps": self.steps}


class InSB3(VecEnvWrapper):
    def __init__(self, venv, change):
        super().__init__(venv)
        self.change = change

    def reset(self):
        return self.venv.reset()

    def step_wait(self):
        states, rewards, *rest = self.venv.step_wait()
        return states, self.change(rewards), *rest


class VectorMeddles(gym.vector.VectorWrapper):
    def step(self, actions):
        return self.env.step(actions * (SHARED.random(self.num_envs) > 1e-7))


class Tires(RatelessAoIEnv):
    steps = 0

    def step(self, action):
        self.steps += 1
        state, reward, *rest = super().step(action)
        return state, reward - action * (self.steps > 5000), *rest


class Curriculum(gym.Wrapper):
    """It counts only by the length of a list."""

    def __init__(self, env, of, most):
        super().__init__(env)
        self.history, self.of, self.most = [], of, most

    def reset(self, **options):
        self.history.append("reset")
        return self.env.reset(**options)

    def step(self, action):
        self.history.append("step")
        state, reward, *rest = self.env.step(action)
        return state, reward - action * (self.history.count(self.of) > self.most), *rest


def patched():
    env = link()
    step = env.unwrapped.step
    env.unwrapped.step = lambda action: step(0)
    return env


FOREIGN = {
    "sticky": lambda: wrappers.StickyAction(link(), 0.5),
    "seldom sticky": lambda: wrappers.StickyAction(link(), 1e-7),
    "by a shared generator": lambda: Meddles(link(), lambda _: SHARED.random() < 1e-7),
    "by Python's generator": lambda: Meddles(link(), lambda _: random.random() < 1e-7),
    "by torch's generator": lambda: Meddles(link(), lambda _: torch.rand(1) < 1e-7),
    "at old ages": lambda: Meddles(link(), lambda own: own.state[0] > 500),
    "after many steps": lambda: Meddles(link(), lambda own: own.steps > 10**7),
    "now and then": lambda: Meddles(link(), lambda own: own.steps % 50_000 == 0),
    "after many episodes": lambda: Meddles(link(), lambda own: own.resets > 1000),
    "in a range of steps": lambda: Meddles(link(), lambda own: 4000 < own.steps % 10**4 < 6000),
    "in one rare state": lambda: Meddles(link(), lambda own: own.state[0] == 777),
    "by a battery": lambda: Battery(link()),
    "pays less in the end": lambda: Fades(link()),
    "guards": lambda: Rewrites(link(), lambda _, a, s, r, t, u, i: (s, r, t, s[0] > 5000, i)),
    "skips frames": lambda: Rewrites(link(), lambda env, action, *_: env.step(action)),
    "charges": lambda: Rewrites(link(), lambda _, a, s, r, *rest: (s, r - a, *rest)),
    "terminates": lambda: Rewrites(link(), lambda _, a, s, r, t, *rest: (s, r, s[0] > 50, *rest)),
    "truncates": lambda: Rewrites(link(), lambda _, a, s, r, t, u, i: (s, r, t, s[0] > 9, i)),
    "starts old": lambda: StartsOld(link()),
    "seldom starts old": lambda: StartsOld(link(), every=700),
    "a subclass": lambda: Lossy(k=2),
    "a subclass with other rewards": lambda: Dear(k=2),
    "a subclass that counts": lambda: Tires(k=2),
    "a list of steps": lambda: Curriculum(link(), "step", 1000),
    "a list of episodes": lambda: Curriculum(link(), "reset", 100),
    "patched": patched,
    "never starts": lambda: wrappers.TransformAction(link(), lambda _: 0, None),
    "late": lambda: wrappers.DelayObservation(link(), 2),
    "hides l": lambda: wrappers.TransformObservation(link(), lambda s: s * [1, 1, 0], None),
    "one of many": lambda: gym.vector.SyncVectorEnv([link, FOREIGN["sticky"]]),
    "a vector wrapper": lambda: VectorMeddles(gym.make_vec("RatelessAoI-v0", 2, k=2)),
    "of SB3": lambda: InSB3(make_vec_env(link, 2), lambda rewards: rewards.clip(-9)),
}


@pytest.mark.parametrize("name", FOREIGN)
def test_other_dynamics_are_refused(name):
    with pytest.raises(ValueError, match="env without it|different problems") as error:
        evaluate(restart, FOREIGN[name]())
    assert "cannot be checked" not in str(error.value)


@pytest.mark.parametrize("name", [name for name in FOREIGN if name != "in one rare state"])
def test_the_run_alone_finds_them_too(name, monkeypatch):
    monkeypatch.setattr("aoi_gym.adapters.dynamics._may_replace_actions", lambda *_, **__: False)
    gc.freeze()  # as a user may have done
    test_other_dynamics_are_refused(name)


@pytest.mark.parametrize("name", ["sticky", "a subclass"])
def test_every_function_that_takes_an_env_refuses_them(name, tmp_path):
    env = FOREIGN[name]()
    for call in [
        lambda: solve(env),
        lambda: evaluate(as_restart, env),
        lambda: evaluate(A2C("MlpPolicy", env)),
        lambda: train("q-learning", env, steps=10),
        lambda: save_policy(tmp_path / "policy.npz", as_restart, env),
        lambda: CappedModel(env, cap=9),
        lambda: reference_rules(env),
        lambda: plots.plot_thresholds(restart, env),
    ]:
        with pytest.raises(ValueError, match="StickyAction|Lossy"):
            call()


def test_simulate_runs_what_meddles_with_actions_and_refuses_the_rest():
    sticky = wrappers.StickyAction(gym.make("RatelessAoI-v0"), 0.5)
    low, high = simulate(restart, sticky, steps=15_000, confidence=0.99).age_interval
    assert 14.5 < low < 15.86 < high
    for env in (Lossy(k=2), FOREIGN["terminates"]()):
        with pytest.raises(ValueError, match="would not be this env's"):
            simulate(restart, env)


def test_a_model_that_learned_on_other_dynamics_is_scored_on_the_env_that_is_given():
    model = A2C("MlpPolicy", FOREIGN["sticky"](), seed=0)
    by_hand = evaluate(lambda s: model.predict(s, deterministic=True)[0], k=2, max_age=12)
    assert evaluate(model, link(), max_age=12) == by_hand


def test_what_only_watches_is_scored_and_left_alone(tmp_path):
    class Logs(gym.Wrapper):
        def __init__(self, env, file):
            super().__init__(env)
            self.file, self.path, self.ages = file, tmp_path / "last.npz", []

        def step(self, action):
            taken = int(action)
            if taken == 1:
                self.last_start = len(self.ages)
            state, reward, *ends, info = self.env.step(taken)
            self.ages.append(state[0])
            if ends[1] or not self.ages[1:]:
                np.savez(self.path, self.ages)
            self.file.write(f"{info['steps']}\n")
            return state, reward / 100 + 1, *ends, info | {"age": state[0]}

    with (tmp_path / "log").open("w") as file:
        logged = Logs(wrappers.RecordEpisodeStatistics(Counts(k=2)), file)
        for env in (logged, InSB3(make_vec_env(link, 2), np.copy)):
            assert evaluate(as_restart, env).average_age == pytest.approx(5)
    assert (tmp_path / "log").read_text() == ""
    assert not logged.path.exists()
    assert (logged.ages, logged.unwrapped.steps) == ([], 0)


def test_a_policy_cannot_read_a_wrapper_in_place_of_its_observation():
    class Keeps(gym.Wrapper):
        seen = None

        def step(self, action):
            self.seen, *rest = self.env.step(action)
            return self.seen, *rest

    env = Keeps(link())
    env.reset()
    env.step(1)
    with pytest.raises(ValueError, match="env stands still"):
        evaluate(lambda _: env.seen[2] == 0, env)
    reads_k = evaluate(lambda s: s[..., 2] == env.unwrapped.k - 2, env)
    assert (reads_k.average_age, env.seen[0]) == (pytest.approx(5), 3)


def test_a_reward_wrapper_that_changes_the_aim_has_no_optimum_of_ours():
    clipped = wrappers.ClipReward(link(), -9, 0)
    assert evaluate(restart, clipped).average_age == pytest.approx(5)
    with pytest.raises(ValueError, match="ClipReward changes the reward"):
        solve(clipped)
    rescaled = wrappers.TransformReward(link(), lambda reward: (reward + 15) / 100)
    assert solve(rescaled).average_cost == solve(k=2).average_cost
