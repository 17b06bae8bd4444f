"""Improving g and the values from sweep to sweep. The bounds hold however well that goes."""

import math

import numpy as np

from aoi_gym.baselines._lattice.box import EXITS, NOTHING, SLOTS, Box, Count, Sweep, Values

MAX_SWEEPS = 200
ROUGH = 1e-3  # with a larger error the policy still changes, and so do the slots of its cycles
SMALLEST_COST = 1e-3  # added to the scale of errors, since a deadline can cost next to nothing


class Iteration:
    """Value iteration, which can go on in a larger box from where it stands."""

    def __init__(self, box: Box, values: Values) -> None:
        self.values = values
        self._slots = np.ones(1)  # [δ], of a cycle that begins there
        self._error = self._error_before = math.inf
        self.move_to(box)

    def move_to(self, box: Box) -> None:
        self.box, self._sweeps, ages = box, 0, box.reach + 1
        self._highest = float(box.cost[box.reach])  # every slot past the reach must cost g or more
        self.values = box.extended(self.values)._replace(gain=min(self.values.gain, self._highest))
        self._slots = self._slots.take(np.arange(ages), mode="clip")
        chances = np.append(box.service.chances, np.zeros(ages))[:ages]
        self._weights = chances / chances.sum()  # about how often a cycle begins at each age

    def settle(self, tolerance: float) -> None:
        """Sweep until the values stand still."""
        while True:
            self._step(SLOTS if self._error > ROUGH else NOTHING)
            if self._settled(tolerance):
                return

    def settle_counting_exits(self, tolerance: float) -> tuple[Values, Sweep, np.ndarray]:
        """Returns what went into the last sweep, that sweep, and the exits that its cycle adds."""
        carried = None
        while True:
            if self._error > ROUGH:
                self.settle(ROUGH)
            values, sweep = self.values, self._step(EXITS, carried)
            if carried is None:
                carried = sweep.counted
            elif self._settled(tolerance):
                return values, sweep, sweep.counted - carried

    def _settled(self, tolerance: float) -> bool:
        only_rounding = self._error_before <= self._error < 1e-3 * tolerance**0.5
        return self._error <= tolerance or only_rounding

    def _step(self, count: Count, carried: np.ndarray | None = None) -> Sweep:
        self._sweeps += 1
        if self._sweeps > MAX_SWEEPS:
            raise RuntimeError(f"value iteration for {self.box.model} does not come to an end")
        sweep = self.box.sweep(self.values, count, carried)
        if count is SLOTS:
            self._slots = sweep.counted
        self._correct_the_gain(sweep.values)
        return sweep

    def _correct_the_gain(self, swept: Values) -> None:
        """A Newton step: what a cycle cost beyond g is spread over its slots."""
        gain, weights, slots = self.values.gain, self._weights, self._slots
        change = swept.decoded - self.values.decoded
        excess, length = float(weights @ change), float(weights @ slots)
        step = min(excess / length, self._highest - gain)
        level = excess - step * length  # left over where g is at its highest
        decoded, top = swept.decoded - step * slots - level, swept.top - step * slots[-1]
        self.values = Values(gain + step, decoded, top)
        moved = float(weights @ abs(change - level)) / max(self.box.model.k / 8, 1)
        self._error_before, self._error = self._error, moved / (gain + step + SMALLEST_COST)
