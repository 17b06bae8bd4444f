"""One source of the rateless network by itself, as a table."""

from collections.abc import Hashable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from aoi_gym._utils.checks import TooLarge
from aoi_gym.core.layout import Shape
from aoi_gym.core.mdp import TabularMDP
from aoi_gym.core.problem import RARELY, SourceTable, Transcript
from aoi_gym.model import Model, advance
from aoi_gym.rateless.layout import source_shape
from aoi_gym.rateless.link import Link
from aoi_gym.rateless.numbering import MAX_RATELESS_STATES, StateSpace

# [own action, outcome]: waiting, continuing and starting. The first outcome is a delivery, if any.
STARTS = np.array([[0, 0], [0, 0], [1, 1]])
DELIVERIES = np.array([[0, 0], [1, 0], [1, 0]], bool)


@dataclass(frozen=True)
class NetworkSource:
    """In its tables, an update with no symbol through counts as none, which loses nothing."""

    k: int
    p: float
    age_exponent: float
    is_shipped = True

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
    def transcript(self) -> Transcript:
        return {}

    def first_difference(self, transcript: Transcript) -> Hashable:
        return None

    def tabulate_past(self, caps: tuple[int, ...]) -> SourceTable:
        return self.tabulate(tuple(2 * cap for cap in caps))

    def tabulate(self, caps: tuple[int, ...]) -> SourceTable:
        """Every age has the same layer of (d, l), which leads to the next unless it decodes."""
        last_age, last_d = caps[0], max(caps[1], self.k)
        d, l = np.ogrid[: last_d + 1, : self.k]
        in_layer = (l <= d) & ((l > 0) | (d == 0))
        layer = np.argwhere(in_layer)
        ages, width = np.arange(self.k, last_age + 1), len(layer)
        if len(ages) * width > MAX_RATELESS_STATES:
            raise TooLarge(
                f"a source with k = {self.k} and p = {self.p:g} needs a table of "
                f"{len(ages) * width:,} states; the limit is {MAX_RATELESS_STATES:,}"
            )
        states = np.tile(np.insert(layer, 0, 0, axis=1), (len(ages), 1))
        states[:, 0] = ages.repeat(width)

        def first_row(age: np.ndarray) -> np.ndarray:
            return width * (np.minimum(age, last_age) - self.k).astype(np.int32)

        places = np.zeros(in_layer.shape, np.int32)  # An update with l = 0 has the place of none.
        places[in_layer] = np.arange(width)
        fresh_ages, d, l, _, decodes = self._advanced(states[:width])
        targets = np.add.outer(first_row(ages + 1), places[np.minimum(d, last_d), l])
        targets[:, decodes] = first_row(fresh_ages[decodes])
        return SourceTable(caps, states, self._table(ages, targets))

    def table_over(self, space: StateSpace) -> TabularMDP:
        targets = space.index(np.stack(self._advanced(space.states)[:3], axis=-1))
        return self._table(space.states[:, 0], targets.astype(np.int32))

    def _advanced(self, states: np.ndarray) -> tuple[np.ndarray, ...]:
        """What `advance` gives, as [state, action, outcome]."""
        age, d, l = states.T[..., None, None]
        return advance(self.k, age, d, l, STARTS, DELIVERIES)

    def _table(self, ages: np.ndarray, targets: np.ndarray) -> TabularMDP:
        """`targets` has a row for each of the ages, with one or more states."""
        costs = (
            (ages.astype(float) ** self.age_exponent).repeat(targets[0].size // 2).reshape(-1, 3)
        )
        sending = (self.p, 1 - self.p)
        probabilities = np.array([[(1.0, 0.0), sending, sending]]).repeat(len(costs), axis=0)
        return TabularMDP(costs, targets.reshape(-1, 3, 2), probabilities)


@lru_cache(maxsize=2048)
def _longest_service(k: int, p: float) -> int:
    return Link(Model(k, p)).service_time(RARELY)
