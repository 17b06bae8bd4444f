"""What each action loses against the best one, from a backward pass that keeps its differences."""

from functools import cached_property

import numpy as np

from aoi_gym.baselines._lattice.box import Box, Values
from aoi_gym.baselines._lattice.long_run import MAX_OCCUPANCY, grid_shape
from aoi_gym.baselines._lattice.optimum import optimise
from aoi_gym.baselines._lattice.service import Service
from aoi_gym.model import Model


class Advantages:
    """Each state is answered from the smallest of a ladder of lattices, made when first needed."""

    def __init__(self, model: Model, values: Values) -> None:
        self._model, self._values = model, values
        self._lattices: dict[int, np.ndarray] = {}

    def __call__(self, states: np.ndarray) -> np.ndarray:
        model, (margin, largest) = self._model, self._limits
        d, start = states[:, 1], states[:, 0] - states[:, 1]
        last = states[:, 3] if model.bursty else np.zeros_like(d)
        needed = np.maximum(start, d)
        grid_shape(model, int(needed.max(initial=0)), MAX_OCCUPANCY)  # refuses ages too large
        rungs = np.ceil(np.log2(np.maximum(needed / margin, 2)))
        reaches = np.minimum(margin * (2**rungs + 1), largest).astype(int)
        difference = np.empty(len(states))
        for reach in np.unique(reaches).tolist():
            own = reaches == reach
            difference[own] = self._lattice(reach)[
                start[own],
                np.minimum(d[own], self._lattice(reach).shape[1] - 1),
                last[own],
                states[own, 2],
            ]
        return np.maximum(np.column_stack([difference, -difference]), 0.0)

    @cached_property
    def _limits(self) -> tuple[int, int]:
        """The edge of a lattice bends the values within an update's length of it."""
        model = self._model
        cells = MAX_OCCUPANCY / model.k / (1 + model.bursty)
        return Service(model).quantile(1e-9), int(cells**0.5) + model.k

    def _lattice(self, reach: int) -> np.ndarray:
        if reach not in self._lattices:
            optimum = optimise(self._model, reach, self._values)
            box = Box(self._model, Service(self._model), len(optimum.tau) - 1)
            self._lattices[reach] = np.zeros((*box.tau.shape, self._model.k))
            box.sweep(optimum.values, differences=self._lattices[reach])
        return self._lattices[reach]
