"""What states and actions look like, and how states are numbered as the rows of a table.

Nothing here tells a probability or a cost, so agents may see it.
"""

import itertools
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from reprlib import repr as short
from typing import Any, Protocol

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from aoi_gym._utils.checks import TooLarge, whole_number
from aoi_gym._utils.types import MaxAge

UNBOUNDED = 2**62  # An int64 Box with an infinite bound cannot be sampled once batched.
FAR = 10**9  # an age that stands for all very large ones
MAX_DISTINCT_ACTIONS = 2**12  # of all channels together, for the exact methods
TIE_BREAK = 1e-13  # Each source's priority is lowered by this share more than the one before.

MAX_TABLE_STATES = 2**27
BATCH = 2**13  # states that a network is given at once; with more, its layers leave the cache


@dataclass(frozen=True)
class Shape:
    """The states and actions of one source.

    Attributes:
        entries: The names of a state's integers.
        start: The state after a reset.
        ages: The entries with no upper end. The first is the age that is reported.
        actions: Their names. Action 0 is what the source does when it is not served.
    """

    entries: tuple[str, ...]
    start: tuple[int, ...]
    ages: tuple[str, ...]
    actions: tuple[str, ...]

    @cached_property
    def age_places(self) -> tuple[int, ...]:
        return tuple(map(self.entries.index, self.ages))


