"""The optimum of any problem that can list its states up to a cap.

Capping the ages can only lower the cost, so the capped optimum is a lower bound. Its policy, with
the rule for old ages past the caps, is followed on the uncapped problem for the upper bound. The
caps grow until the two meet.
"""

import math
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np

from aoi_gym._checks import TooLarge
from aoi_gym.baselines._chain.capped_values import solve_capped
from aoi_gym.baselines._chain.exploration import Chain
from aoi_gym.baselines._chain.long_run import Visits, settle
from aoi_gym.core.layout import Layout
from aoi_gym.core.numbering import Numbering, in_batches
from aoi_gym.core.problem import Problem
from aoi_gym.policies import TablePolicy, chances_of

WIDTH = 1e-6  # between the bounds: absolute for costs from 1 to 100, and relative at worst
FIRST_CAPS = 0.75  # of the problem's old ages
MAX_STATES = 10**8
ROOMY_STATES = 10**7  # advantages may use larger caps, up to this size


@dataclass(frozen=True)
class ChainOptimum:
    """`cost` and `source_ages` are the policy's own, on the uncapped problem."""

    policy: TablePolicy
    cost: float
    source_ages: tuple[float, ...]
    lower: float
    upper: float


def optimise(problem: Problem) -> ChainOptimum:
    layout, found = problem.layout, None
    caps = np.maximum(FIRST_CAPS * np.array(problem.old_ages), 2 * np.array(layout.sizes)).astype(
        int
    )
    gain = 2 * float(problem.cost(np.array([layout.start]), np.zeros(1, int))[0]) + 0.1
    while log_size(layout, caps) <= math.log(MAX_STATES):
        product = problem.capped(caps)
        capped = solve_capped(product, gain, tolerance=1e-9)
        gain, width = capped.gain, WIDTH * max(min(capped.gain, 1.0), capped.gain / 100) + 1e-12
        policy = TablePolicy.over(product.numbering, capped.actions, problem.model)
        states, shares, left_out = _follow(policy, problem, min(width / 10 / (gain + 1e-6), 1e-7))
        cost, ages = float(shares @ _costs(policy, problem, states)), layout.ages(states)
        upper = max(cost * (1 + left_out), capped.lower)
        found = ChainOptimum(policy, cost, tuple((shares @ ages).tolist()), capped.lower, upper)
        if upper - capped.lower <= 0.9 * width or cost - gain <= 0.3 * width:
            return found
        caps = _larger(caps, ages, shares, (cost - gain) / (0.3 * width))
    if found and found.upper <= found.lower * (1 + WIDTH):
        return found
    raise TooLarge(
        f"the problem {problem} is too large for an exact answer: it needs about "
        f"10^{log_size(layout, caps) / math.log(10):.1f} states, and the limit is "
        f"10^{math.log10(MAX_STATES):.0f}. Use `lower_bound` and `simulate`, as `train` and "
        "`benchmark` then do"
    )


def log_size(layout: Layout, caps: np.ndarray) -> float:
    """About the logarithm of the capped problem's states, which may be past any float."""
    k, spare = np.array(layout.sizes), caps - np.array(layout.sizes) + 1.0
    held = k - (len(k) > 1)  # with several sources, an update without symbols is left out
    return float(np.log(spare + held * spare**2 / 2).sum() + len(layout.bits) * math.log(2))


def _follow(policy: TablePolicy, problem: Problem, tolerance: float) -> Visits:
    chances = partial(chances_of, policy, count=problem.layout.action_count)
    chain = Chain(problem, chances, np.array(problem.layout.start))
    return settle(chain, problem, tolerance=tolerance, threshold=tolerance * 1e-6)


def _costs(policy: TablePolicy, problem: Problem, states: np.ndarray) -> np.ndarray:
    batches = (part.astype(np.int64) for part in in_batches(states))
    return np.concatenate([problem.cost(batch, policy(batch)) for batch in batches])


def _larger(caps: np.ndarray, ages: np.ndarray, shares: np.ndarray, factor: float) -> np.ndarray:
    """Caps that are passed `factor` times less often, going by how the ages' tails fall."""
    at, before = (shares @ (ages == caps - back) + 1e-300 for back in (0, 4))
    fall = np.maximum(np.log(before / at) / 4, 1e-3)
    more = np.ceil(np.log(factor * len(caps) * at / at.max()) / fall)
    return caps + np.clip(more, at == at.max(), np.maximum(caps // 2, 4)).astype(int)


class Advantages:
    """From values with roomier caps. Past the ages that no cap bends, they go on in a line."""

    def __init__(self, problem: Problem, found: ChainOptimum) -> None:
        self._problem, self._gain = problem, found.lower
        layout, own = problem.layout, found.policy.numbering.last_ages
        scales = np.linspace(2.5, 1, 16)
        fitting = (s for s in scales if log_size(layout, s * own) <= math.log(ROOMY_STATES))
        self._caps = (next(fitting, 1.0) * own).astype(int)
        self.exact_ages = np.maximum(
            self._caps - 3 * own // 4, np.maximum(3 * own // 4, 2 * np.array(layout.sizes) + 2)
        )

    def __call__(self, states: np.ndarray) -> np.ndarray:
        parts = map(self._q_values, in_batches(states))
        q = np.concatenate([np.zeros((0, self._problem.layout.action_count)), *parts])
        return np.asarray(q - q.min(axis=1, keepdims=True))

    @cached_property
    def _table(self) -> tuple[Numbering, np.ndarray]:
        product = self._problem.capped(self._caps)
        return product.numbering, solve_capped(product, self._gain, 1e-11).values

    def _q_values(self, states: np.ndarray) -> np.ndarray:
        problem, columns = self._problem, []
        for action in range(problem.layout.action_count):
            actions = np.full(len(states), action)
            ahead = (odds * self._value(after) for odds, after in problem.outcomes(states, actions))
            columns.append(problem.cost(states, actions) + sum(ahead))
        return np.column_stack(columns)

    def _value(self, states: np.ndarray) -> np.ndarray:
        numbering, values = self._table
        near = states.copy()
        ages, d, _ = self._problem.layout.sources(near)
        excess = np.maximum(ages - self.exact_ages, 0)
        excess_d = np.clip(d - self.exact_ages // 2, 0, excess)
        ages -= excess
        d -= excess_d
        result = base = values[numbering.index(near)]
        for source in np.flatnonzero(excess.any(axis=0)):
            for slots, entries in [(excess - excess_d, 1), (excess_d, 2)]:  # δ alone, or δ with d
                back = near.copy()
                back[slots[:, source] > 0, 3 * source : 3 * source + entries] -= 1
                result = result + slots[:, source] * (base - values[numbering.index(back)])
        return np.asarray(result)
