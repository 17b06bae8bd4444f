"""The long-run behaviour of any policy on the uncapped problem, computed without sampling."""

import math
from dataclasses import dataclass

import numpy as np

from aoi_gym.baselines._lattice import forward, grid
from aoi_gym.baselines._lattice.markov import long_run_rates
from aoi_gym.baselines._lattice.service import Service, check_size
from aoi_gym.baselines._lattice.starvation import traps_reached
from aoi_gym.model import Model
from aoi_gym.policies import Policy, TablePolicy, ThresholdPolicy

TOLERANCE = 1e-13  # the share of the age and of the cost that may lie past the reach
MAX_ACTIONS = 3 * 10**8  # to be read from a policy
MAX_OCCUPANCY = 5 * 10**7


@dataclass(frozen=True)
class LongRun:
    """Averages per slot. `age_distribution[x]` is the share of slots that start at age x."""

    average_age: float
    average_cost: float
    age_distribution: np.ndarray
    mean_peak_age: float
    send_rate: float
    preemption_rate: float
    reach: int


def long_run(policy: Policy, model: Model) -> LongRun:
    """Follow a batched policy on ever larger ranges of ages, until the rest is negligible."""
    service = Service(model)
    reach = max(service.quantile(1e-17), 2 * model.k, model.deadline or 0) + 2
    check_size(model, reach)
    if isinstance(policy, TablePolicy):
        reach = max(reach, policy.max_age + model.k + 1)
    elif traps := traps_reached(policy, model, reach):
        return _starved(model, traps)
    while True:
        by_age, exit_rate = _rates(_rule(policy, model, reach), service.channel, grid.NOT_WANTED)
        sending, idle, decoded, preempted = by_age
        ages, shares = np.arange(len(sending)), sending + idle
        age = float(ages @ shares)
        cost = float(model.cost(ages) @ shares + model.energy_price * sending.sum())
        # An exit stands for at most about `reach` slots at about that age.
        missed = exit_rate * reach
        if (
            missed * reach <= TOLERANCE * age
            and missed * model.cost(reach) <= TOLERANCE * cost + 1e-20
        ):
            peak = float(ages @ decoded / decoded.sum())
            return LongRun(
                age, cost, shares, peak, float(sending.sum()), float(preempted.sum()), reach
            )
        reach += (reach - model.k) // 2


def occupancy(policy: Policy, model: Model, reach: int) -> np.ndarray:
    """The share of slots in each state, as [d, c, l, δ − d − k]."""
    shares = np.zeros(_grid_shape(model, reach, MAX_OCCUPANCY))
    _rates(_rule(policy, model, reach), grid.Channel.of(model), shares)
    return shares


def grid_states(model: Model, places: tuple[np.ndarray, ...]) -> np.ndarray:
    """The states at indices [d, c, l, δ − d − k]."""
    d, last, l, start = places
    return np.column_stack([start + model.k + d, d, l, last][: len(model.start)])


def _grid_shape(model: Model, reach: int, limit: int) -> tuple[int, int, int, int]:
    shape = reach + 1, 1 + model.bursty, model.k, reach - model.k + 1
    if math.prod(shape) > limit:
        raise ValueError(
            f"on the problem {model} this policy needs ages up to {reach:,}, which is "
            f"{math.prod(shape):,} states; the limit is {limit:,}"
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
    rule = np.zeros(_grid_shape(model, reach, MAX_ACTIONS), np.int16)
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
        rule[places] = k * (actions := policy(states))
        if first == 0 and np.mean(policy(states[:2000]) != actions[:2000]) > 0.001:
            raise ValueError(
                "the policy gives different actions in the same state; "
                "only a deterministic one has an exact score, so use `simulate`"
            )
    return rule


def _rates(
    rule: np.ndarray, channel: grid.Channel, occupancy: np.ndarray
) -> tuple[np.ndarray, float]:
    """The rate of each event at each age, and the rate of passing the reach."""
    no_costs = np.zeros((2, 2 * len(rule)))
    flow, (duration, _, *exits) = forward.epochs(rule, *channel, no_costs, no_costs)
    rates = long_run_rates(flow, duration, _first_epoch(rule, channel.moves))
    return forward.profile(rule, *channel, rates, occupancy), float(rates @ np.sum(exits, axis=0))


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


def _starved(model: Model, traps: set[str]) -> LongRun:
    send_rate = math.nan if len(traps) == 2 else float("preempts" in traps)
    cost = math.inf
    if model.deadline:  # the one cost that is bounded
        if model.energy_price and len(traps) == 2:
            raise ValueError(
                "the policy starves both by idling and by preempting, so its energy is not computed"
            )
        cost = 1.0 + model.energy_price * ("preempts" in traps)
    return LongRun(
        math.inf, cost, np.zeros(0), math.inf, send_rate, math.nan if send_rate else 0.0, 0
    )
