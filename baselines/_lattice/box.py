"""The link with starting ages up to a reach, and one sweep of value iteration over it.

A *cycle* runs from one decoding to the next. Given the gain g and the value of each age just after
a decoding, one backward pass gives those values anew.
"""

import math
from typing import NamedTuple

import numpy as np

from aoi_gym import progress
from aoi_gym.baselines._lattice.backward import COUNT, LANES, VALUE, Tables, new_layer, run_epochs
from aoi_gym.baselines._lattice.service import Service
from aoi_gym.model import Model

ROUNDING = 8 * 2.0**-52
LARGE_K = 100  # from here it pays to skip what is all but impossible in the last sweeps too
HARDLY_MET = 0.01  # a deadline that an update meets with this probability at most
MAX_NEWTON_STEPS = 50
CELLS_A_CALL = 10**9  # between two chances to report progress or be interrupted


class Count(NamedTuple):
    """It follows the decisions beside the value: what a slot adds, and what leaving does."""

    tick: float
    leaving: float
    quantities: int = 2


SLOTS, EXITS, RETURNS = Count(1.0, 0.0), Count(0.0, 1.0), Count(0.0, 0.0)
NOTHING = Count(0.0, 0.0, quantities=1)


class Values(NamedTuple):
    gain: float
    decoded: np.ndarray  # [δ], just after a decoding
    top: np.ndarray  # [c], of starting at the reach


class Sweep(NamedTuple):
    """`values` are the new ones, and `counted` is the count until the next decoding, by age."""

    values: Values
    counted: np.ndarray
    assumed_top: np.ndarray  # what was taken for `values.top` while computing it
    counted_at_top: float  # in an anchored box, the count from one start there to the next cut


