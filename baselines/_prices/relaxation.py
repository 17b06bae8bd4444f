"""The Lagrangian relaxation: in place of M channels, a price λ for each slot of service.

A real policy serves at most M sources a slot. So the sources' own optima at the price λ, less Mλ,
add up to at most its cost. That holds for every λ ≥ 0, and the best one is searched for.
"""

import math
from collections import Counter
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import cache
from typing import NamedTuple

import numpy as np

from aoi_gym import progress
from aoi_gym.baselines._prices.index_tables import IndexTable, thinned
from aoi_gym.baselines._prices.lone import LOOSE, PricedSource, Response
from aoi_gym.baselines._remembered import Remembered
from aoi_gym.core.problem import LEAST_TESTED_AGE, LoneSource, Problem

SAMPLED_KINDS = 40  # with more kinds of source, the price is searched for on a sample of them
CORRECTIONS = 3  # of that price, by the service that all the sources then ask for
KEPT_STATES = 5 * 10**6  # of the tables that stay in memory, and of those for the index
MAX_STEPS = 60  # in search of a range that holds the best price
FIRST_STEP = 0.4  # of that search, in the price's logarithm
NEGLIGIBLE = 1e-7  # of the usual source's cost
NO_GAIN = 1e-9  # a smaller share of the price and the cost is only rounding


class Kind(NamedTuple):
    source: LoneSource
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


@Remembered
def relaxation(problem: Problem) -> Relaxation:
    """Sources that seem alike are solved once. If they turn out to differ, it begins again."""
    sources = dict.fromkeys(source for source, _ in problem.lone_sources)
    first_of_shape: dict[Hashable, LoneSource] = {}
    alike = {
        source: source if source.is_shipped else first_of_shape.setdefault(source.shape, source)
        for source in sources
    }
    alike = _told_apart(alike)
    while True:
        kinds = [Kind(alike[source], weight) for source, weight in problem.lone_sources]
        found = _relaxation_of(problem, kinds)
        before, alike = alike, _told_apart(alike)
        if alike == before:
            return found


def _told_apart(alike: dict[LoneSource, LoneSource]) -> dict[LoneSource, LoneSource]:
    """From each source to one that stands for it, and all of whose answers so far it gives too."""
    while True:
        transcripts = {source: source.transcript for source in set(alike.values())}
        firsts: dict[Hashable, LoneSource] = {}
        regrouped: dict[LoneSource, LoneSource] = {}
        for source, first in alike.items():
            progress.report("comparing the sources", len(regrouped) / len(alike))
            transcript = transcripts[first]
            difference = source if transcript is None else source.first_difference(transcript)
            regrouped[source] = firsts.setdefault((first, difference), source)
        if regrouped == alike:
            return alike
        alike = regrouped


def _relaxation_of(problem: Problem, each_source: list[Kind]) -> Relaxation:
    counts = Counter(each_source)
    market = _Market(problem, counts)
    price = market.best_price()
    for correction in range(CORRECTIONS + 1):
        found, demand = market.settle(price)
        has_widened = any(each.has_widened for each in found)
        if correction == CORRECTIONS or not (market.correct(demand, price) or has_widened):
            break
        price = market.best_price(price)
    places = {kind: place for place, kind in enumerate(counts)}
    total_cost = sum(count * own.cost for count, own in zip(counts.values(), found, strict=True))
    return Relaxation(
        price=price,
        bound=total_cost - market.channels * price,
        doubt=next(filter(None, (each.doubt for each in found)), None),
        kinds=np.array([places[kind] for kind in each_source]),
        caps=[each.caps for each in found],
        gains=[each.gains for each in found],
    )


class _Solved(NamedTuple):
    """One kind at one price, with its weight.

    Attributes:
        has_widened: Whether its caps hid something, and were raised, so that the price may move.
    """

    cost: float
    has_widened: bool
    doubt: str | None
    caps: tuple[int, ...]
    gains: IndexTable


