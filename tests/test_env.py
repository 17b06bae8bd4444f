import copy
import math
import pickle
import subprocess
import sys
import warnings
from collections import Counter

import gymnasium as gym
import numpy as np
import oracle
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env

from aoi_gym.baselines import CappedModel, persistent, restart
from aoi_gym.envs.vector import RatelessAoIVectorEnv
from aoi_gym.wrappers import DiscreteObservation, ScaledFeatures, VectorDiscreteObservation

ID = "RatelessAoI-v0"
CASES = [(ID, {}), (ID, {"k": 1}), (ID, {"p": 1}), ("RatelessAoIBursty-v0", {"field_size": 2})]


def rollout(env, policy, slots, seed=0):
    state, _ = env.reset(seed=seed)
    for _ in range(slots):
        step = env.step(policy(state))
        yield state, *step
        state = step[0]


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
    steps = [env.step(action) for action in (1, 0, 0, 0, 1, 1, 0)]
    states = [(3, 1, 1), (4, 2, 1), (3, 0, 0), (4, 0, 0), (5, 1, 0), (6, 1, 1), (2, 0, 0)]
    assert [tuple(step[0]) for step in steps] == states
    assert [step[1] for step in steps] == [-2, -3, -4, -3, -4, -5, -6]
    events = {name: [int(step[4][name]) for step in steps] for name in steps[0][4]}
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
    mdp, env, envs = (
        CappedModel(cap=20, **problem),
        gym.make(ID, **problem),
        gym.make_vec(ID, 4000, **problem),
    )
    env.reset(seed=seed), envs.reset(seed=seed)
    for row in random.choice(np.flatnonzero(mdp.states[:, 0] < 12), 4):
        state, action = tuple(mdp.states[row].tolist()), int(random.integers(2))
        law, cost = (
            oracle.successors(state, action, **problem),
            oracle.cost(state, action, **problem),
        )
        matrix = mdp.transitions[action][row]
        targets = map(tuple, mdp.states[matrix.indices].tolist())
        assert dict(zip(targets, matrix.data, strict=True)) == pytest.approx(law)
        assert mdp.costs[row, action] == pytest.approx(cost)
        envs.reset(options={"state": state})
        singly = [
            (env.reset(options={"state": state}), env.step(action))[1][:2] for _ in range(300)
        ]
        for afters, rewards in (envs.step(np.full(4000, action))[:2], zip(*singly, strict=True)):
            assert np.allclose(rewards, -cost)
            seen = Counter(map(tuple, np.array(afters).tolist()))
            assert seen.keys() <= law.keys()
            for after, chance in law.items():
                assert abs(seen[after] / len(afters) - chance) < 2.3 / len(afters) ** 0.5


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
        assert {n: v[0] for n, v in info.items()} == {n: v[0] for n, v in expected.items()}


@pytest.mark.parametrize("keywords", [{}, {"field_size": 2}])
def test_erasures_do_not_depend_on_the_policy(keywords):
    for env in (
        gym.make("RatelessAoIBursty-v0", **keywords),
        gym.make_vec("RatelessAoIBursty-v0", 8, **keywords),
    ):
        policies = (restart, persistent, lambda s: np.zeros(s.shape[:-1], int))
        paths = [
            [step[1][..., 3].tolist() for step in rollout(env, policy, 300)] for policy in policies
        ]
        other_seed = [step[1][..., 3].tolist() for step in rollout(env, restart, 300, seed=1)]
        assert paths[0] == paths[1] == paths[2] != other_seed


def test_the_age_is_never_clipped_and_time_only_truncates():
    steps = list(rollout(gym.make(ID), lambda _: 0, 1000))
    assert steps[-1][1].tolist() == [1005, 0, 0]
    assert not any(step[3] for step in steps)
    assert [step[4] for step in steps] == [False] * 999 + [True]


