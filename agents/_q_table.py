"""The table of both tabular agents, with its compiled updates.

Q estimates the cost to go. A transition moves Q(s, a) toward cost − ρ + γ min Q(s', ·). For the
average cost, γ = 1 and ρ estimates the cost per slot; discounted, ρ = 0.

The table also remembers every transition, as counts. A replay sets each Q(s, a) to the mean of
its targets over that memory, so that old transitions count with today's values.
"""

import numpy as np

from aoi_gym._jit import compiled, inlined
from aoi_gym.agents._experience import Batch, Scales
from aoi_gym.agents.settings import TabularSettings
from aoi_gym.core.numbering import Numbering
from aoi_gym.core.state_index import lengthened

# One for each state and action. `first` begins the list of its successors.
ENTRY = np.dtype([("q", "f8"), ("visits", "i8"), ("total_cost", "f8"), ("first", "i8")])
# How often an entry has led to the state in `row`. `next` is the entry's next successor.
SUCCESSOR = np.dtype([("count", "i8"), ("row", "i4"), ("next", "i4")])
END = 0  # of a list of successors, so the first place in their array is not used


def all_choices(space: Numbering) -> np.ndarray:
    """For each state, the entries of its actions, with the default one first.

    Entry e belongs to action e modulo their number. A state with no choice, such as one at a last
    age, which stands for all later ones, repeats its default. States may share an entry.
    """
    layout, count = space.layout, len(space.layout.distinct_actions)
    free = layout.young(space.states, space.last_ages - 1)
    defaults = layout.action_numbers(space.finish(space.states))
    actions = defaults[:, None] + free[:, None] * np.arange(count)
    return count * np.arange(space.size)[:, None] + actions % count


class QTable:
    def __init__(
        self, space: Numbering, choices: np.ndarray, scales: Scales, settings: TabularSettings
    ) -> None:
        self.entries = np.zeros(choices.size, ENTRY)
        self._choices, self._settings = choices, settings
        self._seen, self._slots = np.zeros(choices.size, bool), np.zeros(choices.size)
        self._unseen = 0.0  # the value of an entry never tried, which moves with the level of Q
        self._successors, self._successor_count = np.zeros(1, SUCCESSOR), 1
        self._rows, self._layout = space.rows, space.layout
        self._reference = choices[space.index(space.layout.start), 0]
        average = settings.gamma == 1
        # ρ is the first plus the second times the reference entry, which holds the level of Q.
        self._gain = np.array([scales.cost, 0.3 / scales.age]) * average
        scaled = min(settings.explorations / scales.age, 1.0)
        self._epsilon = scaled if settings.epsilon is None else settings.epsilon

    def act(self, states: np.ndarray, random: np.random.Generator) -> np.ndarray:
        s, rows = self._settings, self._rows(states)
        draws = random.random(len(states))
        numbers = _act(
            self.entries, self._choices, s.min_visits, rows, draws, self._epsilon, s.directed
        )
        return np.asarray(self._layout.distinct_actions[numbers])

    def learn(self, batch: Batch) -> None:
        s = self._settings
        reference = self.entries[self._reference]
        level = reference["q"] if reference["visits"] else self._unseen
        gain = self._gain[0] + self._gain[1] * level
        rule = (s.gamma, gain, s.step_size or 0.0, s.step_visits, self._unseen)
        if (needed := self._successor_count + len(batch.states)) > len(self._successors):
            self._successors = lengthened(self._successors, 2 * needed)
        self._successor_count = _learn(
            self.entries,
            self._successors,
            self._successor_count,
            self._seen,
            self._choices,
            s.min_visits,
            rule,
            self._rows(batch.states),
            self._layout.action_numbers(batch.actions),
            batch.rewards,
            self._rows(batch.next_states),
        )

    def replay(self) -> None:
        s = self._settings
        if not s.replays:
            return
        tried = np.flatnonzero(self._seen)[::-1].copy()
        table = self.entries, self._successors, self._choices, tried, self._slots
        for _ in range(s.sweeps):
            rule = s.min_visits, s.gamma, self._gain[0], self._reference
            self._gain[0], shift = _replay(*table, *rule)
            self._unseen -= shift

    def greedy(self) -> np.ndarray:
        numbers = _greedy(self.entries, self._choices, self._settings.min_visits)
        return np.asarray(self._layout.distinct_actions[numbers])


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
    successors: np.ndarray,
    successor_count: int,
    seen: np.ndarray,
    choices: np.ndarray,
    min_visits: int,
    rule: tuple[float, ...],
    rows: np.ndarray,
    actions: np.ndarray,
    rewards: np.ndarray,
    next_rows: np.ndarray,
) -> int:
    """Update on each transition, and count it. Returns the new number of successors."""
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

        last, own = END, entry.first
        while own != END and successors[own].row != after:
            last, own = own, np.int64(successors[own].next)
        if own == END:
            own, successor_count = successor_count, successor_count + 1
            successors[own].row = after
            if last == END:
                entry.first = own
            else:
                successors[last].next = own
        successors[own].count += 1
    return successor_count


@compiled
def _replay(
    entries: np.ndarray,
    successors: np.ndarray,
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
        own = entry.first
        while own != END:
            successor = successors[own]
            best = _best(entries, choices, min_visits, successor.row)
            ahead += successor.count * entries[best if entries[best].visits else index].q
            depth += successor.count * slots[best]
            own = np.int64(successor.next)
        entry.q = (entry.total_cost + gamma * ahead) / entry.visits - gain
        slots[index] = 1 + depth / entry.visits
    if gamma < 1 or not entries[reference].visits:
        return gain, 0.0
    correction = (entries[reference].q - before) / slots[reference]
    for index in tried:
        entries[index].q -= correction * slots[index] + before
    return gain + correction, before
