import copy
import math
import pickle
import subprocess
import sys
import warnings

import gymnasium as gym
import numpy as np
import oracle
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env
from helpers import EVENTS, assert_drawn_from, events_in, random_starts, step

from aoi_gym.baselines import CappedModel, persistent, restart
from aoi_gym.envs.vector import RatelessAoIVectorEnv
from aoi_gym.keywords import meaning
from aoi_gym.problems import ALL_KEYWORDS, KEYWORDS
from aoi_gym.sources import AtWill
from aoi_gym.wrappers import DiscreteObservation, ScaledFeatures, VectorDiscreteObservation

ID = "RatelessAoI-v0"
CASES = [(ID, {}), (ID, {"k": 1}), (ID, {"p": 1}), ("RatelessAoIBursty-v0", {"field_size": 2})]


def rollout(env, policy, slots, seed=0):
    state, _ = env.reset(seed=seed)
    steps = []
    for _ in range(slots):
        steps.append(step(env, policy(state)))
        state = steps[-1].observation
    return steps


@pytest.mark.parametrize("name, keywords", CASES)
def test_both_checkers_pass_without_warnings(name, keywords):
    from stable_baselines3.common.env_checker import check_env as sb3_check

    with warnings.catch_warnings():
        warnings.simplefilter("error")
        check_env(gym.make(name, **keywords).unwrapped, skip_render_check=bool(keywords))
        sb3_check(gym.make(name, **keywords))
        for shown in ("RatelessAoIScaled-v0", "RatelessAoIDiscrete-v0"):
            check_env(gym.make(shown, **keywords).unwrapped, skip_render_check=True)
            sb3_check(gym.make(shown, **keywords))
        sb3_check(ScaledFeatures(gym.make(name, **keywords)))
        sb3_check(DiscreteObservation(gym.make(name, **keywords)))


def test_a_path_worked_by_hand():
    env = gym.make(ID, k=2, trace=[1, 0, 1, 1, 0, 1, 1, 1])
    assert env.reset(seed=0)[0].tolist() == [2, 0, 0]
    steps = [step(env, action) for action in (1, 0, 0, 0, 1, 1, 0)]
    states = [(3, 1, 1), (4, 2, 1), (3, 0, 0), (4, 0, 0), (5, 1, 0), (6, 1, 1), (2, 0, 0)]
    assert [tuple(each.observation) for each in steps] == states
    assert [each.reward for each in steps] == [-2, -3, -4, -3, -4, -5, -6]
    events = {name: [int(each.info[name]) for each in steps] for name in EVENTS}
    assert events == {
        "sent": [1, 1, 1, 0, 1, 1, 1],
        "delivered": [1, 0, 1, 0, 0, 1, 1],
        "decoded": [0, 0, 1, 0, 0, 0, 1],
        "preempted": [0, 0, 0, 0, 0, 1, 0],
    }


@pytest.mark.parametrize("seed", range(20))
def test_both_envs_and_the_matrices_follow_the_model(seed):
    random = np.random.default_rng(seed)
    problem = oracle.random_problem(random)
    mdp = CappedModel(cap=20, **problem)
    env = gym.make(ID, **problem)
    envs = gym.make_vec(ID, 4000, **problem)
    env.reset(seed=seed)
    envs.reset(seed=seed)
    for row in random.choice(np.flatnonzero(mdp.states[:, 0] < 12), 4):
        state = tuple(mdp.states[row].tolist())
        action = int(random.integers(2))
        law = oracle.successors(state, action, **problem)
        cost = oracle.cost(state, action, **problem)
        matrix = mdp.transitions[action][row]
        targets = map(tuple, mdp.states[matrix.indices].tolist())
        assert dict(zip(targets, matrix.data, strict=True)) == pytest.approx(law)
        assert mdp.costs[row, action] == pytest.approx(cost)
        envs.reset(options={"state": state})
        together = step(envs, np.full(4000, action))
        assert_drawn_from(law, together.observation)
        assert np.allclose(together.reward, -cost)

        singly = []
        for _ in range(300):
            env.reset(options={"state": state})
            singly.append(step(env, action))
        assert_drawn_from(law, [each.observation for each in singly])
        assert np.allclose([each.reward for each in singly], -cost)


