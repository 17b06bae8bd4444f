"""Independent sources that share some channels: the problem of `AoI-v0`."""

import json
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from aoi_gym._utils.checks import number_in, whole_number
from aoi_gym._utils.types import Info, Json
from aoi_gym.core.layout import for_each
from aoi_gym.core.mdp import ProductMDP, product_of
from aoi_gym.core.problem import (
    MAX_SOURCES,
    Act,
    Copies,
    IndependentSource,
    Outcomes,
    Problem,
    Transcript,
    describe,
)
from aoi_gym.custom.checked import CheckedSource, RecordedSource, checked_sources
from aoi_gym.custom.layout import SourcesLayout
from aoi_gym.custom.queries import SourceQueries, State, Step
from aoi_gym.custom.records import label_of
from aoi_gym.custom.tabulation import ListedNumbering
from aoi_gym.custom.validation import check_can_be_refreshed

if TYPE_CHECKING:
    from aoi_gym.custom.growing import GrowingTable

COUNTED_STATES = 1e12  # A product that passes this is too large for any purpose.
REMEMBERED_STEPS = 2**16  # of sources, whose outcomes one env keeps


@dataclass(frozen=True, repr=False, eq=False)
class Sources(Problem):
    """In each slot, each channel serves one source. The cost is the weighted sum of theirs.

    Two of these are equal if they have the same names and parameters. That serves to label and to
    group results. Only `repeats` says whether a result holds for both.
    """

    env_id: ClassVar[str] = "AoI-v0"
    sources: tuple[CheckedSource, ...]
    weights: tuple[float, ...]
    channels: int
    price: float = 0.0  # Only the search for a budget's price sets it, through `priced`.

    @classmethod
    def from_keywords(
        cls, sources: object = None, weights: Any = None, channels: object = 1
    ) -> "Sources":
        if sources is None:
            raise TypeError("AoI-v0 needs sources=[...], such as [aoi_gym.sources.AtWill(0.5)]")
        count = len(sources) if isinstance(sources, list | tuple) else 1
        if not 1 <= count <= MAX_SOURCES:
            raise ValueError(f"there must be from 1 to {MAX_SOURCES:,} sources, got {count:,}")
        each = for_each(count, "weights", 1.0 if weights is None else weights)
        problem = cls(
            checked_sources(sources),
            tuple(number_in("a weight", weight, "(0, 1e12]") for weight in each),
            whole_number("channels", channels, 1, MAX_SOURCES),
        )
        if not any(isinstance(source, RecordedSource) for source in problem.sources):
            problem.check_has_enough_channels(np.array([problem.layout.start]))
        return problem

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Sources) and self._label == other._label

    def __hash__(self) -> int:
        return hash(self._label)

    @cached_property
    def _label(self) -> str:
        return json.dumps(label_of(self.record))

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

    def priced(self, price: float) -> "Sources":
        each = list(zip(self.sources, self.weights, strict=True))
        priced = {(source, weight): source.priced(price / weight) for source, weight in set(each)}
        return Sources(tuple(map(priced.__getitem__, each)), self.weights, self.channels, price)

    def afresh(self) -> "Sources":
        fresh = {source: source.afresh() for source in dict.fromkeys(self.sources)}
        return Sources(tuple(map(fresh.__getitem__, self.sources)), self.weights, self.channels)

    def transcripts(self) -> list[Transcript | None]:
        distinct = {source: source.transcript for source in set(self.sources)}
        return [distinct[source] for source in self.sources]

    def repeats(self, earlier: Problem, transcripts: Sequence[Transcript | None]) -> bool:
        if self is earlier:
            return True
        if not isinstance(earlier, Sources) or self.price or earlier.price:
            return False
        if self.record != earlier.record or self.layout.shapes != earlier.layout.shapes:
            return False
        pairs = {
            (source, id(transcript)): (source, transcript)
            for source, transcript in zip(self.sources, transcripts, strict=True)
            if not source.is_shipped  # Its record says all there is to know.
        }
        return all(
            transcript is not None and source.first_difference(transcript) is None
            for source, transcript in pairs.values()
        )

    def fingerprint(self) -> Json:
        each = list(zip(self.sources, self.usual_max_ages, strict=True))
        digests = {
            (source, age): source.record if source.is_shipped else source.table_digest(age)
            for source, age in set(each)
        }
        return self.record | {"sources": [digests[pair] for pair in each]}

    @cached_property
    def layout(self) -> SourcesLayout:
        return SourcesLayout(self.sources, self.channels)

    @property
    def baselines(self) -> dict[str, Act]:
        return {"max-age-first": self.layout.max_age_first}

    @property
    def independent_sources(self) -> list[tuple[IndependentSource, float]]:
        return list(zip(self.sources, self.weights, strict=True))

    @cached_property
    def _waits(self) -> np.ndarray:
        """About how long each source goes between refreshes, with a fair share of the channels."""
        service = np.array([source.service_time for source in self.sources])
        claims = np.sqrt(np.array(self.weights) * service)
        return np.asarray(service / np.minimum(self.channels * claims / claims.sum(), 1.0))

    @cached_property
    def usual_max_ages(self) -> tuple[int, ...]:
        # A rare outage keeps a source waiting: its own, and in part another's.
        own = np.array([source.longest_service for source in self.sources], float)
        shared = np.sort(own)[-self.channels] if self.channels < len(own) else 0.0
        outages = np.maximum(own, own**0.5 * shared**0.5)
        ages = 2 * self.layout.least_ages + 3 * self._waits + 1.5 * outages
        return tuple(np.ceil(ages).astype(int).tolist())

    def capped_size(self, caps: np.ndarray) -> float:
        each = zip(self.sources, caps.tolist(), strict=True)
        size = 1.0
        for source, cap in each:
            size *= len(source.tabulate(cap).states)
            if size > COUNTED_STATES:
                break
        return size

    def listed_ages(self, wanted: int) -> np.ndarray:
        return np.array([source.listed_age(wanted) for source in self.sources])

    def check_can_be_refreshed(self) -> None:
        for source in dict.fromkeys(self.sources):
            check_can_be_refreshed(source.queries, source.overview)

    @cached_property
    def fallback_may_starve(self) -> bool:
        return not all(source.has_sawtooth_ages for source in set(self.sources))

    @property
    def has_steep_cost(self) -> bool:
        return any(source.has_steep_cost for source in set(self.sources))

    @cached_property
    def _table(self) -> "GrowingTable":
        from aoi_gym.custom.growing import GrowingTable  # One env must not load Numba.

        return GrowingTable(self.layout, self.sources)

    def cost(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        costs = self._table.source_costs(states, self.layout.taken_actions(states, actions))
        total = np.asarray(costs @ np.array(self.weights))
        return total + self.price * self.resource_use(states, actions) if self.price else total

    def outcomes(self, states: np.ndarray, actions: np.ndarray) -> Outcomes:
        return self._table.outcomes(states, self.layout.taken_actions(states, actions))

    def sends(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """A source that is served but spends nothing, such as one with no packet, sends nothing."""
        taken = self.layout.taken_actions(states, actions)
        return np.asarray(((taken > 0) & (self._table.source_uses(states, taken) > 0)).any(axis=1))

    def resource_use(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        uses = self._table.source_uses(states, self.layout.taken_actions(states, actions))
        return np.asarray(uses.sum(axis=1))

    def capped(self, caps: np.ndarray) -> ProductMDP:
        """Past a cap, its policies act as at the cap. The fallback policy may cost far more."""
        each = list(zip(self.sources, caps.tolist(), strict=True))
        parts = [source.listed_states(cap, endless=True) for source, cap in each]
        tables = [
            source.tabulate(cap).mdp.weighted(weight)
            for (source, cap), weight in zip(each, self.weights, strict=True)
        ]
        numbering = ListedNumbering(self.layout, caps, parts)
        return product_of(numbering, tables, slowest=int(self._waits.argmax()))

    def copies(self, count: int) -> Copies:
        from aoi_gym.custom.growing import TableCopies  # One env must not load Numba.

        return TableCopies(self.layout, self.sources, np.array(self.weights), count)

    def blank_info(self) -> Info:
        return {"source_costs": np.zeros(len(self.sources)), "resource_use": 0.0}

    @cached_property
    def remembered_step(self) -> Callable[[SourceQueries, State, int], Step]:
        """`SourceQueries.step`, for one env, which meets the same states again and again."""
        return lru_cache(maxsize=REMEMBERED_STEPS)(SourceQueries.step)
