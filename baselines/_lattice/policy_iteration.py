"""Policy iteration over epochs, with bounds on the uncapped optimum.

Let g be the gain, and S(a) the relative value of starting an update at age a. Given both, the
best way to run one epoch is an optimal stopping problem, solved by a backward pass. A forward
pass gives that policy's chain of epochs, and one linear solve gives its g and S.

Starting ages stop at the *reach*. What lies past it is valued from below, so the smallest
Bellman residual gives a lower bound. The upper bound adds the rate of passing the reach times
the most that can then cost. docs/solver.md has the argument.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from aoi_gym._jit import compiled
from aoi_gym.baselines._lattice import backward, forward, grid
from aoi_gym.baselines._lattice.service import Service, check_size
from aoi_gym.model import Model

WIDTH = 1e-9  # the relative distance of the bounds that is aimed for
MAX_ROUNDS = 100
MIN_REACH = 128  # costs little, and gives thresholds well past the likely ages
ROUNDING = 8 * 2.0**-52


class Values(NamedTuple):
    gain: float
    start: np.ndarray  # [c, a − k]


@dataclass(frozen=True)
class Optimum:
    rule: np.ndarray
    values: Values
    lower: float
    upper: float


class Box:
    """The problem with starting ages up to `reach`."""

    def __init__(self, model: Model, service: Service, reach: int) -> None:
        check_size(model, reach)
        self.model, self.service, self.reach = model, service, reach
        ages = np.arange(2 * reach + service.survival.shape[1])
        cost = model.cost(ages)
        self.costs = cost[: 2 * reach + 1] + np.array([[0.0], [model.energy_price]])
        # The age cost of an update that is never dropped, by its starting age. Starting past the
        # reach costs at least the difference more than starting at the reach.
        self.serving = np.array([np.correlate(cost, alive) for alive in service.survival])
        self.tolls = np.maximum(self.serving - self.serving[:, reach, None], 0.0)

    def persistent_values(self) -> Values:
        """The values of never dropping an update, to start the iteration from."""
        duration = self.service.remaining[:, :1]
        decoded_at = -np.diff(self.service.survival[-1, : 2 * self.reach + 1])
        gain = decoded_at @ self.serving[-1, 1 : len(decoded_at) + 1] / duration[-1, 0]
        start = self.serving[:, self.model.k : self.reach + 1] - gain * duration
        gain += self.model.energy_price
        return Values(float(min(gain, self.costs[0, self.reach])), start - start[0, 0])

    def extended(self, start: np.ndarray) -> np.ndarray:
        """S for all ages up to twice the reach, from its values for the first few."""
        k = self.model.k
        last = k + start.shape[1] - 1
        extended = self.serving + (start[:, -1] - self.serving[:, last])[:, None]
        extended[:, k : last + 1] = start
        return extended

    def improve(
        self, values: Values, advantage: np.ndarray = grid.NOT_WANTED
    ) -> tuple[np.ndarray, float, float]:
        """Return the best rule against `values`, its smallest residual, and their rounding."""
        start = self.extended(values.start)
        rounding = ROUNDING * (float(np.abs(start).max()) + values.gain)
        rule, improved = backward.best_response(
            *self.service.channel,
            self.service.remaining,
            self.costs - values.gain,
            start,
            4 * rounding,
            advantage,
        )
        residual = (improved - start[:, self.model.k : self.reach + 1]).min()
        return rule, float(residual), rounding

    def evaluate(self, rule: np.ndarray) -> tuple[Values, float]:
        """Return the values of `rule`, and how often a slot it passes the reach."""
        flow, totals = forward.epochs(rule, *self.service.channel, self.costs, self.tolls)
        order = -np.arange(len(flow))
        duration, cost, preempted_past, outlasted = totals[:, order]
        factors, pivots, singular = lapack.dgetrf(_system(flow, duration).T, overwrite_a=True)
        if singular:
            raise RuntimeError(f"policy iteration met a singular system for {self.model}")
        start = lapack.dgetrs(factors, pivots, cost)[0][order]
        gain, start[0] = float(start[0]), 0.0
        rates = lapack.dgetrs(factors, pivots, np.eye(1, len(flow))[0], trans=1)[0]
        # Past a deadline all ages are alike, so restarting at the reach is exact.
        exits = outlasted if self.model.deadline else outlasted + preempted_past
        exit_rate = float(_balanced(flow, abs(rates[order])) @ exits[order])
        return Values(gain, start.reshape(-1, 1 + self.model.bursty).T), exit_rate

    def excursion_cost(self) -> float:
        """At most the mean cost of finishing updates until one is decoded within the reach."""
        model = self.model
        order = 1.0 if model.deadline else model.age_exponent + 1
        slowest = model.delivery.min() * model.novelty[-1]
        one_update = model.k * (1 + math.gamma(order + 1) ** (1 / order) / slowest)
        slots = one_update * (1 + 1 / (1 - 0.5 ** (1 / order)))
        return float((2 * self.reach + 1 + slots) ** order + model.energy_price * slots)


@compiled
def _system(flow: np.ndarray, duration: np.ndarray) -> np.ndarray:
    """The transposed matrix of S + g · duration − P S = cost, with g in place of the first S.

    The epochs are in the order 0, −1, −2, …: eliminating the oldest starts early keeps rounding
    out of their tiny rates.
    """
    size = len(flow)
    system = np.empty((size, size))
    system[0] = duration
    for row in range(1, size):
        system[row, 0] = -flow[size - row, 0]
        for column in range(1, size):
            system[row, column] = -flow[size - row, size - column]
        system[row, row] += 1.0
    return system


@compiled
def _balanced(flow: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """Set each rate from what flows in, since the solve's rounding can swamp the rarest ones."""
    for epoch in range(len(rates)):
        if flow[epoch, epoch] < 1.0 - 1e-9:
            rates[epoch] = 0.0
            rates[epoch] = np.dot(flow[epoch], rates) / (1.0 - flow[epoch, epoch])
    return rates


