"""What users hand to `evaluate`: models, wrappers, arrays, dicts and modules."""

import math
from collections import defaultdict

import gymnasium as gym
import numpy as np
import oracle
import pytest
import torch
from gymnasium.wrappers import vector
from own_sources import at_will
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.callbacks import EvalCallback
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.evaluation import evaluate_policy
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecNormalize

from aoi_gym import StochasticPolicy, baselines, load_policy, save_policy
from aoi_gym.agents.callbacks import ExactScoreCallback
from aoi_gym.baselines import (
    CappedModel,
    evaluate,
    fixed_redundancy,
    lookahead,
    relative_value_iteration,
    replay,
    restart,
    simulate,
    solve,
    split_gap,
)
from aoi_gym.wrappers import ScaledFeatures

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
ID = "RatelessAoI-v0"
SCALED = "RatelessAoIScaled-v0"
DISCRETE = "RatelessAoIDiscrete-v0"
BEST = solve().policy
STATES = CappedModel(cap=60).states


def trained(kind, env):
    options = {"learning_starts": 50} if kind is DQN else {"n_steps": 16}
    if kind is PPO:
        options |= {"batch_size": 16, "n_epochs": 2}
    return kind("MlpPolicy", env, seed=1, **options).learn(400)


def envs(name=SCALED, **keywords):
    return make_vec_env(lambda: gym.make(name, k=2, **keywords), 2)


def by_hand(model, observe, **keywords):
    states = CappedModel(k=2, cap=20).states
    actions = model.predict(observe(states), deterministic=True)[0]
    return evaluate(actions, CappedModel(k=2, cap=20, **keywords)).average_age


def played(venv, steps):
    venv.reset()
    for step in range(steps):
        venv.step(np.full(2, step % 3 == 0, int))
    return venv


def frozen():
    env = gym.wrappers.NormalizeObservation(gym.make(SCALED, k=2))
    env.update_running_mean = False
    return env


FEATURES = ScaledFeatures(gym.make(ID, k=2)).observation


@pytest.mark.parametrize("kind", [PPO, DQN])
def test_a_model_is_scored_under_its_own_normaliser_or_refused(kind, tmp_path):
    normaliser = VecNormalize(envs())
    model = trained(kind, normaliser)
    plain = gym.make(SCALED, k=2)
    age = by_hand(model, lambda states: normaliser.normalize_obs(FEATURES(states)))
    for env in (None, plain, VecNormalize(envs())):
        assert evaluate(model, env, max_age=20).average_age == age
    model.save(tmp_path / "model")
    normaliser.save(tmp_path / "statistics")
    loaded = kind.load(tmp_path / "model")
    for env in (
        plain,
        played(VecNormalize(envs()), 0),
        played(VecNormalize(envs()), 500),
        frozen(),
    ):
        with pytest.raises(ValueError, match="VecNormalize.load"):
            evaluate(loaded, env, max_age=20)
    with pytest.raises(ValueError, match="VecNormalize.load"):
        evaluate(kind.load(tmp_path / "model", played(VecNormalize(envs()), 50)), max_age=20)
    with pytest.raises(ValueError, match="age_scale"):
        evaluate(loaded, VecNormalize.load(tmp_path / "statistics", envs(age_scale=12)))
    if kind is PPO:
        with pytest.raises(ValueError, match="trained under VecNormalize"):
            evaluate(kind.load(tmp_path / "model", plain), max_age=20)
    restored = VecNormalize.load(tmp_path / "statistics", envs())
    assert evaluate(loaded, restored, max_age=20).average_age == age


