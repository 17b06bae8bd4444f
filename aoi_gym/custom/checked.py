"""A source that has passed its checks, with what the solvers need to know of it."""

import contextlib
import copy
import hashlib
import itertools
import json
import math
from collections.abc import Hashable, Iterator
from functools import cache, cached_property, lru_cache
from reprlib import repr as short
from typing import Any

import cloudpickle
import numpy as np

from aoi_gym._types import Json
from aoi_gym.core.layout import Shape
from aoi_gym.core.problem import LONGEST_SERVICE, RARELY, LoneTable, describe
from aoi_gym.custom import records
from aoi_gym.custom.asking import Asker, State
from aoi_gym.custom.checks import older, oldest_states, survey
from aoi_gym.custom.listing import ListedStates, Listing, list_states
from aoi_gym.custom.source import Source

PROBED_SLOTS = tuple(2**power for power in range(13))  # past a cap
PROBED_STATES = 8  # of those at the cap
DIGESTED_SLOTS = (*range(1, 64), 64, 128, 256, 512)  # past the overview; files depend on these


class CheckedSource:
    """A private copy of a source. Two are equal if their types, parameters and behaviour are."""

    def __init__(self, source: Source) -> None:
        with contextlib.suppress(TypeError):  # it may hold something that cannot be copied
            source = copy.deepcopy(source)
        self.given: Source | Json = source
        may_sample = not records.is_shipped(source)
        self.asker = Asker(source, repeats=int(may_sample))
        self.shape: Shape = self.asker.shape
        self.overview: Listing = survey(self.asker, may_sample)
        self.record = records.record_of(source, self.shape, self._digest() if may_sample else "")
        self._identity: Hashable = type(source), json.dumps(self.record), _pickled_digest(source)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, CheckedSource) and self._identity == other._identity

    def __hash__(self) -> int:
        return hash(self._identity)

    def __str__(self) -> str:
        return describe({"source": self.record}).removeprefix("source = ")

    @property
    def has_own_default(self) -> bool:
        return type(self.asker.source).default_action is not Source.default_action

    def listing(self, cap: int) -> Listing:
        """With the same cap for all its ages."""
        return _listing(self, (cap,) * len(self.shape.ages))

    def listed_states(self, cap: int, endless: bool = False) -> ListedStates:
        listing = self.listing(cap)
        return ListedStates(self.shape, cap, listing.states, listing.default_actions, endless)

    def tabulate(self, caps: tuple[int, ...]) -> LoneTable:
        listing = _listing(self, caps)
        return LoneTable(listing.states, listing.table)

    def log_size(self, cap: int) -> float:
        """About the logarithm of its states up to a cap, going by the overview."""
        return math.log(self._density) + len(self.shape.ages) * math.log(cap)

    @cached_property
    def _density(self) -> float:
        """The overview's states for each combination of its ages."""
        ages = self.overview.states[:, list(self.shape.age_places)]
        return len(ages) / float(np.prod(np.maximum(ages.max(axis=0), 1)))

    @property
    def service_time(self) -> float:
        return float(self._unrefreshed.sum())

    @property
    def longest_service(self) -> int:
        return len(self._unrefreshed)

    @cached_property
    def _unrefreshed(self) -> np.ndarray:
        """[t]: the highest probability, over the states, of no refresh in t slots of service."""
        table, served = self.overview.table, self.overview.default_actions
        taken = np.arange(table.size), served
        going_on = table.probabilities[taken] * ~self.overview.refreshes[taken]
        targets = table.targets[taken]
        unrefreshed = np.ones(table.size)
        highest = [1.0]
        while highest[-1] > RARELY and len(highest) < LONGEST_SERVICE:
            unrefreshed = (going_on * unrefreshed[targets]).sum(axis=1)
            highest.append(unrefreshed.max())
        return np.array(highest[:-1])

    def relief_past(self, cap: int) -> str | None:
        """How an age past `cap` is seen to help: by a lower cost, or a lower next age."""
        place = self.shape.age_places[0]

        def next_age(state: State, action: int) -> float:
            law = self.asker.law(state, action)
            return sum(min(after[place], cap) * probability for after, probability in law.items())

        if records.is_shipped(self.asker.source):
            return None  # their costs rise, and their dynamics do not change with the age
        for what, measure in [("cost", cache(self.asker.cost)), ("next age", cache(next_age))]:
            with contextlib.suppress(OverflowError):  # a formula need not reach so far
                for at_cap, past_cap, action in self._probes(cap):
                    if _is_clearly_below(measure(past_cap, action), measure(at_cap, action)):
                        states = " than in ".join(map(self.asker.named, (past_cap, at_cap)))
                        return f"{self.asker.name} has a lower {what} in {states}"
        return None

    def is_flat_past(self, cap: int) -> bool:
        """Whether the cost no longer changes past `cap`, as past a deadline."""
        cost = self.asker.cost
        return all(cost(past, action) == cost(at, action) for at, past, action in self._probes(cap))

    def _probes(self, cap: int) -> Iterator[tuple[State, State, int]]:
        """Some states at the cap, each with older twins and with every action."""
        place = self.shape.age_places[0]
        for state in oldest_states(self.asker, self.overview, PROBED_STATES):
            at_cap = older(self.asker, state, cap - state[place])
            for slots in PROBED_SLOTS:
                for action in range(len(self.shape.actions)):
                    yield at_cap, older(self.asker, at_cap, slots), action

    def _digest(self) -> str:
        """It changes with the behaviour, even where only a global variable was edited."""
        states, table = self.overview.states, self.overview.table
        numbers = [*table.costs.ravel(), *table.probabilities.ravel()]
        oldest = states[-1].tolist()
        actions = range(len(self.shape.actions))
        for slots, action in itertools.product(DIGESTED_SLOTS, actions):
            state = older(self.asker, oldest, slots)
            with contextlib.suppress(OverflowError):
                law = self.asker.law(state, action)
                numbers += [self.asker.cost(state, action), *law.values(), *map(sum, law)]
        exact = states.tolist(), table.targets.tolist(), self.overview.default_actions.tolist()
        text = repr(exact) + " ".join(f"{number:.12g}" for number in numbers)
        return hashlib.sha256(text.encode()).hexdigest()[:16]


