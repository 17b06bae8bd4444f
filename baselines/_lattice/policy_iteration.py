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

from aoi_gym.baselines._lattice import backward, forward, grid
from aoi_gym.baselines._lattice.epoch_system import EpochSystem
from aoi_gym.baselines._lattice.service import Service, check_size
from aoi_gym.model import Model

WIDTH = 1e-9  # the relative distance of the bounds that is aimed for
MAX_ROUNDS = 100
MIN_REACH = 128  # costs little, and gives thresholds well past the likely ages
SMALLEST_COST = 1e-3  # added to the scale of errors, since a deadline can cost next to nothing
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
        """Return the best rule against `values`, how far it beats them, and their rounding.

        Both figures are shares of g + c(a), and the largest over the starting ages a. Values grow
        with the cost, so at a steep one an absolute figure would be set by the oldest age alone.
        """
        start, ages = self.extended(values.start), slice(self.model.k, self.reach + 1)
        spans = self.service.remaining[:, :1] * (values.gain + self.model.energy_price)
        roundings = ROUNDING * (np.abs(start) + self.serving + spans)
        rule, improved = backward.best_response(
            *self.service.channel,
            self.service.remaining,
            self.costs - values.gain,
            start,
            4 * roundings.max(axis=0),
            advantage,
        )
        scale = values.gain + self.costs[0, ages] + SMALLEST_COST
        saving = ((start[:, ages] - improved) / scale).max()
        return rule, max(float(saving), 0.0), float((roundings[:, ages] / scale).max())

    def evaluate(self, rule: np.ndarray) -> tuple[Values, float, float]:
        """Return the values of `rule`, their error as in `improve`, and its rate of exits."""
        flow, totals = forward.epochs(rule, *self.service.channel, self.costs, self.tolls)
        duration, cost, preempted_past, outlasted = totals
        system = EpochSystem(flow, duration)
        first_costs = np.repeat(self.costs[0, self.model.k : self.reach + 1], 1 + self.model.bursty)
        gain, start, error = system.values(cost, first_costs + SMALLEST_COST)
        # Past a deadline all ages are alike, so restarting at the reach is exact.
        exits = outlasted if self.model.deadline else outlasted + preempted_past
        values = Values(gain, start.reshape(-1, 1 + self.model.bursty).T)
        return values, error, float(system.rates() @ exits)

    def excursion_cost(self) -> float:
        """At most the mean cost of finishing updates until one is decoded within the reach."""
        model = self.model
        order = 1.0 if model.deadline else model.age_exponent + 1
        slowest = model.delivery.min() * model.novelty[-1]
        one_update = model.k * (1 + math.gamma(order + 1) ** (1 / order) / slowest)
        slots = one_update * (1 + 1 / (1 - 0.5 ** (1 / order)))
        return float((2 * self.reach + 1 + slots) ** order + model.energy_price * slots)


def optimise(model: Model, least_reach: int = 0, values: Values | None = None) -> Optimum:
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

    if values is None:
        # The first rounds run on a small box, whose values then start the full one.
        box = Box(model, service, int(max(floor, service.quantile(1e-3))))
        values = box.persistent_values()
        rounds = 1 if reach < 2 * MIN_REACH else 3
        for _ in range(rounds if box.reach < 0.8 * reach and not model.deadline else 0):
            values = box.evaluate(box.improve(values)[0])[0]
    reach = max(reach, model.k + values.start.shape[1] - 1)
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
        values, error, exit_rate = box.evaluate(rule)
        better, saving, rounding = box.improve(values)
        if saving <= WIDTH / 40 + 8 * rounding or np.array_equal(better, rule):
            break
        rule = better
    else:
        raise RuntimeError(f"policy iteration for {box.model} did not end in {MAX_ROUNDS} rounds")
    truncation = exit_rate * (box.excursion_cost() + float(np.ptp(values.start)))
    scale = 2 * values.gain + SMALLEST_COST
    lower = max(values.gain - (saving + rounding) * scale, 0.0)
    return Optimum(
        better, values, lower, values.gain + truncation + (error + rounding) * scale
    ), truncation
