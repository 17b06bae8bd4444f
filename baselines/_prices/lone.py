"""One source that is served whenever it likes, and pays a price for each such slot."""

import copy
from typing import NamedTuple

import numpy as np

from aoi_gym._checks import TooLarge
from aoi_gym._jit import compiled
from aoi_gym.baselines._chain.older_ages import OlderAges
from aoi_gym.baselines._chain.policy_iteration import iterate_policies, sweeps_worth_trying
from aoi_gym.baselines._chain.renewal import SMALLEST_COST, Cycles, settle_values
from aoi_gym.baselines._chain.stationary import long_run_shares
from aoi_gym.core.problem import RARELY, LoneSource, LoneTable

MAX_STATES = 1_500_000  # past this the caps stay as they are, which only loosens the bound
MAX_CAP = 100_000  # the same for the age
OFTEN = 0.02  # a share of the time near the cap that is never tolerated
GROWTH = 1.4  # of a cap that is too low
LEAST_GROWTH = 1.02  # near the limits of a table
ROOM = 1.2  # among other sources it waits longer than alone, so its table goes on for a bit
FORWARD_WORK = 2 * 10**6  # visits to a state, for the estimate of its shares of time
ITERATED_STATES = 300_000  # up to which policy iteration takes over where sweeps do not settle
COST_AT_THE_CAP = 300  # The share of the cost at the caps may be so many times that of the time.
LOOSE = 1e-4  # the share of its cost that a source's bound may miss without a warning


class Response(NamedTuple):
    """A source's optimum at one price, for the weight 1.

    Attributes:
        cost: With the price included. It is a proved lower bound for the capped source.
        service_rate: About the share of slots in which it is served.
        doubt: About the share of the cost that the caps or the iteration may have missed.
    """

    cost: float
    service_rate: float
    values: np.ndarray
    doubt: float


class _Solved(NamedTuple):
    gain: float
    lower: float
    values: np.ndarray
    actions: np.ndarray
    shares: np.ndarray  # of the time, in each state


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
        self._last_actions: np.ndarray | None = None  # where it needs policy iteration
        self._growth = GROWTH

    @property
    def lone(self) -> LoneTable:
        return self._lone or self._tabulate(self.caps)

    def _tabulate(self, caps: tuple[int, ...]) -> LoneTable:
        self._lone = self.source.tabulate(caps)
        self.caps = caps
        self._last_actions = None
        self._cycles = Cycles.of(self._lone.table, self.ages, most_repeats=MAX_CAP)
        return self._lone

    @property
    def ages(self) -> np.ndarray:
        return self.lone.states[:, self.source.shape.age_places[0]]

    def forget_table(self) -> None:
        self._lone = None

    def with_caps(self, caps: tuple[int, ...]) -> "PricedSource":
        other = copy.copy(self)
        other.caps = caps
        other.forget_table()
        return other

    def respond(self, price: float, negligible_cost: float) -> Response:
        """A source that costs next to nothing even at its cap needs no larger one."""
        while True:
            solved = self._solve(price)
            is_negligible = 0 < self.lone.table.costs[-1, 0] < negligible_cost
            too_low = self._caps_too_low(solved) & (not is_negligible)
            if not self._grow(too_low):
                hidden = self._cost_at_the_caps(solved) @ too_low
                doubt = (solved.gain - solved.lower + hidden) / (solved.gain + SMALLEST_COST)
                service_rate = float(solved.shares @ (solved.actions > 0))
                return Response(solved.lower, service_rate, solved.values, doubt)

    def cost_at(self, price: float) -> float:
        """With the caps as they are."""
        return self._solve(price).lower

    def _solve(self, price: float) -> _Solved:
        table = self.lone.table
        if self._last_actions is None:
            swept = self._solve_by_sweeps(price)
            has_settled = swept.gain - swept.lower <= 10 * self._rare * (
                swept.lower + SMALLEST_COST
            )
            if has_settled or table.size > ITERATED_STATES:
                return swept
            self._last_actions = swept.actions
        is_served = np.arange(table.costs.shape[1]) > 0
        priced = table._replace(costs=table.costs + price * is_served)
        actions, gains, biases, lower = iterate_policies(priced, self._last_actions)
        self._last_actions = actions
        shares = long_run_shares(table.matrix(actions), self._start).time
        return _Solved(gains[self._start], lower[self._start], biases, actions, shares)

    @property
    def _start(self) -> int:
        return int((self.lone.states == self.source.shape.start).all(axis=1).argmax())

    def _solve_by_sweeps(self, price: float) -> _Solved:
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
        most_sweeps = sweeps_worth_trying(table.size)
        settled = settle_values(sweep, carried, costs, gain, self._rare / 10, most_sweeps)
        self._last = settled.gain, settled.carried
        return _Solved(settled.gain, settled.lower, values, actions, self._shares(actions))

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
        table = self.lone.table
        cycles = int(np.clip(FORWARD_WORK // table.size, 4, 100))
        visits = _visits(actions, self._start, cycles, table.targets, table.probabilities)
        return np.asarray(visits / visits.sum())

    @property
    def _is_at_the_caps(self) -> np.ndarray:
        """[state, age entry]."""
        return self.lone.states[:, list(self.source.shape.age_places)] >= self.caps

    def _cost_at_the_caps(self, solved: _Solved) -> np.ndarray:
        costs = self.lone.table.costs[np.arange(len(solved.actions)), solved.actions]
        return np.asarray((solved.shares * costs) @ self._is_at_the_caps)

    def _caps_too_low(self, solved: _Solved) -> np.ndarray:
        """Those at which it spends too much of its time, or of its cost."""
        time_at_caps = solved.shares @ self._is_at_the_caps
        most_cost = COST_AT_THE_CAP * self._rare * (solved.gain + SMALLEST_COST)
        too_low = (time_at_caps > self._rare) | (self._cost_at_the_caps(solved) > most_cost)
        too_low[0] |= solved.shares @ (ROOM * self.ages > self.caps[0]) > OFTEN
        if time_at_caps[0] > OFTEN and self._is_flat():
            too_low[0] = False  # It is given up, and costs no more at higher ages.
        return np.asarray(too_low)

    def _grow(self, too_low: np.ndarray) -> bool:
        """Raise the caps of a mask. Returns whether there were any, and room for that."""
        size = self.lone.table.size * GROWTH ** too_low.sum()
        if not (too_low.any() and size <= MAX_STATES and self.caps[0] <= MAX_CAP):
            return False
        while self._growth > LEAST_GROWTH:
            grown = np.ceil(self._growth * np.array(self.caps)).astype(int)
            caps = tuple(np.where(too_low, grown, self.caps).tolist())
            try:
                self._tabulate(caps)
            except TooLarge:  # It has too many states, or a cost that overflows.
                self._growth **= 0.5
            else:
                return True
        return False

    def _is_flat(self) -> bool:
        return not self.source.is_shipped and OlderAges(self.source, self.caps).is_flat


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
            if mass > 1e-300:
                arriving[row] = 0.0
                visits[row] += mass * (2 * cycle >= cycles)
                for outcome in range(targets.shape[2]):
                    weight = probabilities[row, actions[row], outcome]
                    arriving[targets[row, actions[row], outcome]] += mass * weight
    return visits
