"""Where a policy loses.

With A(s, a) what action a loses against the best one under the optimal relative values, and μ
the policy's long-run distribution of states, its cost exceeds the optimum by Σ μ(s) A(s, π(s)).
"""

from dataclasses import dataclass, replace
from typing import Unpack

import numpy as np

from aoi_gym._utils.display import Displayed, Summary, percent
from aoi_gym._utils.types import MaxAge
from aoi_gym.adapters import EnvLike, adapt
from aoi_gym.baselines.scoring.evaluation import explain_starving
from aoi_gym.baselines.scoring.scale import EQUAL_COSTS, NEGLIGIBLE_COST, Scale, scale_of
from aoi_gym.baselines.solvers.results import DEFAULT_WIDTH, LongRunAverages, checked_tolerance
from aoi_gym.baselines.solvers.solver import optimum
from aoi_gym.core.layout import in_batches
from aoi_gym.keywords import ProblemKeywords
from aoi_gym.policies.base import Policy
from aoi_gym.rateless.link import Link

SHOWN_STATES = 5  # A split prints this many of the costliest states.


@dataclass(frozen=True, repr=False)
class GapSplit(Displayed):
    """A policy's gap to the optimum, state by state, as `split_gap` returns it.

    Attributes:
        states: The states that the policy visits, one in each row.
        time_share: The long-run share of slots that it spends in each of them.
        gap: Each state's contribution to the gap: its time share, times the advantage of the action
            taken there, divided by the optimal cost.
        agreement: The share of slots in which the policy takes an optimal action. It is None if the
            optimum is less accurate than by default, since actions of nearly equal cost cannot then
            be told apart.
        accuracy: The largest error that the sum of `gap` may have, as in `Evaluation`.
    """

    states: np.ndarray
    time_share: np.ndarray
    gap: np.ndarray
    agreement: float | None = None
    accuracy: float = 0.0

    def _summary(self) -> Summary:
        rows = [
            [
                str(tuple(self.states[row].tolist())),
                percent(self.time_share[row], 2),
                percent(self.gap[row], error=self.accuracy),
            ]
            for row in np.argsort(-self.gap)[:SHOWN_STATES]
            if self.gap[row] > 0
        ]
        total = percent(self.gap.sum(), error=self.accuracy)
        title = f"A gap of {total} over {len(self.states):,} states, and where most of it lies"
        return Summary(title, rows, header=["state", "share of the slots", "part of the gap"])


def split_gap(
    policy: object,
    env: EnvLike | None = None,
    *,
    max_age: MaxAge | None = None,
    deterministic: bool = True,
    tolerance: float | None = None,
    **keywords: Unpack[ProblemKeywords],
) -> GapSplit:
    """Find the states in which a policy loses against the optimum.

    Args:
        policy: Anything that `evaluate` takes.
        env: The env that the policy acts on. Leave it out to describe the problem by keywords.
        max_age: Once an age exceeds this, a simple fallback policy acts in place of yours, as in
            `evaluate`.
        deterministic: True uses an SB3 model's greedy action, and False its distribution over
            actions.
        tolerance: The relative accuracy that you need of the optimum, from 1e-8 to 0.1. The default
            is 1e-6 or less, and a larger value is faster.
        **keywords: The problem, as `gym.make` takes it. See `ProblemKeywords`.

    Returns:
        Each visited state's contribution to the gap. They add up to the gap of `evaluate`.

    Examples:
        >>> split = split_gap(lambda state: state[2] == 0, k=5, p=0.5)
        >>> round(float(split.gap.sum()), 4)
        0.0151
    """
    adapted = adapt(policy, env, keywords, deterministic, max_age)
    scale = scale_of(adapted.problem, checked_tolerance(tolerance))
    on_states = adapted.on_states(max_age)
    return split_run(on_states, scale, scale.long_run(on_states, max_age), max_age)


def has_exact_advantages(scale: Scale) -> bool:
    """Whether the optimum supports a regret and an agreement.

    Its bounds limit the error of the average cost, but not that of any one advantage. So we trust
    those only at the caps that the default accuracy takes.
    """
    if isinstance(scale.problem, Link):
        return True
    is_close = scale.bound_width <= DEFAULT_WIDTH * scale.optimal + NEGLIGIBLE_COST
    return is_close and (scale.tolerance or 0.0) <= DEFAULT_WIDTH


def agreement(policy: Policy, scale: Scale, run: LongRunAverages) -> float | None:
    """`GapSplit.agreement`, without the states whose advantages would take the longest.

    Those are the very old ones, which need large tables, and the very rare ones, which are many.
    """
    assert run.visits is not None
    states, shares = run.visits()
    by_age = np.argsort(-scale.problem.layout.ages(states).max(axis=1))
    kept = by_age[np.cumsum(shares[by_age]) > DEFAULT_WIDTH]
    rising = np.sort(shares[kept])
    kept = np.sort(kept[shares[kept] >= rising[np.cumsum(rising).searchsorted(EQUAL_COSTS)]])
    usual = replace(run, visits=lambda: (states[kept], shares[kept]))
    return split_run(policy, scale, usual).agreement


def split_run(
    policy: Policy, scale: Scale, run: LongRunAverages, max_age: MaxAge | None = None
) -> GapSplit:
    if run.visits is None:
        explanation = explain_starving(policy, scale, run)
        raise ValueError(f"no state has a share of the time, since {explanation}")
    problem, optimal = scale.problem, scale.optimal
    if optimal == 0:
        raise ValueError(f"the optimum of {problem} is never late, so there is no split")
    states, shares = run.visits()
    advantages = optimum(problem, scale.tolerance).losses(states)
    choose = policy.with_fallback(problem.layout, max_age).choices
    losses, mistakes = np.zeros(len(states)), np.zeros(len(states))  # means in each state
    for rows in in_batches(np.arange(len(states))):
        choices = choose(states[rows])
        taken = advantages[rows[choices.rows], problem.layout.action_numbers(choices.actions)]
        is_mistake = taken > EQUAL_COSTS * optimal
        losses[rows] = np.bincount(choices.rows, choices.probabilities * taken)
        mistakes[rows] = np.bincount(choices.rows, choices.probabilities * is_mistake)
    return GapSplit(
        states,
        time_share=shares,
        gap=shares * losses / optimal,
        agreement=1 - float(shares @ mistakes) if has_exact_advantages(scale) else None,
        accuracy=scale.gap_error(run.average_cost, 2 * run.left_out * run.average_cost),
    )
