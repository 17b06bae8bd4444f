"""The long-run behaviour of any policy on the uncapped problem, computed without sampling."""

import math
from dataclasses import replace
from functools import partial
from typing import NamedTuple, TypeGuard

import numpy as np

from aoi_gym._checks import TooLarge
from aoi_gym.baselines._chain import long_run as chain
from aoi_gym.baselines._chain.starvation import Prober
from aoi_gym.baselines._lattice import forward, grid
from aoi_gym.baselines._lattice.box import LARGE_K
from aoi_gym.baselines._lattice.forward import DECODED, IDLE, PREEMPTED, SENDING, Range
from aoi_gym.baselines._lattice.markov import long_run_rates, mixing_rates
from aoi_gym.baselines._lattice.service import Service
from aoi_gym.baselines._lattice.starvation import traps_reached
from aoi_gym.baselines._lattice.tail import with_tail
from aoi_gym.baselines._long_run import NEARLY_STARVES, LongRun
from aoi_gym.core.layout import FAR
from aoi_gym.model import Model
from aoi_gym.policies import Policy, TablePolicy, ThresholdPolicy, chooser
from aoi_gym.rateless.link import Link

TOLERANCE = 1e-13  # the share of the age and of the cost that may lie past the reach
MAX_ACTIONS = 3 * 10**8  # to be read from a policy
MAX_OCCUPANCY = 5 * 10**7
MAX_EPOCHS = 10_000  # the chain of epochs is a dense matrix: 0.8 GB at this size
QUICK_EPOCHS = 2500  # past this, iteration is faster than elimination
MAX_MIXING_EPOCHS = 34_000  # for a policy whose chain needs no elimination: 9 GB
MAX_CELLS = 4 * 10**10  # of the lattices, in one pass
UNLIKELY = 1e-30  # long updates skip what is this rare


class Pass(NamedTuple):
    """What one forward pass found, per slot.

    Attributes:
        by_age: [event, δ].
        late_starts, unfinished: The rates of the two ways to pass the reach.
    """

    rule: np.ndarray
    epoch_rates: np.ndarray
    by_age: np.ndarray
    late_starts: float
    unfinished: float

    @property
    def shares(self) -> np.ndarray:
        return np.asarray(self.by_age[SENDING] + self.by_age[IDLE])


def long_run(policy: Policy, link: Link) -> LongRun:
    """Follow a batched policy on ever larger ranges of ages, until the rest is negligible."""
    if not isinstance(policy, TablePolicy) and (starved := starved_run(policy, link)):
        return starved
    return _growing(policy, link, may_sum_the_tail=bool(link.model.deadline))


def _growing(policy: Policy, link: Link, may_sum_the_tail: bool) -> LongRun:
    model, service = link.model, Service(link.model)
    reach, wait = first_reach(model, service), 0.0
    if isinstance(policy, TablePolicy):
        reach = max(reach, policy.max_age + model.k + 1)
    elif not _keeps_old_updates(policy):
        wait = _wait_when_old(policy, link)
    elif may_sum_the_tail:
        reach = max(reach, len(policy.tau))
    elif _is_an_optimum(policy):  # it drops updates at great ages too, more so on a poor channel
        reach = max(reach, service.quantile(max(1e-17 * model.delivery.min() ** 2.5, 1e-25)))
    part, before = _range(policy, model, service), math.inf
    while True:
        found = _pass(policy, model, reach, part, grid.NOT_WANTED)
        if part.skipped and found.by_age[DECODED].sum() < 1e-6 * found.epoch_rates.sum():
            part = Range()  # it lives on the lucky updates that were skipped
            continue
        run = _averages(policy, model, found)
        stay, exit_rate = max(reach, wait), found.late_starts + found.unfinished
        if _is_negligible(exit_rate, stay, model, run):
            return replace(run, visits=partial(_visits, policy, model, reach))
        ends_within = isinstance(policy, ThresholdPolicy) and len(policy.tau) <= reach
        if may_sum_the_tail and ends_within and _is_negligible(found.unfinished, stay, model, run):
            summed = with_tail(run, found.rule, service.channel, part, found.epoch_rates)
            return replace(summed, visits=partial(_visits_of_the_tail, policy, link))
        if wait > 100 * reach and exit_rate > before / 2:  # it has reached the slow ages
            raise TooLarge(
                f"an update takes about {wait:.0e} slots at large ages: {NEARLY_STARVES}"
            )
        growth = 8 if reach - model.k > MAX_EPOCHS else 2
        before, reach = exit_rate, reach + (reach - model.k - part.skipped) // growth + 1