def test_the_two_envs_agree_step_by_step_on_a_trace():
    random = np.random.default_rng(0)
    keywords = {
        "k": 3,
        "trace": random.random(70) < 0.6,
        "bursty": True,
        "energy_price": 2,
        "max_episode_steps": 25,
    }
    native = gym.make_vec(ID, 1, **keywords)
    looped = gym.make_vec(ID, 1, vectorization_mode="sync", **keywords)
    assert np.array_equal(native.reset(seed=0)[0], looped.reset(seed=0)[0])
    for action in (random.random((300, 1)) < 0.2).astype(int):
        *ours, info = native.step(action)
        *theirs, expected = looped.step(action)
        assert all(map(np.array_equal, ours, theirs))
        np.testing.assert_equal(events_in(info), events_in(expected))


@pytest.mark.parametrize("keywords", [{}, {"field_size": 2}])
def test_erasures_do_not_depend_on_the_policy(keywords):
    def outcomes(env, policy, seed=0):
        return [each.observation[..., 3].tolist() for each in rollout(env, policy, 300, seed)]

    def idle(states):
        return np.zeros(states.shape[:-1], int)

    name = "RatelessAoIBursty-v0"
    for env in (gym.make(name, **keywords), gym.make_vec(name, 8, **keywords)):
        assert outcomes(env, restart) == outcomes(env, persistent) == outcomes(env, idle)
        assert outcomes(env, restart) != outcomes(env, restart, seed=1)


def test_the_age_is_never_clipped_and_time_only_truncates():
    steps = rollout(gym.make(ID), lambda _: 0, 1000)
    assert steps[-1].observation.tolist() == [1005, 0, 0]
    assert not any(each.terminated for each in steps)
    assert [each.truncated for each in steps] == [False] * 999 + [True]


@pytest.mark.parametrize(
    "limit, ages, fourth_reward, episodes",
    [(3, [6, 7, 8, 5, 6], 0, 300), (-1, [6, 7, 8, 9, 10], -8, 0)],
)
def test_the_vector_env_keeps_its_own_time_limit(limit, ages, fourth_reward, episodes):
    envs = gym.make_vec(ID, 2, max_episode_steps=limit)
    assert envs.metadata["autoreset_mode"] == gym.vector.AutoresetMode.NEXT_STEP
    steps = rollout(envs, lambda _: [0, 0], 1200)
    assert [each.observation[0, 0] for each in steps[:5]] == ages
    assert steps[3].reward[0] == fourth_reward
    assert sum(each.truncated[0] for each in steps) == episodes


def test_a_masked_reset_leaves_the_other_envs_alone():
    envs = gym.make_vec(ID, 2)
    envs.reset(seed=0, options={"state": [(9, 2, 1), (20, 3, 3)]})
    states, _ = envs.reset(options={"reset_mask": np.array([True, False])})
    assert states.tolist() == [[5, 0, 0], [20, 3, 3]]


def test_specs_spaces_and_copies():
    env = gym.make(ID, k=3)
    envs = gym.make_vec(ID, 4)
    assert gym.make(EnvSpec.from_json(env.spec.to_json())).unwrapped.k == 3
    assert envs.observation_space.sample() in envs.observation_space
    assert not isinstance(envs, gym.vector.SyncVectorEnv)
    for original, action in ((env, 0), (envs, [0] * 4)):
        rollout(original, restart, 7)
        copies = copy.deepcopy(original), pickle.loads(pickle.dumps(original))
        paths = [[each.step(action)[0].tolist() for _ in range(30)] for each in (original, *copies)]
        assert paths[0] == paths[1] == paths[2]


def test_observations_and_infos_are_fresh_objects():
    for env in (gym.make(ID), gym.make_vec(ID, 2)):
        first, second = rollout(env, restart, 2)
        assert not np.shares_memory(first.observation, second.observation)
        assert first.info is not second.info
        second.observation[...] = -1
        assert env.step(restart(first.observation))[0].min() >= 0