@pytest.mark.parametrize("kind", [PPO, DQN])
@pytest.mark.parametrize("wrap", [lambda env: env, lambda env: VecNormalize(env, norm_obs=False)])
def test_a_loaded_model_that_saw_plain_inputs_needs_no_normaliser(kind, wrap, tmp_path):
    model = trained(kind, wrap(envs()))
    model.save(tmp_path / "model")
    loaded = kind.load(tmp_path / "model")
    result = evaluate(loaded, gym.make(SCALED, k=2), max_age=20)
    assert result.average_age == by_hand(model, FEATURES)
    for age_scale in (6.7, 12):
        with pytest.raises(ValueError, match="same wrappers and age_scale"):
            evaluate(loaded, gym.make(SCALED, k=2, age_scale=age_scale), max_age=20)
    with pytest.raises(ValueError, match="not those that the model was trained with"):
        evaluate(loaded, played(VecNormalize(envs()), 500), max_age=20)


def test_normalised_inputs_cut_to_whole_numbers_are_warned_of():
    with pytest.warns(UserWarning, match="whole numbers.*RatelessAoIScaled-v0"):
        A2C("MlpPolicy", VecNormalize(envs(ID))).learn(40, ExactScoreCallback(max_age=20))


def test_a_problem_is_never_assumed_and_keywords_change_only_what_they_name(tmp_path):
    trained(A2C, gym.make(ID, p=0.2)).save(tmp_path / "model")
    with pytest.raises(ValueError, match="does not know the problem"):
        evaluate(A2C.load(tmp_path / "model"), max_age=20)
    best = solve(energy_price=20)
    assert evaluate(best.policy, p=0.4).gap == pytest.approx(0.0017, abs=1e-4)
    assert replay(best.policy, [1] * 99).average_cost > replay(best.policy, [1] * 99).average_age
    save_policy(tmp_path / "best.npz", best, k=5)
    assert load_policy(tmp_path / "best.npz").model == best.model


def test_a_solution_is_scored_by_its_own_criterion():
    for criterion in ({}, {"horizon": 9}, {"budget": 0.5}):
        assert evaluate(solve(k=1, **criterion)).gap == pytest.approx(0, abs=1e-6)


def test_envs_with_different_problems_are_refused():
    mixed = gym.vector.SyncVectorEnv([lambda p=p: gym.make(ID, p=p) for p in (0.3, 0.5)])
    with pytest.raises(ValueError, match="different problems"):
        evaluate(restart, mixed)


@pytest.mark.parametrize("kind", [PPO, DQN])
def test_a_models_own_random_actions(kind):
    model = trained(kind, envs())
    if kind is DQN:
        model.exploration_rate = 0.3
    exact = evaluate(model, deterministic=False, max_age=20).average_age
    states = CappedModel(k=2, cap=20).states
    features = FEATURES(states)
    drawn = np.mean([model.predict(features)[0] for _ in range(1500)], axis=0)
    index = CappedModel(k=2, cap=20).index
    sampled = StochasticPolicy(lambda s: np.stack([1 - drawn[index(s)], drawn[index(s)]], axis=-1))
    assert exact == pytest.approx(evaluate(sampled, k=2, max_age=20).average_age, rel=0.03)
    assert exact != pytest.approx(evaluate(model, max_age=20).average_age, rel=0.03)


@pytest.mark.end_to_end
def test_envs_in_subprocesses():
    def make():
        env = gym.make(f"aoi_gym:{ID}", k=2, p=0.7)
        space = gym.spaces.Box(-1, np.inf, (3,))
        return gym.wrappers.TransformObservation(env, lambda s: np.float32(s / 4 - 1), space)

    remote = make_vec_env(
        make, 2, vec_env_cls=SubprocVecEnv, vec_env_kwargs={"start_method": "spawn"}
    )
    model = trained(A2C, remote)
    age = by_hand(model, lambda states: states / 4 - 1, p=0.7)
    assert evaluate(model, max_age=20).average_age == age
    remote.close()
    remote = gym.vector.AsyncVectorEnv([make] * 2, context="spawn")
    assert evaluate(model, remote, max_age=20).average_age == age
    assert evaluate(lambda x: x[..., 2] < -0.9, remote).average_age == pytest.approx(2.5 / 0.7)
    remote.close()


