"""Running a policy over a recorded trace. Nothing here is exact: a trace is one sample."""

from array import array
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache, lru_cache
from typing import Any, Unpack

import numpy as np

from aoi_gym._utils.display import Displayed, Summary, figure
from aoi_gym._utils.jit import compiled, inlined
from aoi_gym.adapters import adapt, policy_in
from aoi_gym.adapters.adapted import AdaptedPolicy
from aoi_gym.adapters.models import seeded_draws
from aoi_gym.core.layout import Layout, in_batches
from aoi_gym.keywords import ProblemKeywords, TraceLike
from aoi_gym.model import Model, advance
from aoi_gym.policies.base import Policy
from aoi_gym.policies.stored import StoredPolicy, TablePolicy, ThresholdPolicy
from aoi_gym.problems import configure
from aoi_gym.rateless.late import LateFeedback
from aoi_gym.rateless.link import Link
from aoi_gym.rateless.numbering import Offsets, StateSpace, state_index

CHUNK = 2**16  # slots of a path in memory at once
REMEMBERED_STATES = 2**20
_advance, _state_index = inlined(advance), inlined(state_index)


@dataclass(frozen=True, repr=False)
class Replay(Displayed):
    """The ages and costs along a trace, as `replay` and `hindsight` return them.

    Attributes:
        average_age: The mean of `ages`.
        average_cost: The mean of `costs`.
        ages: The age at the start of each slot.
        costs: The cost of each slot.
        time_past_table: The share of slots in which the fallback policy acted, or None if it has
            no part in this policy.
    """

    average_age: float
    average_cost: float
    ages: np.ndarray
    costs: np.ndarray
    time_past_table: float | None = None

    def _summary(self) -> Summary:
        rows = [
            ["average cost", figure(self.average_cost)],
            ["average age", figure(self.average_age)],
        ]
        if self.time_past_table:
            rows.append(["slots left to the fallback", f"{self.time_past_table:.3g}"])
        return Summary(f"A replay of {len(self.ages):,} slots", rows)


def replay(
    policy: object,
    trace: TraceLike,
    *,
    seed: int = 0,
    deterministic: bool = True,
    **keywords: Unpack[ProblemKeywords],
) -> Replay:
    """Run a policy for the link on a measured trace of losses, starting in the state (k, 0, 0).

    Args:
        policy: Anything that `simulate` takes.
        trace: The path of a loss log, or one Boolean per slot that is True where a frame was
            delivered.
        seed: The seed of a random policy, and of the random code that `field_size` selects.
        deterministic: True takes an SB3 model's greedy action, and False samples its actions.
        **keywords: The code and the cost, such as `k`. See `ProblemKeywords`. The trace takes the
            place of `p`.

    Returns:
        The age and the cost at the start of each slot, and their means.

    Examples:
        >>> replay(lambda state: state[2] == 0, [0, 1, 1, 1, 0, 1], k=2).ages.tolist()
        [2, 3, 4, 2, 3, 4]
    """
    policy = policy_in(policy)
    own = policy.layout_keywords if isinstance(policy, StoredPolicy) else {}
    given: dict[str, Any] = own | dict(keywords)
    slots = configure(np.zeros(0) if trace is None else trace, **given).trace
    assert slots is not None
    adapted = adapt(policy, None, given | {"trace": slots}, deterministic, on_trace=True)
    return replay_adapted(adapted, slots, seed)


def replay_adapted(adapted: AdaptedPolicy, trace: np.ndarray, seed: int = 0) -> Replay:
    problem = adapted.problem
    link = problem.link if isinstance(problem, LateFeedback) else problem
    assert isinstance(link, Link)
    ranks = _ranks(link.model, trace, seed)
    policy = adapted.on_states() if adapted.trusted else None
    if link is problem and (arrays := _arrays(policy)):
        slots = _run_stored(*arrays, link.model.k, ranks)
    elif policy and not policy.is_random:  # It need be asked about each state only once.
        act = lru_cache(REMEMBERED_STATES)(lambda seen: int(policy(np.frombuffer(seen, np.int64))))
        slots = _run(lambda state: act(state.tobytes()), problem.layout, ranks)
    elif adapted.batched and not (adapted.random or adapted.stack.stages or adapted.stack.view):
        with seeded_draws(seed):
            slots = _run(adapted.batched.action, problem.layout, ranks)
    else:
        slots = _run_in_env(adapted, trace, seed)
    states, actions = slots[:, : len(problem.layout.start)], slots[:, -1]
    ages, costs = states[:, 0].copy(), problem.cost(states, actions)
    left = float(policy.falls_back(states).mean()) if policy and policy.has_fallback else None
    return Replay(float(ages.mean()), float(costs.mean()), ages, costs, left)


