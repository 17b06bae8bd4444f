"""DQN from Stable-Baselines3, which knows nothing of the model."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import gymnasium as gym
import torch
from stable_baselines3 import DQN
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger
from stable_baselines3.common.utils import LinearSchedule
from torch.nn.utils import parametrize

from aoi_gym.adapters import models, warn_of_dropped
from aoi_gym.adapters.stacks import Stack
from aoi_gym.agents._experience import Checkpoints, Scales, seeds
from aoi_gym.agents.settings import DQNSettings, SB3Settings
from aoi_gym.agents.task import Task
from aoi_gym.policies import Policy, Rule, TablePolicy
from aoi_gym.problems import configure
from aoi_gym.problems.layout import one_or_all
from aoi_gym.problems.numbering import Numbering
from aoi_gym.sb3 import SB3VecEnv
from aoi_gym.wrappers import VectorScaledFeatures

__all__ = ["load_dqn"]


def train(task: Task, settings: DQNSettings) -> Policy:
    """DQN with its inputs, rewards, discount and exploration scaled by the ages that it sees."""
    scales = Scales.observe(task, seeds(task)[0])
    links = min(settings.num_envs, task.steps - task.steps_taken)
    # Errors grow with the spread. They must stay below 1, where the Huber loss is unbiased.
    reward_scaling = scales.cost, settings.reward_scale / max(scales.spread, 0.04) / scales.age
    age_scale = one_or_all(scales.ages.tolist())
    features = _features(task.make_vec(links), age_scale, *reward_scaling)
    epsilon = min(settings.explorations / scales.age, 0.5)
    model: Any = DQN(
        "MlpPolicy",
        SB3VecEnv(features),
        learning_rate=LinearSchedule(settings.learning_rate, 0.0, 1.0),
        buffer_size=settings.buffer_size,
        learning_starts=settings.learning_starts,
        batch_size=settings.batch_size,
        gamma=settings.gamma or 1 - 1 / (settings.horizon * scales.age),
        train_freq=1,
        gradient_steps=settings.gradient_steps,
        n_steps=settings.n_steps,
        target_update_interval=settings.target_update_interval,
        exploration_initial_eps=min(4 * epsilon, 1.0),
        exploration_final_eps=epsilon,
        policy_kwargs={
            "net_arch": [settings.width] * settings.depth,
            "optimizer_kwargs": {"fused": True},
        },
        seed=task.seed,
        device="cpu",
    )
    # SB3 saves attributes with the model, so `evaluate` and `load_dqn` can rebuild its inputs.
    model.aoi_gym_age_scale, model.aoi_gym_reward_scaling = age_scale, reward_scaling
    with _dueling(model, settings.advantage_scale):
        policy = _learn(task, model, features.observations, settings)
    _keep(task, model)
    return policy


def train_untouched(task: Task, settings: SB3Settings) -> Policy:
    """DQN with every default of SB3, on raw observations."""
    model = DQN("MlpPolicy", task.make_env(), seed=task.seed, device="cpu")
    policy = _learn(task, model, lambda states: states, settings)
    _keep(task, model)
    return policy


def load_dqn(path: str | Path, **keywords: Any) -> DQN:
    """Load a run's model.zip with a fresh env, ready for more `learn`.

    The env is that of the keywords, or without any, that of the run.

    This unpickles the file, which can run code. Load only files that you trust.
    """
    model: Any = DQN.load(path, device="cpu")
    own = getattr(model, models.PROBLEM, None)
    problem = configure(**(keywords or own or {}))[0]
    if not (keywords or own):
        warnings.warn(f"{path} does not name its problem, so {problem} is assumed", stacklevel=2)
    elif keywords and own:
        warn_of_dropped(Stack(configure(**own)[0]), problem, keywords)
    envs = gym.make_vec(problem.env_id, model.n_envs, **(keywords or problem.keywords))
    if hasattr(model, "aoi_gym_age_scale"):
        envs = _features(envs, model.aoi_gym_age_scale, *model.aoi_gym_reward_scaling)
    model.set_env(SB3VecEnv(envs))
    model.set_random_seed(model.seed + model.num_timesteps)  # not the erasures that it has seen
    return model


def _features(
    envs: gym.vector.VectorEnv, age_scale: Any, usual_cost: float, reward_scale: float
) -> VectorScaledFeatures:
    centred = gym.wrappers.vector.TransformReward(
        gym.wrappers.vector.RecordEpisodeStatistics(envs),
        lambda r: (r / usual_cost + 1) * reward_scale,
    )
    return VectorScaledFeatures(centred, age_scale)


class _ValueAndAdvantage(torch.nn.Module):
    """Forms the output rows of a layer as v, and v + scale · a for each further action."""

    def __init__(self, actions: int, scale: float) -> None:
        super().__init__()
        self._mixing = scale * torch.eye(actions)
        self._mixing[:, 0] = 1.0

    def forward(self, rows: torch.Tensor) -> torch.Tensor:
        return self._mixing @ rows


@contextmanager
def _dueling(model: DQN, scale: float) -> Iterator[None]:
    """Train the last layer as a shared value and a small advantage, and then fold it back.

    The actions' values differ by far less than they vary between states. Trained apart, the
    rarely taken action's lags behind by more than that difference.
    """
    heads = [
        (net.q_net[-1], name)
        for net in (model.q_net, model.q_net_target)
        for name in ("weight", "bias")
    ]
    task_actions = len(heads[0][0].get_parameter("bias"))
    for layer, name in heads:
        parametrize.register_parametrization(layer, name, _ValueAndAdvantage(task_actions, scale))
    yield
    for layer, name in heads:
        parametrize.remove_parametrizations(layer, name)
    model.policy.optimizer.state.clear()  # its moments were those of v and a


def _learn(task: Task, model: DQN, observe: Callable[..., Any], settings: SB3Settings) -> Policy:
    def policy() -> Policy:
        greedy = Rule(lambda s: model.predict(observe(s), deterministic=True)[0], task.layout)
        if settings.max_age is None:
            return greedy
        numbering = Numbering(task.layout, settings.max_age)
        return TablePolicy.over(numbering, greedy(numbering.states))

    if settings.tensorboard_log is None:
        model.set_logger(Logger(None, []))  # or SB3 leaves an empty folder behind
    model.tensorboard_log = settings.tensorboard_log
    steps = (task.steps - task.steps_taken) // model.n_envs * model.n_envs
    model.learn(steps, _Reporter(task, policy), tb_log_name=f"seed{task.seed}")
    model.logger.close()
    return policy()


def _keep(task: Task, model: DQN) -> None:
    model.tensorboard_log = None  # a path on this machine
    task.keep_model(model)


class _Reporter(BaseCallback):
    """Reports at the checkpoints, and stops before SB3's rounding up would pass the budget."""

    def __init__(self, task: Task, policy: Callable[[], Policy]) -> None:
        super().__init__()
        self._task, self._policy, self._checkpoints = task, policy, Checkpoints(task, first=1e-2)

    def _on_step(self) -> bool:
        if self._checkpoints.due():
            self._task.report(self._policy())
            self.model.dump_logs()  # SB3 waits for episodes, of which a short run may end none
        return self._task.steps_taken + self.model.n_envs <= self._task.steps

    def _on_training_end(self) -> None:
        self.model.dump_logs()
