"""The long-run averages of any policy on the uncapped link, computed without sampling.

The policy is written onto the lattice up to a cap. The forward pass gives its chain of epochs, and
the stationary rates of that chain give the share of time at each age. The cap is raised until what
lies past it is negligible.
"""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from aoi_gym._utils.checks import TooLarge
from aoi_gym.baselines.solvers.general import long_run as general
from aoi_gym.baselines.solvers.link.forward import (
    DECODED,
    IDLE,
    PREEMPTED,
    SENDING,
    ForwardPass,
    Skipping,
)
from aoi_gym.baselines.solvers.link.markov import long_run_rates, mixing_rates
from aoi_gym.baselines.solvers.link.service import (
    MAX_OCCUPANCY,
    Service,
    lattice_shape,
    skipped_probability,
)
from aoi_gym.baselines.solvers.link.starvation import link_states, starved_run, wait_when_old
from aoi_gym.baselines.solvers.results import NEARLY_STARVES, LongRunAverages
from aoi_gym.core.layout import BATCH
from aoi_gym.model import Model
from aoi_gym.policies.base import Policy
from aoi_gym.policies.mixtures import Mixture
from aoi_gym.policies.stored import ThresholdPolicy
from aoi_gym.rateless.link import Link

TOLERANCE = 1e-13  # This share of the age and of the cost may lie past the cap.
MAX_EPOCHS = 10_000  # The chain of epochs is a dense matrix, which takes 0.8 GB at this size.
QUICK_EPOCHS = 2500  # Past this, iteration is faster than elimination.
MAX_MIXING_EPOCHS = 34_000  # A chain that needs no elimination may take 9 GB.
MAX_CELLS = 4 * 10**10  # One pass may walk this many cells.
MAX_MIXING_CELLS = 10 * MAX_CELLS
MAX_ACTIONS = 3 * 10**8  # read from a policy
MANY_IDLE_AGES = 1000  # A policy that idles so long has few states, but a huge chain of epochs.
UNLIKELY = 1e-30  # Long updates skip what is this rare.


def long_run(policy: Policy, link: Link) -> LongRunAverages:
    """Evaluate a deterministic policy. A table cannot starve, as the fallback policy takes over."""
    if policy.numbering is None and (starved := starved_run(policy, link)):
        return starved
    tau = _stored_thresholds(policy)
    if tau is not None and not tau[:MANY_IDLE_AGES, 0].any():
        start = idle_states(policy, link)
        return general.long_run(policy.choices, link, may_starve=False, start=start)
    return _LinkEvaluator(policy, link).long_run(may_sum_the_tail=bool(link.model.deadline))


def idle_states(policy: Policy, link: Link) -> np.ndarray:
    """The state after a reset, and those through which stored thresholds go on idling from there.

    The general solver would otherwise find them one at a time.
    """
    k = link.model.k
    first_starts = []
    for own in policy.options if isinstance(policy, Mixture) else [policy]:
        tau = _stored_thresholds(own)
        starts = [True] if tau is None else tau[:, 0].reshape(len(tau), -1).any(axis=1)
        first_starts.append(np.argmax(starts))
    ages, last = np.mgrid[k + 1 : max(*first_starts, k + 1), : 1 + link.model.bursty].reshape(2, -1)
    return np.vstack([link.layout.start, link_states(link, ages, 0, 0, last)])


def _stored_thresholds(policy: Policy) -> np.ndarray | None:
    """`Lookahead` has none, since its thresholds never stop changing with the age."""
    return policy.tau if isinstance(policy, ThresholdPolicy) and hasattr(policy, "tau") else None