class Box:
    """With `unlikely`, it skips young starting ages and cells that are reached as rarely.

    Attributes:
        anchored: Under a deadline that is hardly met, nearly every update is dropped past it. The
            top then decides g, and keeps its own level, since solving for that magnifies rounding.
    """

    def __init__(self, model: Model, service: Service, reach: int, unlikely: float = 0.0) -> None:
        self.model, self.service, self.reach, self.unlikely = model, service, reach, unlikely
        k, channels, depth = model.k, len(service.remaining), reach
        if k >= LARGE_K:  # the ages at the last layer must still cost the gain or more
            depth = min(max(service.quantile(1e-20), reach - k), reach)
        self.youngest = min(max(service.earliest(unlikely), k), reach) if unlikely else k
        self.anchored = bool(model.deadline and model.deadline < service.earliest(HARDLY_MET))
        ages = reach + depth + 2
        self.cost, self.serving = service.costs(ages)
        # Starting past the reach costs at least this much more than starting at the reach.
        self._tolls = self.serving[:, reach + 1 :] - self.serving[:, reach, None]
        # [δ]: what rounding can add to a value in one slot.
        mean = service.remaining[0, 0]
        usual = self.cost[min(int(3 * mean), reach)] + model.energy_price
        self.roundings = ROUNDING * (self.serving[0] + usual * mean)
        self.tau = np.zeros((reach + 1, depth + 1, channels), np.int16)
        self._sweeps = 0
        self._moves = tuple(map(tuple, service.channel.moves.tolist()))
        self._tables = Tables(
            self.cost,
            4 * self.roundings,
            np.zeros((2, reach + 2)),
            np.zeros((2, channels, ages)),
            np.zeros((2, channels, ages)),
            new_layer(k, channels),
            np.zeros(LANES, np.int64),
            service.channel.progress,
            service.remaining,
            self._band(depth + 2),
        )

    def persistent_values(self) -> Values:
        """The values of never dropping an update, to start from."""
        service, serving = self.service, self.serving[-1, : self.reach + 1]
        chances = service.chances[: self.reach + 1]
        gain = chances @ serving[: len(chances)] / service.remaining[-1, 0]
        top = self.serving[:, self.reach] - serving[self.model.k]
        return Values(float(gain) + self.model.energy_price, serving - serving[self.model.k], top)

    def extended(self, values: Values) -> Values:
        """The values of a smaller box, carried on to this one's reach."""
        last, serving = len(values.decoded) - 1, self.serving
        decoded = serving[-1, : self.reach + 1] + (values.decoded[last] - serving[-1, last])
        decoded[:last] = values.decoded[:last]
        return Values(values.gain, decoded, values.top + serving[:, self.reach] - serving[:, last])

    def sweep(
        self,
        values: Values,
        count: Count = SLOTS,
        carried: np.ndarray | None = None,
        differences: np.ndarray | None = None,
    ) -> Sweep:
        """The best response to `values`, whose thresholds go to `tau`.

        `count` goes on from `carried`, by the age at a decoding.
        """
        t, reach, youngest = self._tables, self.reach, self.youngest
        t.decoded[VALUE, :-1], t.decoded[VALUE, -1] = values.decoded, values.decoded[-1]
        t.decoded[COUNT] = 0.0
        self._sweeps += 1
        top, returning = self._settle_the_top(values)
        if carried is not None:
            t.decoded[COUNT, :-1], t.decoded[COUNT, -1] = carried, carried[-1]
        t.decoded[COUNT, -1] += count.leaving
        if count is NOTHING or (count is EXITS and not self.model.deadline):
            self._pass_the_reach(top, count.leaving, count)
        else:
            # A start past the reach goes on counting. Past a deadline all ages are alike: no exit.
            self._pass_the_reach(top, 0.0, count)
            self._run(reach, reach, values.gain, count)
            counted = self._solve(returning, t.start[COUNT, :, reach])
            t.start[COUNT, :, reach + 1 :] = counted[:, None]

        step = LANES * (CELLS_A_CALL // (LANES * len(t.band) * (self.model.k + 60)) + 1)
        for oldest in range(reach, youngest - 1, -step):
            progress.report(
                f"sweep {self._sweeps} over ages up to {reach:,}",
                (reach - oldest) / (reach - youngest + 1),
            )
            self._run(oldest, max(oldest - step + 1, youngest), values.gain, count, differences)
        rest = t.rest[:, -1, : reach + 1].copy()
        rest[:, :youngest] = rest[:, youngest, None]
        if self.unlikely and count.leaving:
            rest[COUNT, :youngest] = count.leaving
        swept = Values(values.gain, rest[VALUE], t.start[VALUE, :, reach].copy())
        at_top = float(t.start[COUNT, -1, reach]) if self.anchored else 0.0
        return Sweep(swept, rest[COUNT], top, at_top)

    def _settle_the_top(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """At the reach a new start leads back to the reach. Solve for that by Newton's method.

        Also returns the chances [c, c'] of coming back.
        """
        top, found = values.top, self._tables.start[:, :, self.reach]
        returning = np.empty((len(top), len(top)))
        closeness = 1e-13 if self.anchored else 0.1  # later sweeps do the rest
        for _ in range(MAX_NEWTON_STEPS):
            for c in range(len(top)):
                self._pass_the_reach(top, 0.0, RETURNS)
                self._tables.start[COUNT, c, self.reach + 1 :] = 1.0
                self._run(self.reach, self.reach, values.gain, RETURNS)
                returning[:, c] = found[COUNT]
            step = self._solve(returning, found[VALUE] - top)
            near = abs(step[0]) < closeness * (abs(top[0]) + self.serving[0, self.reach])
            top = top + step
            if near:
                break
        return top, returning

    def _solve(self, returning: np.ndarray, residuals: np.ndarray) -> np.ndarray:
        """(I − returning)⁻¹ residuals; if anchored, only how the channel's states differ in it."""
        if len(returning) == 1:
            return residuals * (0.0 if self.anchored else 1 / max(1 - returning.item(), 1e-14))
        system = np.eye(2) * (1 + 1e-14) - returning
        if self.anchored:
            return np.array([np.diff(residuals)[0] / np.diff(system[:, 0])[0], 0.0])
        return np.linalg.solve(system, residuals)

    def _pass_the_reach(self, top: np.ndarray, counted: float, count: Count) -> None:
        """A later start is moved to the reach for a toll, and waiting there is free."""
        t, later = self._tables, self.reach + 1
        np.add(top[:, None], self._tolls, out=t.start[VALUE, :, later:])
        t.start[COUNT, :, later:] = counted
        t.rest[VALUE, :, later], t.rest[COUNT, :, later] = min(top.tolist()), count.leaving

    def _run(
        self,
        oldest: int,
        youngest: int,
        gain: float,
        count: Count,
        differences: np.ndarray | None = None,
    ) -> None:
        tables, price = tuple(self._tables), self.model.energy_price
        run_epochs(
            oldest, youngest, tables, self._moves, gain, price, *count, self.tau, differences
        )

    def _band(self, layers: int) -> np.ndarray:
        """[d]: the lowest and highest l. Hoeffding's inequality says how far l strays."""
        d, model = np.arange(layers), self.model
        band = np.zeros((layers, 2), np.int64)
        band[:, 1] = np.minimum(d, model.k - 1)
        if self.unlikely and model.k >= LARGE_K:
            spread = np.sqrt(d * math.log(1 / self.unlikely) / 2)
            band[:, 1] = np.minimum(band[:, 1], np.ceil(d * model.delivery.max() + spread))
            wasted = math.log2(1 / self.unlikely) if model.field_size else 0  # symbols, at most
            slowest = np.floor(d * model.delivery.min() - spread - wasted)
            band[:, 0] = np.clip(slowest, 0, band[:, 1])
        return band