@pytest.mark.parametrize("limit", [3, -1])
def test_the_vector_env_keeps_its_own_time_limit(limit):
    envs = gym.make_vec(ID, 2, max_episode_steps=limit)
    assert envs.metadata["autoreset_mode"] == gym.vector.AutoresetMode.NEXT_STEP
    steps = list(rollout(envs, lambda _: [0, 0], 1200))
    assert [step[1][0, 0] for step in steps[:5]] == (
        [6, 7, 8, 5, 6] if limit == 3 else [6, 7, 8, 9, 10]
    )
    assert sum(step[4][0] for step in steps) == (300 if limit == 3 else 0)
    assert steps[3][2][0] == (0 if limit == 3 else -8)


def test_a_masked_reset_leaves_the_other_links_alone():
    envs = gym.make_vec(ID, 2)
    envs.reset(seed=0, options={"state": [(9, 2, 1), (20, 3, 3)]})
    assert envs.reset(options={"reset_mask": np.array([True, False])})[0].tolist() == [
        [5, 0, 0],
        [20, 3, 3],
    ]


def test_specs_spaces_and_copies():
    env, envs = gym.make(ID, k=3), gym.make_vec(ID, 4)
    assert gym.make(EnvSpec.from_json(env.spec.to_json())).unwrapped.k == 3
    assert envs.observation_space.sample() in envs.observation_space
    assert not isinstance(envs, gym.vector.SyncVectorEnv)
    for original, action in ((env, 0), (envs, [0] * 4)):
        list(rollout(original, restart, 7))
        copies = copy.deepcopy(original), pickle.loads(pickle.dumps(original))
        paths = [[each.step(action)[0].tolist() for _ in range(30)] for each in (original, *copies)]
        assert paths[0] == paths[1] == paths[2]


def test_observations_and_infos_are_fresh_objects():
    for env in (gym.make(ID), gym.make_vec(ID, 2)):
        first, second = rollout(env, restart, 2)
        assert not np.shares_memory(first[1], second[1]) and first[5] is not second[5]
        second[1][...] = -1
        assert env.step(restart(first[1]))[0].min() >= 0


