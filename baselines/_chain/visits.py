"""Where a policy spends its time: its chain is grown until the rest does not matter."""

import math
import warnings
from typing import NamedTuple

import numpy as np

from aoi_gym._checks import TooLarge
from aoi_gym.baselines._chain.exploration import Chain
from aoi_gym.baselines._chain.stationary import UNSETTLED, long_run_shares
from aoi_gym.baselines._long_run import NEARLY_STARVES
from aoi_gym.core.layout import FAR
from aoi_gym.core.numbering import in_batches
from aoi_gym.core.problem import Problem

TOLERANCE = 1e-11  # the share of the age and of the cost that may lie past the states explored
LOOSEST = 1e-6  # where there is no room for that many
FIRST_THRESHOLD = 1e-9  # rarer states are not explored at first
MAX_STATES = 16_000_000  # that are explored
OUTAGES_IN_AN_OLD_AGE = 12  # an age that is passed once in 10^9 is at most about so many outages


class Visits(NamedTuple):
    states: np.ndarray
    shares: np.ndarray  # of the time
    left_out: float  # about the share of the result that lies in rarer states, at most


def settle(
    chain: Chain,
    wait: float = 0.0,
    tolerance: float = TOLERANCE,
    threshold: float = FIRST_THRESHOLD,
) -> Visits:
    """Grow the chain until its open states do not matter.

    Args:
        wait: How long a very old source waits for a refresh, if that is known to be long.
        threshold: At first, the states that are entered more often than this are followed.
    """
    problem = chain.problem
    # On a sticky channel, a rare outage lasts far longer than the mean cycle.
    wait = max(wait, max(problem.old_ages) / OUTAGES_IN_AN_OLD_AGE)
    while True:
        complete = chain.grow(threshold, MAX_STATES)
        order = in_order_of_age(chain)
        ages = problem.layout.ages(chain.states[order])
        in_order, cycle, is_sure = long_run_shares(chain.matrix(order), int(order.argmin()), ages)
        shares = np.empty(chain.size)
        shares[order] = in_order
        left_out = _left_out(chain, shares, stay=max(cycle, wait)) if cycle else math.inf
        if cycle:
            chain.inflow[: chain.size] = shares
        if left_out <= tolerance or not complete or threshold < 1e-100:
            break
        # If a rare event leads to states that keep the time, those are followed first.
        if not cycle or shares[chain.open].max() < 1e4 * threshold:
            threshold *= min(max(tolerance / left_out / 5, 1e-5), 0.1)
    if not is_sure:
        raise TooLarge(UNSETTLED)
    if not left_out <= max(tolerance, LOOSEST):
        raise TooLarge(
            f"on the problem {problem}, following {chain.size:,} states leaves the result open. "
            f"Either that is past the size of an exact answer, or {NEARLY_STARVES}"
        )
    if left_out > max(tolerance, 1e-8):
        warnings.warn(
            f"this policy visits too many states for more than an accuracy of {left_out:.0e}",
            stacklevel=2,
        )
    followed = ~chain.open & (shares > 0)
    return Visits(chain.states[followed], shares[followed] / shares[followed].sum(), left_out)


def in_order_of_age(chain: Chain) -> np.ndarray:
    """The chain's rows, by the age of the source that is usually the oldest."""
    ages = chain.problem.layout.ages(chain.states)
    ages = ages * (ages < FAR)
    slowest = np.einsum("s,sa->a", chain.inflow[: chain.size], ages).argmax()
    own = ages[:, slowest]
    if own.max() < 2**15:
        own = own.astype(np.int16)  # which NumPy sorts by radix, in linear time
    return np.argsort(own, kind="stable")


def _left_out(chain: Chain, shares: np.ndarray, stay: float) -> float:
    """The share of an age or of the cost that lies past the open states.

    Each entry into one is taken to begin a stay of so many slots, in which the ages rise.
    """
    layout = chain.problem.layout
    later = chain.states[chain.open].astype(np.int64)
    later[:, layout.age_columns] += int(min(stay, FAR // 4))
    time_outside = stay * shares[chain.open]

    starved = layout.ages(chain.states[0]) >= FAR
    mean_ages = np.einsum("s,sa->a", shares, layout.ages(chain.states))
    of_ages = time_outside @ layout.ages(later) / (mean_ages + 1e-6)
    if starved.any():
        return float(max(time_outside.sum(), *of_ages[~starved], 0.0))
    likely = shares > 1e-9  # leaving out the others can only overstate the share
    cost = _total_cost(chain.problem, chain.states[likely], shares[likely])
    return float(max(*of_ages, _total_cost(chain.problem, later, time_outside) / (cost + 1e-6)))


def _total_cost(problem: Problem, states: np.ndarray, times: np.ndarray) -> float:
    total = 0.0
    visited = times > 0
    for part, time in zip(in_batches(states[visited]), in_batches(times[visited]), strict=True):
        total += time @ problem.cost(part.astype(np.int64), problem.layout.idle_actions(len(part)))
    return total
