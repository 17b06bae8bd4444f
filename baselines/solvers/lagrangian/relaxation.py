"""The Lagrangian relaxation: in place of M channels, a price λ for each slot of service.

A real policy serves at most M sources a slot. So the sources' own optima at the price λ, less Mλ,
add up to at most its cost. That holds for every λ ≥ 0, and the best one is searched for.
"""

import math
from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aoi_gym._utils import progress
from aoi_gym._utils.checks import TooLarge
from aoi_gym.baselines.solvers.cache import CachedByAnswers
from aoi_gym.baselines.solvers.lagrangian.index_policy import IndexTable, kept_rows
from aoi_gym.baselines.solvers.lagrangian.priced_source import LOOSE, PricedSource, Response
from aoi_gym.baselines.solvers.lagrangian.search import highest_point
from aoi_gym.core.problem import LEAST_TESTED_AGE, IndependentSource, Problem
from aoi_gym.rateless.network import Network

MAX_SERVICE_TIME = 10_000  # The tables of a slower source would end among its usual ages.
SAMPLED_KINDS = 40  # With more kinds of source, the price is searched for on a sample of them.
SMOOTH_PERIOD = 50  # Our own sources respond to the price much alike, if they wait so long.
SMOOTH_SAMPLE = 8  # This many kinds are then enough.
WORTH_CORRECTING = 2e-5  # A price is corrected only if that raises the bound by this share.
CORRECTIONS = 3  # The price is corrected so often, by the service that all the sources ask for.
KEPT_STATES = 5 * 10**6  # in the sources' tables in memory, and again in those for the index
NEGLIGIBLE = 1e-7  # as a share of the usual source's cost
NO_GAIN = 1e-9  # A smaller share of the price and the cost is only rounding.


class Kind(NamedTuple):
    source: IndependentSource
    weight: float


@dataclass(frozen=True)
class Relaxation:
    """The relaxation at its best price.

    Attributes:
        doubt: A warning, if `bound` is not proved or may not be tight.
        kinds: For each source, its place in `caps` and `gains`.
        gains: What serving each kind saves over letting it wait, before the price.
    """

    price: float
    bound: float
    doubt: str | None
    kinds: np.ndarray
    caps: list[tuple[int, ...]]
    gains: list[IndexTable]


@CachedByAnswers
def relaxation(problem: Problem) -> Relaxation:
    """A user's sources that seem alike are solved once. If they then differ, it begins again."""
    problem.check_can_be_refreshed()
    for source, _ in problem.independent_sources:
        if source.service_time > MAX_SERVICE_TIME:
            raise TooLarge(
                f"{source} is too slow for a lower bound or an index: a refresh can take it "
                f"{source.service_time:,.0f} slots or more on average, and the limit is "
                f"{MAX_SERVICE_TIME:,}"
            )
    own = dict.fromkeys(
        source for source, _ in problem.independent_sources if not source.is_shipped
    )
    first_of_shape: dict[Hashable, IndependentSource] = {}
    alike = _told_apart({source: first_of_shape.setdefault(source.shape, source) for source in own})
    while True:
        kinds = [
            Kind(alike.get(source, source), weight)
            for source, weight in problem.independent_sources
        ]
        found = _Market(problem, kinds).relaxation()
        before, alike = alike, _told_apart(alike)
        if alike == before:
            return found


def _told_apart(
    alike: dict[IndependentSource, IndependentSource],
) -> dict[IndependentSource, IndependentSource]:
    """From each source to one that stands for it, and all of whose answers so far it gives too."""
    while True:
        transcripts = {source: source.transcript for source in set(alike.values())}
        firsts: dict[Hashable, IndependentSource] = {}
        regrouped: dict[IndependentSource, IndependentSource] = {}
        for source, first in alike.items():
            progress.report("comparing the sources", len(regrouped) / len(alike))
            transcript = transcripts[first]
            difference = source if transcript is None else source.first_difference(transcript)
            regrouped[source] = firsts.setdefault((first, difference), source)
        if regrouped == alike:
            return alike
        alike = regrouped


