"""A source's table, found by a search from its start with the ages clipped at their caps.

Making an env does this, and must not load Numba, so the search numbers its states in a dict.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike

from aoi_gym._utils import progress
from aoi_gym._utils.checks import TooLarge
from aoi_gym.core.layout import UNBOUNDED, Layout, Numbering, Shape
from aoi_gym.core.mdp import TabularMDP
from aoi_gym.core.problem import SourceTable
from aoi_gym.custom.queries import LARGEST_START, Distribution, SourceQueries, State

if TYPE_CHECKING:
    from aoi_gym.core.state_index import StateIndex

MAX_LISTED = 2_000_000  # states of one source, each of which calls Python code
CELLS_A_STATE = 32  # A table of states with more outcomes than this may have fewer states.
OLD_AGE = LARGEST_START  # for any age that is higher than a state's other entries
Asked = tuple[int, list[State]]  # a state's place among the answers, and all its next states


class Answers:
    """A source's answers for some states and actions, on their way into a table's arrays."""

    def __init__(self) -> None:
        self.costs: list[float] = []
        self.is_default: list[bool] = []
        self.is_allowed: list[bool] = []
        self.uses: list[float] = []
        self.counts: list[int] = []
        self.probabilities: list[float] = []
        self.widest = 1

    def ask(self, queries: SourceQueries, state: State, action: int) -> Distribution:
        """Add one answer. The caller numbers its next states."""
        cost, distribution, is_default, is_allowed, use = queries.answer(state, action)
        self.costs.append(cost)
        self.is_default.append(is_default)
        self.is_allowed.append(is_allowed)
        self.uses.append(use)
        self.counts.append(len(distribution))
        self.probabilities += distribution.values()
        self.widest = max(self.widest, len(distribution))
        return distribution


def padded(of_outcomes: ArrayLike, counts: ArrayLike) -> np.ndarray:
    """From one value for each outcome to an array [..., outcome], with 0 past each of `counts`."""
    values = np.asarray(of_outcomes)
    is_outcome = np.arange(np.max(counts)) < np.expand_dims(counts, -1)
    array = np.zeros(is_outcome.shape, values.dtype)
    array[is_outcome] = values
    return array


class TooManyStates(TooLarge):
    """`states` are those that the search had met, in that order."""

    def __init__(self, message: str, states: list[State]) -> None:
        super().__init__(message)
        self.states = states


def tabulate_source(
    queries: SourceQueries, caps: tuple[int, ...], most: int = MAX_LISTED
) -> SourceTable:
    """`caps` has one cap for each of the source's ages."""
    shape = queries.shape
    limits = list(zip(shape.age_places, caps, strict=True))
    age = shape.age_places[0]
    actions = range(len(shape.actions))
    activity = f"listing the states of {queries.name} up to age {caps[0]:,}"
    answers = Answers()

    def ask(state: State) -> Asked:
        place = len(answers.costs) // len(actions)
        return place, [after for action in actions for after in answers.ask(queries, state, action)]

    look_up = _once_for_all_ages(ask) if queries.is_shipped else ask
    states = [shape.start]
    rows = {shape.start: 0}
    places, targets, refreshes = [], [], []
    for state in states:  # The list grows as states are met.
        if len(states) * max(answers.widest * len(actions) / CELLS_A_STATE, 1) > most:
            raise TooManyStates(
                f"{queries.name} has too many states: {len(states):,} or more with ages up to "
                f"{caps[0]:,}, and up to {answers.widest:,} outcomes in each. Count its entries in "
                "coarser units",
                states,
            )
        progress.report(activity)
        place, next_states = look_up(state)
        places.append(place)
        for after in next_states:
            refreshes.append(after[age] <= state[age])
            row = rows.get(after)
            if row is None:
                clipped = _clipped(after, limits)
                row = rows.setdefault(clipped, len(states))
                if row == len(states):
                    states.append(clipped)
            targets.append(row)

    listed = np.array(states)
    by_age = np.lexsort(listed.T[list(shape.age_places[::-1])])
    new_rows = np.argsort(by_age).astype(np.int32)
    counts = np.reshape(answers.counts, (-1, len(actions)))[places]
    places_by_age = np.array(places)[by_age]

    def by_state(of_answers: ArrayLike) -> np.ndarray:
        array = np.asarray(of_answers)
        return array.reshape(-1, len(actions), *array.shape[1:])[places_by_age]

    listed = listed[by_age]
    table = TabularMDP(
        costs=_costs_by_age(queries, listed) if queries.is_shipped else by_state(answers.costs),
        targets=padded(new_rows[targets], counts)[by_age],
        probabilities=by_state(padded(answers.probabilities, answers.counts)),
        allowed=by_state(answers.is_allowed) if queries.forbids_actions else None,
    )
    return SourceTable(
        caps,
        states=listed,
        mdp=table,
        default_actions=by_state(answers.is_default).argmax(axis=1),
        refreshes=padded(refreshes, counts)[by_age],
        resource_uses=by_state(answers.uses),
    )


