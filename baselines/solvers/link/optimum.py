"""The link's optimum, by value iteration over cycles. docs/method.md proves the bounds.

A *cycle* runs from one decoding to the next. The optimal average cost g, and the value h(δ) of the
age that a decoding leaves, solve

    h(δ) = min E[ Σ over the cycle's slots (cost − g) + h(the age that the next decoding leaves) ].

`CappedLink.sweep` computes the right side. `CycleIteration` repeats that with a Newton step on g,
`bound_optimum` turns the last residual into bounds, and `optimise` raises the cap until they meet.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from aoi_gym._utils.checks import TooLarge, check_not_below
from aoi_gym.baselines.solvers.link import backward
from aoi_gym.baselines.solvers.link.backward import CappedLink, RelativeValues, SweepResult
from aoi_gym.baselines.solvers.link.service import (
    LARGE_K,
    MAX_CAP,
    MAX_OCCUPANCY,
    Service,
    lattice_shape,
    skipped_probability,
)
from aoi_gym.baselines.solvers.results import Optimum
from aoi_gym.core.problem import RARELY
from aoi_gym.model import Model
from aoi_gym.policies.stored import ThresholdPolicy

WIDTH = 1e-9  # The bounds should be at most this far apart, relatively.
MIN_CAP = 128  # This costs little, and gives thresholds well past the likely ages.
UNLIKELY = 1e-22  # Long updates skip the cells that are reached this rarely.
MAX_CELLS = 10**12  # One sweep may compute this many cells.
LATE_ALLOWANCE = 1.5  # A solve under way may pass the size limit, so it is seldom refused late.
MAX_SWEEPS = 200  # at one cap
UNDAMPED_SWEEPS = 15  # After this many, two policies probably take turns.
ROUGH_ERROR = 1e-3  # Above this the policy still changes, and so do the lengths of its cycles.
SMALLEST_COST = 1e-3  # added to the scale of errors, as a deadline can cost almost nothing
ROWS_AT_ONCE = 256  # The thresholds are mended in parts, so that NumPy needs no copy of them all.


def link_optimum(model: Model) -> Optimum:
    if model.deadline and model.deadline < model.k:  # Even a fresh update is late.
        return _always_late(model, lower=1.0)
    found = optimise(model)
    cost = found.values.gain
    if model.deadline and cost >= 1 - 1e-12 and model.energy_price:
        # No update is worth its energy, and `optimise` does not consider staying silent.
        return _always_late(model, lower=min(found.lower, 1.0))
    if math.isinf(found.upper):
        raise RuntimeError(f"value iteration for {model} gives no upper bound; please report this")
    policy = _policy(found.tau, model)
    # On a Markov channel, the lattice's edge also bends the thresholds of the ages just before it.
    cap = len(policy.tau) - 1
    max_age = 3 * cap // 4 if model.bursty else cap
    ages = (cost,) if model.pricing == Model().pricing else None  # The cost is then the age.
    advantages = LinkAdvantages(model, found.values)
    return Optimum(cost, found.lower, found.upper, policy, max_age, advantages, _known_ages=ages)


def _policy(tau: np.ndarray, model: Model) -> ThresholdPolicy:
    k = model.k
    cap = len(tau) - 1
    if not model.variants:  # Past the cap, the lattice's edge bends τ down, against Theorem 4.
        for first in range(k, cap + 1, ROWS_AT_ONCE):
            rows = tau[first : first + ROWS_AT_ONCE]
            np.maximum.accumulate(rows, axis=1, out=rows)
    tau[:k] = tau[k]  # No update starts below the age k.
    return ThresholdPolicy(tau if model.bursty else tau[..., 0], k, model)


def _always_late(model: Model, lower: float) -> Optimum:
    """Every slot misses the deadline. Stay silent if energy has a price, or else restart."""
    policy = ThresholdPolicy([[0 if model.energy_price else 1]], model.k, model)
    return Optimum(1.0, lower, 1.0, policy, max_age=2 * model.k)


@dataclass(frozen=True)
class CappedOptimum:
    """The optimal policy at one cap, and bounds on the optimum of the problem without a cap."""

    tau: np.ndarray  # [a, d, c] has the thresholds.
    values: RelativeValues
    lower: float
    upper: float
    truncation: float  # A larger cap would remove this much of the bounds' distance.


def optimise(
    model: Model, least_cap: int = 0, values: RelativeValues | None = None
) -> CappedOptimum:
    """Solve the problem among the policies that keep sending, at a cap that closes the bounds."""
    service = Service(model)
    floor, cap = _caps(model, service)
    cap = max(cap, least_cap, len(values.decoded) - 1 if values else 0)
    unlikely = skipped_probability(model, UNLIKELY)
    if values:
        iteration = CycleIteration(CappedLink(model, service, cap, unlikely), values)
    else:
        iteration = _begin_at_small_caps(model, service, floor, cap)
        iteration.move_to(CappedLink(model, service, cap, unlikely))
    while True:
        found = bound_optimum(iteration)
        gain = found.values.gain
        if gain >= iteration.capped.cost[cap]:  # The cap holds g down, as only a deadline may.
            if model.deadline:
                return found
        elif found.truncation <= WIDTH / 2 * gain + 1e-15:
            return found
        cap += max((cap - model.k) // 4, 1)
        _check_size(model, cap, LATE_ALLOWANCE)
        iteration.move_to(CappedLink(model, service, cap, unlikely))


class CycleIteration:
    """Value iteration, which can go on at a larger cap. The bounds hold however well it goes."""

    def __init__(self, capped: CappedLink, values: RelativeValues) -> None:
        self.values = values
        self._slots = np.ones(1)  # [δ] is the mean length of a cycle that begins there.
        self._slots_at_cap = 1.0
        self._error = self._error_before = math.inf
        self.move_to(capped)

    def move_to(self, capped: CappedLink) -> None:
        self.capped = capped
        self._sweeps = 0
        self._highest = float(capped.cost[capped.cap])  # A slot past the cap must cost g or more.
        gain = min(self.values.gain, self._highest)
        self.values = capped.extended(self.values)._replace(gain=gain)
        ages = capped.cap + 1
        self._slots = self._slots.take(np.arange(ages), mode="clip")
        probabilities = np.append(capped.service.probabilities, np.zeros(ages))[:ages]
        # A cycle begins at each age about this often.
        self._weights = probabilities / probabilities.sum()

    def converge(self, tolerance: float) -> None:
        """Sweep until the values stand still."""
        while True:
            needs_slots = self._error > ROUGH_ERROR or self.capped.anchored
            self._step(backward.SLOTS if needs_slots else backward.NOTHING)
            if self._has_converged(tolerance):
                return

    def converge_counting_exits(self, tolerance: float) -> tuple[RelativeValues, SweepResult]:
        """What went into the last sweep, and its result, which counts the exits in each cycle."""
        carried = None
        while True:
            if self.capped.anchored:  # There the least change of g can change the policy.
                self.converge(tolerance)
            elif self._error > ROUGH_ERROR:
                self.converge(ROUGH_ERROR)
            values = self.values
            sweep = self._step(backward.EXITS, carried)
            if carried is None:
                carried = sweep.counted
            elif self._has_converged(tolerance):
                return values, sweep._replace(counted=sweep.counted - carried)

    def _has_converged(self, tolerance: float) -> bool:
        has_stalled = self._error >= self._error_before
        # Each slot of a cycle rounds a value of about g times the cycle's length.
        rounding = 1e-3 * tolerance**0.5 + 2.0**-52 * float(self._weights @ self._slots) ** 2
        only_rounding = has_stalled and self._error < rounding
        return self._error <= tolerance or (only_rounding and not self.capped.anchored)

    def _step(self, count: backward.Count, carried: np.ndarray | None = None) -> SweepResult:
        self._sweeps += 1
        if self._sweeps > MAX_SWEEPS:
            raise RuntimeError(f"value iteration for {self.capped.model} does not come to an end")
        sweep = self.capped.sweep(self.values, count, carried)
        if count is backward.SLOTS:
            self._slots = sweep.counted
            self._slots_at_cap = sweep.counted_at_cap
        change = sweep.values.decoded - self.values.decoded
        if self.capped.anchored:
            new = self._gain_from_the_cap(sweep)
        else:
            new, change = self._gain_from_the_decodings(sweep.values, change)
        self.values = new if self._sweeps <= UNDAMPED_SWEEPS else _halfway(self.values, new)
        moved = float(self._weights @ abs(change)) / max(self.capped.model.k / 8, 1)
        self._error_before = self._error
        self._error = moved / (self.values.gain + SMALLEST_COST)
        return sweep

    def _gain_from_the_decodings(
        self, swept: RelativeValues, change: np.ndarray
    ) -> tuple[RelativeValues, np.ndarray]:
        """A Newton step: what a cycle cost beyond g is spread over its slots.

        Also returns `change` without the part that g cannot take up, being at its highest.
        """
        excess = float(self._weights @ change)
        slots = self._slots
        length = float(self._weights @ slots)
        step = min(excess / length, self._highest - swept.gain)
        level = excess - step * length
        decoded = swept.decoded - step * slots - level
        at_cap = swept.at_cap - step * slots[-1]
        return RelativeValues(swept.gain + step, decoded, at_cap), change - level

    def _gain_from_the_cap(self, sweep: SweepResult) -> RelativeValues:
        """The same step for the cycle that begins at the cap."""
        swept, at_cap = sweep.values, sweep.assumed_at_cap
        excess = float(swept.at_cap[-1] - at_cap[-1])
        step = min(excess / self._slots_at_cap, self._highest - swept.gain)
        return RelativeValues(swept.gain + step, swept.decoded - step * self._slots, at_cap)


def _halfway(old: RelativeValues, new: RelativeValues) -> RelativeValues:
    decoded, at_cap = (old.decoded + new.decoded) / 2, (old.at_cap + new.at_cap) / 2
    return RelativeValues((old.gain + new.gain) / 2, decoded, at_cap)


def _begin_at_small_caps(model: Model, service: Service, floor: int, cap: int) -> CycleIteration:
    def capped(tail: float) -> CappedLink:
        """The link at a cap that an update outlasts with this probability."""
        own_cap = min(max(floor, service.quantile(tail)), cap)
        return CappedLink(model, service, own_cap, unlikely=tail / 100)

    first = capped(tail=1e-3)
    iteration = CycleIteration(first, first.persistent_values())
    iteration.converge(tolerance=3e-3)
    iteration.move_to(capped(tail=1e-8))
    iteration.converge(tolerance=1e-6)
    return iteration


def bound_optimum(iteration: CycleIteration) -> CappedOptimum:
    """Converge at one cap, and bound the optimum by g plus or minus the residual per slot."""
    values, last = iteration.converge_counting_exits(WIDTH / 10)
    capped, better = iteration.capped, iteration.values
    exit_rate = _bound_per_slot(capped, last.counted) + last.counted_at_cap
    # The sweep has given no exit less than this. A skipped state has got 0.
    exit_values = values.decoded, last.values.decoded, last.assumed_at_cap, np.zeros(1)
    lowest = min(own.min() for own in exit_values)
    truncation = exit_rate * (_excursion_cost(capped) + float(values.decoded.max() - lowest))
    upper = values.gain + _mean_residual(capped, values, last, sign=1) + truncation
    if capped.model.deadline and upper > values.gain + SMALLEST_COST:
        upper = math.inf  # Condition (b) of Proposition 5 fails.
    if capped.unlikely:  # The lower bound and the thresholds need every state.
        capped = CappedLink(capped.model, capped.service, capped.cap)
        last = capped.sweep(values, backward.NOTHING)
    lower = max(values.gain - _mean_residual(capped, values, last, sign=-1), 0.0)
    check_not_below(upper, lower, 1e-15, f"for {capped.model}, the upper bound")
    upper = max(upper, lower)  # They differ by rounding at most.
    # The last step on g is only an estimate, which the bounds can improve.
    better = better._replace(gain=min(max(better.gain, lower), upper))
    return CappedOptimum(capped.tau, better, float(lower), float(upper), truncation)


def _mean_residual(
    capped: CappedLink, values: RelativeValues, sweep: SweepResult, sign: int
) -> float:
    """A bound on the mean per slot of the Bellman residual h' − h, times the `sign`."""
    roundings, cap = capped.roundings, capped.cap
    after_decoding = _bound_per_slot(capped, sign * (sweep.values.decoded - values.decoded))
    # A start that is moved to the cap costs cost(cap) or more, which limits its rate.
    moved_at_cap = float((sign * (sweep.values.at_cap - sweep.assumed_at_cap)).max())
    at_cap = float(max(moved_at_cap, 0.0) + roundings[cap])
    scale = values.gain + SMALLEST_COST
    after_moving = at_cap * 2 * scale / (scale + capped.cost[cap])

    probabilities = capped.service.probabilities[:cap]
    rounding = 4 * float(probabilities @ roundings[: len(probabilities)])
    return after_decoding + after_moving + rounding