class Layout(ABC):
    """A state is the sources' entries in a row. An action names a source and what it does.

    Action 0 serves no one, if the channel may idle. Then come the other actions of source 0, of
    source 1, and so on. With several channels, an action is one such number for each channel.
    """

    channels = 1
    may_idle = True
    forbids_actions = False

    @property
    @abstractmethod
    def shapes(self) -> tuple[Shape, ...]:
        """One for each source."""

    @property
    @abstractmethod
    def keywords(self) -> dict[str, Any]:
        """What tells this layout from others, in the keywords of `gym.make`."""

    @abstractmethod
    def fallback(self, states: np.ndarray) -> np.ndarray:
        """The fallback policy, which takes over past `max_age`. It starves no source."""

    @abstractmethod
    def observation_space(self) -> spaces.Box:
        """The space of one env's states."""

    @abstractmethod
    def valid(self, values: np.ndarray) -> np.ndarray:
        """Which rows of whole numbers are states."""

    @abstractmethod
    def describe(self) -> str:
        """What makes a state valid, in words."""

    @property
    @abstractmethod
    def least_ages(self) -> np.ndarray:
        """For each source, the lowest age at which a table may end."""

    @property
    @abstractmethod
    def discrete_ages(self) -> np.ndarray:
        """For each source, the age at which the discrete observations end by default."""

    @abstractmethod
    def numbering(self, max_age: MaxAge) -> "Numbering":
        """The states up to `max_age`, as the rows of a table."""

    @abstractmethod
    def log_table_size(self, last_ages: np.ndarray) -> float:
        """About the logarithm of that table's rows, which may be too many for a float."""

    @property
    def disruptive_actions(self) -> slice:
        """The actions that throw work away, which an untrained agent should seldom try."""
        return slice(0)

    @property
    def urgencies(self) -> np.ndarray | None:
        """What the fallback policy multiplies each source's age by; None if all count alike."""
        return None

    def fallback_fault(self, last_ages: np.ndarray) -> str | None:
        """Why a stored table that ends at these ages would not act as `fallback` does past them."""
        return None

    def canonical(self, states: np.ndarray) -> np.ndarray:
        """The states that stand for these in the sources' own tables."""
        return states

    # States

    @cached_property
    def source_count(self) -> int:
        return len(self.shapes)

    @cached_property
    def start(self) -> tuple[int, ...]:
        """The state after a reset."""
        return tuple(entry for shape in self.shapes for entry in shape.start)

    @cached_property
    def first_columns(self) -> np.ndarray:
        """Where each source's entries begin in a state, and at the end the state's width."""
        return np.cumsum([0, *(len(shape.entries) for shape in self.shapes)])

    @cached_property
    def age_columns(self) -> np.ndarray:
        """Where each source's reported age is in a state."""
        return self.first_columns[:-1] + [shape.age_places[0] for shape in self.shapes]

    @cached_property
    def unbounded_columns(self) -> np.ndarray:
        """Where all the entries with no upper end are."""
        firsts = zip(self.first_columns, self.shapes, strict=False)
        return np.array([first + place for first, shape in firsts for place in shape.age_places])

    @property
    def starving_columns(self) -> np.ndarray:
        """The entries to watch for starvation. No other can grow for good while these do not."""
        return self.unbounded_columns

    @cached_property
    def column_sources(self) -> np.ndarray:
        """The source to which each entry of a state belongs."""
        return np.repeat(np.arange(self.source_count), np.diff(self.first_columns))

    def ages(self, states: np.ndarray) -> np.ndarray:
        """The reported ages, as (..., sources)."""
        return states[..., self.age_columns]

    @cached_property
    def entry_slices(self) -> list[slice]:
        """Where each source's entries are in a state."""
        return [slice(*ends) for ends in itertools.pairwise(self.first_columns.tolist())]

    def entries_of(self, source: int, states: np.ndarray) -> np.ndarray:
        return states[..., self.entry_slices[source]]

    def young(self, states: np.ndarray, last_ages: np.ndarray) -> np.ndarray:
        """Whether no source has an age past its last one."""
        columns = self.unbounded_columns
        limits = last_ages[self.column_sources[columns]]
        return (states[..., columns] <= limits).all(axis=-1)

    def are_states(self, values: np.ndarray) -> np.ndarray:
        return np.asarray((values == np.floor(values)).all(axis=-1) & self.valid(values))

    def checked(self, states: ArrayLike) -> np.ndarray:
        """Return `states` as integers, or raise an error that names the first invalid one."""
        rule = f"a state is whole numbers {self.describe()}"
        try:
            values = np.asarray(states, dtype=float)
        except (TypeError, ValueError, OverflowError):
            values = np.empty(0)
        if values.shape[-1:] != (len(self.start),):
            raise ValueError(f"invalid state {short(states)}: {rule}")
        if not (valid := self.are_states(values)).all():
            first = tuple(np.asarray(states)[~valid][0].tolist())
            raise ValueError(f"invalid state {first}: {rule}")
        return values.astype(np.int64)

    def last_ages(self, max_age: MaxAge) -> np.ndarray:
        """`max_age`, checked, for each source."""
        given = for_each(self.source_count, "max_age", max_age)
        ages = zip(given, self.least_ages.tolist(), strict=True)
        return np.array([whole_number("the last age", age, least) for age, least in ages])

    # Actions

    @cached_property
    def first_actions(self) -> np.ndarray:
        """The first action that serves each source, and at the end the number of actions."""
        return np.cumsum([int(self.may_idle), *(len(shape.actions) - 1 for shape in self.shapes)])

    @cached_property
    def action_count(self) -> int:
        """How many actions one channel has."""
        return int(self.first_actions[-1])

    @cached_property
    def action_shape(self) -> tuple[int, ...]:
        return () if self.channels == 1 else (self.channels,)

    @cached_property
    def action_meanings(self) -> np.ndarray:
        """[action]: the source that it serves, and that source's own action; (0, 0) for idling."""
        served = [
            (source, own)
            for source, shape in enumerate(self.shapes)
            for own in range(1, len(shape.actions))
        ]
        idle = [(0, 0)] if self.may_idle else []
        return np.array(idle + served)

    def action_space(self) -> spaces.Space[Any]:
        if self.channels == 1:
            return spaces.Discrete(self.action_count)
        return spaces.MultiDiscrete([self.action_count] * self.channels)

    def describe_actions(self) -> str:
        each = f", for each of {self.channels} channels" if self.channels > 1 else ""
        return f"from 0 to {self.action_count - 1}{each}"

    def checked_actions(self, actions: ArrayLike) -> np.ndarray:
        """Return `actions` as integers, or raise an error that names the first invalid one."""
        values = np.asarray(actions)
        wrong = np.ones(values.shape, bool)
        if values.dtype.kind in "biuf":
            wrong = (values < 0) | (values >= self.action_count)
        if values.dtype.kind == "f":
            wrong |= values != np.floor(values)
        if wrong.any():
            found = values[wrong].tolist()[0]
            raise ValueError(f"an action must be {self.describe_actions()}, got {found!r}")
        if self.channels > 1 and values.shape[-1:] != self.action_shape:
            raise ValueError(
                f"an action must be {self.channels} numbers, one for each channel; got an array "
                f"of shape {values.shape}"
            )
        return values.astype(np.int64, copy=False)

    def own_actions(self, actions: np.ndarray) -> np.ndarray:
        """[row, source]: what each source is given. One that is named twice gets the first."""
        by_channel = actions.reshape(len(actions), self.channels)
        own = np.zeros((len(actions), self.source_count), np.int64)
        rows = np.arange(len(actions))
        for channel in range(self.channels):
            source, action = self.action_meanings[by_channel[:, channel]].T
            earlier = own[rows, source]
            own[rows, source] = np.where(earlier > 0, earlier, action)
        return own

    def taken_actions(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """[row, source]: what each source does, once the forbidden actions are replaced."""
        return self.own_actions(actions)

    def as_taken(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """The actions that have the same effect as these, and that the action masks allow."""
        if not self.forbids_actions:
            return actions
        is_busy = ~self.allowed(states)[..., 0]
        return self.serving(1.0 + is_busy, self.taken_actions(states, actions))

    def allowed(self, states: np.ndarray) -> np.ndarray:
        """[row, source, own action]: whether the source has that action, and can take it."""
        counts = np.array([len(shape.actions) for shape in self.shapes])
        has_action = np.arange(counts.max()) < counts[:, None]
        return np.broadcast_to(has_action, (len(states), *has_action.shape))

    def action_masks(self, states: np.ndarray) -> np.ndarray:
        """[row, action] or [row, channel, action]: which actions are taken as they are given."""
        return np.ones((len(states), *self.action_shape, self.action_count), bool)

    def serving(self, priorities: np.ndarray, own_actions: np.ndarray | int) -> np.ndarray:
        """The action that serves the sources with the highest priorities, each in its own way.

        Both arguments are (..., sources). If the channel may idle, a source is passed over when
        its priority is not positive, or its own action is 0. The first source wins a tie.
        """
        shape = (*priorities.shape[:-1], *self.action_shape)
        own = np.broadcast_to(own_actions, priorities.shape).reshape(-1, self.source_count)
        ranks = np.where(own > 0, priorities.reshape(own.shape), -np.inf)
        if self.channels == 1:
            chosen = ranks.argmax(axis=-1)[..., None]
        elif self.forbids_actions:  # The first channels are kept if there are too few for all.
            chosen = np.argsort(-ranks, axis=-1, kind="stable")[..., : self.channels]
        else:
            ranks *= 1 - TIE_BREAK * np.arange(self.source_count)
            count = min(self.channels, self.source_count)
            chosen = np.sort(np.argpartition(ranks, -count, axis=-1)[..., -count:], axis=-1)
        rows = np.arange(len(chosen))[:, None]
        served = self.first_actions[chosen] + own[rows, chosen] - 1
        if self.may_idle:
            served *= ranks[rows, chosen] > 0
        actions = np.zeros((len(served), self.channels), np.int64)
        actions[:, : served.shape[1]] = served
        return actions.reshape(shape)

    @cached_property
    def distinct_actions(self) -> np.ndarray:
        """One action for each different effect. With one channel, that is every action."""
        if self.channels == 1:
            return np.arange(self.action_count)
        # For each source, the actions that serve it. Channels that are left over idle.
        choices = [range(*ends) for ends in itertools.pairwise(self.first_actions.tolist())]
        all_of_them = (
            (*actions, *[0] * (self.channels - count))
            for count in range(min(self.channels, self.source_count) + 1)
            for served in itertools.combinations(choices, count)
            for actions in itertools.product(*served)
        )
        found = list(itertools.islice(all_of_them, MAX_DISTINCT_ACTIONS + 1))
        if len(found) > MAX_DISTINCT_ACTIONS:
            raise TooLarge(f"these channels can be used in more than {MAX_DISTINCT_ACTIONS:,} ways")
        return np.array(found)

    def action_numbers(self, actions: np.ndarray) -> np.ndarray:
        """The row of `distinct_actions` that has the same effect as each action."""
        if self.channels == 1:
            return actions
        known = self._effects(self.distinct_actions)
        wanted = self._effects(actions.reshape(-1, self.channels))
        order = np.argsort(known)
        places = np.searchsorted(known[order], wanted)
        return order[places].reshape(actions.shape[:-1])

    def by_action(self, states: ArrayLike, find: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
        """What `find` gives as [row, distinct action], with an axis for each channel instead."""
        states = self.checked(states)
        shape = (self.action_count,) * self.channels
        every_action = np.indices(shape).reshape(self.channels, -1).T
        numbers = self.action_numbers(every_action.reshape(-1, *self.action_shape))
        found = find(states.reshape(-1, states.shape[-1]))
        return found[:, numbers].reshape(*states.shape[:-1], *shape)

    def _effects(self, actions: np.ndarray) -> np.ndarray:
        """A number for each action, whose digits are the sources' own actions."""
        radices = [len(shape.actions) for shape in self.shapes]
        return np.asarray(np.ravel_multi_index(tuple(self.own_actions(actions).T), radices))

    def idle_actions(self, count: int) -> np.ndarray:
        """Action 0 on every channel, for this many states."""
        return np.zeros((count, *self.action_shape), np.int64)


def for_each(count: int, name: str, value: Any) -> tuple[Any, ...]:
    """From one value for all of `count` sources, or one for each."""
    values = tuple(value) if np.ndim(value) else (value,) * count
    if len(values) != count:
        raise ValueError(
            f"{name} must be one number, or one for each of the {count} sources; got {short(value)}"
        )
    return values


def one_or_all(values: Sequence[float]) -> Any:
    """A figure for each source, as users see it: a plain number where there is one source."""
    return values[0] if len(values) == 1 else tuple(values)


def in_batches(rows: np.ndarray, size: int = BATCH) -> Iterator[np.ndarray]:
    return (rows[first : first + size] for first in range(0, len(rows), size))


class Part(Protocol):
    """The numbered values of some neighbouring entries, such as those of one source."""

    size: int
    width: int

    @property
    def states(self) -> np.ndarray:
        """Every value, one a row, from the youngest to the oldest."""

    def index(self, states: np.ndarray) -> Any:
        """The rows of `states`. One past the last age gets the row of its clipped twin."""


class Numbering:
    """The states in which no source is past its last age. The first part changes the slowest.

    Attributes:
        max_age: The last age, or with several sources a tuple of them.
    """

    def __init__(self, layout: Layout, last_ages: np.ndarray, parts: Sequence[Part]) -> None:
        self.layout = layout
        self.last_ages = last_ages
        self.parts = parts
        self.max_age = one_or_all(last_ages.tolist())
        self.size = math.prod(part.size for part in parts)
        if self.size > MAX_TABLE_STATES:
            raise too_large(last_ages, math.log(self.size))

    def split(self, states: np.ndarray) -> list[np.ndarray]:
        """Each part's entries."""
        ends = list(itertools.accumulate(part.width for part in self.parts))
        return [states[..., first:end] for first, end in zip([0, *ends], ends, strict=False)]

    def index(self, states: ArrayLike) -> Any:
        """The rows of `states`. One past a last age gets the row of its clipped twin."""
        rows = np.int64(0)
        for part, entries in zip(self.parts, self.split(np.asarray(states)), strict=True):
            rows = rows * part.size + part.index(entries)
        return rows

    def rows(self, states: np.ndarray) -> np.ndarray:
        """`index` for a two-dimensional batch, which a subclass may do faster."""
        return np.asarray(self.index(states))

    def locate(self, states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """`rows`, and whether each state has that row to itself."""
        return self.rows(states), self.layout.young(states, self.last_ages)

    def fallback(self, states: np.ndarray) -> np.ndarray:
        """What a table does in the states that it does not hold."""
        return self.layout.fallback(states)

    @property
    def may_starve(self) -> bool:
        """Whether a table goes on without the fallback policy past some source's last age."""
        return False

    def states_at(self, rows: np.ndarray) -> np.ndarray:
        places = np.unravel_index(rows, [part.size for part in self.parts])
        return np.hstack([part.states[own] for part, own in zip(self.parts, places, strict=True)])

    @cached_property
    def states(self) -> np.ndarray:
        """Every state, one a row."""
        return self.states_at(np.arange(self.size))

    def batches(self) -> Iterator[np.ndarray]:
        """Every state, a batch at a time."""
        for first in range(0, self.size, BATCH):
            yield self.states_at(np.arange(first, min(first + BATCH, self.size)))


def too_large(last_ages: np.ndarray, log_size: float) -> TooLarge:
    return TooLarge(
        f"a table for {len(last_ages):,} sources with ages up to {last_ages.max():,} has about "
        f"10^{log_size / math.log(10):.0f} states; the limit is {MAX_TABLE_STATES:,}"
    )


def fits(layout: Layout, states: int) -> bool:
    """Whether any table has so few states."""
    return layout.log_table_size(layout.least_ages) <= math.log(states)


def affordable(layout: Layout, max_age: MaxAge, states: int) -> int | tuple[int, ...]:
    """`max_age`, lowered as far as need be for a table of this many states, or to the least."""
    least = layout.least_ages
    youngest = layout.ages(np.array(layout.start))
    spare = np.array(for_each(layout.source_count, "max_age", max_age), float) - youngest
    while True:
        last_ages = np.maximum(youngest + spare, least).astype(int)
        is_least = (last_ages == least).all()
        if is_least or layout.log_table_size(last_ages) <= math.log(states):
            return one_or_all(last_ages.tolist())
        spare *= 0.99
