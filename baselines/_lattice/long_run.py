"""The long-run behaviour of any policy on the uncapped problem, computed without sampling."""

import math
from functools import partial

import numpy as np

from aoi_gym._checks import TooLarge
from aoi_gym.baselines._chain import long_run as chain
from aoi_gym.baselines._chain.starvation import Prober
from aoi_gym.baselines._lattice import forward, grid
from aoi_gym.baselines._lattice.markov import long_run_rates
from aoi_gym.baselines._lattice.service import Service
from aoi_gym.baselines._lattice.starvation import traps_reached
from aoi_gym.baselines._long_run import NEARLY_STARVES, LongRun
from aoi_gym.core.layout import FAR
from aoi_gym.model import Model
from aoi_gym.policies import Policy, TablePolicy, ThresholdPolicy, chooser
from aoi_gym.rateless.link import Link

TOLERANCE = 1e-13  # the share of the age and of the cost that may lie past the reach
MAX_ACTIONS = 3 * 10**8  # to be read from a policy
MAX_OCCUPANCY = 5 * 10**7
MAX_EPOCHS = 10_000  # the chain of epochs is a dense matrix: 0.8 GB at this size
MAX_CELLS = 2 * 10**10  # of the lattices, in one pass


def long_run(policy: Policy, link: Link) -> LongRun:
    """Follow a batched policy on ever larger ranges of ages, until the rest is negligible."""
    model, service, wait = link.model, Service(link.model), 0.0
    reach = first_reach(model, service)
    if isinstance(policy, TablePolicy):
        reach = max(reach, policy.max_age + model.k + 1)
    elif starved := starved_run(policy, link):
        return starved
    elif not _keeps_old_updates(policy):
        wait = _wait_when_old(policy, link)
    before = math.inf
    while True:
        by_age, exit_rate = _rates(_rule(policy, model, reach), service.channel, grid.NOT_WANTED)
        sending, idle, decoded, preempted = by_age
        ages, shares = np.arange(len(sending)), sending + idle
        age = float(ages @ shares)
        cost = float(model.cost(ages) @ shares + model.energy_price * sending.sum())
        # An exit stands for at most about `stay` slots at about that age.
        stay = max(reach, wait)
        missed = exit_rate * stay
        if (
            missed * stay <= TOLERANCE * age
            and missed * model.cost(stay) <= TOLERANCE * cost + 1e-20
        ):
            break
        if wait > 100 * reach and exit_rate > before / 2:  # it has reached the slow ages
            raise TooLarge(
                f"an update takes about {wait:.0e} slots at large ages: {NEARLY_STARVES}"
            )
        if _is_an_optimum(policy) and 0 < exit_rate < before < math.inf:
            # Its thresholds end, so its exits go on falling as they have.
            fall = math.log(before / exit_rate) / ((reach - model.k) / 3)
            check_size(model, reach + math.log(missed * stay / TOLERANCE / age) / fall / 2)
        before, reach = exit_rate, reach + (reach - model.k) // 2
    return LongRun(
        (age,),
        cost,
        float(sending.sum()),
        float(preempted.sum()),
        float(ages @ decoded / decoded.sum()),
        shares,
        float(shares[policy.max_age + 1 :].sum()) if isinstance(policy, TablePolicy) else None,
        visits=partial(_visits, policy, model, reach),
    )


def check_size(model: Model, reach: float) -> None:
    channels = 1 + model.bursty
    epochs = channels * (reach - model.k + 1)
    if epochs > MAX_EPOCHS or channels * epochs * reach * model.k > MAX_CELLS:
        raise TooLarge(
            f"the problem {model} is too large to score a policy exactly: that needs ages up to "
            f"{reach:,.0f} or more, past the limit of {MAX_EPOCHS:,} starting states and "
            f"{MAX_CELLS:.0e} lattice cells. Use `simulate`"
        )


def first_reach(model: Model, service: Service) -> int:
    reach = max(service.quantile(1e-17), 2 * model.k, model.deadline or 0) + 2
    check_size(model, reach)
    return reach


def _keeps_old_updates(policy: Policy) -> bool:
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
    _rates(_rule(policy, model, reach), grid.Channel.of(model), shares)
    places = np.nonzero(shares)
    return grid_states(model, places), shares[places]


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
    check_size(model, reach)
    k, channels = model.k, 1 + model.bursty
    if isinstance(policy, ThresholdPolicy):
        d, last, start = np.ogrid[: reach + 1, :channels, k : reach + 1]
        tau = np.broadcast_to(policy._tau_at(start, d, last), (reach + 1, channels, start.size))
        return tau[:, :, None].copy()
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


def _rates(
    rule: np.ndarray, channel: grid.Channel, occupancy: np.ndarray
) -> tuple[np.ndarray, float]:
    """The rate of each event at each age, and the rate of passing the reach."""
    flow, duration, exits = forward.epochs(rule, channel)
    rates = long_run_rates(flow, duration, _first_epoch(rule, channel.moves))
    return forward.profile(rule, channel, rates, occupancy), float(rates @ exits)


def _first_epoch(rule: np.ndarray, moves: np.ndarray) -> np.ndarray:
    """The distribution of the first start after a reset."""
    starts = rule[0, :, 0].T > 0
    first, waiting = np.zeros(starts.shape), np.eye(len(moves))[-1]
    for age, start in enumerate(starts):
        first[age] = waiting * start
        waiting = (waiting * ~start) @ moves
        if not waiting.any():
            break
    first[-1] += waiting
    return first.ravel()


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
