"""A source that has passed its checks, with what the solvers need to know of it."""

import contextlib
import copy
import hashlib
import json
import math
from collections.abc import Hashable
from functools import cached_property
from reprlib import repr as short
from typing import Any

import numpy as np

from aoi_gym._utils.checks import TooLarge
from aoi_gym._utils.types import Json
from aoi_gym.core.layout import Shape
from aoi_gym.core.problem import (
    LEAST_TESTED_AGE,
    LONGEST_SERVICE,
    RARELY,
    SourceTable,
    Transcript,
    describe,
    grown_table,
)
from aoi_gym.custom import records
from aoi_gym.custom.queries import SourceQueries, WrongModel
from aoi_gym.custom.source import Source, overrides
from aoi_gym.custom.tabulation import MAX_LISTED, ListedStates, tabulate_source
from aoi_gym.custom.validation import (
    can_be_refreshed,
    check_can_be_refreshed,
    check_spelling,
    cost_growth,
    survey,
)

KEPT_ANSWERS = 2 * 10**6  # of all a problem's sources together
KEPT_CELLS = 3 * 10**6  # outcomes in all their tables
TESTED_MULTIPLE = 4  # of its cap, up to which a source alone is tabulated
MOST_TESTED_CELLS = 10**6  # outcomes in that table, unless the capped one has nearly as many
CHEAP_CELLS = 40_000  # While the sources' tables are this small in all, they go on to higher ages.
FURTHEST_AGE = 4096  # Even a cheap table ends at this age.
SAMPLED_AGE = 64  # The size of a huge table is estimated from one up to this age.
MOST_DEFAULT_CHANGES = 8  # A default action that changes more often past a cap never settles.
STEEP_COST = 1e15  # An exponential cost soon passes this, and a low power of an age does not.
LARGEST_COST = 1e290  # Sums of higher ones could overflow.


class CostOverflow(WrongModel, TooLarge):
    """A table would hold a cost that is too large to compute with."""