def _bound_per_slot(capped: CappedLink, by_age: np.ndarray) -> float:
    """A bound on the mean per slot of `by_age` at the decodings, for any policy.

    A policy starts once a slot at most, so it decodes at age d at a rate of at most P(T = d). All
    those rates add up to p / k at most.
    """
    rates = capped.service.decoding_rates(capped.cap)
    total_rate = float(capped.model.delivery.max()) / capped.model.k

    def bound(level: float) -> float:
        """What lies above the level is weighed by each age's rate, and the rest by their total."""
        return float(rates @ np.maximum(by_age - level, 0.0)) + level * total_rate

    highest_at_usual_ages = max(float(by_age[rates > 1e-6].max(initial=0)), 0.0)
    return min(bound(0.0), bound(highest_at_usual_ages))


def _excursion_cost(capped: CappedLink) -> float:
    """At most the mean cost of finishing updates until one is decoded within the cap."""
    model = capped.model
    order = 1.0 if model.deadline else model.age_exponent + 1
    slowest = model.delivery.min() * model.novelty[-1]
    one_update = model.k * (1 + math.gamma(order + 1) ** (1 / order) / slowest)
    slots = one_update * (1 + 1 / (1 - 0.5 ** (1 / order)))
    return float((2 * capped.cap + 1 + slots) ** order + model.energy_price * slots)