def test_vector_wrappers():
    def make():
        return gym.make_vec(ID, 3, k=2)

    frozen = vector.NormalizeObservation(make())
    frozen.reset(seed=0)
    for _ in range(9):
        frozen.step([1, 1, 1])
    with pytest.raises(ValueError, match="freeze"):
        evaluate(lambda x: x[..., 2] < 0, frozen)
    frozen.update_running_mean = False
    for env, policy in [
        (vector.DtypeObservation(make(), np.float32), lambda x: x[..., 2] == 0),
        (vector.FlattenObservation(make()), lambda x: x[..., 2] == 0),
        (vector.TransformAction(make(), lambda a: np.ones(3, int) - a), lambda x: x[..., 2] > 0),
        (frozen, lambda x: x[..., 2] < 0),
    ]:
        assert evaluate(policy, env).average_age == pytest.approx(5)


@pytest.mark.full_check
def test_a_noisy_wrapper_is_noticed():
    env = gym.make(ID)
    random = np.random.default_rng(0)
    noisy = gym.wrappers.TransformObservation(env, lambda s: s + (random.random() < 0.1), None)
    with pytest.raises(ValueError, match="random"):
        evaluate(lambda s: s[..., 2] == 0, noisy)


def test_frame_stacks_are_simulated():
    stacked = gym.wrappers.FrameStackObservation(gym.make(ID, k=2), 2)
    low, high = simulate(lambda x: x[-1, 2] == 0, stacked, steps=20_000).age_interval
    assert low < 5 < high


@pytest.mark.end_to_end
def test_sb3s_frame_stacks_are_simulated():
    env = VecFrameStack(envs(), 3)
    model = A2C("MlpPolicy", env, policy_kwargs={"net_arch": []})
    with torch.no_grad():  # start if the newest frame has l = 0, or the oldest has d = 0
        model.policy.action_net.weight[:] = 0
        model.policy.action_net.weight[1, [13, 2]] = 1
        model.policy.action_net.bias[:] = torch.tensor([0.5, 0.0])
    with pytest.raises(ValueError, match="VecFrameStack.*simulate"):
        evaluate(model)
    env.seed(0)
    rollouts = -evaluate_policy(model, env, 16)[0] / 1000
    assert simulate(model, steps=50_000).average_age == pytest.approx(rollouts, rel=0.025)
    assert rollouts > 5.3  # the newest frame alone gives 5


def test_our_baselines_read_states():
    age = evaluate(fixed_redundancy(12), ScaledFeatures(gym.make(ID))).average_age
    assert age == pytest.approx(17.186, abs=1e-3)


def test_an_infinity_explains_itself():
    values = defaultdict(lambda: np.zeros(2))
    values.update(zip(map(tuple, STATES.tolist()), np.eye(2)[BEST(STATES)], strict=True))
    for policy in (values, lambda s: np.argmax(values[tuple(s)])):
        with pytest.warns(UserWarning, match=r"once in .*e\+\d\d slots.*max_age=\d+.*gap 0.0000%"):
            result = evaluate(policy)
        assert result.average_age == math.inf
        assert result.starves_from[1:] == (0, 0)
        assert 61 <= result.starves_from[0] < 80
        assert evaluate(policy, max_age=60).gap < 1e-8
    assert evaluate(BEST).starves_from is None


@pytest.mark.parametrize(
    "policy",
    [
        lambda s: 1,
        lambda s: (s[..., 2] == 0) | (s[..., 0] >= 30),
        lambda s: (s[..., 2] == 0) | (s[..., 0] >= 10**5),
        StochasticPolicy(lambda s: [0.0, 1.0] if s[0] > 25 else [0.5, 0.5]),
    ],
)
def test_nothing_is_decoded_from_the_state_that_is_named(policy):
    with pytest.warns(UserWarning, match="starves the monitor"):
        states = {evaluate(policy).starves_from}
    for _ in range(20):
        age = min(states)[0]
        states = {s for state in states for s in oracle.successors(state, policy(np.array(state)))}
        assert min(states)[0] > age


