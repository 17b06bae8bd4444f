"""One source of the rateless network by itself, as a table."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from aoi_gym.core.layout import Shape
from aoi_gym.core.problem import RARELY, LoneTable, Transcript
from aoi_gym.core.tables import Table
from aoi_gym.model import Model, advance
from aoi_gym.rateless.layout import START, WAIT, source_shape
from aoi_gym.rateless.link import Link

Index = Callable[[np.ndarray], np.ndarray]  # from states (δ, d, l) to their rows


@dataclass(frozen=True)
class NetworkSource:
    """In its tables, an update with no symbol through counts as none, which loses nothing."""

    k: int
    p: float
    age_exponent: float

    @property
    def shape(self) -> Shape:
        return source_shape(self.k)

    @property
    def service_time(self) -> float:
        return self.k / self.p

    @property
    def longest_service(self) -> int:
        return _longest_service(self.k, self.p)

    @property
    def is_shipped(self) -> bool:
        return True

    @property
    def transcript(self) -> Transcript:
        return {}

    def first_difference(self, transcript: Transcript) -> Hashable:
        return None

    def tabulate_past(self, caps: tuple[int, ...]) -> LoneTable:
        return self.tabulate(tuple(2 * cap for cap in caps))

    def tabulate(self, caps: tuple[int, ...]) -> LoneTable:
        states, targets = _grid(self.k, *caps)
        return LoneTable(caps, states, self._table(states, targets))

    def table_over(self, states: np.ndarray, index: Index) -> Table:
        return self._table(states, _targets(self.k, states, index))

    def _table(self, states: np.ndarray, targets: np.ndarray) -> Table:
        sending = (self.p, 1 - self.p)
        probabilities = np.tile([(1.0, 0.0), sending, sending], (len(states), 1, 1))
        costs = states[:, :1].astype(float) ** self.age_exponent
        return Table(np.repeat(costs, 3, axis=1), targets, probabilities)


class Grid(NamedTuple):
    states: np.ndarray
    targets: np.ndarray


@lru_cache(maxsize=16)
def _grid(k: int, last_age: int, last_d: int) -> Grid:
    """The states and their successors, which do not depend on p. d has a cap of its own."""
    last_d = max(last_d, k)
    in_flight = [(d, l) for d in range(last_d + 1) for l in range(1, min(d + 1, k))]
    updates = np.array([(0, 0), *in_flight])
    places = np.zeros((last_d + 1, k), np.int64)  # l = 0 has the place of no update
    places[tuple(updates.T)] = np.arange(len(updates))
    ages = np.arange(k, last_age + 1)
    states = np.column_stack([np.repeat(ages, len(updates)), np.tile(updates, (len(ages), 1))])

    def index(after: np.ndarray) -> np.ndarray:
        age, d, l = after.T
        return (np.minimum(age, last_age) - k) * len(updates) + places[np.minimum(d, last_d), l]

    return Grid(states, _targets(k, states, index))


def _targets(k: int, states: np.ndarray, index: Index) -> np.ndarray:
    """[state, action, outcome]: the first outcome is a delivery, if the source is served."""
    targets = np.empty((len(states), 3, 2), np.int32)
    age, d, l = states.T
    for action, outcome in np.ndindex(3, 2):
        delivered = action != WAIT and outcome == 0
        after = advance(k, age, d, l, int(action == START), delivered)[:3]
        targets[:, action, outcome] = index(np.column_stack(after))
    return targets


@lru_cache(maxsize=2048)
def _longest_service(k: int, p: float) -> int:
    return Link(Model(k, p)).service_time(RARELY)
