"""One source that is served whenever it likes, and pays a price for each such slot."""

from typing import NamedTuple

import numpy as np

from aoi_gym._checks import TooLarge
from aoi_gym._jit import compiled
from aoi_gym.baselines._chain.renewal import Cycles, settle_values
from aoi_gym.core.problem import RARELY, LoneSource, LoneTable

MAX_STATES = 1_500_000  # past this the caps stay as they are, which only loosens the bound
MAX_CAP = 100_000  # the same for the age
OFTEN = 0.02  # a share of the time near the cap that is never tolerated
GROWTH = 1.4  # of a cap that is too low
ROOM = 1.2  # among other sources it waits longer than alone, so its table goes on for a bit
FORWARD_WORK = 2 * 10**6  # visits to a state, for the estimate of its shares of time


class Response(NamedTuple):
    """A source's optimum at one price, for the weight 1.

    Attributes:
        cost: With the price included. It is a proved lower bound for the capped source.
        service_rate: About the share of slots in which it is served.
    """

    cost: float
    service_rate: float
    values: np.ndarray


class PricedSource:
    """Its caps grow until it spends less than the share `rare` of its time at them."""

    def __init__(self, source: LoneSource, period: float, rare: float) -> None:
        self.source = source
        self._rare = rare
        tail = source.longest_service * np.log(rare) / np.log(RARELY)
        first, *others = (max(source.shape.start[place], 1) for place in source.shape.age_places)
        cap = int(first + ROOM * period + tail) + 2
        other_caps = (min(start + int(0.6 * tail) + first + 2, cap) for start in others)
        self.caps = (cap, *other_caps)
        self._lone: LoneTable | None = None
        self._last: tuple[float, np.ndarray] | None = None  # g and the carried values
        self._can_grow = True

    @property
    def lone(self) -> LoneTable:
        return self._lone or self._tabulate()

    def _tabulate(self) -> LoneTable:
        self._lone = self.source.tabulate(self.caps)
        self._cycles = Cycles.of(self._lone.table, self.ages, most_repeats=MAX_CAP)
        return self._lone

    @property
    def ages(self) -> np.ndarray:
        return self.lone.states[:, self.source.shape.age_places[0]]

    def forget_table(self) -> None:
        self._lone = None

    def respond(self, price: float, negligible_cost: float) -> Response:
        """A source that costs next to nothing even at its cap needs no larger one."""
        while True:
            cost, values, actions = self._solve(price)
            shares = self._shares(actions)
            response = Response(cost, float(shares @ (actions > 0)), values)
            is_negligible = 0 < self.lone.table.costs[-1, 0] < negligible_cost
            if is_negligible or not self._grow(shares):
                return response

    def _solve(self, price: float) -> tuple[float, np.ndarray, np.ndarray]:
        table = self.lone.table
        cycles = self._cycles
        values = np.zeros(table.size)
        actions = np.zeros(table.size, np.int64)
        first_rows = np.array(cycles.first_rows)
        counts = table.outcome_counts()

        def sweep(carried: np.ndarray, gain: float) -> np.ndarray:
            values[cycles.carried] = carried
            _sweep(values, actions, first_rows, gain, price, counts, *table)
            return values[cycles.carried]

        costs = table.costs[cycles.carried].min(axis=1)
        gain, carried = self._last or (0.0, np.zeros(0))
        if len(carried) != len(costs):
            gain = gain or self._first_gain(price)
            carried = self._first_values(price, costs)
        settled = settle_values(sweep, carried, costs, gain, tolerance=self._rare / 10)
        self._last = settled.gain, settled.carried
        return settled.lower, values, actions

    def _first_gain(self, price: float) -> float:
        """The best of serving it once in so many slots."""
        firsts = np.flatnonzero(np.diff(self.ages, prepend=-1))
        costs = self.lone.table.costs[firsts, 0]
        periods = np.arange(1, len(costs) + 1)
        return float(((costs.cumsum() + price * self.source.service_time) / periods).min())

    def _first_values(self, price: float, costs: np.ndarray) -> np.ndarray:
        """From below, the oldest states would creep up while the source rests. So start above."""
        at_cap = self.ages[self._cycles.carried] == self.ages[-1]
        return np.asarray(at_cap * 2 * (price + costs) * self.source.service_time)

    def _shares(self, actions: np.ndarray) -> np.ndarray:
        """Roughly, from some cycles. They only serve to choose the caps and the price."""
        states, table = self.lone
        start = int((states == self.source.shape.start).all(axis=1).argmax())
        cycles = int(np.clip(FORWARD_WORK // table.size, 4, 100))
        visits = _visits(actions, start, cycles, table.targets, table.probabilities)
        return np.asarray(visits / visits.sum())

    def _grow(self, shares: np.ndarray) -> bool:
        """Raise the caps that are reached too often. Returns whether there were any."""
        entries = self.lone.states[:, list(self.source.shape.age_places)]
        too_low = shares @ (entries >= self.caps) > self._rare
        too_low[0] |= shares @ (ROOM * entries[:, 0] > self.caps[0]) > OFTEN
        size = len(entries) * GROWTH ** too_low.sum()
        has_room = self._can_grow and size <= MAX_STATES and self.caps[0] <= MAX_CAP
        if not (too_low.any() and has_room):
            return False
        at_cap = entries[:, 0] == self.caps[0]
        only_the_age = not too_low[1:].any()
        if only_the_age and shares[at_cap].sum() > OFTEN and self._is_flat():
            return False  # it is given up, and costs no more at higher ages
        before = self.caps
        grown = np.ceil(GROWTH * np.array(before)).astype(int)
        self.caps = tuple(np.where(too_low, grown, before).tolist())
        self.forget_table()
        try:
            self._tabulate()
        except TooLarge:
            self.caps = before
            self._can_grow = False
        return True

    def _is_flat(self) -> bool:
        return self.source.is_flat_past(self.caps[0] // 2)


@compiled
def _sweep(
    values: np.ndarray,
    actions: np.ndarray,
    first_rows: np.ndarray,
    gain: float,
    price: float,
    counts: np.ndarray,
    costs: np.ndarray,
    targets: np.ndarray,
    probabilities: np.ndarray,
) -> None:
    """V = min (cost + price − g + E[V']), in place, from the last row down to each first one."""
    for first_row in first_rows:
        for row in range(len(values) - 1, first_row - 1, -1):
            best = np.inf
            chosen = 0
            for action in range(len(counts)):
                q = costs[row, action] + price * (action > 0)
                for outcome in range(counts[action]):
                    target = np.uint64(targets[row, action, outcome])
                    q += probabilities[row, action, outcome] * values[target]
                if q < best:
                    best = q
                    chosen = action
            values[row] = best - gain
            actions[row] = chosen


@compiled
def _visits(
    actions: np.ndarray, start: int, cycles: int, targets: np.ndarray, probabilities: np.ndarray
) -> np.ndarray:
    """The visits to each state in the second half of so many cycles."""
    visits, arriving = np.zeros(len(actions)), np.zeros(len(actions))
    arriving[start] = 1.0
    for cycle in range(cycles):
        for row in range(len(actions)):
            mass = arriving[row]
            if mass > 1e-30:
                arriving[row] = 0.0
                visits[row] += mass * (2 * cycle >= cycles)
                for outcome in range(targets.shape[2]):
                    weight = probabilities[row, actions[row], outcome]
                    arriving[targets[row, actions[row], outcome]] += mass * weight
    return visits