def test_rare_but_very_long_excursions_are_not_passed_over():
    def policy(s):
        return (s[..., 2] == 0) | ((s[..., 0] > 320) & (s[..., 1] > s[..., 2]))

    with pytest.raises(ValueError, match="at large ages.*max_age"):
        evaluate(policy, k=40)


def test_arrays_dicts_and_modules():
    values = np.eye(2)[BEST(STATES)]
    gap = evaluate(BEST, max_age=60).gap
    grid = np.zeros((61, 61, 5, 2))
    grid[tuple(STATES.T)] = values
    table = dict(zip(map(tuple, STATES.tolist()), values.tolist(), strict=True))
    discrete = gym.make(DISCRETE)
    mdp = CappedModel(cap=60)
    for policy, env in [
        (grid, None),
        (grid.argmax(axis=-1), None),
        (values, discrete),
        (dict(enumerate(values)), discrete),
        (tuple(BEST(STATES).tolist()), mdp),
    ]:
        assert evaluate(policy, env, max_age=60).gap == gap
    assert evaluate(table).gap == pytest.approx(gap, abs=1e-12)
    by_action = {state: {(0,): go_on, (1,): start} for state, (go_on, start) in table.items()}
    assert evaluate(by_action).gap == pytest.approx(gap, abs=1e-12)
    assert split_gap(grid, max_age=30).gap.sum() == pytest.approx(evaluate(BEST, max_age=30).gap)
    assert evaluate(relative_value_iteration(mdp).policy.actions, mdp).gap < 1e-6

    module = restarting_module()
    assert evaluate(module, gym.make(SCALED)).average_age == pytest.approx(14)

    for policy, env, remedy in [
        (grid, None, "give max_age=60"),
        (lambda s: grid[tuple(s)].argmax(), None, "max_age="),
        (lambda s: np.argmax(table[tuple(s)]), None, "pass a dict itself"),
        (values, None, "RatelessAoIDiscrete-v0.*CappedModel"),
        (list(range(9000)), None, "CappedModel"),
        (values, mdp, "argmin"),
        (table, discrete, "keys must be"),
        ({((5, 0, 0), 1): 0.5}, None, "keys must be"),
        (module, None, "torch module.*env that it was trained on"),
        (lambda s: values[0], None, "argmax"),
    ]:
        with pytest.raises(ValueError, match=remedy) as error:
            evaluate(policy, env)
        assert len(str(error.value)) < 500


def restarting_module():
    module = torch.nn.Linear(8, 2)
    with torch.no_grad():
        module.weight[:] = 0
        module.bias[:] = torch.tensor([0.5, 0.0])
        module.weight[1, 3] = 1  # the feature for l = 0
    return module


def test_a_module_is_scored_as_after_eval_and_left_in_training():
    env = gym.make(SCALED)
    module = torch.nn.Sequential(torch.nn.BatchNorm1d(8), torch.nn.Dropout(), restarting_module())
    assert evaluate(module, env).average_age == pytest.approx(14)
    assert module[1].training
    assert module[0].num_batches_tracked == 0
    agent = torch.nn.Module()
    agent.actor = module
    model = A2C("MlpPolicy", env)
    for policy, remedy in [
        (lambda x: module[1:](torch.as_tensor(x)).argmax(-1), r"\.eval\(\)"),
        (agent, r"`\.actor`"),
        (lambda x: model.predict(x), "pass the model itself"),
    ]:
        with pytest.raises(ValueError, match=remedy):
            evaluate(policy, env)


def test_nan_gets_no_score():
    module, model = restarting_module(), DQN("MlpPolicy", gym.make(SCALED), buffer_size=1)
    for network in (module, model.q_net):
        next(network.parameters()).data[0] = math.nan
    for policy, env in [
        (module, gym.make(SCALED)),
        (model, None),
        (np.full((len(STATES), 2), math.nan), gym.make(DISCRETE)),
        (np.full((21, 21, 5, 2), math.nan), None),
        ({(5, 0, 0): [0.0, math.nan]}, None),
        ({(5, 0, 0): {0: math.nan, 1: 0.0}}, None),
    ]:
        with pytest.raises(ValueError, match="NaN"):
            evaluate(policy, env, max_age=20)