def _is_negligible(exit_rate: float, stay: float, model: Model, run: LongRun) -> bool:
    """An exit stands for at most about `stay` slots, at about that age."""
    missed = exit_rate * stay
    of_the_age = missed * stay <= TOLERANCE * run.average_age
    return bool(of_the_age and missed * model.cost(stay) <= TOLERANCE * run.average_cost + 1e-20)


def _averages(policy: Policy, model: Model, found: Pass) -> LongRun:
    shares, decoded = found.shares, found.by_age[DECODED]
    ages, send_rate = np.arange(len(shares)), float(found.by_age[SENDING].sum())
    past_table = shares[policy.max_age + 1 :].sum() if isinstance(policy, TablePolicy) else None
    return LongRun(
        source_ages=(float(ages @ shares),),
        average_cost=float(model.cost(ages) @ shares + model.energy_price * send_rate),
        send_rate=send_rate,
        preemption_rate=float(found.by_age[PREEMPTED:].sum()),
        mean_peak_age=float(ages @ decoded / max(decoded.sum(), 1e-300)),
        age_distribution=shares,
        time_past_table=None if past_table is None else float(past_table),
    )


def _range(policy: Policy, model: Model, service: Service) -> Range:
    """A long update is all but sure to take about its mean time."""
    if model.k < LARGE_K or not isinstance(policy, ThresholdPolicy):
        return Range()
    unlikely = UNLIKELY * 1e-2 ** max(model.age_exponent - 1, 0)
    return Range(max(service.earliest(unlikely) - model.k, 0), unlikely)


def _check_size(policy: Policy, model: Model, reach: int, part: Range) -> None:
    channels = 1 + model.bursty
    epochs = channels * (reach - model.k + 1 - part.skipped)
    rows = min(model.k, 9 * math.sqrt(reach)) if part.skipped else model.k
    most = MAX_MIXING_EPOCHS if _keeps_old_updates(policy) else MAX_EPOCHS
    if epochs > most or channels * epochs * reach * rows > MAX_CELLS * (
        1 + 9 * (most > MAX_EPOCHS)
    ):
        raise TooLarge(
            f"the problem {model} is too large to score this policy exactly: that needs ages up to "
            f"{reach:,} or more, past the limit of {most:,} starting states or that of the "
            "lattice's cells. Use `simulate`"
        )


def first_reach(model: Model, service: Service) -> int:
    return max(service.quantile(1e-17), 2 * model.k, model.deadline or 0) + 2


def _keeps_old_updates(policy: Policy) -> TypeGuard[ThresholdPolicy]:
    """Whether this is one of our rules or optima, which need no probing."""
    return _is_an_optimum(policy) or (isinstance(policy, ThresholdPolicy) and policy.tau.max() <= 1)


def _is_an_optimum(policy: Policy) -> bool:
    return isinstance(policy, ThresholdPolicy) and policy.model is not None


def _wait_when_old(policy: Policy, link: Link) -> float:
    """About the slots until a very old monitor gets an update; 0 if it cannot get so old."""
    wait = _prober(policy, link).wait(np.array([FAR, *link.layout.start[1:]]), np.ones(1, bool))
    return wait if math.isfinite(wait) and link.model.delivery.min() < 1 else 0.0


def _prober(policy: Policy, link: Link) -> Prober:
    return Prober(link, chooser(policy))


def _visits(policy: Policy, model: Model, reach: int) -> tuple[np.ndarray, np.ndarray]:
    shares = np.zeros(grid_shape(model, reach, MAX_OCCUPANCY))
    _pass(policy, model, reach, Range(), shares)
    places = np.nonzero(shares)
    return grid_states(model, places), shares[places]


def _visits_of_the_tail(policy: Policy, link: Link) -> tuple[np.ndarray, np.ndarray]:
    visits = _growing(policy, link, may_sum_the_tail=False).visits
    assert visits is not None
    return visits()


