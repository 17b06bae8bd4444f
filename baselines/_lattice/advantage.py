"""What each action loses against the best one, from a backward pass that keeps its differences."""

import numpy as np

from aoi_gym.baselines._lattice.long_run import MAX_OCCUPANCY, grid_shape
from aoi_gym.baselines._lattice.policy_iteration import Box, Values, optimise
from aoi_gym.baselines._lattice.service import Service
from aoi_gym.model import Model


class Advantages:
    """Computed when first asked, and again on a larger lattice if older states are asked about."""

    def __init__(self, model: Model, values: Values) -> None:
        self._model, self._values = model, values
        self._differences, self._covered = np.zeros((0, 0, 0, 0)), -1

    def __call__(self, states: np.ndarray) -> np.ndarray:
        d, start = states[:, 1], states[:, 0] - states[:, 1]
        if (oldest := int(max(start.max(initial=0), d.max(initial=0)))) > self._covered:
            self._cover(oldest)
        last = states[:, 3] if self._model.bursty else 0
        difference = self._differences[d, last, states[:, 2], start - self._model.k]
        return np.maximum(np.column_stack([difference, -difference]), 0.0)

    def _cover(self, oldest: int) -> None:
        model, service = self._model, Service(self._model)
        grid_shape(model, oldest, MAX_OCCUPANCY)  # refuses ages that are too large
        # The lattice's edge bends the values within an update's length of it.
        margin = service.quantile(1e-9)
        largest = int((MAX_OCCUPANCY / model.k / (1 + model.bursty)) ** 0.5) - 1
        wanted = max(oldest, 3 * self._covered // 2) + margin
        optimum = optimise(model, max(min(wanted, largest), oldest), self._values)
        reach = len(optimum.rule) - 1
        self._differences = np.zeros(grid_shape(model, reach, 2 * MAX_OCCUPANCY))
        Box(model, service, reach).improve(optimum.values, self._differences)
        self._covered = reach if wanted > largest else reach - margin
