"""The time an update takes when it is never dropped, and the problem sizes that follow from it."""

import numpy as np

from aoi_gym._checks import TooLarge
from aoi_gym._jit import compiled
from aoi_gym.baselines._lattice.grid import Channel
from aoi_gym.model import Model

MAX_EPOCHS = 10_000  # the chain of epochs is a dense matrix, held twice: 1.6 GB at this size
MAX_CELLS = 2 * 10**10  # of the lattices, in one pass


def check_size(model: Model, reach: float) -> None:
    channels = 1 + model.bursty
    epochs = channels * (reach - model.k + 1)
    if epochs > MAX_EPOCHS or channels * epochs * reach * model.k > MAX_CELLS:
        raise TooLarge(
            f"the problem {model} is too large: it needs ages up to {reach:,.0f} or more, past "
            f"the limit of {MAX_EPOCHS:,} starting states and {MAX_CELLS:.0e} lattice cells"
        )


class Service:
    """The law of the slots that one update needs. No policy decodes sooner.

    Attributes:
        remaining: [c, l], the mean number of slots to finish from l symbols.
        survival: [c, t], the chance that a new update needs more than t slots.
    """

    def __init__(self, model: Model) -> None:
        self.channel = Channel.of(model)
        after_erasure, after_success = model.delivery.tolist()
        # A delivery is awaited for this long after an erasure, and after a success.
        waits = np.array([1 / after_erasure, 1 + (1 - after_success) / after_erasure])
        check_size(model, max(float(waits[0]), model.k * float(waits[1])))
        deliveries = np.cumsum(1 / model.novelty[::-1])[::-1]
        self.remaining = waits[1 - model.bursty :, None] + (deliveries - 1) * waits[1]
        self.survival = _survival(*self.channel, model.k + 2 * MAX_EPOCHS)

    def quantile(self, tail: float) -> int:
        """A number of slots that an update outlasts with probability `tail` at most."""
        return int(np.count_nonzero(self.survival > tail, axis=1).max())


@compiled
def _survival(moves: np.ndarray, progress: np.ndarray, longest: int) -> np.ndarray:
    channels, k = progress.shape
    unfinished = np.ones((channels, k + 1))
    unfinished[:, k] = 0.0
    survival = np.empty((channels, longest))
    after = np.empty(channels)
    for t in range(longest):
        for c in range(channels):
            survival[c, t] = unfinished[c, 0]
        if max(survival[0, t], survival[-1, t]) < 1e-24:
            return survival[:, : t + 1].copy()
        for l in range(k):
            for c in range(channels):
                chance = progress[c, l]
                after[c] = chance * unfinished[c, l + 1] + (1 - chance) * unfinished[c, l]
            for c in range(channels):
                unfinished[c, l] = 0.0
                for next_c in range(channels):
                    unfinished[c, l] += moves[c, next_c] * after[next_c]
    return survival
