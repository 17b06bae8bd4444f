"""What the forward and the backward pass over the (d, l) lattice of one update share.

δ − d is constant while an update is in flight. So an *epoch*, from one start of an update to
the next, is a walk on the (d, l) lattice, with the starting age a = δ − d as a parameter. The
passes cover a = k … reach and d = 0 … reach. The innermost loops run over a, and vectorise.

A policy is given as `rule[d, c, row, a − k]`: start anew where l < rule. It has one row for
each l, or one for all. The layer d = 0 says whether a source with nothing in flight starts.
c is the channel's state, and (a − k) · channels + c numbers the epochs.
"""

from typing import NamedTuple

import numpy as np

from aoi_gym._jit import inlined
from aoi_gym.model import Model

NOT_WANTED = np.zeros((0, 0, 0, 0))  # in place of an output array


class Channel(NamedTuple):
    """A slot in two steps: the channel moves from c to c', and then l may rise."""

    moves: np.ndarray  # [c, c']
    progress: np.ndarray  # [c', l]

    @classmethod
    def of(cls, model: Model) -> "Channel":
        if model.bursty:
            moves = np.column_stack([1 - model.delivery, model.delivery])
            return cls(moves, np.outer([0.0, 1.0], model.novelty))
        return cls(np.ones((1, 1)), model.delivery[:1, None] * model.novelty)


@inlined
def block_width(k: int) -> int:
    """How many starting ages to take together, for their lattices to stay in the cache."""
    return max(64, min(256, 32768 // k))


@inlined
def mix(rows: np.ndarray, l: int, weights: np.ndarray) -> None:
    """Replace the two channel states' rows by weighted sums of both."""
    w00, w01, w10, w11 = weights[0, 0], weights[0, 1], weights[1, 0], weights[1, 1]
    for i in range(rows.shape[2]):
        bad, good = rows[0, l, i], rows[1, l, i]
        rows[0, l, i], rows[1, l, i] = w00 * bad + w01 * good, w10 * bad + w11 * good


@inlined
def load(rows: np.ndarray, row: int, values: np.ndarray) -> None:
    """Copy into a scratch row, which inner loops read faster than a slice."""
    for i in range(rows.shape[1]):
        rows[row, i] = values[i]
