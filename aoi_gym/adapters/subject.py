"""A user's policy together with what it sees, in the forms that scoring needs."""

import contextlib
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym.adapters import containers, models
from aoi_gym.adapters.loop import Loop
from aoi_gym.adapters.stacks import Stack
from aoi_gym.adapters.stages import Transform
from aoi_gym.asking import Asker, NotMarkov, check_markov
from aoi_gym.core.numbering import Numbering
from aoi_gym.core.problem import Problem
from aoi_gym.core.views import DiscreteView
from aoi_gym.policies import (
    KnownPolicy,
    Policy,
    StochasticPolicy,
    checked_actions,
    checked_chances,
    draw,
)

EPISODES, EPISODE_SLOTS = 16, 500  # of the run that looks for randomness and memory
SAMPLED_STATES = 4000  # asked about besides


@dataclass(frozen=True)
class Subject:
    """What is to be scored.

    Attributes:
        answer: From a batch of observations to actions, or if `random` to their chances.
        asker: Behind `answer`, where that is a user's own code.
        recurrent: The model, if it has a memory, and whether it acts greedily.
        known: The policy, if it is one of ours, which read states.
    """

    stack: Stack
    answer: Transform
    random: bool = False
    asker: Asker | None = None
    recurrent: tuple[Any, bool] | None = None
    known: KnownPolicy | None = None
    has_gaps: bool = False

    @property
    def problem(self) -> Problem:
        return self.stack.problem

    @property
    def obstacle(self) -> str | None:
        """Why the state alone cannot decide its actions, as far as is known without asking it."""
        if self.recurrent:
            return (
                f"{type(self.recurrent[0]).__name__} is recurrent, so its actions depend on more "
                "than the state and have no exact score; use `simulate`"
            )
        return next((stage.obstacle for stage in self.stack.stages if stage.obstacle), None)

    @property
    def trusted(self) -> bool:
        """Whether it is known to be a function of the state."""
        stages = self.stack.stages
        return not (self.obstacle or self.asker) and all(stage.trusted for stage in stages)

    def on_states(self, max_age: Any = None) -> Policy:
        """As a function of batches of states, or `NotMarkov`. Never asks it past `max_age`."""
        if self.known is not None:
            return self.known
        if self.obstacle:
            raise NotMarkov(self.obstacle)
        if not self.trusted:
            self._check(max_age)
        return StochasticPolicy(self._chances) if self.random else self._actions

    def loop(self, links: int, seed: int, trace: np.ndarray | None = None) -> Loop:
        """A user's own code may have a memory that links would share, so give it one link."""
        random = np.random.default_rng([seed, 1])  # not the erasures' stream
        memory = None

        def act(shown: np.ndarray) -> np.ndarray:
            nonlocal memory
            if self.recurrent:
                model, greedy = self.recurrent
                actions, memory = models.predict(model, shown, state=memory, deterministic=greedy)
                return actions
            answers = self.answer(shown)
            if self.has_gaps:
                finishing = self.problem.layout.finish(loop.states)
                return np.where(answers == containers.MISSING, finishing, answers)
            return draw(self._checked(answers), random) if self.random else answers

        loop = Loop(self.stack, act, links, seed, trace)
        return loop

    def _actions(self, states: np.ndarray) -> np.ndarray:
        layout = self.problem.layout
        answers = self.answer(self.stack.observe(states))
        missing = answers == containers.MISSING if self.has_gaps else None
        if missing is None:
            return checked_actions(self.stack.act(answers), layout.action_count)
        actions = np.where(missing, layout.finish(states), self.stack.act(answers * ~missing))
        return checked_actions(actions, layout.action_count)

    def _chances(self, states: np.ndarray) -> np.ndarray:
        count = self.problem.layout.action_count
        chances = self._checked(self.answer(self.stack.observe(states)))
        actions = checked_actions(self.stack.act(np.arange(chances.shape[1])), count)
        return chances @ np.eye(count)[actions]

    def _checked(self, chances: np.ndarray) -> np.ndarray:
        count, own = self.problem.layout.action_count, np.arange(chances.shape[1])
        if len(own) != count and np.array_equal(self.stack.act(own), own):
            raise ValueError(f"the problem has {count} actions, and the policy {len(own)} chances")
        return checked_chances(chances)

    def _check(self, max_age: Any) -> None:
        """Run it as a user would, and then ask again about those states and other young ones."""
        layout, loop, paths = self.problem.layout, self.loop(1, seed=0), []
        last_ages = layout.last_ages(max_age) if max_age is not None else np.inf
        slots = 0
        while slots < EPISODES * EPISODE_SLOTS:
            loop.reset(seed=slots)
            left = EPISODE_SLOTS
            # An age rises by 1 a slot at most, so this many slots cannot pass the last age.
            while (safe := min(left, (last_ages - layout.ages(loop.states)).min() + 1)) > 0:
                paths.append(loop.run(int(safe)))
                left -= int(safe)
            slots += EPISODE_SLOTS - left
        states = np.concatenate([path.states[:, 0] for path in paths])
        actions = np.concatenate([path.actions[:, 0] for path in paths])
        with contextlib.suppress(ValueError):  # there are too many to number
            usual = np.maximum(DiscreteView(layout).numbering.last_ages, layout.ages(states).max(0))
            young = Numbering(layout, np.minimum(usual, last_ages).astype(int))
            rows = np.random.default_rng(0).integers(young.size, size=SAMPLED_STATES)
            states = np.concatenate([states, young.states_at(rows)])
        if self.random:
            check_markov(self.asker, self._chances, states)
        else:
            check_markov(self.asker, self._actions, states, actions)
