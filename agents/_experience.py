"""Gathering experience from the vector env, as all our agents do."""

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.agents.task import Task
from aoi_gym.state_space import StateSpace

CURVE_POINTS = 16
TABLE_STATES = 2_000_000  # a table is kept to about this size unless `max_age` asks for more


class Batch(NamedTuple):
    """One transition from each link."""

    states: np.ndarray
    actions: np.ndarray
    rewards: np.ndarray
    next_states: np.ndarray
    info: dict[str, Any]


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


def finish_update(states: np.ndarray) -> np.ndarray:
    """What every table does past its last age, and so what an empty one does everywhere."""
    return (states[:, 1] == 0).astype(np.int64)


class Scales(NamedTuple):
    """What a short first look at the env showed. Agents size their settings by it."""

    age: float
    cost: float
    highest_age: int
    spread: float  # the product of the age's and the cost's coefficients of variation

    @classmethod
    def observe(cls, task: Task, seed: int) -> "Scales":
        steps = min(task.steps // 50, 64_000)
        batches = list(transitions(task, steps, max(steps // 1000, 1), finish_update, seed))
        ages = np.concatenate([[2 * task.k], *(batch.states[:, 0] for batch in batches)])
        costs = np.concatenate([[1.0], *(-batch.rewards for batch in batches)])
        age, cost = float(ages.mean()), float(costs.mean())
        return cls(age, cost, int(ages.max()), float(ages.std() / age * costs.std() / cost))

    def state_space(self, task: Task, max_age: int | None) -> StateSpace:
        """The states that a table should cover."""
        if max_age is None:
            wanted = min(max(4 * self.age, self.highest_age), 12 * self.age)
            affordable = task.k + (2 * TABLE_STATES / task.k / (1 + task.bursty)) ** 0.5
            max_age = max(int(min(wanted, affordable)), 2 * task.k)
        return StateSpace(task.k, max_age, task.bursty)


class Checkpoints:
    """Tells when to report: at steps spaced evenly on a log scale, from a small share of all."""

    def __init__(self, task: Task, first: float = 1e-3) -> None:
        self._task = task
        self._marks = np.geomspace(first * task.steps, task.steps, CURVE_POINTS)[:-1].tolist()

    def due(self) -> bool:
        if not self._marks or self._task.steps_taken < self._marks[0]:
            return False
        self._marks = [mark for mark in self._marks if mark > self._task.steps_taken]
        return True


def seeds(task: Task) -> list[int]:
    """Independent seeds for the first look, the training envs and the agent's own draws."""
    return np.random.SeedSequence(task.seed).generate_state(3).tolist()