def test_an_array_is_indexed_by_what_a_wrapper_shows():
    def bins(state):
        return np.minimum(state // [2, 2, 1], 9)

    space = gym.spaces.MultiDiscrete([10, 10, 2])
    env = gym.wrappers.TransformObservation(gym.make(ID, k=2), bins, space)
    values = np.zeros((10, 10, 2, 2))
    values[2:, :, 0, 1] = 1  # Start from the age 4 on.
    expected = evaluate(lambda s: (s[..., 0] >= 4) & (s[..., 2] == 0), k=2)
    assert evaluate(values, env).average_age == pytest.approx(expected.average_age)


def test_the_callback_scores_for_another_callback():
    exact = ExactScoreCallback(max_age=20)
    parent = EvalCallback(envs(), exact, n_eval_episodes=1, eval_freq=5, verbose=0)
    A2C("MlpPolicy", envs()).learn(10, parent)
    assert [steps for steps, _ in exact.history] == [10]


def test_a_recurrent_model_is_simulated_with_its_memory():
    class Alternating(A2C):
        def predict(self, observation, state=None, deterministic=False):
            actions = np.ones(len(observation), int) if state is None else 1 - state
            return actions, actions

    model = Alternating("MlpPolicy", gym.make(ID, k=2, p=1))
    with pytest.raises(ValueError, match="Alternating is recurrent"):
        evaluate(model)
    assert simulate(model, steps=2000).average_age == pytest.approx(2.5, abs=0.01)


class Maskable(PPO):
    """It has the `predict` of sb3-contrib's MaskablePPO, which tests/recipes.py tries."""

    def predict(self, observation, deterministic=False, action_masks=None):
        return super().predict(observation, deterministic=deterministic)


@pytest.mark.parametrize("base", [gym.Wrapper, gym.RewardWrapper, gym.wrappers.FlattenObservation])
def test_action_masks_are_never_dropped(base):
    class Masker(base):
        def action_masks(self):
            return np.array([True, False])

    plain = gym.make(SCALED, k=2)
    masked = Masker(gym.make(SCALED, k=2))
    behind_masks = Maskable("MlpPolicy", masked, seed=0)
    never_masked = Maskable("MlpPolicy", plain, seed=0)
    for score in (evaluate, simulate):
        for model, env in [(behind_masks, None), (behind_masks, plain), (never_masked, masked)]:
            with pytest.raises(ValueError, match="acts by action masks.*masks_for"):
                score(model, env)
    same_network = PPO("MlpPolicy", plain, seed=0)
    assert evaluate(never_masked, max_age=20) == evaluate(same_network, max_age=20)
    assert solve(masked).average_age == solve(k=2).average_age
    for score in (evaluate, simulate):
        with pytest.raises(ValueError, match="action masks of Masker.*masks_for"):
            score(lambda seen: int(masked.action_masks()[0]), masked)


def test_nor_can_a_function_read_the_masks_of_the_env_itself():
    source = at_will(0.5, is_allowed=lambda self, state, action: action == 0 or state.age >= 3)
    env = gym.make("AoI-v0", sources=[source])
    with pytest.raises(ValueError, match="present state or action masks"):
        evaluate(lambda seen: int(env.unwrapped.action_masks()[1]), env)
    assert evaluate(lambda seen: int(seen[0] >= 3), env).average_age == pytest.approx(2.75)


@pytest.mark.parametrize("maker", [lookahead, fixed_redundancy, solve])
def test_a_function_that_makes_a_policy_is_told_from_one(maker):
    with pytest.raises(TypeError, match=rf"pass what {maker.__name__}\(\.\.\.\) returns"):
        evaluate(maker)


def test_a_maker_of_policies_is_told_from_a_policy():
    with pytest.raises(TypeError, match=r"pass what lookahead\(...\) returns"):
        evaluate(baselines.lookahead)
