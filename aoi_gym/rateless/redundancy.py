"""Fixed redundancy: start an update every n slots, whatever became of the last one."""

import math

import numpy as np

from aoi_gym.model import Model, channel_moves

MOST_FAILURES = 400  # in a row; a period with more than that cannot be the best
MOST_PERIODS = 400  # that are tried


def best_period(model: Model, longest: int) -> int:
    """The n up to `longest` with the lowest cost, on any channel and for any code and cost."""
    unfinished = _unfinished(model, longest)
    periods = np.arange(model.k, longest + 1)
    while True:
        stride = math.ceil(len(periods) / MOST_PERIODS)
        tried = periods[::stride]
        best = int(tried[np.argmin([_cost(model, unfinished, n) for n in tried])])
        if stride == 1:
            return best
        periods = periods[abs(periods - best) < stride]


def _unfinished(model: Model, slots: int) -> np.ndarray:
    """[t, c, c']: an update begun after outcome c is not in after t slots, which end in c'."""
    moves = channel_moves(model)
    mass = np.zeros((2, 2, model.k))  # [c, c', l]
    mass[:, :, 0] = np.eye(2)
    found = np.empty((slots + 1, 2, 2))
    for t in range(slots + 1):
        found[t] = mass.sum(axis=2)
        mass = moves.T @ mass
        raised = mass[:, 1] * model.novelty
        mass[:, 1] -= raised
        mass[:, 1, 1:] += raised[:, :-1]
    return found


def _cost(model: Model, unfinished: np.ndarray, n: int) -> float:
    """In slot t of a period the age is t if its update is in. If not, each failure adds n."""
    moves = channel_moves(model)
    failing = unfinished[n]
    stationary = np.array([moves[1, 0], moves[0, 1]]) / (moves[1, 0] + moves[0, 1])
    slots = np.arange(n)
    waiting = unfinished[:n].sum(axis=2)  # [t, c]
    total = (1 - waiting @ stationary) @ model.cost(slots)

    last_success = stationary @ (np.linalg.matrix_power(moves, n) - failing)
    unaccounted = stationary
    for periods_ago in range(1, MOST_FAILURES):
        total += (waiting @ last_success) @ model.cost(slots + periods_ago * n)
        last_success = last_success @ failing
        unaccounted = unaccounted @ failing
        if unaccounted.sum() < 1e-16:
            break
    total += (waiting @ unaccounted) @ model.cost(slots + (periods_ago + 1) * n)
    return float(total / n)
