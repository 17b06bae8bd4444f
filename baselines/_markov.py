"""Long-run rates of a semi-Markov chain that may be periodic or have several closed classes."""

import numpy as np

from aoi_gym._jit import compiled


@compiled
def long_run_rates(flow: np.ndarray, duration: np.ndarray, start: np.ndarray) -> np.ndarray:
    """The expected visits per unit of time to each state. Overwrites `flow` and `start`.

    This is the state elimination of Grassmann, Taksar and Heyman. It never subtracts, so it stays
    accurate when parts of the chain are joined only by very rare events. A state that can reach
    no remaining one stands for a closed class, and collects the chance of ending in that class.

    Args:
        flow: [next state, state], the transition probabilities.
        duration: The mean time from each state to the next.
        start: The distribution of the first state.
    """
    size = len(start)
    leaving = np.zeros(size)
    for gone in range(size - 1, -1, -1):
        for target in range(size):
            if target < gone or (target > gone and leaving[target] == 0.0):
                leaving[gone] += flow[target, gone]
        for target in range(size if leaving[gone] > 0.0 else 0):
            if target < gone or (target > gone and leaving[target] == 0.0):
                share = flow[target, gone] / leaving[gone]
                if share > 0.0:
                    start[target] += share * start[gone]
                    for source in range(gone):
                        flow[target, source] += share * flow[gone, source]

    rates = np.zeros(size)
    for root in range(size):
        if leaving[root] == 0.0 and start[root] > 0.0:
            visits = np.zeros(size)
            visits[root] = 1.0
            for state in range(root + 1, size):
                if leaving[state] > 0.0:
                    arriving = 0.0
                    for source in range(root, state):
                        arriving += flow[state, source] * visits[source]
                    if arriving > leaving[state]:  # keep the largest at 1, against overflow
                        visits *= leaving[state] / arriving
                    visits[state] = min(arriving / leaving[state], 1.0)
            rates += start[root] / (visits * duration).sum() * visits
    return rates
