"""A table of all the sources' states that grows as they are met, for compiled code to read."""

from collections.abc import Sequence

import numpy as np

from aoi_gym._utils.jit import compiled
from aoi_gym.core.kernels import DRAWS, STRIDE, draw
from aoi_gym.core.layout import Layout
from aoi_gym.core.problem import Outcomes
from aoi_gym.core.state_index import SourceIndex, lengthened
from aoi_gym.custom.checked import CheckedSource
from aoi_gym.custom.queries import TooManyOutcomes
from aoi_gym.custom.restrictions import Restrictions
from aoi_gym.custom.tabulation import Answers, padded

MAX_ROWS = 2**19  # A fuller table is emptied, so that memory stays bounded while ages grow.
MAX_OUTCOMES = 4096  # of all the sources together, in one slot
NOT_ASKED = -1
_ARRAYS = "default_actions", "costs", "uses", "allowed", "counts", "targets", "probabilities"


class GrowingTable:
    """A row is one state of one kind of source. The source is asked when a row is first used.

    Attributes:
        default_actions: [row], or `NOT_ASKED` until the source has been asked about every action.
        costs, uses, allowed: [row, action].
        counts: [row, action]: the number of outcomes, or 0 until the source has been asked.
        targets, probabilities: [row, action, outcome].
    """

    def __init__(self, layout: Layout, sources: Sequence[CheckedSource]) -> None:
        self._layout = layout
        self._kinds = list(dict.fromkeys(sources))
        numbers = {kind: number for number, kind in enumerate(self._kinds)}
        self._kind_of_source = np.array([numbers[source] for source in sources])
        counts = np.array([len(kind.shape.actions) for kind in self._kinds])
        self._has_action = np.arange(counts.max()) < counts[:, None]
        self.clear()

    def clear(self) -> None:
        actions = self._has_action.shape[1]
        self.index = SourceIndex(self._layout, self._kind_of_source)
        self.default_actions = np.zeros(0, np.int32)
        self.costs = np.zeros((0, actions))
        self.uses = np.zeros((0, actions))
        self.allowed = np.zeros((0, actions), bool)
        self.counts = np.zeros((0, actions), np.int32)
        self.targets = np.zeros((0, actions, 1), np.int32)
        self.probabilities = np.zeros((0, actions, 1))

    def is_full(self, rows_in_use: int = 0) -> bool:
        return self.index.size > MAX_ROWS + 8 * rows_in_use

    def rows_of(self, states: np.ndarray, own_actions: np.ndarray | None = None) -> np.ndarray:
        """[state, source], filled for these actions or else for all. Earlier rows are not valid."""
        if self.is_full():
            self.clear()
        rows = self.index.add(states)
        if own_actions is None:
            self.fill(rows)
        else:  # Another action may have far more outcomes, as when it serves a long queue.
            self._make_room(outcomes=1)
            is_new = self.counts[rows, own_actions] == 0
            if is_new.any():
                places = np.unique(
                    np.ravel_multi_index((rows[is_new], own_actions[is_new]), self.counts.shape)
                )
                self._ask(*np.unravel_index(places, self.counts.shape))
        return rows

    def fill(self, rows: np.ndarray) -> None:
        """Ask the sources about every action, in those of these rows that are new."""
        self._make_room(outcomes=1)
        new_rows = np.unique(rows[self.default_actions[rows] == NOT_ASKED])
        if len(new_rows):
            kinds = self.index.keys[new_rows, 0]
            places, actions = np.nonzero(self._has_action[kinds])
            is_default = self._ask(new_rows[places], actions)
            self.default_actions[new_rows] = actions[is_default]

    def _ask(self, rows: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """Fill in each row under its action. Returns which of those are default actions."""
        answers = Answers()
        next_keys = []
        keys = self.index.keys[rows].tolist()
        for (kind, *entries), action in zip(keys, actions.tolist(), strict=True):
            queries = self._kinds[kind].queries
            state = tuple(entries[: len(queries.shape.entries)])
            padding = entries[len(state) :]
            next_keys += [(kind, *after, *padding) for after in answers.ask(queries, state, action)]

        targets = self.index.add_keys(np.array(next_keys))
        widest, counts = answers.widest, answers.counts
        self._make_room(outcomes=widest)
        self.targets[rows, actions, :widest] = padded(targets, counts)
        self.probabilities[rows, actions, :widest] = padded(answers.probabilities, counts)
        self.costs[rows, actions] = answers.costs
        self.uses[rows, actions] = answers.uses
        self.allowed[rows, actions] = answers.is_allowed
        self.counts[rows, actions] = counts
        return np.array(answers.is_default)

    def source_costs(self, states: np.ndarray, own_actions: np.ndarray) -> np.ndarray:
        rows = self.rows_of(states, own_actions)
        return np.asarray(self.costs[rows, own_actions])

    def source_uses(self, states: np.ndarray, own_actions: np.ndarray) -> np.ndarray:
        rows = self.rows_of(states, own_actions)
        return np.asarray(self.uses[rows, own_actions])

    def outcomes(self, states: np.ndarray, own_actions: np.ndarray) -> Outcomes:
        """Every combination of the sources' own outcomes."""
        rows = self.rows_of(states, own_actions)
        counts = self.counts[rows, own_actions]
        most = counts.prod(axis=1, dtype=float).max(initial=1)
        if most > MAX_OUTCOMES:
            raise TooManyOutcomes(
                f"a slot has {most:.3g} outcomes, and the limit is {MAX_OUTCOMES:,}"
            )
        table = self.counts, self.targets, self.probabilities, self.index.keys
        return Outcomes(*_combine(rows, own_actions, int(most), self._layout.first_columns, *table))

    def _make_room(self, outcomes: int) -> None:
        had, room = len(self.costs), len(self.index.keys)
        if room > had:
            for name in _ARRAYS:
                setattr(self, name, lengthened(getattr(self, name), room))
            self.default_actions[had:] = NOT_ASKED
        more = outcomes - self.targets.shape[2]
        if more > 0:
            more += outcomes // 16 * 8  # Where they keep growing, copying would take the time.
            self.targets = np.pad(self.targets, [(0, 0), (0, 0), (0, more)])
            self.probabilities = np.pad(self.probabilities, [(0, 0), (0, 0), (0, more)])


class TableCopies:
    """The copies of a vector env, each as its sources' rows in a table of their own."""

    def __init__(
        self, layout: Layout, sources: Sequence[CheckedSource], weights: np.ndarray, count: int
    ) -> None:
        self._layout = layout
        self._weights = weights
        self._table = GrowingTable(layout, sources)
        self._rows = self._table.rows_of(np.array([layout.start])).repeat(count, axis=0)

    def put(self, chosen: np.ndarray, states: np.ndarray) -> None:
        if chosen.any():
            rows = self._table.index.add(states)
            self._table.fill(rows)
            self._rows[chosen] = rows

    def states(self) -> np.ndarray:
        return self._table.index.states_at(self._rows)

    def step(
        self, actions: np.ndarray, key: int, recorded: np.ndarray | None
    ) -> tuple[np.ndarray, dict[str, np.ndarray]]:
        table = self._table
        layout = self._layout
        if layout.forbids_actions:
            defaults = table.default_actions[self._rows]
            restrictions = Restrictions(layout, table.allowed[self._rows], defaults)
            own_actions = restrictions.taken_actions(actions).astype(np.uint16)
        else:
            by_channel = actions.reshape(len(actions), -1)
            own_actions = _own_actions(by_channel, layout.action_meanings, layout.source_count)
        answers = table.default_actions, table.costs, table.uses
        outcomes = table.counts, table.targets, table.probabilities
        rewards, costs, uses, met_new = _step(
            self._rows, own_actions, key, self._weights, *answers, *outcomes
        )
        if met_new and table.is_full(self._rows.size):
            self._rows = table.rows_of(self.states())
        elif met_new:
            table.fill(self._rows)
        return rewards, {"source_costs": costs, "resource_use": uses}


@compiled
def _own_actions(actions: np.ndarray, meanings: np.ndarray, sources: int) -> np.ndarray:
    """`Layout.own_actions`, compiled."""
    own = np.zeros((len(actions), sources), np.uint16)
    for channel in range(actions.shape[1]):
        for copy in range(len(actions)):
            action = np.uint64(actions[copy, channel])
            source = np.uint64(meanings[action, 0])
            own[copy, source] += meanings[action, 1] * (own[copy, source] == 0)
    return own


@compiled
def _step(
    rows: np.ndarray,
    own_actions: np.ndarray,
    key: int,
    weights: np.ndarray,
    default_actions: np.ndarray,
    costs: np.ndarray,
    uses: np.ndarray,
    counts: np.ndarray,
    targets: np.ndarray,
    probabilities: np.ndarray,
) -> tuple[np.ndarray, np.ndarray, np.ndarray, bool]:
    """Advance `rows` [copy, source] in place, by the arrays of a `GrowingTable`.

    Returns the rewards, each source's cost, the resource use, and whether any row is new.
    """
    total_uses = np.zeros(len(rows))
    rewards = np.zeros(len(rows))
    source_costs = np.empty(rows.shape)
    counter = np.uint64(key)
    met_new = False
    for copy in range(len(rows)):
        for source in range(len(weights)):
            row = np.uint64(rows[copy, source])
            action = own_actions[copy, source]
            source_costs[copy, source] = weights[source] * costs[row, action]
            rewards[copy] -= source_costs[copy, source]
            total_uses[copy] += uses[row, action]
            counter += STRIDE  # Each source gets one draw, whatever it does.
            level = draw(counter) * (1.0 / DRAWS)
            outcome = 0
            # With no branch on the draw or the action, which the processor could not foresee.
            for passed in range(targets.shape[2] - 1):
                level -= probabilities[row, action, passed]
                outcome += level >= 0.0
            target = targets[row, action, np.uint64(min(outcome, counts[row, action] - 1))]
            rows[copy, source] = target
            met_new |= default_actions[np.uint64(target)] == NOT_ASKED
    return rewards, source_costs, total_uses, met_new


@compiled
def _combine(
    rows: np.ndarray,
    own_actions: np.ndarray,
    most: int,
    first_columns: np.ndarray,
    counts: np.ndarray,
    targets: np.ndarray,
    probabilities: np.ndarray,
    keys: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Outcome n is read as a number whose digits are the sources' own outcomes."""
    joint = np.ones((len(rows), most))
    after = np.empty((len(rows), most, first_columns[-1]), np.int64)
    for i in range(len(rows)):
        period = 1  # This source's digit stays the same for this many outcomes in a row.
        for source in range(rows.shape[1]):
            row = rows[i, source]
            action = own_actions[i, source]
            first = first_columns[source]
            count = counts[row, action]
            digit = repeats = 0
            for outcome in range(most):
                joint[i, outcome] *= probabilities[row, action, digit]
                target = targets[row, action, digit]
                for entry in range(first_columns[source + 1] - first):
                    after[i, outcome, first + entry] = keys[target, 1 + entry]
                repeats += 1
                if repeats == period:
                    digit = digit + 1 if digit + 1 < count else 0
                    repeats = 0
            period *= count
        for outcome in range(period, most):
            joint[i, outcome] = 0.0
    return joint, after