def test_a_remembered_observation_is_the_callers_own_and_memory_is_bounded(monkeypatch):
    monkeypatch.setattr("aoi_gym.envs.observations.REMEMBERED_BYTES", 2500)
    env = gym.make("RatelessAoIScaled-v0")
    first = env.reset(seed=0)[0]
    expected = first.tolist()
    first[:] = 9
    assert env.reset()[0].tolist() == expected
    rollout(env, lambda _: 0, 50)
    assert len(env.unwrapped.view._remembered) <= 10
    assert pickle.loads(pickle.dumps(env)).reset()[0].tolist() == expected


@pytest.mark.parametrize("name, keywords", [(ID, {}), ("AoI-v0", {"sources": [AtWill(0.5)]})])
def test_a_step_and_a_picture_need_a_reset(name, keywords):
    env = gym.make(name, render_mode="ansi", **keywords)
    for use in (lambda: env.step(0), env.render):
        with pytest.raises(gym.error.ResetNeeded):
            use()


def test_each_keyword_has_a_meaning_and_an_env():
    assert set(ALL_KEYWORDS) == set().union(*KEYWORDS.values())
    assert all(meaning(name).endswith(".") for name in ALL_KEYWORDS)
    assert meaning("field_size").endswith("any k symbols suffice.")
    assert meaning("p") == "The probability that a symbol is delivered. The default is 0.5."


def test_one_env_loads_nothing_heavy():
    code = (
        "import sys, gymnasium as gym; env = gym.make('aoi_gym:RatelessAoI-v0'); env.reset(); "
        "env.step(1); assert not {'torch', 'numba', 'matplotlib', 'aoi_gym.traces'} "
        "& set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.parametrize(
    "name, value",
    [("k", v) for v in (0, -1, 2.5, "5", True, math.nan, math.inf, 10**30)]
    + [("p", v) for v in (0, 1.5, -0.1, math.nan, "0.5")]
    + [
        ("field_size", 6),
        ("field_size", 1),
        ("energy_price", -1),
        ("age_exponent", 0),
        ("deadline", 0),
    ],
)
def test_a_bad_parameter_is_named(name, value):
    for make in (gym.make, gym.make_vec):
        with pytest.raises((ValueError, TypeError), match=f"{name} must be .*got") as error:
            make(ID, **{name: value})
        assert repr(value) in str(error.value)


@pytest.mark.parametrize(
    "keywords, message",
    [
        ({"p": 0.5, **oracle.BURSTY}, "excludes"),
        ({"p_after_success": 0.5}, "both"),
        ({"deadline": 9, "age_exponent": 2}, "excludes"),
        ({"trace": [1, 0], "p": 0.5}, "excludes"),
        ({"trace": [0, 0]}, "no deliveries"),
        ({"trace": [0, 2]}, "only True"),
    ],
)
def test_keywords_that_conflict(keywords, message):
    with pytest.raises(ValueError, match=message):
        gym.make(ID, **keywords)


@pytest.mark.parametrize("action", [2, -1, 0.5, None, "1", math.nan])
def test_a_bad_action_is_named_and_changes_nothing(action):
    for env, bad, good in (
        (gym.make(ID), action, np.array(0)),
        (gym.make_vec(ID, 2), [action] * 2, [0, 0]),
    ):
        env.reset(seed=0)
        with pytest.raises(ValueError, match="0 .continue. or 1") as error:
            env.step(bad)
        assert repr(action) in str(error.value)
        assert env.step(good)[0].flat[0] == 6


@pytest.mark.parametrize(
    "state", [(4, 0, 0), (9, 5, 1), (9, 1, 2), (20, 9, 5), (9, -1, 0), (9.5, 0, 0), (5, 0), "abc"]
)
def test_a_bad_start_state_is_refused(state):
    for env in (gym.make(ID), gym.make_vec(ID, 2)):
        with pytest.raises(ValueError, match="invalid state .*δ ≥ d . k"):
            env.reset(options={"state": state})