class _Market:
    """The sources, and a sample that stands for them while the price is searched for."""

    def __init__(self, problem: Problem, each_source: list[Kind]) -> None:
        self._counts = counts = Counter(each_source)
        places = {kind: place for place, kind in enumerate(counts)}
        self._places = np.array([places[kind] for kind in each_source])
        self.channels = problem.layout.channels
        # A rateless table is quicker to build again in used memory than to keep in new memory.
        self._room = 0 if isinstance(problem, Network) else KEPT_STATES
        # With linear costs, each source's share of the service would be in proportion to this.
        claims = {kind: math.sqrt(kind.weight * kind.source.service_time) for kind in counts}
        total = sum(counts[kind] * claims[kind] for kind in counts)
        self._periods = {
            kind: kind.source.service_time * max(total / self.channels / claims[kind], 1.0)
            for kind in counts
        }
        self._rare = rare = _time_at_the_caps(len(counts))
        self._sources = {
            kind: PricedSource(kind.source, period, rare) for kind, period in self._periods.items()
        }

        if problem.layout.forbids_actions:
            self._check_has_enough_channels()

        ranked = sorted(counts, key=claims.__getitem__)
        stride = math.ceil(len(ranked) / self._sample_size())
        sample = ranked[stride // 2 :: stride]
        scale = total / sum(counts[kind] * claims[kind] for kind in sample)
        self._sample = {kind: counts[kind] * scale for kind in sample}
        self._negligible = NEGLIGIBLE * np.mean(list(map(self._cost_at_period, sample)))

    def _check_has_enough_channels(self) -> None:
        """Otherwise the bound would rise with the price for ever."""
        needed = sum(
            n * self._sources[kind].least_service_rate() for kind, n in self._counts.items()
        )
        if needed > self.channels * (1 + 1e-9):
            raise ValueError(
                f"the sources that may not wait need {needed:.3g} channels on average, but there "
                f"are only channels={self.channels}"
            )

    def _sample_size(self) -> int:
        is_smooth = all(
            kind.source.is_shipped and period >= SMOOTH_PERIOD
            for kind, period in self._periods.items()
        )
        return SMOOTH_SAMPLE if is_smooth and len(self._counts) > SAMPLED_KINDS else SAMPLED_KINDS

    def relaxation(self) -> Relaxation:
        found, demand, has_widened = self._solve_all(self._best_price())
        for _ in range(CORRECTIONS):
            price = self._corrected_price(found.price, demand, has_widened)
            if price is None:
                break
            found, demand, has_widened = self._solve_all(price)
        return found

    def _best_price(self, guess: float | None = None) -> float:
        if self._counts.total() <= self.channels:
            return 0.0
        price, bound = highest_point(self._bound, guess or self._fair_price(), 2 * self._rare)
        is_scarce = self._demand(price) > 0.5 * self.channels
        return price if is_scarce or bound > self._bound(0.0) else 0.0

    def _solve_all(self, price: float) -> tuple[Relaxation, float, bool]:
        """Also gives the channels that they would use, and whether some caps hid something."""
        tables: list[IndexTable] = []
        total_cost = demand = 0.0
        has_widened, doubt = False, None
        held = 0
        for kind, count in self._counts.items():
            progress.report("solving each source alone", len(tables) / len(self._counts))
            source = self._sources[kind]
            response = self._respond(kind, price)
            gains = _gains(source, response, price / kind.weight, KEPT_STATES // len(self._counts))
            tables.append(gains.weighted(kind.weight))
            cost, differs, own_doubt = self._past_the_caps(kind, price, response)
            total_cost += count * (kind.weight * cost)
            demand += count * response.service_rate
            has_widened, doubt = has_widened or differs, doubt or own_doubt
            held += len(response.values)
            if held > self._room and kind not in self._sample:
                source.forget_table()
        bound, caps = total_cost - self.channels * price, [table.caps for table in tables]
        return Relaxation(price, bound, doubt, self._places, caps, tables), demand, has_widened

    def _past_the_caps(
        self, kind: Kind, price: float, response: Response
    ) -> tuple[float, bool, str | None]:
        """A user's source is solved again far past its caps, and its caps grow if that matters."""
        cost = response.cost
        doubt = None
        if response.doubt > LOOSE:
            doubt = (
                f"the lower bound holds, but may be well below the best one of its kind: "
                f"{kind.source} needs larger tables than fit, or changes too slowly"
            )
        if kind.source.is_shipped:
            return cost, False, doubt
        source = self._sources[kind]
        wide = source.with_caps(kind.source.tabulate_past(source.caps).caps)
        own_price = price / kind.weight
        wide_cost = wide.cost_at(own_price)
        allowed = max(100 * self._rare * cost, 1e-12)
        differs = abs(wide_cost - cost) > allowed
        while source.caps != wide.caps and abs(wide_cost - source.cost_at(own_price)) > allowed:
            caps = np.minimum(2 * np.array(source.caps), wide.caps)
            source = self._sources[kind] = source.with_caps(tuple(caps.tolist()))
        if differs and wide_cost < cost:
            doubt = (
                f"the lower bound is an estimate and not proved, since for {kind.source} ever "
                f"older ages help, still at {max(wide.caps):,}"
            )
        elif min(wide.caps) < LEAST_TESTED_AGE:
            doubt = doubt or (
                f"the lower bound is proved only if no age past {min(wide.caps)} helps; "
                f"{kind.source} has too many states to be tested further"
            )
        return wide_cost, differs, doubt

    def _corrected_price(self, price: float, demand: float, has_widened: bool) -> float | None:
        """The best price for a sample that asks for as much service as all the sources did.

        None if it is not worth solving them all again.
        """
        ratio = 1.0
        if len(self._sample) < len(self._counts):
            ratio = demand / max(self._demand(price), 1e-12)
            self._sample = {kind: count * ratio for kind, count in self._sample.items()}
        if has_widened:
            return self._best_price(price)
        if (ratio - 1) ** 2 < WORTH_CORRECTING / 5:  # The top is flat, to the first order.
            return None
        before = self._bound(price)
        corrected = self._best_price(price)
        return corrected if self._bound(corrected) > before * (1 + WORTH_CORRECTING) else None

    def _respond(self, kind: Kind, price: float) -> Response:
        return self._sources[kind].respond(price / kind.weight, self._negligible / kind.weight)

    def _bound(self, price: float) -> float:
        progress.report(f"the lower bound, at a price of {price:.4g}")
        total = 0.0
        for kind, count in self._sample.items():
            total += count * kind.weight * self._respond(kind, price).cost
        return total - self.channels * price

    def _demand(self, price: float) -> float:
        """How many channels the sample would use at this price."""
        sample = self._sample.items()
        return sum(count * self._respond(kind, price).service_rate for kind, count in sample)

    def _fair_price(self) -> float:
        """About the price at which the sources would choose the periods that were guessed."""
        prices = [
            self._cost_at_period(kind) * self._periods[kind] / kind.source.service_time / 2
            for kind in self._sample
        ]
        return math.exp(np.log(prices).mean())

    def _cost_at_period(self, kind: Kind) -> float:
        source = self._sources[kind]
        row = min(int(np.searchsorted(source.ages, self._periods[kind])), len(source.ages) - 1)
        return float(kind.weight * (source.table.mdp.costs[row, 0] + 1e-3))


def _time_at_the_caps(kinds: int) -> float:
    """The share that each source may spend there. With many kinds, small tables matter more."""
    if kinds <= 4:
        return 1e-8
    return 1e-6 if kinds <= SAMPLED_KINDS else 1e-5


def _gains(source: PricedSource, response: Response, price: float, most_states: int) -> IndexTable:
    rows, stride = kept_rows(source.ages, source.caps[0], most_states)
    gains, actions = source.savings(rows, response.values)
    gains[gains < NO_GAIN * (price + response.cost)] = 0.0
    states = source.table.states.take(rows, axis=0).astype(np.int32)
    return IndexTable(source.source, source.caps, states, gains, actions, stride)
