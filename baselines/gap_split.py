"""Where a policy loses.

With A(s, a) what action a loses against the best one under the optimal relative values, and μ
the policy's long-run distribution of states, its cost exceeds the optimum by Σ μ(s) A(s, π(s)).
"""

from dataclasses import dataclass
from typing import Unpack

import numpy as np

from aoi_gym._types import MaxAge
from aoi_gym.acting import chooser, with_fallback
from aoi_gym.adapters import EnvLike, adapt
from aoi_gym.asking import leaving_no_keys
from aoi_gym.baselines._long_run import LongRun
from aoi_gym.baselines._scale import ROUNDING, Scale, scale_of
from aoi_gym.baselines.evaluation import explain_starving
from aoi_gym.baselines.solver import optimum
from aoi_gym.core.numbering import in_batches
from aoi_gym.keywords import ProblemKeywords
from aoi_gym.policies import Policy


@dataclass(frozen=True)
class GapSplit:
    """What `split_gap` returns.

    Attributes:
        states: The states that the policy visits, one a row.
        time_share: Each state's stationary probability.
        gap: Each state's part of the gap.
        agreement: The share of slots in which the policy takes an optimal action.
    """

    states: np.ndarray
    time_share: np.ndarray
    gap: np.ndarray
    agreement: float | None = None


def split_gap(
    policy: object,
    env: EnvLike | None = None,
    *,
    max_age: MaxAge | None = None,
    deterministic: bool = True,
    **keywords: Unpack[ProblemKeywords],
) -> GapSplit:
    """Find the states in which a policy loses against the optimum.

    Args:
        policy: Anything that `evaluate` takes.
        env: The env that the policy acts on. Leave it out to give keywords.
        max_age: Past this age, the fallback policy acts.
        deterministic: With False, use an SB3 model's action distribution.
        **keywords: The problem, as `gym.make` takes it. See `ProblemKeywords`.

    Returns:
        Each visited state's part of the gap. The parts add up to the gap of `evaluate`.

    Example:
        >>> split = split_gap(lambda state: state[2] == 0, k=5, p=0.5)
        >>> round(float(split.gap.sum()), 4)
        0.0151
    """
    with leaving_no_keys(policy):
        subject = adapt(policy, env, keywords, deterministic, max_age)
        scale = scale_of(subject.problem)
        on_states = subject.on_states(max_age)
        run = scale.long_run(on_states, max_age)
        return split_run(on_states, scale, run, max_age)


def split_run(
    policy: Policy, scale: Scale, run: LongRun, max_age: MaxAge | None = None
) -> GapSplit:
    if run.visits is None:
        explanation = explain_starving(policy, scale, run)
        raise ValueError(f"no state has a share of the time, since {explanation}")
    problem, optimal = scale.problem, scale.optimal
    if optimal == 0:
        raise ValueError(f"the optimum of {problem} is never late, so there is no split")
    states, shares = run.visits()
    advantages = optimum(problem, scale.tolerance).losses(states)
    choose = chooser(with_fallback(policy, problem.layout, max_age))
    losses, mistakes = np.zeros(len(states)), np.zeros(len(states))  # the means in each state
    for rows in in_batches(np.arange(len(states))):
        choices = choose(states[rows])
        taken = advantages[rows[choices.rows], problem.layout.action_numbers(choices.actions)]
        is_mistake = taken > ROUNDING * optimal
        losses[rows] = np.bincount(choices.rows, choices.probabilities * taken)
        mistakes[rows] = np.bincount(choices.rows, choices.probabilities * is_mistake)
    return GapSplit(
        states,
        time_share=shares,
        gap=shares * losses / optimal,
        agreement=1 - float(shares @ mistakes),
    )