def test_rendering_shows_what_happened():
    frames = {}
    for mode in ("ansi", "rgb_array", "human"):
        env = gym.make(ID, k=2, trace=[1, 0, 1, 1, 1], render_mode=mode)
        env.reset(seed=0)
        before = env.render()
        for action in (1, 0, 0, 0):
            env.step(action)
        frames[mode] = before, env.render()
        env.close()
    assert "channel |oxo.\n update |S D" in frames["ansi"][1]
    before, after = frames["rgb_array"]
    assert before.shape == (320, 640, 3)
    assert not np.array_equal(before, after)
    assert frames["human"] == (None, None)


@pytest.mark.parametrize("name", [ID, "RatelessAoIBursty-v0"])
def test_discrete_observations_number_each_state_once(name):
    env = DiscreteObservation(gym.make(name, k=3), max_age=9)
    lasts = [(0,), (1,)] if "Bursty" in name else [()]
    states = [
        (age, d, l, *last)
        for age in range(3, 10)
        for d in range(age - 2)
        for l in range(min(d + 1, 3))
        for last in lasts
    ]
    assert [env.observation(state) for state in states] == list(range(env.observation_space.n))
    assert env.observation((500, 400, 2, *lasts[-1])) == env.observation_space.n - 1
    envs = VectorDiscreteObservation(gym.make_vec(name, 2, k=3), max_age=9)
    assert envs.reset(seed=0)[0].tolist() == [env.reset(seed=0)[0]] * 2


def symbols_to_decode(k, random):
    """Encode k words with random masks, and decode them by Gaussian elimination."""
    words = random.integers(2**32, size=k).tolist()
    pivots = {}  # by a mask's highest bit: that mask, and its symbol
    count = 0
    while len(pivots) < k:
        count += 1
        mask = int(random.integers(2**k))
        symbol = 0
        for i in range(k):
            symbol ^= words[i] * (mask >> i & 1)
        while mask.bit_length() - 1 in pivots:
            other_mask, other_symbol = pivots[mask.bit_length() - 1]
            mask ^= other_mask
            symbol ^= other_symbol
        if mask:
            pivots[mask.bit_length() - 1] = mask, symbol

    decoded = []
    for i in range(k):
        mask, symbol = pivots[i]
        for j in range(i):
            symbol ^= decoded[j] * (mask >> j & 1)
        decoded.append(symbol)
    assert decoded == words
    return count


def test_field_size_2_matches_a_real_binary_code():
    random = np.random.default_rng(0)
    needed = np.array([symbols_to_decode(5, random) for _ in range(4000)])
    steps = rollout(gym.make_vec(ID, 64, k=5, p=1, field_size=2), persistent, 1000)
    # With no erasures, the age after a decoding is the number of symbols that it took.
    times = np.concatenate([each.observation[each.info["decoded"], 0] for each in steps])
    for slots in range(5, 11):
        assert np.mean(times <= slots) == pytest.approx(np.mean(needed <= slots), abs=0.025)


@pytest.mark.parametrize(
    "name, wrapper, setting",
    [
        ("RatelessAoIScaled-v0", ScaledFeatures, {"age_scale": 7}),
        ("RatelessAoIScaled-v0", ScaledFeatures, {}),
        ("RatelessAoIDiscrete-v0", DiscreteObservation, {"max_age": 9}),
        ("RatelessAoIDiscrete-v0", DiscreteObservation, {}),
    ],
)
def test_the_scaled_and_discrete_ids_show_what_the_wrappers_show(name, wrapper, setting):
    keywords = {"k": 3, "bursty": True, "energy_price": 2}
    env = gym.make(name, **keywords, **setting)
    wrapped = wrapper(gym.make(ID, **keywords), **setting)
    envs = gym.make_vec(name, 3, **keywords, **setting)
    raw = gym.make_vec(ID, 3, **keywords)
    assert env.observation_space == wrapped.observation_space == envs.single_observation_space
    assert isinstance(envs, RatelessAoIVectorEnv)
    for each in (env, wrapped, envs, raw):
        each.reset(seed=1)
    for action in random_starts(env, 200, 0.2):
        assert np.array_equal(env.step(action)[0], wrapped.step(action)[0])
        shown = envs.step([action] * 3)[0]
        assert np.array_equal(shown, wrapped.observation(raw.step([action] * 3)[0]))
        assert shown in envs.observation_space
    with pytest.raises(ValueError, match="max_age goes with the discrete"):
        gym.make("RatelessAoIScaled-v0", max_age=30)