class RecordedSource(CheckedSource):
    """A user's source as a file names it. It has a shape and parameters, but no code."""

    def __init__(self, record: Json) -> None:
        self.given = self.record = record
        self.shape = records.shape_in(record)
        self._identity = json.dumps(record)

    @property
    def has_own_default(self) -> bool:
        return False

    def __getattr__(self, name: str) -> Any:
        if name not in ("asker", "overview"):
            raise AttributeError(name)
        raise ValueError(
            f"this needs the code of the source {self.record['type']}, which a file does not hold "
            "and which is never imported unasked. Pass the env or sources=[...], or on the command "
            "line --problem module:name"
        )


def checked_sources(sources: object) -> tuple[CheckedSource, ...]:
    """Sources, or their records from a file. Alike ones are checked once, and share a table."""
    if not isinstance(sources, list | tuple):
        raise TypeError(f"sources must be a list, such as [AtWill(0.5)]; got {short(sources)}")
    known: dict[Hashable, CheckedSource] = {}
    found = []
    for given in sources:
        source = (records.shipped_source(given) or given) if isinstance(given, dict) else given
        key = _likeness(source)
        if key not in known:
            known[key] = RecordedSource(source) if isinstance(source, dict) else _checked(source)
        found.append(known[key])
    return tuple(found)


def check_source(source: Source) -> None:
    """Check a source, as Gymnasium's `check_env` checks an env. Making an env does this too.

    It searches the states that the source reaches at small ages. The checks of single states
    run again on every further state that is met later.

    Args:
        source: An instance of a subclass of `Source`.

    Raises:
        ValueError: The source breaks its contract. The message names the state, the action and
            the remedy.

    Example:
        >>> from aoi_gym.sources import Harvester
        >>> check_source(Harvester(p=0.9, rate=0.1, battery=5))
    """
    _checked(source)


def _checked(source: object) -> CheckedSource:
    if isinstance(source, type) and issubclass(source, Source):
        raise TypeError(f"a source must be an instance: write {source.__name__}(...)")
    if not isinstance(source, Source):
        raise TypeError(f"a source must be of a subclass of aoi_gym.Source, got {short(source)}")
    return CheckedSource(source)


def _is_clearly_below(value: float, other: float) -> bool:
    return value < other * (1 - 1e-9) - 1e-12


def _likeness(source: object) -> Hashable:
    """Equal for sources that are sure to be alike."""
    if isinstance(source, dict):
        return json.dumps(source)
    key = source, tuple(getattr(source, "__dict__", {}).items())
    try:
        hash(key)
    except TypeError:
        return id(source)
    return key


def _pickled_digest(source: Source) -> str:
    """Tells apart parameters that a record cannot, such as two functions with one name."""
    values = getattr(source, "__dict__", {}).values()
    opaque = [value for value in values if not isinstance(value, int | float | str | None)]
    try:
        return hashlib.sha256(cloudpickle.dumps(opaque)).hexdigest() if opaque else ""
    except Exception:
        return repr(opaque)


@lru_cache(maxsize=32)
def _listing(source: CheckedSource, caps: tuple[int, ...]) -> Listing:
    listing = list_states(source.asker, caps)
    if np.isinf(listing.table.costs).any():
        row, action = np.argwhere(np.isinf(listing.table.costs))[0].tolist()
        fault = "is infinite or overflows. Bound it, or let it grow more slowly with the age"
        raise source.asker.error("cost", listing.states[row].tolist(), action, fault)
    return listing