def optimise(model: Model, least_reach: int = 0) -> Optimum:
    """Solve the problem among the policies that keep sending, on a box that closes the bounds."""
    service = Service(model)
    mean = float(service.remaining[:, 0].max())
    # The reach must pass the optimal age, which is near 1.5 means plus the time spent idling.
    idling = 2 * (model.energy_price * mean) ** (1 / (model.age_exponent + 1))
    floor = max(2 * model.k, 1.55 * mean) + 1
    floor = max(floor, model.deadline + 1) if model.deadline else floor + idling
    # A poor channel passes the reach many times once it has, and each time costs more.
    tail = max(1e-12 * float(model.delivery.min()) ** 3, 1e-17)
    reach = int(max(floor, service.quantile(tail), MIN_REACH, least_reach))
    check_size(model, reach)

    # The first rounds run on a small box, whose values then start the full one.
    box = Box(model, service, int(max(floor, service.quantile(1e-3))))
    values = box.persistent_values()
    rounds = 1 if reach < 2 * MIN_REACH else 3
    for _ in range(rounds if box.reach < 0.8 * reach and not model.deadline else 0):
        values = box.evaluate(box.improve(values)[0])[0]
    narrowest = math.inf
    while True:
        box = Box(model, service, reach)
        optimum, truncation = _iterate(box, values)
        values = optimum.values
        # The lower bound takes time past the reach to cost at least the gain.
        valid = bool(model.deadline) or box.costs[0, reach] >= values.gain
        closed = truncation <= WIDTH / 2 * values.gain + 1e-15
        at_rounding = narrowest <= truncation < 1e-6 * values.gain
        if (valid and (closed or at_rounding)) or (model.deadline and optimum.lower >= 1):
            return optimum
        narrowest = truncation
        reach += max((reach - model.k) // 4, 1)


def _iterate(box: Box, values: Values) -> tuple[Optimum, float]:
    """Iterate on one box. Also returns the part of the bounds' distance that its reach causes."""
    rule = box.improve(values)[0]
    for _ in range(MAX_ROUNDS):
        values, exit_rate = box.evaluate(rule)
        better, residual, rounding = box.improve(values)
        if residual >= -WIDTH / 10 * values.gain - 8 * rounding or np.array_equal(better, rule):
            break
        rule = better
    else:
        raise RuntimeError(f"policy iteration for {box.model} did not end in {MAX_ROUNDS} rounds")
    truncation = exit_rate * (box.excursion_cost() + float(np.ptp(values.start)))
    lower = max(values.gain + min(residual, 0.0) - rounding, 0.0)
    return Optimum(better, values, lower, values.gain + truncation + rounding), truncation
