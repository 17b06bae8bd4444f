"""The env `AoI-v0` for any sources, and one env of any problem. Specs name both classes here."""

import math
from typing import Any

import numpy as np

from aoi_gym._utils.types import Info
from aoi_gym.core.problem import Problem
from aoi_gym.custom.layout import SourcesLayout
from aoi_gym.custom.problem import Sources
from aoi_gym.custom.queries import Distribution
from aoi_gym.envs.rateless_aoi import RatelessAoIEnv
from aoi_gym.envs.single import SingleEnv, State, Step


class AoIEnv(SingleEnv):
    """The env `AoI-v0`: several sources share one or more channels.

    Make it with `gym.make`. The sources may be your own, or those of `aoi_gym.sources`.

    Observation:
        The entries of all the sources' states, concatenated, as integers that are never clipped.

    Actions:
        0 serves no source. The next numbers are the actions 1, 2, … of source 0, then those of
        source 1, and so on. With several channels, an action has one such number for each channel.

    Reward:
        Minus the weighted sum of the sources' costs. The task never terminates.

    Info:
        `source_costs` has each source's weighted cost, and `resource_use` the slot's total use.
        `action_mask` marks the actions that are allowed in the next step. With several channels it
        has a row for each.

    Args:
        render_mode: "ansi", "rgb_array" or "human".
        **keywords: `sources`, `weights` and `channels`. See `ProblemKeywords`.
    """

    problem: Sources
    layout: SourcesLayout

    def __init__(self, *, render_mode: str | None = None, **keywords: Any) -> None:
        super().__init__(render_mode, **keywords)
        self.observation_space, self.action_space = self._spaces()

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, Info]:
        """Start an episode with each source in its `start` state, or in `options["state"]`."""
        self._state = self._begin(seed, options, draws_a_slot=self.layout.source_count)
        self._follow_edits()
        info = self.problem.blank_info() | {"action_mask": self._action_mask()}
        self._show(None, info)
        return self._observe(), info

    def step(self, action: Any) -> Step:
        """Simulate one slot. The sources that are not served wait."""
        problem, state = self.problem, self._state
        action = self._checked(action)
        own_actions = self._own_actions(action)
        # Each source has a draw in every slot, so that luck does not depend on the actions.
        draws = self.np_random.random(self.layout.source_count).tolist()
        next_state: list[int] = []
        costs = []
        resource_use = 0.0
        for source, entries in enumerate(self.layout.entry_slices):
            queries, own_action = problem.sources[source].queries, own_actions.get(source, 0)
            cost, use, distribution = problem.remembered_step(queries, state[entries], own_action)
            costs.append(problem.weights[source] * cost)
            resource_use += use
            next_state += _drawn(distribution, draws[source])
        self._state = tuple(next_state)
        self._slots += 1
        info = {
            "source_costs": np.array(costs),
            "resource_use": resource_use,
            "action_mask": self._action_mask(),
        }
        self._show(action, info)
        return self._observe(), 0.0 - math.fsum(costs), False, False, info

    def _own_actions(self, action: int | list[int]) -> dict[int, int]:
        """`Layout.taken_actions`, by source. A source that waits may be left out."""
        by_channel = tuple(action) if isinstance(action, list) else (action,)
        if self.layout.forbids_actions:
            restrictions = self.layout.restrictions_in(self._state)
            if restrictions.lacks_channels:
                self.problem.check_has_enough_channels(np.array([self._state]))
            return restrictions.taken_by_source(by_channel)
        own_actions: dict[int, int] = {}
        for of_channel in filter(None, by_channel):
            own_actions.setdefault(*self.layout.action_meanings[of_channel].tolist())
        return own_actions

    def _action_mask(self) -> np.ndarray:
        if self.layout.forbids_actions:
            return self.layout.restrictions_in(self._state).action_masks[0].astype(np.int8)
        return self._full_mask.copy()


def _drawn(distribution: Distribution, draw: float) -> State:
    for state, probability in distribution.items():
        draw -= probability
        if draw < 0:
            return state
    return state  # Rounding left a little over.


def env_of(problem: Problem, trace: np.ndarray | None = None) -> SingleEnv:
    """One env of a problem, with no time limit."""
    kind = AoIEnv if isinstance(problem, Sources) else RatelessAoIEnv
    return kind(problem=problem, trace=trace)
