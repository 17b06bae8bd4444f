"""Running a policy over a recorded trace. Nothing here is exact: a trace is one sample."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import numpy as np

from aoi_gym._jit import compiled, inlined
from aoi_gym.adapters import policy_and_problem
from aoi_gym.model import Model, advance
from aoi_gym.policies import Policy, StoredPolicy, TablePolicy, ThresholdPolicy
from aoi_gym.problems import configure
from aoi_gym.state_space import StateSpace, state_index

RESAMPLES = 2000
MIN_BLOCKS = 8
_advance, _state_index = inlined(advance), inlined(state_index)


@dataclass(frozen=True)
class Replay:
    """A policy's record on a trace: `ages` and `costs` have one entry a slot."""

    average_age: float
    average_cost: float
    ages: np.ndarray = field(repr=False)
    costs: np.ndarray = field(repr=False)


def replay(policy: Any, trace: Any, *, seed: int = 0, **keywords: Any) -> Replay:
    """Start in (k, 0, 0), use one entry of `trace` a slot, and average δ at each slot's start.

    Takes `k`, `bursty`, and the keywords of the code and the cost. Only `field_size` uses `seed`.
    """
    if isinstance(policy, StoredPolicy):
        keywords = {"k": policy.k or Model.k, "bursty": policy.bursty} | keywords
    problem, trace = configure(np.zeros(0) if trace is None else trace, **keywords)
    model = problem.model
    policy, _ = policy_and_problem(policy, model, {})
    draws = np.random.default_rng(seed).random(len(trace) if model.field_size else 1)
    if isinstance(policy, StoredPolicy):
        ages, sent = _run_stored(*_arrays(policy), trace, draws, model.novelty)
    else:
        ages, sent = _run(_one_at_a_time(policy, model), trace, draws, model.novelty)
    costs = model.cost(ages, sent)
    return Replay(float(ages.mean()), float(costs.mean()), ages, costs)


def block_length(ages: np.ndarray) -> int:
    """Slots to resample together: enough for many updates, and so for whole outages."""
    return max(int(min(max(len(ages) ** 0.5, 10 * ages.mean()), len(ages) / MIN_BLOCKS)), 1)


def block_interval(values: np.ndarray, block: int) -> tuple[float, float]:
    """A 95% interval for the mean of a series, by the circular block bootstrap."""
    totals = np.concatenate([[0.0], np.cumsum(np.concatenate([values, values[:block]]))])
    starts = np.random.default_rng(0).integers(len(values), size=(RESAMPLES, len(values) // block))
    means = (totals[starts + block] - totals[starts]).mean(axis=1) / block
    low, high = np.quantile(means, (0.025, 0.975)).tolist()
    return low, high


def _one_at_a_time(policy: Policy, model: Model) -> Callable[..., int]:
    return lru_cache(maxsize=2**20)(
        lambda *state: int(policy(np.array([state[: len(model.start)]]))[0])
    )


def _run(
    act: Callable[..., int], trace: np.ndarray, draws: np.ndarray, novelty: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    k = len(novelty)
    ages, sent = np.empty(len(trace), np.int64), np.empty(len(trace), bool)
    age, d, l, last = k, 0, 0, 1
    for slot, clear in enumerate(trace.tolist()):
        ages[slot], action = age, act(age, d, l, last)
        useful = clear and bool(draws[slot % len(draws)] < novelty[l * (1 - action)])
        age, d, l, sent[slot], _ = advance(k, age, d, l, action, useful)
        last = int(clear)
    return ages, sent


def _arrays(policy: StoredPolicy) -> tuple[np.ndarray, np.ndarray, tuple[Any, ...]]:
    """Thresholds, table and layout; those that the policy does not use are placeholders."""
    if isinstance(policy, TablePolicy):
        return (
            np.zeros((0, 0, 0), np.int16),
            policy.actions.reshape(-1, 1 + policy.bursty),
            policy.numbering.parts[0].offsets,
        )
    assert isinstance(policy, ThresholdPolicy)
    tau = np.ascontiguousarray(np.atleast_3d(policy.tau))
    return tau, np.zeros((0, 0), np.uint8), StateSpace(1, 2).offsets


@compiled
def _run_stored(
    tau: np.ndarray,
    table: np.ndarray,
    layout: tuple,
    trace: np.ndarray,
    draws: np.ndarray,
    novelty: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    k = len(novelty)
    ages, sent = np.empty(len(trace), np.int64), np.empty(len(trace), np.bool_)
    age, d, l, last = k, 0, 0, 1
    for slot in range(len(trace)):
        if tau.size:
            starts, depths, channels = tau.shape
            action = 1 * (l < tau[min(age - d, starts - 1), min(d, depths - 1), last % channels])
        elif age <= layout[1]:
            action = np.int64(table[_state_index(layout, age, d, l, 0), last % table.shape[1]])
        else:
            action = 1 * (d == 0)
        useful = trace[slot] and draws[slot % len(draws)] < novelty[l * (1 - action)]
        ages[slot], last = age, 1 * trace[slot]
        age, d, l, sent[slot], _ = _advance(k, age, d, l, action, useful)
    return ages, sent
