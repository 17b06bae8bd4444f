"""Gathering experience from the vector env, as all our agents do."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from aoi_gym._types import Info, MaxAge
from aoi_gym.agents.task import Task
from aoi_gym.core.numbering import Numbering, affordable

CURVE_POINTS = 16
TABLE_STATES = 2_000_000  # a table is kept to about this size unless `max_age` asks for more


class Batch(NamedTuple):
    """One transition from each link."""

    states: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    next_states: np.ndarray
    info: Info


def transitions(
    task: Task, steps: int, links: int, act: Callable[[np.ndarray], np.ndarray], seed: int
) -> Iterator[Batch]:
    """Take at most `steps` steps. No batch spans a reset, and truncation ends nothing."""
    links = max(min(links, steps), 1)
    envs = task.make_vec(links)
    states, _ = envs.reset(seed=seed)
    for _ in range(steps // links):
        actions = act(states)
        next_states, rewards, _, truncated, info = envs.step(actions)
        yield Batch(states, actions, rewards, next_states, info)
        states = next_states
        if truncated.any():
            states, _ = envs.reset(options={"reset_mask": truncated})


class Scales(NamedTuple):
    """What a short first look at the env showed. Agents size their settings by it."""

    ages: np.ndarray  # each source's mean
    highest_ages: np.ndarray
    cost: float
    spread: float  # the product of the age's and the cost's coefficients of variation

    @classmethod
    def observe(cls, task: Task, seed: int) -> "Scales":
        layout, steps = task.layout, min(task.steps // 50, 64_000)
        batches = list(transitions(task, steps, max(steps // 1000, 1), layout.finish, seed))
        seen = (layout.ages(batch.states) for batch in batches)
        ages = np.concatenate([layout.least_ages[None], *seen])
        costs = np.concatenate([[1.0], *(-batch.rewards for batch in batches)])
        oldest = ages[:, ages.mean(axis=0).argmax()]
        spread = oldest.std() / oldest.mean() * costs.std() / costs.mean()
        return cls(
            np.maximum(ages.mean(axis=0), 1.0), ages.max(axis=0), float(costs.mean()), float(spread)
        )

    @property
    def age(self) -> float:
        """The slowest source's mean age, which is the problem's scale of time."""
        return float(self.ages.max())

    def numbering(self, task: Task, max_age: MaxAge | None) -> Numbering:
        """The states that a table should cover."""
        if max_age is None:
            wanted = np.minimum(np.maximum(4 * self.ages, self.highest_ages), 12 * self.ages)
            max_age = affordable(task.layout, wanted, TABLE_STATES)
        return task.layout.numbering(max_age)


class Checkpoints:
    """Tells when to report: at steps spaced evenly on a log scale, from a small share of all."""

    def __init__(self, task: Task, first: float = 1e-3, points: int = CURVE_POINTS) -> None:
        self._task = task
        self._marks = np.geomspace(first * task.steps, task.steps, points)[:-1].tolist()

    def due(self) -> bool:
        if not self._marks or self._task.steps_taken < self._marks[0]:
            return False
        self._marks = [mark for mark in self._marks if mark > self._task.steps_taken]
        return True


def seeds(task: Task) -> list[int]:
    """Independent seeds for the first look, the training envs and the agent's own draws."""
    return np.random.SeedSequence(task.seed).generate_state(3).tolist()
