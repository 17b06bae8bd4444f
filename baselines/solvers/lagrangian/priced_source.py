"""One source that is served whenever it likes, and pays a price for each such slot."""

import copy
from collections.abc import Sized
from functools import partial
from typing import NamedTuple

import numpy as np

from aoi_gym._utils.jit import compiled
from aoi_gym.baselines.solvers.tabular.older_ages import OlderAges
from aoi_gym.baselines.solvers.tabular.optimum import Sweepable, solve_table
from aoi_gym.baselines.solvers.tabular.policy_iteration import iterate_policies
from aoi_gym.baselines.solvers.tabular.stationary import long_run_shares
from aoi_gym.baselines.solvers.tabular.value_iteration import SMALLEST_COST, Cycles, Solved
from aoi_gym.core.mdp import TabularMDP
from aoi_gym.core.problem import RARELY, IndependentSource, SourceTable, grown_table

MAX_PRICED_STATES = 1_500_000  # Past this the caps stay, which only loosens the bound.
MAX_PRICED_CAP = 100_000  # The same holds past this age.
OFTEN = 0.02  # This share of the time near the cap is never tolerated.
GROWTH = 1.4  # A cap that is too low is raised by this factor.
ROOM = 1.2  # Among other sources it waits longer than alone, so its table goes on for a bit.
FORWARD_WORK = 2 * 10**6  # This many visits to states are spent on estimating the shares of time.
MAX_FACTORED = 300_000  # states, for policy iteration
COST_AT_THE_CAP = 300  # The share of the cost at the caps may be so many times that of the time.
UNROLLED = 6  # Up to this many actions times outcomes, a sweep is compiled for the table's shape.
LOOSE = 1e-4  # A source's bound may miss this share of its cost without a warning.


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