def _ranks(model: Model, trace: np.ndarray, seed: int) -> np.ndarray:
    """For each slot, the l below which its symbol is useful, or −1 if it is erased."""
    draws = np.random.default_rng(seed).random(len(trace) if model.field_size else 1)
    return np.where(trace, np.searchsorted(-model.novelty, -draws), -1)


def _run(act: Callable[[np.ndarray], Any], layout: Layout, ranks: np.ndarray) -> np.ndarray:
    """For each slot, the observation and the action. An env's step would take most of the time."""
    k, is_markov = layout.start[0], layout.keywords["bursty"]

    @lru_cache(REMEMBERED_STATES)
    def step(seen: bytes, answer: Any, rank: int) -> tuple[bytes, np.ndarray]:
        slot = array("q", seen)
        slot.append(checked(answer))
        age, d, l = slot[:3]
        action, *unreported = slot[3 + is_markov :]  # With late feedback, the oldest takes effect.
        age, d, l, *_ = advance(k, age, d, l, action, l * (1 - action) < rank)
        return bytes(slot), np.array([age, d, l, *[rank >= 0] * is_markov, *unreported], np.int64)

    checked = cache(lambda answer: int(layout.checked_actions(answer)))
    state, slots = np.array(layout.start, np.int64), bytearray()
    for rank in ranks.tolist():
        slot, state = step(state.tobytes(), act(state), rank)
        slots += slot
    return np.frombuffer(slots, np.int64).reshape(len(ranks), -1)


def _run_in_env(adapted: AdaptedPolicy, trace: np.ndarray, seed: int) -> np.ndarray:
    with seeded_draws(seed):
        loop = adapted.loop(1, seed, trace)
        paths = [loop.run(len(part)) for part in in_batches(trace, CHUNK)]
    states, actions, _ = (np.concatenate(own)[:, 0] for own in zip(*paths, strict=True))
    return np.column_stack([states, actions.astype(np.int64)])


def _arrays(policy: Policy | None) -> tuple[np.ndarray, np.ndarray, Offsets] | None:
    """For `_run_stored`: the policy's thresholds, or else its table. The other is empty."""
    if type(policy) is ThresholdPolicy:
        tau = np.ascontiguousarray(np.atleast_3d(policy.tau))
        return tau, np.zeros(0, np.uint8), StateSpace(1, 2).offsets
    if not isinstance(policy, TablePolicy):
        return None
    space = StateSpace(policy.layout.start[0], policy.max_age, policy.bursty)
    is_merged = space.size != len(policy.actions)  # as is the optimum of a network of one source
    return None if is_merged else (np.zeros((0, 0, 0), np.int16), policy.actions, space.offsets)


@compiled
def _run_stored(
    tau: np.ndarray, table: np.ndarray, offsets: Offsets, k: int, ranks: np.ndarray
) -> np.ndarray:
    """For each slot: δ, d, l, the last outcome and the action."""
    slots = np.empty((len(ranks), 5), np.int64)
    age, d, l, last = k, 0, 0, 1
    for slot, rank in enumerate(ranks):
        if tau.size:
            starts, depths, channels = tau.shape
            action = 1 * (l < tau[min(age - d, starts - 1), min(d, depths - 1), last % channels])
        elif age <= offsets.max_age:
            action = np.int64(table[_state_index(offsets, age, d, l, last)])
        else:
            action = 1 * (d == 0)  # the fallback policy
        slots[slot] = age, d, l, last, action
        last = 1 * (rank >= 0)
        age, d, l, _, _ = _advance(k, age, d, l, action, l * (1 - action) < rank)
    return slots
