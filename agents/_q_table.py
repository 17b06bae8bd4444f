"""The table of both tabular agents, with its compiled updates.

Q estimates the cost to go. A transition moves Q(s, a) toward cost − ρ + γ min Q(s', ·). For the
average cost, γ = 1 and ρ estimates the cost per slot; discounted, ρ = 0.

The table also remembers every transition, as counts. A replay sets each Q(s, a) to the mean of
its targets over that memory, so that old transitions count with today's values.
"""

from functools import partial

import numpy as np

from aoi_gym._jit import compiled, inlined
from aoi_gym.agents._experience import Batch, Scales
from aoi_gym.agents.settings import TabularSettings
from aoi_gym.core.numbering import Numbering
from aoi_gym.rateless.kernels import table_rows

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


def all_choices(space: Numbering) -> np.ndarray:
    """For each state, the entries of its actions, with the default one first.

    Entry e belongs to action e modulo their number. A state with no choice, such as one at a last
    age, which stands for all later ones, repeats its default. States may share an entry.
    """
    layout, count = space.layout, space.layout.action_count
    free = (layout.ages(space.states) - space.last_ages).max(axis=1) < 0
    actions = layout.finish(space.states)[:, None] + free[:, None] * np.arange(count)
    return count * np.arange(space.size)[:, None] + actions % count


class QTable:
    def __init__(
        self, space: Numbering, choices: np.ndarray, scales: Scales, settings: TabularSettings
    ) -> None:
        self.entries = np.zeros(choices.size, ENTRY)
        self._choices, self._settings = choices, settings
        self._seen, self._slots = np.zeros(choices.size, bool), np.zeros(choices.size)
        self._unseen = 0.0  # the value of an entry never tried, which moves with the level of Q
        self._rows = partial(table_rows, *space.arrays)
        self._reference = choices[space.index(space.layout.start), 0]
        average = settings.gamma == 1
        # ρ is the first plus the second times the reference entry, which holds the level of Q.
        self._gain = np.array([scales.cost, 0.3 / scales.age]) * average
        scaled = min(settings.explorations / scales.age, 1.0)
        self._epsilon = scaled if settings.epsilon is None else settings.epsilon

    def act(self, states: np.ndarray, random: np.random.Generator) -> np.ndarray:
        s, rows = self._settings, self._rows(states)
        draws = random.random(len(states))
        return _act(
            self.entries, self._choices, s.min_visits, rows, draws, self._epsilon, s.directed
        )

    def learn(self, batch: Batch) -> None:
        s = self._settings
        reference = self.entries[self._reference]
        level = reference["q"] if reference["visits"] else self._unseen
        gain = self._gain[0] + self._gain[1] * level
        rule = (s.gamma, gain, s.step_size or 0.0, s.step_visits, self._unseen)
        rows = self._rows(batch.states)
        next_rows = self._rows(batch.next_states)
        _learn(
            self.entries,
            self._seen,
            self._choices,
            s.min_visits,
            rule,
            rows,
            *batch[1:3],
            next_rows,
        )

    def replay(self) -> None:
        s = self._settings
        if not s.replays:
            return
        table = self.entries, self._choices, np.flatnonzero(self._seen)[::-1].copy(), self._slots
        for _ in range(s.sweeps):
            rule = s.min_visits, s.gamma, self._gain[0], self._reference
            self._gain[0], shift = _replay(*table, *rule)
            self._unseen -= shift

    def greedy(self) -> np.ndarray:
        return _greedy(self.entries, self._choices, self._settings.min_visits)


@inlined
def _best(entries: np.ndarray, choices: np.ndarray, min_visits: int, row: int) -> int:
    """The entry to follow. A rarely tried action never displaces the default."""
    best = choices[row, 0]
    if entries[best].visits >= min_visits:
        for place in range(1, choices.shape[1]):
            other = choices[row, place]
            if entries[other].visits >= min_visits and entries[other].q < entries[best].q:
                best = other
    return best


@compiled
def _greedy(entries: np.ndarray, choices: np.ndarray, min_visits: int) -> np.ndarray:
    actions = np.empty(len(choices), np.int64)
    for row in range(len(actions)):
        actions[row] = _best(entries, choices, min_visits, row)
    return actions % choices.shape[1]


@compiled
def _act(
    entries: np.ndarray,
    choices: np.ndarray,
    min_visits: int,
    rows: np.ndarray,
    draws: np.ndarray,
    epsilon: float,
    directed: bool,
) -> np.ndarray:
    actions, count = np.empty(len(rows), np.int64), choices.shape[1]
    for i, row in enumerate(rows):
        if draws[i] >= epsilon:
            entry = _best(entries, choices, min_visits, row)
        elif directed:
            entry = choices[row, 0]
            for place in range(1, count):
                if entries[choices[row, place]].visits < entries[entry].visits:
                    entry = choices[row, place]
        else:
            entry = choices[row, count - 1 - int(draws[i] / epsilon * count)]
        actions[i] = np.uint32(entry) % np.uint32(count)
    return actions


@compiled
def _learn(
    entries: np.ndarray,
    seen: np.ndarray,
    choices: np.ndarray,
    min_visits: int,
    rule: tuple[float, ...],
    rows: np.ndarray,
    actions: np.ndarray,
    rewards: np.ndarray,
    next_rows: np.ndarray,
) -> None:
    gamma, gain, fixed_step, step_visits, unseen = rule
    count = choices.shape[1]
    for i in range(len(actions)):
        row, after = rows[i], next_rows[i]
        place = actions[i] - np.int64(np.uint32(choices[row, 0]) % np.uint32(count))
        entry = entries[choices[row, place]]  # a negative place counts from the end
        ahead = entries[_best(entries, choices, min_visits, after)]
        target = -rewards[i] - gain + gamma * (ahead.q if ahead.visits else unseen)
        if not entry.visits:
            seen[choices[row, place]], entry.q = True, unseen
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
    choices: np.ndarray,
    tried: np.ndarray,
    slots: np.ndarray,
    min_visits: int,
    gamma: float,
    gain: float,
    reference: int,
) -> tuple[float, float]:
    """Replay the `tried` entries once, oldest states first. Returns the new ρ, and Q's shift.

    `slots` gets how many slots of this sweep's ρ went into each: the slope for a Newton step on ρ.
    """
    before = entries[reference].q
    for index in tried:
        slots[index] = 0.0
    for index in tried:
        entry, ahead, depth = entries[index], 0.0, 0.0
        for slot in range(SUCCESSORS):
            best = _best(entries, choices, min_visits, entry.successors[slot])
            ahead += entry.counts[slot] * entries[best if entries[best].visits else index].q
            depth += entry.counts[slot] * slots[best]
        entry.q = (entry.total_cost + gamma * ahead) / entry.visits - gain
        slots[index] = 1 + depth / entry.visits
    if gamma < 1 or not entries[reference].visits:
        return gain, 0.0
    correction = (entries[reference].q - before) / slots[reference]
    for index in tried:
        entries[index].q -= correction * slots[index] + before
    return gain + correction, before
