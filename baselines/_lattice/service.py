"""The time an update takes when it is never dropped, and the problem sizes that follow from it."""

import numpy as np

from aoi_gym._checks import TooLarge
from aoi_gym._jit import bare
from aoi_gym.baselines._lattice.grid import Channel
from aoi_gym.model import Model

MAX_REACH = 32_000  # the thresholds are a square of that side: 2 GB
MAX_K = 6000
NEGLIGIBLE = 1e-26


class Service:
    """The law of the slots T that one update needs. No policy decodes sooner.

    Attributes:
        remaining: [c, l], the mean number of slots to finish from l symbols.
        survival: [c, t], the probability that a new update needs more than t slots.
        chances: [t], the probability that one started after a delivery needs just t slots.
    """

    def __init__(self, model: Model) -> None:
        self._model, self.channel = model, Channel.of(model)
        after_erasure, after_success = model.delivery.tolist()
        # A delivery is awaited for this long after an erasure, and after a success.
        waits = np.array([1 / after_erasure, 1 + (1 - after_success) / after_erasure])
        if (
            mean := max(float(waits[0]), model.k * float(waits[1]))
        ) > MAX_REACH / 1.5 or model.k > MAX_K:
            raise TooLarge(
                f"the problem {model} is too large: an update takes {mean:,.0f} slots, and the "
                f"limit is k = {MAX_K:,} and ages up to {MAX_REACH:,}"
            )
        deliveries = np.cumsum(1 / model.novelty[::-1])[::-1]
        self.remaining = waits[1 - model.bursty :, None] + (deliveries - 1) * waits[1]
        channels = len(self.remaining)
        ends, mass = np.empty((channels, 2 * MAX_REACH)), np.zeros((channels, model.k + 1))
        ends = ends[:, : _decoding_times(*self.channel, mass, ends)].copy()
        self.chances = ends[-1]
        later = np.cumsum(ends[:, :0:-1], axis=1)[:, ::-1]
        self.survival = later + (1 - later[:, :1]) * (later.shape[1] >= 2 * MAX_REACH - 1)
        self._highest, self._slowest = ends.max(axis=0), self.survival.max(axis=0)
        self._fastest = ends.cumsum(axis=1).max(axis=0)
        self._cost = self._serving = np.zeros(0)

    def quantile(self, tail: float) -> int:
        """A number of slots that an update outlasts with probability `tail` at most."""
        return int(np.count_nonzero(self._slowest > tail))

    def earliest(self, probability: float) -> int:
        """A number of slots that an update undercuts with that probability at most."""
        return int(np.count_nonzero(self._fastest <= probability))

    def decoding_rates(self, reach: int) -> np.ndarray:
        """[d]: the highest probability that an update needs d slots; the last is for d or more."""
        ages = np.minimum(np.arange(len(self._highest)), reach)
        return np.bincount(ages, self._highest, reach + 1)

    def costs(self, ages: int) -> tuple[np.ndarray, np.ndarray]:
        """The cost of each age; and [c, a], that of an update started at a and never dropped."""
        if len(self._cost) < ages + self.survival.shape[1]:
            self._cost = self._model.cost(
                np.arange(max(ages, 300) + self.survival.shape[1])
            ).astype(float)
            self._serving = np.array([np.correlate(self._cost, alive) for alive in self.survival])
        return self._cost[:ages], self._serving[:, :ages]


@bare
def _decoding_times(
    moves: np.ndarray, progress: np.ndarray, mass: np.ndarray, ends: np.ndarray
) -> int:
    """Fill ends[c, t] = P(T = t), for as long as more is left to come. Returns for how long."""
    channels, k = progress.shape
    # mass[c, l] is the probability of needing just t more slots
    mass[-1, k], last = (1.0, channels - 1)
    ends[0, 0] = ends[last, 0] = 0.0
    for t in range(1, ends.shape[1]):
        largest = 0.0
        for l in range(k):
            erased = mass[0, l]
            delivered = mass[last, l] + progress[last, l] * (mass[last, l + 1] - mass[last, l])
            for c in range(channels):
                probability = moves[c, last] * delivered + (moves[c, 0] * erased if last else 0.0)
                # denormal numbers are slow
                mass[c, l] = probability if probability > 1e-200 else 0.0
                largest = max(largest, probability)
        mass[last, k], ends[0, t], ends[last, t] = 0.0, mass[0, 0], mass[last, 0]
        if largest < NEGLIGIBLE:
            return t + 1
    return ends.shape[1]