def test_one_env_loads_nothing_heavy():
    code = (
        "import sys, gymnasium as gym; env = gym.make('aoi_gym:RatelessAoI-v0'); env.reset(); "
        "env.step(1); assert not {'torch', 'numba', 'matplotlib'} & set(sys.modules)"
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
    assert frames["rgb_array"][0].shape == (320, 640, 3) and not np.array_equal(
        *frames["rgb_array"]
    )
    assert frames["human"] == (None, None)


@pytest.mark.parametrize("name", [ID, "RatelessAoIBursty-v0"])
def test_discrete_observations_number_each_state_once(name):
    env = DiscreteObservation(gym.make(name, k=3), max_age=9)
    lasts = [(0,), (1,)] if "Bursty" in name else [()]
    states = [
        (a, d, l, *c)
        for a in range(3, 10)
        for d in range(a - 2)
        for l in range(min(d + 1, 3))
        for c in lasts
    ]
    assert [env.observation(state) for state in states] == list(range(env.observation_space.n))
    assert env.observation((500, 400, 2, *lasts[-1])) == env.observation_space.n - 1
    envs = VectorDiscreteObservation(gym.make_vec(name, 2, k=3), max_age=9)
    assert envs.reset(seed=0)[0].tolist() == [env.reset(seed=0)[0]] * 2


def test_field_size_2_matches_a_real_binary_code():
    """Encode with random masks, decode by Gaussian elimination, and compare the times."""
    random, k, needed = np.random.default_rng(0), 5, []
    for _ in range(4000):
        source, pivots, symbols = random.integers(2**32, size=k).tolist(), {}, 0
        while len(pivots) < k:
            mask, symbol, symbols = int(random.integers(2**k)), 0, symbols + 1
            for i in range(k):
                symbol ^= source[i] * (mask >> i & 1)
            while mask.bit_length() - 1 in pivots:
                other_mask, other = pivots[mask.bit_length() - 1]
                mask, symbol = mask ^ other_mask, symbol ^ other
            if mask:
                pivots[mask.bit_length() - 1] = mask, symbol
        decoded = []
        for i in range(k):
            mask, symbol = pivots[i]
            for j in range(i):
                symbol ^= decoded[j] * (mask >> j & 1)
            decoded.append(symbol)
        assert decoded == source
        needed.append(symbols)
    envs = gym.make_vec(ID, 64, k=k, p=1, field_size=2)
    times = np.concatenate(
        [step[1][step[5]["decoded"], 0] for step in rollout(envs, persistent, 1000)]
    )
    for slots in range(k, k + 6):
        assert np.mean(times <= slots) == pytest.approx(
            np.mean(np.array(needed) <= slots), abs=0.025
        )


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
    env, wrapped = (
        gym.make(name, **keywords, **setting),
        wrapper(gym.make(ID, **keywords), **setting),
    )
    envs, raw = gym.make_vec(name, 3, **keywords, **setting), gym.make_vec(ID, 3, **keywords)
    assert env.observation_space == wrapped.observation_space == envs.single_observation_space
    assert isinstance(envs, RatelessAoIVectorEnv)
    for each in (env, wrapped, envs, raw):
        each.reset(seed=1)
    for action in (np.random.default_rng(0).random(200) < 0.2).astype(int):
        assert np.array_equal(env.step(action)[0], wrapped.step(action)[0])
        shown = envs.step([action] * 3)[0]
        assert np.array_equal(shown, wrapped.observation(raw.step([action] * 3)[0]))
        assert shown in envs.observation_space
    with pytest.raises(ValueError, match="max_age goes with the discrete"):
        gym.make("RatelessAoIScaled-v0", max_age=30)


def test_a_reset_gives_the_keys_of_a_step():
    for env, action in ((gym.make(ID), 1), (gym.make_vec(ID, 2), [1, 1])):
        info = env.reset(seed=0)[1]
        assert info.keys() == env.step(action)[4].keys() and not np.any(info["sent"])


@pytest.mark.parametrize("mode", gym.vector.AutoresetMode)
def test_every_autoreset_mode_agrees_with_gymnasiums_own(mode):
    keywords = {"k": 2, "p": 1, "max_episode_steps": 3}
    native = gym.make_vec(ID, 2, autoreset_mode=mode, **keywords)
    looped = gym.make_vec(ID, 2, "sync", {"autoreset_mode": mode}, **keywords)
    assert native.metadata["autoreset_mode"] == mode
    native.reset(seed=0), looped.reset(seed=0)
    for _ in range(9):
        ours, theirs = native.step([1, 0]), looped.step([1, 0])
        np.testing.assert_equal(*([*step[:4], step[4].keys()] for step in (ours, theirs)))
        for name, value in theirs[4].items():
            np.testing.assert_equal(
                *(list(v) if name == "final_obs" else v for v in (ours[4][name], value))
            )
        if mode == gym.vector.AutoresetMode.DISABLED and ours[3].any():
            with pytest.raises(gym.error.ResetNeeded):
                native.step([1, 0])
            native.reset(), looped.reset()


@pytest.mark.parametrize("name, value", [("p", 0.9), ("k", 2), ("deadline", 9), ("age_scale", 3)])
def test_a_parameter_cannot_be_set_in_silence(name, value):
    env, looped = gym.make(ID), gym.make_vec(ID, 2, "sync")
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


def test_text_rendering_is_ascii():
    env = gym.make(ID, render_mode="ansi")
    env.reset(seed=0)
    assert env.render().isascii()


@pytest.mark.parametrize("name", ["RatelessAoIScaled-v0", "RatelessAoINetwork-v0", "AoI-v0"])
def test_an_unknown_keyword_is_refused_in_the_words_that_torchrl_looks_for(name):
    with pytest.raises(TypeError, match="unexpected keyword argument 'frameskip'"):
        gym.make(name, frameskip=1)