class CheckedSource:
    """A source as it behaves during one call, such as one of `evaluate`.

    The user's code may be edited between calls, so each call asks it `afresh`. Two of these are
    never taken to be equal. Only their answers can show that.

    Args:
        peers: How many different sources the problem has. They share the limits on memory.
    """

    def __init__(self, source: Source, peers: int = 1) -> None:
        self.given: Source | Json = source
        self.is_shipped = records.is_shipped(source)
        self.queries = SourceQueries(source, self.is_shipped, room=KEPT_ANSWERS // peers)
        self.shape: Shape = self.queries.shape
        growth = 0.0 if self.is_shipped else cost_growth(self.queries)
        self.record = records.record_of(source, self.shape, growth)
        self._peers = peers
        self._tables: dict[tuple[int, ...], SourceTable] = {}  # The keys are their caps.
        self._widest: SourceTable | None = None
        self._price = 0.0

    def __reduce__(self) -> tuple[object, ...]:
        return CheckedSource, (self.given, self._peers), {"record": self.record}

    def afresh(self) -> "CheckedSource":
        fresh = CheckedSource(self.queries.source, self._peers)
        if fresh.shape != self.shape:
            raise ValueError(
                f"the start, the actions or the ages of {self.queries.name} have changed since the "
                "env was made; make a new env"
            )
        return fresh

    def priced(self, price: float) -> "CheckedSource":
        """This source, whose tables also charge this much for each unit of its resource use."""
        priced = object.__new__(CheckedSource)  # A copy would ask the source afresh.
        vars(priced).update(vars(self), _price=price, _widest=None)
        return priced

    @cached_property
    def overview(self) -> SourceTable:
        """A small table. Making it runs the checks of `check_source`."""
        return survey(self.queries)

    @property
    def transcript(self) -> Transcript | None:
        self.overview  # noqa: B018  # Every use of a source begins with these answers.
        return self.queries.transcript.copy() if self.queries.is_whole else None

    def first_difference(self, transcript: Transcript) -> Hashable:
        return self.queries.first_difference(transcript)

    def __str__(self) -> str:
        return describe({"source": self.record}).removeprefix("source = ")

    @property
    def has_own_default(self) -> bool:
        """Whether its default action can depend on its state."""
        return self.forbids_actions or overrides(self.queries.source, "default_action")

    @property
    def forbids_actions(self) -> bool:
        return records.FORBIDS_ACTIONS in self.record

    def tabulate(self, caps: int | tuple[int, ...]) -> SourceTable:
        """With a cap for each of its ages, or one for all of them."""
        caps = caps if isinstance(caps, tuple) else (caps,) * len(self.shape.ages)
        source_table = self._tables.get(caps)
        if source_table is None:
            self._check_size(caps)
            source_table = tabulate_source(self.queries, caps)
            self._check_costs(source_table)
            if sum(own.cells for own in list(self._tables.values())) > KEPT_CELLS / self._peers:
                self._tables.clear()
            self._tables[caps] = source_table
        if not self._price:
            return source_table
        costs = source_table.mdp.costs + self._price * source_table.resource_uses
        return source_table._replace(mdp=source_table.mdp._replace(costs=costs))

    def _check_size(self, caps: tuple[int, ...]) -> None:
        """Listing the states up to the limit takes a minute, so refuse at once what is far off."""

        def estimate(table: SourceTable) -> float:
            is_reached = table.states[:, list(self.shape.age_places)].max(axis=0) == table.caps
            return len(table.states) * float(np.divide(caps, table.caps)[is_reached].prod())

        if estimate(self.overview) > 1.5 * MAX_LISTED:
            sample = tabulate_source(self.queries, tuple(min(cap, SAMPLED_AGE) for cap in caps))
            if estimate(sample) > 1.5 * MAX_LISTED:
                raise TooLarge(
                    f"{self} has about {estimate(sample):.0e} states with ages up to "
                    f"{caps[0]:,}, and the limit for one source is {MAX_LISTED:,}"
                )

    def _check_costs(self, source_table: SourceTable) -> None:
        for row, action in np.argwhere(source_table.mdp.costs > LARGEST_COST)[:1].tolist():
            fault = "is infinite or overflows. Bound it, or let it grow more slowly with the age"
            state = source_table.states[row].tolist()
            raise CostOverflow(f"{self.queries.where('cost', state, action)} {fault}")

    def tabulate_past(self, caps: int | tuple[int, ...]) -> SourceTable:
        """The source's table well past these caps, as far as its size and its costs allow."""
        capped = self.tabulate(caps)
        if self.is_shipped:
            return self.tabulate(tuple(2 * cap for cap in capped.caps))
        is_wider = self._widest and np.greater_equal(self._widest.caps, capped.caps).all()
        table = self._widest if self._widest and is_wider else capped
        wanted = np.maximum(TESTED_MULTIPLE * np.array(capped.caps), LEAST_TESTED_AGE)
        table = grown_table(self, table, wanted, max(MOST_TESTED_CELLS, 2 * capped.cells))
        self._widest = table = grown_table(self, table, FURTHEST_AGE, CHEAP_CELLS // self._peers)
        return table

    @cached_property
    def has_steep_cost(self) -> bool:
        """Whether any state that is tested has a huge cost. Our own costs are powers of an age."""
        if self.is_shipped:
            return False
        table = self.tabulate_past(self.overview.caps).mdp
        return bool(table.costs[table.mask].max() > STEEP_COST)

    def listed_age(self, wanted: int) -> int:
        if self.is_shipped:
            return wanted
        self._widest = grown_table(self, self._widest or self.overview, wanted, MOST_TESTED_CELLS)
        return min(wanted, max(self._widest.caps))

    def settled_default_age(self, cap: int) -> int | None:
        """The lowest age from `cap` on past which its default action is as at that age, if any."""
        if self.is_shipped or not self.has_own_default:
            return cap
        wide = self.tabulate_past(cap)
        ages = wide.states[:, list(self.shape.age_places)].max(axis=1)
        for _ in range(MOST_DEFAULT_CHANGES):
            capped = self.listed_states(cap)
            differs = wide.default_actions != capped.default_actions[capped.index(wide.states)]
            if not differs.any():
                return cap
            cap = int(ages[differs].min())
        return None

    def listed_states(self, cap: int, endless: bool = False) -> ListedStates:
        table = self.tabulate(cap)
        is_busy = ~table.mdp.mask[:, 0]
        return ListedStates(self.shape, cap, table.states, table.default_actions, is_busy, endless)

    def table_digest(self, cap: int) -> str:
        """Of the table well past `cap`, to compare with a source in a file or another process."""
        source_table = self.afresh().tabulate_past(cap)  # Its own may have been taken further.
        table = source_table.mdp
        digest = hashlib.sha256(repr(self.shape).encode())
        for integers in (source_table.states, source_table.default_actions, table.targets):
            digest.update(integers.astype("<i8").tobytes())
        # The last digits of a power or a logarithm can differ between machines.
        numbers = [*table.costs.ravel().tolist(), *table.probabilities.ravel().tolist()]
        # A source without the optional methods has the digest that stored sweeps hold for it.
        if table.allowed is not None:
            numbers += table.allowed.ravel().tolist()
        if self.queries.has_own_use:
            numbers += source_table.resource_uses.ravel().tolist()
        digest.update(" ".join(f"{number:.10g}" for number in numbers).encode())
        return digest.hexdigest()[:16]

    def log_size(self, cap: int) -> float:
        """About the logarithm of its states up to a cap, going by the overview."""
        return math.log(self._density) + len(self.shape.ages) * math.log(cap)

    @cached_property
    def _density(self) -> float:
        """The overview's states for each combination of its ages."""
        ages = self.overview.states[:, list(self.shape.age_places)]
        return len(ages) / float(np.prod(np.maximum(ages.max(axis=0), 1)))

    @cached_property
    def has_sawtooth_ages(self) -> bool:
        """Whether serving it by default brings each age down at once, from any height.

        A queue comes down only step by step, and a second age may need another action.
        """
        if self.is_shipped:
            return True
        source_table = self.tabulate(2 * self.overview.caps[0])
        ages = source_table.states[:, list(self.shape.age_places)]
        taken = np.arange(len(ages)), source_table.default_actions
        next_ages = ages[source_table.mdp.targets[taken]]
        is_possible = source_table.mdp.probabilities[taken][..., None] > 0
        lowest = np.where(is_possible, next_ages, ages[:, None]).min(axis=1)
        falls_far = (ages == source_table.caps) & (2 * lowest <= ages)
        stays_low = ages.max(axis=0) < source_table.caps
        return bool((falls_far.any(axis=0) | stays_low).all())

    @property
    def service_time(self) -> float:
        return float(self._unrefreshed.sum())

    @property
    def longest_service(self) -> int:
        return len(self._unrefreshed)

    @cached_property
    def _unrefreshed(self) -> np.ndarray:
        """[t]: the highest probability, over the states, of no refresh in t slots of service."""
        table, served = self.overview.mdp, self.overview.default_actions
        taken = np.arange(table.size), served
        going_on = table.probabilities[taken] * ~self.overview.refreshes[taken]
        targets = table.targets[taken]
        unrefreshed = 1.0 * can_be_refreshed(self.overview)  # No wait helps in the other states.
        highest = [1.0]
        while highest[-1] > RARELY and len(highest) < LONGEST_SERVICE:
            unrefreshed = (going_on * unrefreshed[targets]).sum(axis=1)
            highest.append(unrefreshed.max())
        return np.array(highest[:-1])


class RecordedSource(CheckedSource):
    """A user's source as a file names it. It has a shape and parameters, but no code."""

    def __init__(self, record: Json) -> None:
        self.given = self.record = record
        self.shape = records.shape_in(record)
        self.is_shipped = False
        self._tables = {}

    def __reduce__(self) -> tuple[object, ...]:
        return RecordedSource, (self.record,)

    def afresh(self) -> "RecordedSource":
        return self

    @property
    def has_own_default(self) -> bool:
        return self.forbids_actions or bool(self.record.get(records.OWN_DEFAULT))

    def __getattr__(self, name: str) -> Any:
        if name != "queries":
            raise AttributeError(name)
        raise ValueError(
            f"this needs the code of the source {self.record['type']}, which a file does not hold "
            "and which is never imported unasked. Give `evaluate` or `simulate` the env or "
            "sources=[...], or on the command line --problem module:name"
        )


def checked_sources(sources: object) -> tuple[CheckedSource, ...]:
    """Sources, or their records from a file. One that is listed several times is checked once."""
    if not isinstance(sources, list | tuple):
        raise TypeError(f"sources must be a list, such as [AtWill(0.5)]; got {short(sources)}")
    given = [(records.shipped_source(s) or s) if records.is_record(s) else s for s in sources]
    distinct = {_identity(source): source for source in given}
    checked = {
        key: RecordedSource(source)
        if records.is_record(source)
        else _checked(source, len(distinct))
        for key, source in distinct.items()
    }
    return tuple(checked[_identity(source)] for source in given)


def _identity(source: object) -> Hashable:
    """Our own sources are nothing but their parameters. Any other is only the same as itself."""
    if records.is_record(source):
        return json.dumps(source)
    return source if records.is_shipped(source) else id(source)


def check_source(source: Source) -> None:
    """Check a source for mistakes, as Gymnasium's `check_env` checks an env.

    It visits the states that the source can reach at small ages, and returns nothing if all is
    well. Making an env runs these checks too, and any other state is checked when it is first met.
    A source that can stop being refreshed for good passes, unless it never is refreshed. It suits
    an env and an episode, and is refused only for the long run.

    Args:
        source: An instance of a subclass of `Source`.

    Raises:
        ValueError: The source breaks a rule of `Source`. The message names the state, the action
            and the remedy.

    Examples:
        >>> from aoi_gym.sources import Harvester
        >>> check_source(Harvester(p=0.9, rate=0.1, battery=5))
    """
    checked = _checked(source)
    if not can_be_refreshed(checked.overview).any():
        check_can_be_refreshed(checked.queries, checked.overview)


def _checked(source: object, peers: int = 1) -> CheckedSource:
    if isinstance(source, type) and issubclass(source, Source):
        raise TypeError(f"a source must be an instance: write {source.__name__}(...)")
    if not isinstance(source, Source):
        raise TypeError(f"a source must be of a subclass of aoi_gym.Source, got {short(source)}")
    with contextlib.suppress(TypeError):  # It may hold something that cannot be copied.
        source = copy.deepcopy(source)
    if records.is_shipped(source):  # Ours pass the checks, so their tables can wait for a use.
        return CheckedSource(source, peers)
    check_spelling(source)
    checked = CheckedSource(source, peers)
    checked.overview  # noqa: B018
    return checked