def test_a_reset_gives_the_keys_of_a_step():
    for env, action in ((gym.make(ID), 1), (gym.make_vec(ID, 2), [1, 1])):
        info = env.reset(seed=0)[1]
        assert info.keys() == step(env, action).info.keys()
        assert not np.any(info["sent"])


@pytest.mark.parametrize("mode", gym.vector.AutoresetMode)
def test_every_autoreset_mode_agrees_with_gymnasiums_own(mode):
    keywords = {"k": 2, "p": 1, "max_episode_steps": 3}
    native = gym.make_vec(ID, 2, autoreset_mode=mode, **keywords)
    looped = gym.make_vec(ID, 2, "sync", {"autoreset_mode": mode}, **keywords)
    assert native.metadata["autoreset_mode"] == mode
    native.reset(seed=0)
    looped.reset(seed=0)
    for _ in range(9):
        ours, theirs = step(native, [1, 0]), step(looped, [1, 0])
        np.testing.assert_equal(ours._replace(info={}), theirs._replace(info={}))
        assert ours.info.keys() == theirs.info.keys()
        for name, value in theirs.info.items():
            if name == "final_obs":  # an array of objects
                np.testing.assert_equal(list(ours.info[name]), list(value))
            else:
                np.testing.assert_equal(ours.info[name], value)
        if mode == gym.vector.AutoresetMode.DISABLED and ours.truncated.any():
            with pytest.raises(gym.error.ResetNeeded):
                native.step([1, 0])
            native.reset()
            looped.reset()


@pytest.mark.parametrize("name, value", [("p", 0.9), ("k", 2), ("deadline", 9), ("age_scale", 3)])
def test_a_parameter_cannot_be_set_in_silence(name, value):
    env = gym.make(ID)
    looped = gym.make_vec(ID, 2, "sync")
    for attempt in [
        lambda: setattr(env.unwrapped, name, value),
        lambda: env.set_wrapper_attr(name, value),
        lambda: looped.set_attr(name, value),
        lambda: setattr(gym.make_vec(ID, 2), name, value),
    ]:
        with pytest.raises(AttributeError, match=f"gym.make.*{name}={value}"):
            attempt()


def test_an_option_of_reset_is_never_ignored_in_silence():
    for env in (gym.make(ID), gym.make_vec(ID, 2)):
        with pytest.raises(ValueError, match="gym.make.*p=0.9"):
            env.reset(options={"p": 0.9})
        with pytest.raises(ValueError, match="did you mean 'state'"):
            env.reset(options={"State": (9, 0, 0)})
        with pytest.warns(UserWarning, match="ignores the option 'level'"):
            env.reset(options={"level": 3})


def test_a_seed_that_would_reach_other_envs_is_refused():
    envs = gym.make_vec(ID, 2, disable_env_checker=True)
    envs.reset(seed=0)
    with pytest.raises(ValueError, match="reset_mask leaves out"):
        envs.reset(seed=7, options={"reset_mask": np.array([True, False])})
    with pytest.raises(ValueError, match="one seed for all"):
        envs.reset(seed=[1, 2])


@pytest.mark.parametrize(
    "name, keywords", [("RatelessAoINetwork-v0", {}), ("AoI-v0", {"sources": [AtWill(0.2)]})]
)
def test_a_frame_does_not_depend_on_the_frames_before_it(name, keywords):
    env = gym.make(name, render_mode="rgb_array", **keywords)
    env.reset(seed=0)
    for slot in range(70):
        env.step(slot % 5 == 0)
        if slot in (0, 68, 69):
            frame = env.render()
    assert np.array_equal(frame, copy.deepcopy(env).render())


def test_text_rendering_is_ascii():
    env = gym.make(ID, render_mode="ansi")
    env.reset(seed=0)
    assert env.render().isascii()


@pytest.mark.parametrize("name", ["RatelessAoIScaled-v0", "RatelessAoINetwork-v0", "AoI-v0"])
def test_an_unknown_keyword_is_refused_in_the_words_that_torchrl_looks_for(name):
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
        gym.make(name, frameskip=1)