def _caps(model: Model, service: Service) -> tuple[int, int]:
    """The least cap that passes the optimal age, and one that should close the bounds."""
    mean = float(service.remaining[:, 0].max())
    # The optimal age is near 1.5 means, plus the time spent idling.
    idling = 2 * (model.energy_price * mean) ** (1 / (model.age_exponent + 1))
    floor = max(2 * model.k, 1.55 * mean) + 1
    floor = max(floor, model.deadline + 1) if model.deadline else floor + idling
    # A poor channel passes the cap many times once it has, and each time costs more.
    tail = max(1e-12 * float(model.delivery.min()) ** 3, 1e-18)
    cap = max(floor, service.quantile(tail), MIN_CAP)
    _check_size(model, cap)
    return int(floor), int(cap)


def _check_size(model: Model, cap: float, allowance: float = 1.0) -> None:
    channels = 1 + model.bursty
    by_memory = MAX_CAP / channels**0.5
    cells = MAX_CELLS / (8 if model.bursty and model.k >= LARGE_K else channels)
    # A sweep computes (cap − k) · cap · k cells.
    by_cells = model.k / 2 + math.sqrt(model.k**2 / 4 + cells / model.k)
    limit = min(by_memory, by_cells)
    if cap > allowance * limit:
        raise TooLarge(
            f"the problem {model} is too large: it needs ages up to {cap:,.0f} or more, and "
            f"for it the limit is {limit:,.0f}"
        )