class _LinkEvaluator:
    """One policy on one link."""

    def __init__(self, policy: Policy, link: Link) -> None:
        self._policy = policy
        self._link = link
        self._model = link.model
        self._service = Service(link.model)
        self._table_age = int(policy.numbering.last_ages[0]) if policy.numbering else None
        # Thresholds have the fast path: they need one row of the lattice, and not one for each l.
        self._by_thresholds = own = policy if isinstance(policy, ThresholdPolicy) else None
        self._known = np.zeros((0, 0, 0, 0), np.int16)  # the policy on the last lattice
        self._tau = tau = _stored_thresholds(policy)
        self._is_optimum = own is not None and (own.model is not None or tau is None)
        # Our optima and baselines need no probing at old ages, and their chains mix quickly.
        self._keeps_old_updates = self._is_optimum or (tau is not None and tau.max() <= 1)

    def long_run(self, may_sum_the_tail: bool) -> LongRunAverages:
        model = self._model
        # From this cap on, the ages past it can be summed in closed form.
        tail_cap = len(self._tau) if self._tau is not None and may_sum_the_tail else None
        cap = self._first_cap(tail_cap)
        needs_probing = self._table_age is None and not self._keeps_old_updates
        wait = wait_when_old(self._policy, self._link, cap) if needs_probing else 0.0
        skipping = self._skipping()
        exit_rate_before = math.inf
        while True:
            forward = self._forward_pass(cap, skipping)
            rates, late_starts, unfinished = self._rates(forward)
            by_age = forward.by_age(rates)
            if skipping.ages and by_age[DECODED].sum() < 1e-6 * rates.sum():
                skipping = Skipping()  # The policy lives on the lucky updates that were skipped.
                continue
            run = self._averages(by_age)
            stay = max(cap, wait)
            exit_rate = late_starts + unfinished
            if _is_negligible(exit_rate, stay, model, run):
                return replace(run, visits=partial(self._visits, cap))
            if tail_cap and tail_cap <= cap and _is_negligible(unfinished, stay, model, run):
                summed = forward.with_tail(run, rates)
                return replace(summed, visits=self._visits_of_the_tail)

            has_reached_slow_ages = wait > 100 * cap and exit_rate > exit_rate_before / 2
            if has_reached_slow_ages:
                raise TooLarge(
                    f"an update takes about {wait:.0e} slots at large ages: {NEARLY_STARVES}"
                )
            exit_rate_before = exit_rate
            ages = cap - model.k - skipping.ages
            is_large = cap - model.k > MAX_EPOCHS
            cap += (ages // 8 if is_large else ages // 2) + 1

    def _first_cap(self, tail_cap: int | None) -> int:
        cap = self._service.least_cap
        if self._table_age is not None:
            return max(cap, self._table_age + self._model.k + 1)
        if self._keeps_old_updates and tail_cap:
            return max(cap, tail_cap)
        if self._is_optimum:  # It drops updates at great ages too, more so on a poor channel.
            tail = max(1e-17 * self._model.delivery.min() ** 2.5, 1e-25)
            return max(cap, self._service.quantile(tail))
        return cap

    def _skipping(self) -> Skipping:
        """A long update is all but sure to take about its mean time."""
        unlikely = skipped_probability(self._model, UNLIKELY)
        if not (unlikely and self._by_thresholds):
            return Skipping()
        return Skipping(max(self._service.earliest(unlikely) - self._model.k, 0), unlikely)

    def _forward_pass(self, cap: int, skipping: Skipping) -> ForwardPass:
        model = self._model
        channels = 1 + model.bursty
        epochs = channels * (cap - model.k + 1 - skipping.ages)
        rows = min(model.k, 9 * math.sqrt(cap)) if skipping.ages else model.k
        most_epochs = MAX_MIXING_EPOCHS if self._keeps_old_updates else MAX_EPOCHS
        most_cells = MAX_MIXING_CELLS if self._keeps_old_updates else MAX_CELLS
        if epochs > most_epochs or channels * epochs * cap * rows > most_cells:
            raise TooLarge(
                f"the problem {model} is too large to score this policy exactly: that needs ages "
                f"up to {cap:,} or more, past the limit of {most_epochs:,} starting states or that "
                "of the lattice's cells. Use `simulate`"
            )
        if self._by_thresholds:
            thresholds = _one_row(self._by_thresholds, model, cap)
        else:
            thresholds = self._known = _a_row_for_each_l(self._policy, self._link, cap, self._known)
        return ForwardPass(thresholds, self._service.channel, skipping)

    def _rates(self, forward: ForwardPass) -> tuple[np.ndarray, float, float]:
        """Per slot: each epoch's starts, and the two ways to pass the cap."""
        chain = forward.chain()
        mixes_quickly = self._keeps_old_updates and not self._model.deadline
        if len(chain.duration) > (QUICK_EPOCHS if mixes_quickly else MAX_EPOCHS):
            rates = mixing_rates(chain.flow, chain.duration)
        else:
            rates = long_run_rates(chain.flow, chain.duration, forward.first_epoch())
        return rates, float(rates @ chain.late_starts), float(rates @ chain.unfinished)

    def _averages(self, by_age: np.ndarray) -> LongRunAverages:
        shares = by_age[SENDING] + by_age[IDLE]
        decoded = by_age[DECODED]
        ages = np.arange(len(shares))
        send_rate = float(by_age[SENDING].sum())
        last_age = self._table_age
        return LongRunAverages(
            source_ages=(float(ages @ shares),),
            average_cost=float(
                self._model.cost(ages) @ shares + self._model.energy_price * send_rate
            ),
            send_rate=send_rate,
            preemption_rate=float(by_age[PREEMPTED:].sum()),
            mean_peak_age=float(ages @ decoded / max(decoded.sum(), 1e-300)),
            age_distribution=shares,
            time_past_table=None if last_age is None else float(shares[last_age + 1 :].sum()),
        )

    def _visits(self, cap: int) -> tuple[np.ndarray, np.ndarray]:
        shares = np.zeros(lattice_shape(self._model, cap, MAX_OCCUPANCY))
        forward = self._forward_pass(cap, Skipping())
        forward.by_age(self._rates(forward)[0], shares)
        places = np.nonzero(shares)
        return _states_at(self._link, places), shares[places]

    def _visits_of_the_tail(self) -> tuple[np.ndarray, np.ndarray]:
        visits = self.long_run(may_sum_the_tail=False).visits
        assert visits is not None
        return visits()


def _is_negligible(exit_rate: float, stay: float, model: Model, run: LongRunAverages) -> bool:
    """An exit stands for at most about `stay` slots, at about that age."""
    missed = exit_rate * stay
    for_the_age = missed * stay <= TOLERANCE * run.average_age
    for_the_cost = missed * model.cost(stay) <= TOLERANCE * run.average_cost + 1e-20
    return bool(for_the_age and for_the_cost)


def _one_row(policy: ThresholdPolicy, model: Model, cap: int) -> np.ndarray:
    channels = 1 + model.bursty
    d, last, start_age = np.ogrid[: cap + 1, :channels, model.k : cap + 1]
    tau = np.broadcast_to(policy.tau_at(start_age, d, last), (cap + 1, channels, start_age.size))
    return np.require(tau[:, :, None], requirements=["C", "W"])


def _a_row_for_each_l(policy: Policy, link: Link, cap: int, known: np.ndarray) -> np.ndarray:
    """Any policy as thresholds: k in the states in which it starts anew, and 0 in the others.

    It is not asked again about the states of a smaller lattice, whose thresholds are `known`.
    """
    model, k = link.model, link.model.k
    thresholds = np.zeros(lattice_shape(model, cap, MAX_ACTIONS), np.int16)
    if policy.numbering:
        thresholds[0] = k  # Past a table, the fallback policy starts only if nothing is in flight.
        # A network's own numbering lacks the updates that have no symbol through.
        states = policy.layout.numbering(policy.numbering.max_age).states
        age, d, l = states.T[:3]
        listed = k * policy.answers(states)
        # A table that ignores the last outcome holds for both.
        for last in [states[:, 3]] if states.shape[1] > 3 else range(1 + model.bursty):
            thresholds[d, last, l, age - d - k] = listed
        return thresholds

    thresholds[tuple(map(slice, known.shape))] = known
    layers_at_once = max(1, BATCH // thresholds[0].size)
    for first in range(0, len(thresholds), layers_at_once):
        shape = thresholds[first : first + layers_at_once].shape
        d, last, l, start = np.indices(shape).reshape(4, -1)
        d += first
        is_new = (l <= d) & ((d >= len(known)) | (start >= known.shape[3]))
        places = d[is_new], last[is_new], l[is_new], start[is_new]
        if is_new.any():
            thresholds[places] = k * policy.answers(_states_at(link, places))
    return thresholds


def _states_at(link: Link, places: tuple[np.ndarray, ...]) -> np.ndarray:
    """The states at these indices of an array [d, c, l, a − k]."""
    d, last, l, start = places
    return link_states(link, start + link.model.k + d, d, l, last)
