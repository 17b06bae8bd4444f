"""Independent sources that share some channels: the problem of `AoI-v0`."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from reprlib import repr as short
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from aoi_gym._checks import number_in, whole_number
from aoi_gym._types import Info, Json
from aoi_gym.core.problem import (
    MAX_SOURCES,
    Act,
    Copies,
    LoneSource,
    Outcomes,
    Problem,
    Step,
    describe,
)
from aoi_gym.core.tables import Product, product_of
from aoi_gym.custom.asking import Law, State
from aoi_gym.custom.checked import CheckedSource, checked_sources
from aoi_gym.custom.layout import SourcesLayout
from aoi_gym.custom.listing import ListedNumbering

if TYPE_CHECKING:
    from aoi_gym.custom.growing import GrowingTable

REMEMBERED_STEPS = 2**16  # whose outcomes one env need not ask its sources for again
GENEROUS_STATES = 5 * 10**7  # up to this size, the solver's first caps allow for long outages


@dataclass(frozen=True, repr=False)
class Sources(Problem):
    """In each slot, each channel serves one source. The cost is the weighted sum of theirs."""

    env_id: ClassVar[str] = "AoI-v0"
    sources: tuple[CheckedSource, ...]
    weights: tuple[float, ...]
    channels: int

    @classmethod
    def from_keywords(
        cls, sources: object = None, weights: Any = None, channels: object = 1
    ) -> "Sources":
        if sources is None:
            raise TypeError("AoI-v0 needs sources=[...], such as [aoi_gym.sources.AtWill(0.5)]")
        count = len(sources) if isinstance(sources, list | tuple) else 1
        if not 1 <= count <= MAX_SOURCES:
            raise ValueError(f"there must be from 1 to {MAX_SOURCES:,} sources, got {count:,}")
        weights = 1.0 if weights is None else weights
        each = list(weights) if np.ndim(weights) else [weights] * count
        if len(each) != count:
            raise ValueError(
                f"weights must be one number, or one for each of the {count} sources; got "
                f"{short(weights)}"
            )
        return cls(
            checked_sources(sources),
            tuple(number_in("a weight", weight, "(0, 1e12]") for weight in each),
            whole_number("channels", channels, 1, MAX_SOURCES),
        )

    def __repr__(self) -> str:
        return f"Sources({self})"

    def __str__(self) -> str:
        record = self.record
        if set(self.weights) == {1}:
            del record["weights"]
        if self.channels == 1:
            del record["channels"]
        return describe(record)

    def __getstate__(self) -> dict[str, object]:
        return {"sources": self.sources, "weights": self.weights, "channels": self.channels}

    @property
    def keywords(self) -> dict[str, Any]:
        sources = [source.given for source in self.sources]
        return {"sources": sources, "weights": self.weights, "channels": self.channels}

    @property
    def record(self) -> Json:
        return self.keywords | {"sources": [source.record for source in self.sources]}

    @cached_property
    def layout(self) -> SourcesLayout:
        return SourcesLayout(self.sources, self.channels)

    @property
    def rules(self) -> dict[str, Act]:
        return {"max-age-first": self.layout.finish}

    @property
    def lone_sources(self) -> list[tuple[LoneSource, float]]:
        return list(zip(self.sources, self.weights, strict=True))

    @cached_property
    def _waits(self) -> np.ndarray:
        """About how long each source goes between refreshes, with a fair share of the channels."""
        service = np.array([source.service_time for source in self.sources])
        claims = np.sqrt(np.array(self.weights) * service)
        return np.asarray(service / np.minimum(self.channels * claims / claims.sum(), 1.0))

    def _outages(self, sharing: float) -> np.ndarray:
        """How long a rare outage keeps each source waiting: its own, or in part another's."""
        own = np.array([source.longest_service for source in self.sources], float)
        shared = np.sort(own)[-self.channels] if self.channels < len(own) else 0.0
        return np.asarray(np.maximum(own, own ** (1 - sharing) * shared**sharing))

    @cached_property
    def old_ages(self) -> tuple[int, ...]:
        ages = 2 * self.layout.least_ages + 3 * self._waits + 1.5 * self._outages(sharing=0.5)
        return tuple(np.ceil(ages).astype(int).tolist())

    @property
    def first_caps(self) -> np.ndarray:
        """With four or more sources, a second try would take far longer than generous caps do."""
        if len(self.sources) > 3:
            generous = self._caps(sharing=1.0)
            if self.log_capped_size(generous) < math.log(GENEROUS_STATES):
                return generous
        return self._caps(sharing=0.5)

    def _caps(self, sharing: float) -> np.ndarray:
        caps = self.layout.least_ages + self._waits + 0.85 * self._outages(sharing)
        return np.asarray(caps).astype(int)

    @cached_property
    def _table(self) -> "GrowingTable":
        from aoi_gym.custom.growing import GrowingTable  # one env must not load Numba

        return GrowingTable(self.layout, self.sources)

    def cost(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        costs = self._table.source_costs(states, self.layout.own_actions(actions))
        return np.asarray(costs @ np.array(self.weights))

    def outcomes(self, states: np.ndarray, actions: np.ndarray) -> Outcomes:
        return self._table.outcomes(states, self.layout.own_actions(actions))

    def capped(self, caps: np.ndarray) -> Product:
        """Where a cost stops rising, it may be best to give the source up, with no fallback."""
        each = list(zip(self.sources, caps.tolist(), strict=True))
        parts = [source.listed_states(cap, source.is_flat_past(cap)) for source, cap in each]
        tables = [
            source.listing(cap).table.weighted(weight)
            for (source, cap), weight in zip(each, self.weights, strict=True)
        ]
        numbering = ListedNumbering(self.layout, caps, parts)
        return product_of(numbering, tables, slowest=int(self._waits.argmax()))

    @property
    def draws_shape(self) -> tuple[int, ...]:
        return (len(self.sources),)

    def step(self, state: State, action: Any, draws: list[float], _: bool | None) -> Step:
        own_actions: dict[int, int] = {}  # by source; one that is named twice takes the first
        for channel_action in action if self.channels > 1 else [action]:
            if channel_action:
                own_actions.setdefault(*self._meanings[channel_action])
        after: list[int] = []
        costs = []
        for source, entries in enumerate(self._slices):
            cost, law = self._remembered(source, state[entries], own_actions.get(source, 0))
            costs.append(self.weights[source] * cost)
            after += _drawn(law, draws[source])
        return tuple(after), math.fsum(costs), {"source_costs": np.array(costs)}

    def copies(self, count: int) -> Copies:
        from aoi_gym.custom.growing import TableCopies  # one env must not load Numba

        return TableCopies(self.layout, self.sources, np.array(self.weights), count)

    def blank_info(self) -> Info:
        return {"source_costs": np.zeros(len(self.sources))}

    @cached_property
    def _meanings(self) -> list[tuple[int, int]]:
        return [(source, own) for source, own in self.layout.action_meanings.tolist()]

    @cached_property
    def _slices(self) -> list[slice]:
        firsts = self.layout.first_columns.tolist()
        return list(map(slice, firsts, firsts[1:]))

    @cached_property
    def _remembered(self) -> Callable[[int, State, int], tuple[float, Law]]:
        askers = [source.asker for source in self.sources]

        @lru_cache(maxsize=REMEMBERED_STEPS)
        def ask(source: int, state: State, action: int) -> tuple[float, Law]:
            return askers[source].cost(state, action), askers[source].law(state, action)

        return ask


def _drawn(law: Law, level: float) -> State:
    for state, probability in law.items():
        level -= probability
        if level < 0:
            return state
    return state  # rounding left a little over