class LinkAdvantages:
    """What each action loses against the best one, from the smallest cap that suits each state."""

    def __init__(self, model: Model, values: RelativeValues) -> None:
        self._model = model
        self._values = values
        self._lattices: dict[int, np.ndarray] = {}

    def __call__(self, states: np.ndarray) -> np.ndarray:
        """The advantages, as [state, action]."""
        age, d, l = states.T[:3]
        start_age = age - d
        last = states[:, 3] if self._model.bursty else np.zeros_like(d)
        caps = self._caps(needed=np.maximum(start_age, d))
        difference = np.empty(len(states))  # Q(action 0) − Q(action 1)
        for cap in np.unique(caps).tolist():
            lattice = self._lattice(cap)
            own = caps == cap
            listed_d = np.minimum(d[own], lattice.shape[1] - 1)
            difference[own] = lattice[start_age[own], listed_d, last[own], l[own]]
        return np.maximum(np.column_stack([difference, -difference]), 0.0)

    def _caps(self, needed: np.ndarray) -> np.ndarray:
        """For each age that is needed, a cap past it. The caps double, so that few are solved."""
        model = self._model
        margin = self._service.quantile(RARELY)  # A cap changes the values so far below it.
        lattice_shape(model, int(needed.max(initial=0)), MAX_OCCUPANCY)  # This refuses huge ages.
        doublings = np.ceil(np.log2(np.maximum(needed / margin, 2)))
        largest = int((MAX_OCCUPANCY / model.k / (1 + model.bursty)) ** 0.5) + model.k
        return np.asarray(np.minimum(margin * (2**doublings + 1), largest)).astype(int)

    @cached_property
    def _service(self) -> Service:
        return Service(self._model)

    def _lattice(self, cap: int) -> np.ndarray:
        if cap not in self._lattices:
            optimum = optimise(self._model, cap, self._values)
            capped = CappedLink(self._model, self._service, len(optimum.tau) - 1, every_d=True)
            self._lattices[cap] = np.zeros((*capped.tau.shape, self._model.k))
            capped.sweep(optimum.values, differences=self._lattices[cap])
        return self._lattices[cap]
