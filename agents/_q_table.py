"""The table of both tabular agents, with its compiled updates.

Q estimates the cost to go. A transition moves Q(s, a) toward cost − ρ + γ min Q(s', ·). For the
average cost, γ = 1 and ρ estimates the cost per slot; discounted, ρ = 0.

The table also remembers every transition, as counts. A replay sets each Q(s, a) to the mean of
its targets over that memory, so that old transitions count with today's values.
"""

from typing import NamedTuple

import numpy as np

from aoi_gym._jit import compiled, inlined
from aoi_gym.agents._experience import Batch, Scales, finish_update
from aoi_gym.agents.settings import TabularSettings
from aoi_gym.state_space import StateSpace, state_index

SUCCESSORS = 3  # remembered for each entry; any more are counted with the last
ENTRY = np.dtype(
    [
        ("q", "f8"),
        ("visits", "i8"),
        ("total_cost", "f8"),
        ("counts", "i8", SUCCESSORS),
        ("successors", "i4", SUCCESSORS),
    ],
    align=True,
)
_state_index = inlined(state_index)


class Choices(NamedTuple):
    """For each state, the entries of its default action and of the other one.

    An entry is odd for action 1. A state with no choice has one entry twice. States may share one.
    """

    default: np.ndarray
    other: np.ndarray

    @classmethod
    def unrestricted(cls, space: StateSpace) -> "Choices":
        """Both actions everywhere, but for the last age, which stands for all later ones."""
        action = finish_update(space.states)
        default = 2 * np.arange(space.size) + action
        return cls(default, default ^ (space.states[:, 0] < space.max_age))


class QTable:
    def __init__(
        self, space: StateSpace, choices: Choices, scales: Scales, settings: TabularSettings
    ) -> None:
        self.entries = np.zeros(2 * space.size, ENTRY)
        self._layout, self._choices, self._settings = space.layout, choices, settings
        self._reference = choices.default[space.index((space.k, 0, 0, 1))]
        average = settings.gamma == 1
        # ρ is the first plus the second times the reference entry, which holds the level of Q.
        self._gain = np.array([scales.cost, 0.3 / scales.age]) * average
        scaled = min(settings.explorations / scales.age, 1.0)
        self._epsilon = scaled if settings.epsilon is None else settings.epsilon

    def act(self, states: np.ndarray, random: np.random.Generator) -> np.ndarray:
        draws = random.random(len(states))
        return _act(
            self.entries,
            self._layout,
            self._choices,
            self._settings.min_visits,
            states,
            draws,
            self._epsilon,
            self._settings.directed,
        )

    def learn(self, batch: Batch) -> None:
        s = self._settings
        gain = self._gain[0] + self._gain[1] * self.entries["q"][self._reference]
        rule = (s.gamma, gain, s.step_size or 0.0, s.step_visits)
        _learn(self.entries, self._layout, self._choices, s.min_visits, rule, *batch[:4])

    def replay(self) -> None:
        s = self._settings
        for _ in range(s.sweeps if s.replays else 0):
            self._gain[0] = _replay(
                self.entries, self._choices, s.min_visits, s.gamma, self._gain[0], self._reference
            )

    def greedy(self) -> np.ndarray:
        return _greedy(self.entries, self._choices, self._settings.min_visits)


@inlined
def _row(layout: tuple, states: np.ndarray, i: int) -> int:
    return _state_index(layout, states[i, 0], states[i, 1], states[i, 2], states[i, -1])


@inlined
def _best(entries: np.ndarray, choices: Choices, min_visits: int, row: int) -> int:
    """The entry to follow. A rarely tried action never displaces the default."""
    default, other = choices.default[row], choices.other[row]
    trusted = min(entries[default].visits, entries[other].visits) >= min_visits
    return other if trusted and entries[other].q < entries[default].q else default


@compiled
def _greedy(entries: np.ndarray, choices: Choices, min_visits: int) -> np.ndarray:
    actions = np.empty(len(choices.default), np.int64)
    for row in range(len(actions)):
        actions[row] = _best(entries, choices, min_visits, row) & 1
    return actions


@compiled
def _act(
    entries: np.ndarray,
    layout: tuple,
    choices: Choices,
    min_visits: int,
    states: np.ndarray,
    draws: np.ndarray,
    epsilon: float,
    directed: bool,
) -> np.ndarray:
    actions = np.empty(len(states), np.int64)
    for i in range(len(states)):
        row = _row(layout, states, i)
        entry = _best(entries, choices, min_visits, row)
        default, other = choices.default[row], choices.other[row]
        if not directed:
            if draws[i] < epsilon:
                entry = other if draws[i] < epsilon / 2 else default
        elif draws[i] < epsilon:
            entry = other if entries[other].visits < entries[default].visits else default
        actions[i] = entry & 1
    return actions


@compiled
def _learn(
    entries: np.ndarray,
    layout: tuple,
    choices: Choices,
    min_visits: int,
    rule: tuple[float, float, float, float],
    states: np.ndarray,
    actions: np.ndarray,
    rewards: np.ndarray,
    next_states: np.ndarray,
) -> None:
    gamma, gain, fixed_step, step_visits = rule
    for i in range(len(actions)):
        row, after = _row(layout, states, i), _row(layout, next_states, i)
        default = choices.default[row]
        entry = entries[default if actions[i] == default & 1 else choices.other[row]]
        target = -rewards[i] - gain + gamma * entries[_best(entries, choices, min_visits, after)].q
        entry.q += (fixed_step or step_visits / (step_visits + entry.visits)) * (target - entry.q)
        entry.visits += 1
        entry.total_cost -= rewards[i]
        slot = 0
        while slot < SUCCESSORS - 1 and entry.counts[slot] and entry.successors[slot] != after:
            slot += 1
        entry.successors[slot] = after
        entry.counts[slot] += 1


@compiled
def _replay(
    entries: np.ndarray,
    choices: Choices,
    min_visits: int,
    gamma: float,
    gain: float,
    reference: int,
) -> float:
    """Replay the whole memory once, oldest states first. Returns the new ρ."""
    before = entries[reference].q
    # How many slots of this sweep's ρ went into each entry: the slope for a Newton step on ρ.
    slots = np.zeros(len(entries))
    for index in range(len(entries) - 1, -1, -1):
        entry = entries[index]
        if entry.visits:
            ahead = depth = 0.0
            for slot in range(SUCCESSORS):
                best = _best(entries, choices, min_visits, entry.successors[slot])
                ahead += entry.counts[slot] * entries[best if entries[best].visits else index].q
                depth += entry.counts[slot] * slots[best]
            entry.q = (entry.total_cost + gamma * ahead) / entry.visits - gain
            slots[index] = 1 + depth / entry.visits
    if gamma < 1 or not entries[reference].visits:
        return gain
    correction = (entries[reference].q - before) / slots[reference]
    for index in range(len(entries)):
        entries[index].q -= correction * slots[index] + before
    return gain + correction
