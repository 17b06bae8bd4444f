"""The states and actions of sources that are written in plain Python."""

import dataclasses
import itertools
import math
import threading
from functools import cached_property, lru_cache
from reprlib import repr as short
from typing import TYPE_CHECKING, Any

import numpy as np
from gymnasium import spaces

from aoi_gym._utils.types import Json, MaxAge
from aoi_gym.core.layout import MAX_TABLE_STATES, UNBOUNDED, Layout, Shape, affordable, too_large
from aoi_gym.custom.checked import CheckedSource
from aoi_gym.custom.queries import LARGEST_START, Options, SourceQueries, State
from aoi_gym.custom.records import COST_GROWTH, FORBIDS_ACTIONS
from aoi_gym.custom.restrictions import Restrictions
from aoi_gym.custom.tabulation import ListedNumbering, oldest_first

if TYPE_CHECKING:
    from aoi_gym.custom.growing import GrowingTable

LEAST_URGENCY = 0.02  # No source counts for less beside one whose cost grows exponentially.
DISCRETE_STATES = 10**6  # the most values that the discrete observations take by default
REMEMBERED_STATES = 2**14  # of sources, whose allowed actions one env keeps


class SourcesLayout(Layout):
    """It asks the sources only which states they can reach, and what they can do there."""

    def __init__(self, sources: tuple[CheckedSource, ...], channels: int) -> None:
        self._sources = sources
        self.channels = channels
        self.forbids_actions = any(source.forbids_actions for source in sources)
        self._lock = threading.Lock()  # A policy holds its layout, and threads may share a policy.
        self._options = lru_cache(REMEMBERED_STATES)(SourceQueries.options)
        self._shared = lru_cache(REMEMBERED_STATES // len(sources))(self._restrictions_by)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, SourcesLayout) and self._meaning == other._meaning

    def __hash__(self) -> int:
        return hash(self._meaning)

    def __reduce__(self) -> tuple[object, ...]:
        return SourcesLayout, (self._sources, self.channels)

    @cached_property
    def _meaning(self) -> tuple[object, ...]:
        """A policy suits any sources with the same entries and actions."""
        return self.channels, *((each.entries, each.ages, each.actions) for each in self.shapes)

    @cached_property
    def shapes(self) -> tuple[Shape, ...]:
        return tuple(source.shape for source in self._sources)

    @property
    def keywords(self) -> dict[str, Any]:
        entries = short([shape.entries for shape in self.shapes])
        actions = short([shape.actions for shape in self.shapes])
        return {"entries": entries, "actions": actions, "channels": self.channels}

    @property
    def record(self) -> Json:
        """The keywords of a problem with this layout, as plain data with no parameters."""
        shapes = map(dataclasses.asdict, self.shapes)
        sources = [{"type": "unnamed:Source", "parameters": {}, "shape": own} for own in shapes]
        for record, source in zip(sources, self._sources, strict=True):
            for key in sorted(source.record.keys() & {COST_GROWTH, FORBIDS_ACTIONS}):
                record[key] = source.record[key]
        return {"sources": sources, "channels": self.channels}

    @cached_property
    def _table(self) -> "GrowingTable":
        from aoi_gym.custom.growing import GrowingTable  # One env must not load Numba.

        return GrowingTable(self, self._sources)

    @cached_property
    def _has_own_defaults(self) -> bool:
        return any(source.has_own_default for source in self._sources)

    @cached_property
    def urgencies(self) -> np.ndarray | None:
        """Under an exponential cost, waiting behind an older source can cost without bound."""
        growths = np.array([source.record.get(COST_GROWTH, 0.0) for source in self._sources])
        return np.maximum(growths / growths.max(), LEAST_URGENCY) if np.ptp(growths) else None

    def fallback(self, states: np.ndarray) -> np.ndarray:
        return self._oldest_first(states, self.urgencies)

    def max_age_first(self, states: np.ndarray) -> np.ndarray:
        return self._oldest_first(states, urgencies=None)

    def _oldest_first(self, states: np.ndarray, urgencies: np.ndarray | None) -> np.ndarray:
        if not self._has_own_defaults:
            return oldest_first(self, states, 1, urgencies)
        rows = states.reshape(-1, states.shape[-1])
        found = self._restrictions(rows)
        actions = oldest_first(self, rows, found.default_actions, urgencies, found.is_busy)
        return actions.reshape((*states.shape[:-1], *self.action_shape))

    def taken_actions(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        if not self.forbids_actions:
            return self.own_actions(actions)
        return self._restrictions(states).taken_actions(actions)

    def allowed(self, states: np.ndarray) -> np.ndarray:
        if not self.forbids_actions:
            return super().allowed(states)
        return self._restrictions(states).allowed

    def action_masks(self, states: np.ndarray) -> np.ndarray:
        if not self.forbids_actions:
            return super().action_masks(states)
        return self._restrictions(states).action_masks.copy()

    def _restrictions(self, states: np.ndarray) -> Restrictions:
        if len(states) == 1:
            return self.restrictions_in(tuple(states[0].tolist()))
        with self._lock:
            rows = self._table.rows_of(states)
            return Restrictions(self, self._table.allowed[rows], self._table.default_actions[rows])

    def restrictions_in(self, state: State) -> Restrictions:
        """For one env, which must not load Numba. States that allow the same get one object."""
        each = zip(self._sources, self.entry_slices, strict=True)
        return self._shared(*(self._options(source.queries, state[own]) for source, own in each))

    def _restrictions_by(self, *options: Options) -> Restrictions:
        allowed, defaults = zip(*options, strict=True)
        by_action = list(itertools.zip_longest(*allowed, fillvalue=False))
        return Restrictions(self, np.transpose(by_action)[None], np.array([defaults]))

    def fallback_fault(self, last_ages: np.ndarray) -> str | None:
        for source, age in set(zip(self._sources, last_ages.tolist(), strict=True)):
            settled = source.settled_default_age(age)
            if settled != age:
                remedy = f"give max_age={settled} or more" if settled else "make it stop changing"
                return (
                    f"the default action of {source} changes past age {age}, and a file holds it "
                    f"only up to the table's last age; {remedy}"
                )
        return None

    def observation_space(self) -> spaces.Box:
        # Nothing says how far an entry goes at ages that no search has reached.
        return spaces.Box(-UNBOUNDED // 2, UNBOUNDED // 2, (len(self.start),), np.int64)

    def valid(self, values: np.ndarray) -> np.ndarray:
        return np.asarray((abs(values) <= LARGEST_START).all(axis=-1))

    def describe(self) -> str:
        names = [entry for shape in self.shapes for entry in shape.entries]
        return f"for the entries {short(names)}, none past {LARGEST_START:,}"

    @cached_property
    def least_ages(self) -> np.ndarray:
        starts = [max(shape.start[place] for place in shape.age_places) for shape in self.shapes]
        return np.maximum(starts, 1) + 1

    @property
    def discrete_ages(self) -> np.ndarray:
        wanted = 10 * self.least_ages + 4 * self.source_count // self.channels
        return self.last_ages(affordable(self, wanted, DISCRETE_STATES))

    def numbering(self, max_age: MaxAge) -> ListedNumbering:
        last_ages = self.last_ages(max_age)
        log_size = self.log_table_size(last_ages)
        # It is only an estimate, so refuse what is far off.
        if log_size > math.log(4 * MAX_TABLE_STATES):
            raise too_large(last_ages, log_size)
        parts = map(CheckedSource.listed_states, self._sources, last_ages.tolist())
        return ListedNumbering(self, last_ages, list(parts))

    def log_table_size(self, last_ages: np.ndarray) -> float:
        return sum(map(CheckedSource.log_size, self._sources, last_ages.tolist()))

    @property
    def entry_ranges(self) -> np.ndarray:
        """[entry of a state]: its lowest and its highest value at small ages."""
        seen = [source.overview.states for source in self._sources]
        return np.array([(column.min(), column.max()) for own in seen for column in own.T])
