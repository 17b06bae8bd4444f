"""Long-run rates of a semi-Markov chain that may be periodic or have several classes.

This is the state elimination of Grassmann, Taksar and Heyman. It never subtracts, so it stays
accurate when parts of the chain are joined only by very rare events. A state that can reach no
remaining one stays as the root of a recurrent class, and collects the probability of ending there.
"""

import numpy as np
from scipy.linalg import solve_triangular

from aoi_gym._utils import progress
from aoi_gym._utils.checks import TooLarge
from aoi_gym._utils.jit import bare

PANEL = 128  # This many states are eliminated between two matrix products.
MAX_GAUSS_SEIDEL_PASSES = 200


def long_run_rates(flow: np.ndarray, duration: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The expected visits per unit of time to each state. Overwrites `flow` and `start`.

    Args:
        flow: [next state, state], the transition probabilities.
        duration: The mean time from each state to the next.
        start: The distribution of the first state.
    """
    leaving = np.zeros(len(start))
    for high in range(len(start), 0, -PANEL):
        progress.report("solving its chain", 1 - high / len(start))
        low = max(high - PANEL, 0)
        shares = np.zeros((len(start), high - low))
        _eliminate(flow, start, leaving, low, shares)
        roots = high + np.flatnonzero(leaving[high:] == 0)
        for targets in (slice(low), roots):
            flow[targets, :low] += shares[targets] @ flow[low:high, :low]

    rates = np.zeros(len(start))
    for root in np.flatnonzero((leaving == 0) & (start > 0)).tolist():
        visits = np.eye(1, len(start), root)[0]
        _substitute(flow, leaving, root, visits)
        rates += start[root] / (visits @ duration) * visits
    return rates


def mixing_rates(flow: np.ndarray, duration: np.ndarray) -> np.ndarray:
    """The same by Gauss–Seidel, for a chain too large to eliminate that mixes in a few cycles."""
    balance = np.negative(flow, out=flow)
    balance[np.diag_indices_from(balance)] += 1.0
    rates = np.full(len(duration), 1 / duration.sum())
    for count in range(MAX_GAUSS_SEIDEL_PASSES):
        progress.report(f"solving its chain, pass {count + 1}")
        before = rates
        rates = rates - solve_triangular(balance, balance @ rates, lower=True, check_finite=False)
        rates /= rates @ duration
        if (abs(rates - before) <= 1e-13 * rates + 1e-16 * rates.max()).all():
            return np.asarray(rates)
    raise TooLarge("the policy's chain is too large and mixes too slowly for an exact score")


@bare
def _eliminate(
    flow: np.ndarray, start: np.ndarray, leaving: np.ndarray, low: int, shares: np.ndarray
) -> None:
    """Remove a panel of states from `low` up. Where each one's arrivals go instead is `shares`.

    Removing the state n adds flow[j, n] flow[n, i] / leaving[n] to each flow[j, i]. Here leaving[n]
    is the probability of going from n to another state that remains, which is 0 for a root. Flow
    between two states outside the panel is left to the caller.
    """
    size, high = len(start), low + shares.shape[1]
    for gone in range(high - 1, low - 1, -1):
        for target in range(size):
            if target < gone or (target > gone and leaving[target] == 0.0):
                shares[target, gone - low] = flow[target, gone]
                leaving[gone] += flow[target, gone]
        for target in range(size):
            if shares[target, gone - low] > 0.0:
                shares[target, gone - low] /= leaving[gone]
                share = shares[target, gone - low]
                first = 0 if low <= target < high else low
                start[target] += share * start[gone]
                arrivals, rerouted = flow[target, first:gone], flow[gone, first:gone]
                for source in range(gone - first):
                    arrivals[source] += share * rerouted[source]


@bare
def _substitute(flow: np.ndarray, leaving: np.ndarray, root: int, visits: np.ndarray) -> None:
    """Put back a root's class: visits[n] = Σ flow[n, i] visits[i] / leaving[n], over i < n."""
    for state in range(root + 1, len(visits)):
        if leaving[state] > 0.0:
            arriving = 0.0
            for source in range(root, state):
                arriving += flow[state, source] * visits[source]
            if arriving > leaving[state]:  # The largest stays 1, against overflow.
                for source in range(root, state):
                    visits[source] *= leaving[state] / arriving
            visits[state] = min(arriving / leaving[state], 1.0)