def _once_for_all_ages(ask: Callable[[State], Asked]) -> Callable[[State], Asked]:
    """Our own sources do the same at every old age: it rises by 1, unless an update replaces it."""
    ask_once = cache(ask)

    def look_up(state: State) -> Asked:
        age, others = state[0], state[1:]
        if age <= max((0, *others)):
            return ask(state)
        place, of_old = ask_once((OLD_AGE, *others))
        return place, [(age + 1, *after[1:]) if after[0] > OLD_AGE else after for after in of_old]

    return look_up


def _costs_by_age(queries: SourceQueries, states: np.ndarray) -> np.ndarray:
    """[state, action], for one of our own sources, whose cost reads no other entry."""
    _, firsts, rows = np.unique(states[:, 0], return_index=True, return_inverse=True)
    actions = range(len(queries.shape.actions))
    costs = [
        [queries.cost(state, action) for action in actions] for state in states[firsts].tolist()
    ]
    return np.array(costs)[rows]


def _clipped(state: State, limits: list[tuple[int, int]]) -> State:
    for place, cap in limits:
        if state[place] > cap:
            state = (*state[:place], cap, *state[place + 1 :])
    return state


@dataclass(eq=False)
class ListedStates:
    """One source's part of a numbering. It needs none of the source's code."""

    shape: Shape
    cap: int
    states: np.ndarray
    default_actions: np.ndarray
    is_busy: np.ndarray  # for each state, whether it may not wait
    endless: bool  # whether the rows at the cap stand for all older ages, with no fallback policy

    def __post_init__(self) -> None:
        self.size, self.width = self.states.shape
        self._highest = np.full(self.width, UNBOUNDED)
        self._highest[list(self.shape.age_places)] = self.cap

    @cached_property
    def _index(self) -> "StateIndex":
        from aoi_gym.core.state_index import StateIndex  # One env must not load Numba.

        return StateIndex.of(self.states)

    def index(self, states: ArrayLike) -> Any:
        """A state that the search never met gets the last row."""
        return self.find(np.asarray(states)) % self.size

    def find(self, states: np.ndarray) -> Any:
        """The rows of the states' clipped twins, or −1."""
        return self._index.find(states, self._highest)[()]


class ListedNumbering(Numbering):
    """The product of each source's listed states."""

    parts: Sequence[ListedStates]

    def __init__(self, layout: Layout, last_ages: np.ndarray, parts: list[ListedStates]) -> None:
        super().__init__(layout, last_ages, parts)
        self._fallback_ages = np.where([part.endless for part in parts], UNBOUNDED, last_ages)

    def locate(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        rows = np.zeros(len(states), np.int64)
        held = self.layout.young(states, self._fallback_ages)
        for part, entries in zip(self.parts, self.split(states), strict=True):
            own = part.find(entries)
            held &= own >= 0
            rows = rows * part.size + own % part.size
        return rows, held

    def fallback(self, states: np.ndarray) -> np.ndarray:
        """A source that the table may give up is left out, or it would starve only nearly."""
        defaults, is_busy = [], []
        for part, entries in zip(self.parts, self.split(states), strict=True):
            rows = part.index(entries)
            is_busy.append(part.is_busy[rows])
            defaults.append(part.default_actions[rows] * (is_busy[-1] | (not part.endless)))
        actions, busy = np.stack(defaults, axis=-1), np.stack(is_busy, axis=-1)
        return oldest_first(self.layout, states, actions, self.layout.urgencies, busy)

    @property
    def may_starve(self) -> bool:
        return any(part.endless for part in self.parts)


def oldest_first(
    layout: Layout,
    states: np.ndarray,
    default_actions: np.ndarray | int,
    urgencies: np.ndarray | None = None,
    must_be_served: np.ndarray | bool = False,
) -> np.ndarray:
    """Serve the oldest sources, each by its default action."""
    ages = layout.ages(states) if urgencies is None else layout.ages(states) * urgencies
    positive = ages - ages.min(axis=-1, keepdims=True) + 1.0
    return layout.serving(np.where(must_be_served, np.inf, positive), default_actions)
