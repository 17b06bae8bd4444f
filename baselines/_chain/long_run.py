"""The long-run behaviour of any policy on any problem, with no cap and no sampling."""

import contextlib
import math
import warnings
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from aoi_gym._checks import TooLarge
from aoi_gym.baselines._chain.exploration import Chain, Chances
from aoi_gym.baselines._chain.starvation import Prober, Trap
from aoi_gym.baselines._chain.stationary import long_run_shares
from aoi_gym.baselines._long_run import FAR, NEARLY_STARVES, LongRun
from aoi_gym.core.numbering import in_batches
from aoi_gym.core.problem import Problem
from aoi_gym.rateless import lumping

TOLERANCE = 1e-11  # the share of the age and of the cost that may lie past the states followed
LOOSEST = 1e-6  # where there is no room for that many
FIRST_THRESHOLD = 1e-9
MANY_STATES = 500_000  # past this, it is worth trying whether states can be lumped
MAX_STATES = 16_000_000
MAX_ROUNDS = 50_000  # slots that a way from the likely states may take


class Visits(NamedTuple):
    states: np.ndarray
    shares: np.ndarray  # of the time
    left_out: float  # about the share of the result that lies in rarer states, at most


def long_run(chances: Chances, problem: Problem, max_age: Any = None) -> LongRun:
    """With `max_age`, the policy is known to finish its updates past that age."""
    wait = 0.0
    if max_age is None:
        prober = Prober(problem, chances)
        if math.isinf(wait := prober.recovery_time()):
            if trap := prober.trap():
                return _starved(chances, problem, trap)
            wait = 0.0  # the trap is out of reach
    layout, start = problem.layout, np.array(problem.layout.start)
    chain = Chain(problem, chances, start)
    if len(layout.sizes) > 1 and not chain.grow(1e-14, MANY_STATES, MAX_ROUNDS):
        with contextlib.suppress(lumping.MindsEmptyUpdates):
            lumped = lumping.checked(chances, layout, chain.states)
            smaller = Chain(problem, lumped, start, partial(lumping.forget_empty_ages, layout))
            return averages(chances, problem, settle(smaller, problem, wait), max_age)
        chain = Chain(problem, chances, start)
    return averages(chances, problem, settle(chain, problem, wait), max_age)


def settle(
    chain: Chain,
    problem: Problem,
    wait: float = 0.0,
    tolerance: float = TOLERANCE,
    threshold: float = FIRST_THRESHOLD,
) -> Visits:
    """Grow the chain until its open states do not matter."""
    while True:
        complete = chain.grow(threshold, MAX_STATES, MAX_ROUNDS)
        ages = problem.layout.ages(chain.states)
        ages = ages * (ages < FAR)
        slowest = (chain.inflow[: chain.size] @ ages).argmax()
        order = np.argsort(ages[:, slowest], kind="stable")
        shares = np.empty(chain.size)
        shares[order], cycle = long_run_shares(chain.matrix(order), int(order.argmin()))
        missed = _missed(problem, chain, shares, max(cycle, wait)) if cycle else math.inf
        if missed <= tolerance or not complete:
            break
        if cycle:
            chain.inflow[: chain.size] = shares
        threshold *= min(max(tolerance / missed / 5, 1e-5), 0.1)
        if threshold < 1e-100:
            break
    if missed > LOOSEST:
        raise TooLarge(
            f"on the problem {problem}, following {chain.size:,} states leaves the result open. "
            f"Either that is past the size of an exact answer, or {NEARLY_STARVES}"
        )
    if missed > max(tolerance, 1e-8):
        warnings.warn(
            f"this policy visits too many states for more than an accuracy of {missed:.0e}",
            stacklevel=2,
        )
    followed = ~chain.open & (shares > 0)
    return Visits(chain.states[followed], shares[followed] / shares[followed].sum(), missed)


def _missed(problem: Problem, chain: Chain, shares: np.ndarray, stay: float) -> float:
    """The share of the age or the cost that lies past the open states, if each begins a stay."""
    layout, later = problem.layout, chain.states[chain.open].astype(np.int64)
    layout.ages(later)[:] += int(min(stay, FAR))
    exits, missed = stay * shares[chain.open], 0.0
    far = layout.ages(chain.states[0]) >= FAR
    for ages, last in zip(
        layout.ages(chain.states).T[~far], layout.ages(later).T[~far], strict=True
    ):
        missed = max(missed, exits @ last / (shares @ ages))
    if not far.any():
        parts = zip(in_batches(chain.states), in_batches(shares), strict=True)
        cost = sum(time @ _cost(problem, states) for states, time in parts)
        missed = max(missed, exits @ _cost(problem, later) / (cost + 1e-6))
    return float(missed)


def _cost(problem: Problem, states: np.ndarray) -> np.ndarray:
    return problem.cost(states.astype(np.int64), np.zeros(len(states), np.int64))


def averages(chances: Chances, problem: Problem, visits: Visits, max_age: Any) -> LongRun:
    layout, (states, shares, _), totals = problem.layout, visits, np.zeros(5)
    for part, time in zip(in_batches(states), in_batches(shares), strict=True):
        batch = part.astype(np.int64)
        which, actions = np.nonzero(odds := chances(batch))
        batch, rates = batch[which], time[which] * odds[which, actions]
        _, action, age, d, _ = layout.served(batch, actions)
        decoding = sum(
            chance * (layout.ages(after) <= layout.ages(batch)).any(axis=1)
            for chance, after in problem.outcomes(batch, actions)
        )
        sent, preempted = (action == 1) | (d > 0), (action == 1) & (d > 0)
        totals += [problem.cost(batch, actions), sent, preempted, decoding, decoding * age] @ rates
    cost, send_rate, preemption_rate, decodings, peaks = totals.tolist()
    ages = layout.ages(states)
    pooled = np.repeat(shares, ages.shape[1]) / ages.shape[1]
    return LongRun(
        tuple((shares @ ages).tolist()),
        cost,
        send_rate,
        preemption_rate,
        peaks / decodings,
        np.bincount((ages * (ages < FAR)).ravel(), pooled),
        None if max_age is None else float(shares @ (ages > np.array(max_age)).any(axis=1)),
        visits=lambda: (states.astype(np.int64), shares),
    )


def _starved(chances: Chances, problem: Problem, trap: Trap) -> LongRun:
    """The other sources' ages are those in this trap, where the starved one's stand still."""
    frozen = trap.far >= FAR
    run = LongRun((math.inf,) * len(trap.starved), math.inf, math.nan, math.nan)
    if not trap.starved.all():
        chain = Chain(problem, chances, trap.far, lambda states: np.where(frozen, trap.far, states))
        run = averages(chances, problem, settle(chain, problem), None)
    ages = tuple(np.where(trap.starved, math.inf, run.source_ages).tolist())
    cost = _starved_cost(problem, trap)
    return LongRun(ages, cost, run.send_rate, run.preemption_rate, starves_from=trap.entry)


def _starved_cost(problem: Problem, trap: Trap) -> float:
    """Infinite, unless the cost has stopped rising with the age, as past a deadline."""
    states = np.array([trap.far, trap.far + FAR * (trap.far >= FAR)])
    idle, older = _cost(problem, states)
    if older > idle:
        return math.inf
    if problem.cost(states, np.ones(2, np.int64))[0] != idle:
        raise ValueError("the policy starves the monitor, and the energy of that is not computed")
    return float(idle)