class PricedSource:
    """Its caps grow until it spends less than the share `rare` of its time at them."""

    def __init__(self, source: IndependentSource, period: float, rare: float) -> None:
        self.source = source
        self._rare = rare
        tail = source.longest_service * np.log(rare) / np.log(RARELY)
        first, *others = (max(source.shape.start[place], 1) for place in source.shape.age_places)
        cap = int(first + ROOM * period + tail) + 2
        other_caps = (min(start + int(0.6 * tail) + first + 2, cap) for start in others)
        self.caps = (cap, *other_caps)
        self._table: SourceTable | None = None
        self._last: tuple[float, np.ndarray] | None = None  # g and the carried values
        self._last_actions: np.ndarray | None = None  # only where it needs policy iteration
        self._answered: tuple[float, Response] | None = None  # the latest price, and the response
        self._has_room = True

    @property
    def table(self) -> SourceTable:
        return self._table or self._use(self.source.tabulate(self.caps))

    def _use(self, table: SourceTable) -> SourceTable:
        self._table = table
        self.caps = table.caps
        self._last_actions = None
        self._cycles = Cycles.of(self._table.mdp, self.ages)
        self._age_rows = np.flatnonzero(np.diff(self.ages, prepend=-1))  # the first of each age
        shape = self.source.shape
        rows = np.flatnonzero(self.ages == shape.start[shape.age_places[0]])
        self._start = int(rows[(table.states[rows] == shape.start).all(axis=1).argmax()])
        return self._table

    @property
    def ages(self) -> np.ndarray:
        return self.table.states[:, self.source.shape.age_places[0]]

    def forget_table(self) -> None:
        self._table = self._answered = self._last_actions = None

    def with_caps(self, caps: tuple[int, ...]) -> "PricedSource":
        other = copy.copy(self)
        other.caps = caps
        other.forget_table()
        return other

    def respond(self, price: float, negligible_cost: float) -> Response:
        """A source that costs next to nothing even at its cap needs no larger one."""
        if self._answered:
            last_price, last = self._answered
            if price == last_price:
                return last
            if self._last and self._last[0] > 0:
                # The cost rises with the price at the rate of service, and the values with it.
                gain, carried = self._last
                moved = max(gain + last.service_rate * (price - last_price), 0.0)
                self._last = moved, carried * min(moved / gain, 2.0)
        self._answered = price, self._respond_anew(price, negligible_cost)
        return self._answered[1]

    def _respond_anew(self, price: float, negligible_cost: float) -> Response:
        while True:
            solved = self._solve(price)
            visits = self._visits(solved)
            rows = np.flatnonzero(visits > 0)  # They are often few.
            shares = visits[rows] / visits.sum()
            too_low, cost_at_caps = self._caps_too_low(solved, rows, shares)
            too_low &= not 0 < self.table.mdp.costs[-1, 0] < negligible_cost
            if not self._grow(too_low):
                hidden = cost_at_caps @ too_low
                doubt = (solved.gain - solved.lower + hidden) / (solved.gain + SMALLEST_COST)
                service_rate = float(shares @ (solved.actions[rows] > 0))
                return Response(solved.lower, service_rate, solved.values, doubt)

    def least_service_rate(self) -> float:
        """The share of slots in which it must be served, if it asks for as little as it may."""
        table = self.table.mdp
        if table.mask[:, 0].all():
            return 0.0
        for_service = _priced(table.weighted(0.0), 1.0)
        return iterate_policies(for_service, table.mask.argmax(axis=1), self._start).lower

    def cost_at(self, price: float) -> float:
        """With the caps as they are."""
        return self._solve(price).lower

    def savings(self, rows: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """What the best way of serving saves over waiting in these rows, and that action."""
        table = TabularMDP(*(array.take(rows, axis=0) for array in _arrays(self.table.mdp)))
        q = table.costs + table.expected(values)
        return q[:, 0] - q[:, 1:].min(axis=1), (1 + q[:, 1:].argmin(axis=1)).astype(np.uint16)

    def _solve(self, price: float) -> Solved:
        if self._last_actions is None:
            solved = self._solve_by_sweeps(price)
        else:
            priced = _priced(self.table.mdp, price)
            solved = iterate_policies(priced, self._last_actions, self._start)
        self._last = solved.gain, solved.carried
        self._last_actions = None if solved.sweeps else solved.actions
        return solved

    def _solve_by_sweeps(self, price: float) -> Solved:
        table = self.table.mdp
        carried, rows = self._cycles
        values, actions = np.zeros(table.size), np.zeros(table.size, np.int64)
        loops = _loops(*table.targets.shape[1:])
        sweep = partial(_sweep, values, actions, rows, price, *loops, *_arrays(table))
        costs = table.costs[carried].min(axis=1)
        as_table = partial(_priced, table, price)
        sweepable = Sweepable(
            sweep, values, actions, carried, costs, self._start, as_table, MAX_FACTORED
        )
        gain, first = self._last or (0.0, np.zeros(0))
        if len(first) != len(costs):
            gain = gain or self._first_gain(price)
            first = self._first_values(price, gain, costs)
        return solve_table(sweepable, first, gain, self._rare / 10)

    def _first_gain(self, price: float) -> float:
        """The best of serving it once in this many slots."""
        costs = self.table.mdp.costs[self._age_rows, 0]
        periods = np.arange(1, len(costs) + 1)
        return float(((costs.cumsum() + price * self.source.service_time) / periods).min())

    def _first_values(self, price: float, gain: float, costs: np.ndarray) -> np.ndarray:
        """A young state's value is what the source has missed of its cheap slots.

        From below, the oldest states would creep up while the source rests. So those start above.
        """
        cheap = np.maximum(gain - self.table.mdp.costs[self._age_rows, 0], 0.0)
        missed = cheap.cumsum() - cheap
        levels = np.searchsorted(self._age_rows, self._cycles.carried, side="right") - 1
        above = 2 * (price + costs) * self.source.service_time
        return np.where(levels == len(missed) - 1, above, missed[levels])

    def _visits(self, solved: Solved) -> np.ndarray:
        """After sweeps, roughly, from some cycles. They only serve to choose the caps and price."""
        table, actions = self.table.mdp, solved.actions
        if not solved.sweeps:
            return long_run_shares(table.matrix(actions), self._start).time
        cycles = int(np.clip(FORWARD_WORK // table.size, 4, 100))
        usual_cost = abs(solved.gain) + SMALLEST_COST
        return _visits(actions, self._start, cycles, usual_cost, self._rare, *_arrays(table))

    def _caps_too_low(
        self, solved: Solved, rows: np.ndarray, shares: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Those at which it spends too much of its time or of its cost; and the cost at each."""
        ages = self.table.states.take(rows, axis=0).T[list(self.source.shape.age_places)]
        at_caps = ages >= np.array(self.caps)[:, None]
        time = at_caps @ shares
        cost = at_caps @ (shares * self.table.mdp.costs[rows, solved.actions[rows]])
        most_cost = COST_AT_THE_CAP * self._rare * (solved.gain + SMALLEST_COST)
        too_low = (time > self._rare) | (cost > most_cost)
        too_low[0] |= shares @ (ROOM * ages[0] > self.caps[0]) > OFTEN
        if time[0] > OFTEN and not self.source.is_shipped:
            # A source that is given up may cost no more at higher ages.
            too_low[0] = not OlderAges(self.source, self.caps).is_flat
        return too_low, cost

    def _grow(self, too_low: np.ndarray) -> bool:
        """Raise the caps of a mask. Returns whether there were any, and room for that."""
        if not (too_low.any() and self._has_room and self.caps[0] <= MAX_PRICED_CAP):
            return False
        table = self.table
        wanted = np.where(too_low, np.ceil(GROWTH * np.array(self.caps)), self.caps)
        grown = grown_table(
            self.source, table, wanted, MAX_PRICED_STATES * table.cells / table.mdp.size
        )
        self._has_room = np.array_equal(grown.caps, wanted)
        if grown is not table:
            self._use(grown)
        return grown is not table


def _arrays(table: TabularMDP) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The table as the kernels take it. A forbidden action costs infinitely much."""
    return table.masked(table.costs), table.targets, table.probabilities


def _priced(table: TabularMDP, price: float) -> TabularMDP:
    return table._replace(costs=table.costs + price * (np.arange(table.costs.shape[1]) > 0))


def _loops(actions: int, outcomes: int) -> tuple[Sized, Sized]:
    """Two things of these lengths.

    A tuple's length is known to the compiler, which then unrolls the loop and halves a sweep's
    time. Each length is compiled anew, so wider tables share the kernel for arrays.
    """
    if actions * outcomes <= UNROLLED:
        return (0,) * actions, (0,) * outcomes
    return np.zeros(actions), np.zeros(outcomes)


@compiled
def _sweep(
    values: np.ndarray,
    actions: np.ndarray,
    rows: np.ndarray,
    price: float,
    each_action: Sized,
    each_outcome: Sized,
    costs: np.ndarray,
    targets: np.ndarray,
    probabilities: np.ndarray,
    gain: float,
) -> None:
    """V = min (cost + price − g + E[V']), in place, for each of `rows` in turn."""
    # Flat arrays and unsigned indices spare the arithmetic and the checks of each look-up.
    action_count = np.uint64(len(each_action))
    width = np.uint64(len(each_outcome))
    flat_costs, flat_targets, weights = costs.ravel(), targets.ravel(), probabilities.ravel()
    for row in rows:
        best = np.inf
        chosen = np.uint64(0)
        for action in range(action_count):
            choice = row * action_count + action
            q = flat_costs[choice] + price * (action > 0)
            for outcome in range(choice * width, choice * width + width):
                q += weights[outcome] * values[np.uint64(flat_targets[outcome])]
            if q < best:
                best = q
                chosen = np.uint64(action)
        values[row] = best - gain
        actions[row] = chosen


@compiled
def _visits(
    actions: np.ndarray,
    start: int,
    cycles: int,
    usual_cost: float,
    tolerance: float,
    costs: np.ndarray,
    targets: np.ndarray,
    probabilities: np.ndarray,
) -> np.ndarray:
    """The visits to each state in a cycle that repeats the one before, in time and in cost.

    If none of this many cycles does, the visits in the second half of them.
    """
    visits = np.zeros(len(actions))
    latest = np.zeros(len(actions))
    arriving = np.zeros(len(actions))
    arriving[start] = 1.0
    for cycle in range(cycles):
        slots = 0.0
        change = 0.0
        for row in range(len(actions)):
            mass = arriving[row]
            if mass > 1e-300 or latest[row] > 0:
                action = actions[row]
                slots += mass
                change += abs(mass - latest[row]) * (1 + abs(costs[row, action]) / usual_cost)
                latest[row] = mass
                arriving[row] = 0.0
                visits[row] += mass * (2 * cycle >= cycles)
                for outcome in range(targets.shape[2]):
                    weight = probabilities[row, action, outcome]
                    arriving[targets[row, action, outcome]] += mass * weight
        if change <= 0.1 * tolerance * slots:
            return latest
    return visits