class _Market:
    """The sources, and a sample that stands for them while the price is searched for."""

    def __init__(self, problem: Problem, counts: Counter[Kind]) -> None:
        self._counts = counts
        self.channels = problem.layout.channels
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

        ranked = sorted(counts, key=claims.__getitem__)
        stride = math.ceil(len(ranked) / SAMPLED_KINDS)
        sample = ranked[stride // 2 :: stride]
        scale = total / sum(counts[kind] * claims[kind] for kind in sample)
        self._sample = {kind: counts[kind] * scale for kind in sample}
        self._negligible = NEGLIGIBLE * np.mean(list(map(self._cost_at_period, sample)))

    def best_price(self, guess: float | None = None) -> float:
        if self._counts.total() <= self.channels:
            return 0.0
        accuracy = 1e-5 if len(self._counts) <= SAMPLED_KINDS else 5e-3
        price = _highest_point(self._bound, guess or self._fair_price(), accuracy)
        is_scarce = self._demand(price) > 0.5 * self.channels
        return price if is_scarce or self._bound(price) > self._bound(0.0) else 0.0

    def settle(self, price: float) -> tuple[list[_Solved], float]:
        """Every kind at this price, and how many channels they would use together."""
        found: list[_Solved] = []
        demand = 0.0
        held = 0
        for kind, count in self._counts.items():
            progress.report("solving each source alone", len(found) / len(self._counts))
            source = self._sources[kind]
            response = self._respond(kind, price)
            gains = _gains(source, response, price / kind.weight)
            gains = thinned(gains.weighted(kind.weight), KEPT_STATES // len(self._counts))
            cost, has_widened, doubt = self._past_the_caps(kind, price, response)
            found.append(_Solved(kind.weight * cost, has_widened, doubt, source.caps, gains))
            demand += count * response.service_rate
            held += len(response.values)
            if held > KEPT_STATES and kind not in self._sample:
                source.forget_table()
        return found, demand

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

    def correct(self, demand: float, price: float) -> bool:
        """Scale the sample to ask for as much service as all the sources. False if it did."""
        ratio = demand / max(self._demand(price), 1e-12)
        self._sample = {kind: count * ratio for kind, count in self._sample.items()}
        return len(self._sample) < len(self._counts) and abs(ratio - 1) > 0.02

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
        return float(kind.weight * (source.lone.table.costs[row, 0] + 1e-3))


def _time_at_the_caps(kinds: int) -> float:
    """The share that each source may spend there. With many kinds, small tables matter more."""
    if kinds <= 4:
        return 1e-8
    return 1e-6 if kinds <= SAMPLED_KINDS else 1e-5


def _highest_point(concave: Callable[[float], float], guess: float, accuracy: float) -> float:
    """Walk uphill by ratios until the top is enclosed, and then close in to this ratio."""
    from scipy.optimize import minimize_scalar  # slow to import, and seldom needed

    @cache
    def height(log_ratio: float) -> float:
        return concave(guess * math.exp(log_ratio))

    if height(0.0) >= height(-FIRST_STEP):
        behind = -FIRST_STEP
        here = 0.0
        step = FIRST_STEP
    else:
        behind = 0.0
        here = -FIRST_STEP
        step = -FIRST_STEP
    for _ in range(MAX_STEPS):
        if height(here + step) <= height(here) + 1e-9 * abs(height(here)):
            break
        behind = here
        here += step
        step = float(np.clip(1.2 * step, -2, 0.8))  # short upward, where the tables grow
    ends = sorted([behind, here + step])
    best = minimize_scalar(lambda x: -height(x), bounds=ends, options={"xatol": accuracy})
    return guess * math.exp(max(best.x, here, key=height))


def _gains(source: PricedSource, response: Response, price: float) -> IndexTable:
    _, states, table = source.lone
    q = table.costs + table.expected(response.values)
    gains = q[:, 0] - q[:, 1:].min(axis=1)
    gains[gains < NO_GAIN * (price + response.cost)] = 0.0
    return IndexTable(source.source, source.caps, states, gains, 1 + q[:, 1:].argmin(axis=1))