def grid_states(model: Model, places: tuple[np.ndarray, ...]) -> np.ndarray:
    """The states at indices [d, c, l, δ − d − k]."""
    d, last, l, start = places
    return np.column_stack([start + model.k + d, d, l, last][: len(model.start)])


def grid_shape(model: Model, reach: int, limit: int) -> tuple[int, int, int, int]:
    shape = reach + 1, 1 + model.bursty, model.k, reach - model.k + 1
    if math.prod(shape) > limit:
        raise TooLarge(
            f"on the problem {model} this policy needs ages up to {reach:,}, which is "
            f"{math.prod(shape):,} states; the limit is {limit:,}. Unless the problem is that "
            f"large, {NEARLY_STARVES}"
        )
    return shape


def _rule(policy: Policy, model: Model, reach: int) -> np.ndarray:
    """Read the policy's actions into the form that the lattice passes take."""
    k, channels = model.k, 1 + model.bursty
    if isinstance(policy, ThresholdPolicy):
        d, last, start = np.ogrid[: reach + 1, :channels, k : reach + 1]
        tau = np.broadcast_to(policy.tau_at(start, d, last), (reach + 1, channels, start.size))
        return np.require(tau[:, :, None], requirements=["C", "W"])
    rule = np.zeros(grid_shape(model, reach, MAX_ACTIONS), np.int16)
    if isinstance(policy, TablePolicy):
        rule[0] = k
        age, d, l, last = policy.numbering.states.T[[0, 1, 2, -1]]
        for c in [last] if policy.bursty else range(channels):
            rule[d, c, l, age - d - k] = policy.actions * np.int16(k)
        return rule
    layers = max(1, 2**17 // rule[0].size)  # batches that a network can take
    for first in range(0, reach + 1, layers):
        d, last, l, start = np.indices(rule[first : first + layers].shape).reshape(4, -1)
        places = tuple(column[l <= first + d] for column in (first + d, last, l, start))
        states = grid_states(model, places)
        rule[places] = k * policy(states)
    return rule


def _pass(policy: Policy, model: Model, reach: int, part: Range, occupancy: np.ndarray) -> Pass:
    _check_size(policy, model, reach, part)
    rule, channel = _rule(policy, model, reach), grid.Channel.of(model)
    flow, duration, late_starts, unfinished = forward.epochs(rule, channel, part)
    if len(duration) > (
        QUICK_EPOCHS if _keeps_old_updates(policy) and not model.deadline else MAX_EPOCHS
    ):
        rates = mixing_rates(flow, duration)
    else:
        first = _first_epoch(rule, channel.moves)
        first[part.skipped] += first[: part.skipped].sum(axis=0)
        rates = long_run_rates(flow, duration, first[part.skipped :].ravel())
    by_age = forward.profile(rule, channel, part, rates, occupancy)
    return Pass(rule, rates, by_age, float(rates @ late_starts), float(rates @ unfinished))


def _first_epoch(rule: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """[a − k, c]: the distribution of the first start after a reset."""
    starts = rule[0, :, 0].T > 0
    first, waiting = np.zeros(starts.shape), np.eye(len(moves))[-1]
    for age, start in enumerate(starts):
        first[age] = waiting * start
        waiting = (waiting * ~start) @ moves
        if not waiting.any():
            break
    first[-1] += waiting
    return first


def starved_run(policy: Policy, link: Link) -> LongRun | None:
    """None unless the policy starves the monitor."""
    model = link.model
    if not (traps := traps_reached(policy, model, first_reach(model, Service(model)))):
        return None
    search = _prober(policy, link).search()
    if model.deadline and search.traps:  # the cost is bounded, so each fate's share counts
        return chain.starved_run(chooser(policy), link, search)
    send_rate = math.nan if len(traps) == 2 else float("preempts" in traps)
    cost = math.inf
    if model.deadline:  # the one cost that is bounded
        if model.energy_price and len(traps) == 2:
            raise ValueError(
                "the policy starves both by idling and by preempting, so its energy is not computed"
            )
        cost = 1.0 + model.energy_price * ("preempts" in traps)
    far = (FAR, int("idles" not in traps), *link.layout.start[2:])
    preemption_rate = math.nan if send_rate else 0.0
    return LongRun(
        (math.inf,),
        cost,
        send_rate,
        preemption_rate,
        starves_from=search.traps[0].entry if search.traps else far,
    )
