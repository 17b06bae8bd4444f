"""A user's policy together with what it sees, in the forms that scoring needs."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym._utils.checks import TooLarge
from aoi_gym._utils.types import MaxAge
from aoi_gym.adapters import containers
from aoi_gym.adapters.loop import Loop
from aoi_gym.adapters.stacks import Stack
from aoi_gym.core.problem import Problem
from aoi_gym.policies.base import (
    FunctionPolicy,
    Policy,
    RandomFunctionPolicy,
    checked_probabilities,
    draw,
)
from aoi_gym.policies.probing import BatchedFunction, NoAnswer, NotMarkov, check_markov

EPISODES = 16  # of the run that looks for randomness and memory
EPISODE_SLOTS = 500
SAMPLED_STATES = 4000  # asked about after that run
LAST_SAMPLED_AGE = 400


@dataclass(frozen=True)
class AdaptedPolicy:
    """What is to be scored.

    Attributes:
        answer: From a batch of observations to actions, or if `random` to their probabilities.
        batched: Behind `answer`, where that is a user's own code.
        recurrent: The name of a model whose `answer` also takes and gives a memory.
        ours: The policy, if it is one of ours, which read states.
        has_gaps: Whether `answer` gives `MISSING`, where the fallback policy then acts.
        takes_masks: Whether `answer` also takes the env's `action_masks`.
    """

    stack: Stack
    answer: Callable[..., Any]
    random: bool = False
    batched: BatchedFunction | None = None
    recurrent: str | None = None
    ours: Policy | None = None
    has_gaps: bool = False
    takes_masks: bool = False

    @property
    def problem(self) -> Problem:
        return self.stack.problem

    @property
    def obstacle(self) -> str | None:
        """Why the state alone cannot decide its actions, as far as is known without asking it."""
        if self.recurrent:
            return (
                f"{self.recurrent} is recurrent, so its actions depend on "
                "more than the state and have no exact score; use `simulate`"
            )
        return next((stage.obstacle for stage in self.stack.stages if stage.obstacle), None)

    @property
    def trusted(self) -> bool:
        """Whether it is known to be a function of the state."""
        return not (self.recurrent or self.batched) and self.stack.trusted

    def on_states(self, max_age: MaxAge | None = None, checked: bool = True) -> Policy:
        """As a function of the state, or `NotMarkov`. Never asks it past `max_age`."""
        if self.ours and not self.stack.meddler:
            return self.ours
        if self.obstacle:
            raise NotMarkov(self.obstacle)
        if checked and not self.trusted:
            self._check(max_age)
        if self.random:
            return RandomFunctionPolicy(self._probabilities, self.problem.layout)
        falls_back = self._is_missing if self.has_gaps else None
        return FunctionPolicy(self._actions, self.problem.layout, falls_back=falls_back)

    def loop(
        self, count: int, seed: int, trace: np.ndarray | None = None, fills_gaps: bool = False
    ) -> Loop:
        """A user's own code may have a memory that the envs would share, so give it only one."""
        random = np.random.default_rng([seed, 1])  # This stream is not the erasures'.
        memory = None

        def act(shown: np.ndarray) -> np.ndarray:
            nonlocal memory
            if self.recurrent:
                actions, memory = self.answer(shown, state=memory)
                return np.asarray(actions)
            if self.ours:
                return self.ours.sample(loop.states, random)
            answers = self._answer(shown, loop.states if self.takes_masks else None)
            if self.has_gaps and (missing := answers == containers.MISSING).any():
                if not fills_gaps:
                    raise NoAnswer(
                        "the dict lacks an observation, and no fallback policy can act behind "
                        "these wrappers; pass a function that has an action for each"
                    )
                return np.where(missing, self.problem.layout.fallback(loop.states), answers)
            return draw(self._checked(answers), random) if self.random else answers

        loop = Loop(self.stack, act, count, seed, trace)
        return loop

    def _answer(self, shown: np.ndarray, states: np.ndarray | None) -> np.ndarray:
        if states is None or not self.takes_masks:
            return np.asarray(self.answer(shown))
        masks = self.problem.layout.action_masks(states)
        return np.asarray(self.answer(shown, action_masks=masks.reshape(len(states), -1)))

    def _is_missing(self, states: np.ndarray) -> np.ndarray:
        answers = self.answer(self.stack.observe(states)).reshape(len(states), -1)
        return np.asarray(answers[:, 0] == containers.MISSING)

    def _actions(self, states: np.ndarray) -> np.ndarray:
        layout = self.problem.layout
        answers = self._answer(self.stack.observe(states), states)
        if not self.has_gaps:
            return layout.checked_actions(self.stack.act(answers))
        missing = answers == containers.MISSING
        actions = np.where(missing, layout.fallback(states), self.stack.act(answers * ~missing))
        return layout.checked_actions(actions)

    def _probabilities(self, states: np.ndarray) -> np.ndarray:
        layout = self.problem.layout
        probabilities = self._checked(self._answer(self.stack.observe(states), states))
        if layout.channels > 1:
            return probabilities
        actions = layout.checked_actions(self.stack.act(np.arange(probabilities.shape[1])))
        return probabilities @ np.eye(layout.action_count)[actions]

    def _checked(self, probabilities: np.ndarray) -> np.ndarray:
        layout = self.problem.layout
        shape = probabilities.shape[1:]
        wanted = (*layout.action_shape, layout.action_count)
        if any(stage.act for stage in self.stack.stages):
            if layout.channels > 1:
                raise ValueError(
                    "on several channels, a random policy cannot act through a wrapper"
                )
        elif shape != wanted:
            raise ValueError(
                f"the problem has {layout.action_count} actions, so the probabilities for one "
                f"state must have the shape {wanted}; got {shape}"
            )
        return checked_probabilities(probabilities)

    def _check(self, max_age: MaxAge | None) -> None:
        """Run it as a user would, and then ask again about those states and other young ones."""
        layout = self.problem.layout
        last_ages = None if max_age is None else layout.last_ages(max_age)
        states, actions = self._trial_run(last_ages)
        with contextlib.suppress(TooLarge):  # There are too many to number.
            usual = np.clip(layout.ages(states).max(axis=0), layout.discrete_ages, LAST_SAMPLED_AGE)
            usual = np.maximum(usual, layout.least_ages)
            young = layout.numbering(usual if last_ages is None else np.minimum(usual, last_ages))
            rows = np.random.default_rng(0).integers(young.size, size=SAMPLED_STATES)
            states = np.concatenate([states, young.states_at(rows)])
        if self.random:
            check_markov(self.batched, self._probabilities, states)
        else:
            check_markov(self.batched, self._actions, states, actions)

    def _trial_run(self, last_ages: np.ndarray | None) -> tuple[np.ndarray, np.ndarray]:
        """The states and actions of some episodes. One that passes `last_ages` ends there."""
        # A function's memory may show only in one env. A random policy's run only finds states.
        is_for_batches = self.batched and self.batched.for_batches and self.stack.trusted
        loop = self.loop(EPISODES if self.random or is_for_batches else 1, seed=0, fills_gaps=True)
        states, actions = list[np.ndarray](), list[np.ndarray]()
        while len(states) < EPISODES * EPISODE_SLOTS:
            loop.reset(seed=len(states))
            path = loop.run(EPISODE_SLOTS, last_ages)
            states += list(np.concatenate(path.states))
            actions += list(np.concatenate(path.actions))
        return np.array(states), np.array(actions)
