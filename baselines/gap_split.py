"""Where a policy loses.

With A(s, a) what action a loses against the best one under the optimal relative values, and μ
the policy's long-run distribution of states, its cost exceeds the optimum by Σ μ(s) A(s, π(s)).
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym.adapters import adapt
from aoi_gym.asking import leaving_no_keys
from aoi_gym.baselines._engines import follow
from aoi_gym.baselines._long_run import LongRun
from aoi_gym.baselines._scale import scale_of
from aoi_gym.baselines.evaluation import explain_starving, scored
from aoi_gym.baselines.solver import optimum
from aoi_gym.core.numbering import in_batches
from aoi_gym.core.problem import Problem
from aoi_gym.policies import Policy, chooser, with_fallback


@dataclass(frozen=True)
class GapSplit:
    """For each state that the policy visits: its share of the time, and its part of the gap."""

    states: np.ndarray
    time_share: np.ndarray
    gap: np.ndarray
    agreement: float | None = None  # the share of its slots in which it takes an optimal action


def split_gap(
    policy: Any,
    env: Any = None,
    *,
    max_age: Any = None,
    deterministic: bool = True,
    **keywords: Any,
) -> GapSplit:
    """Split a policy's gap by state. Takes what `evaluate` takes."""
    with leaving_no_keys(policy):
        subject = adapt(policy, env, keywords, deterministic, max_age)
        scale_of(subject.problem)
        on_states = subject.on_states(max_age)
        run = follow(on_states, subject.problem, max_age)
        return split_run(on_states, subject.problem, run, max_age)


def split_run(policy: Policy, problem: Problem, run: LongRun, max_age: Any = None) -> GapSplit:
    if run.visits is None:
        explanation = explain_starving(policy, problem, scored(run, problem))
        raise ValueError(f"no state has a share of the time, since {explanation}")
    optimal = scale_of(problem).optimal
    if optimal == 0:
        raise ValueError(f"the optimum of {problem} is never late, so there is no split")
    states, shares = run.visits()
    advantages = optimum(problem).losses(states)
    choose = chooser(with_fallback(policy, problem.layout, max_age))
    losses, mistakes = np.zeros(len(states)), np.zeros(len(states))  # the means in each state
    for rows in in_batches(np.arange(len(states))):
        choices = choose(states[rows])
        taken = advantages[rows[choices.rows], problem.layout.action_numbers(choices.actions)]
        losses[rows] = np.bincount(choices.rows, choices.probabilities * taken)
        mistakes[rows] = np.bincount(choices.rows, choices.probabilities * (taken > 1e-9 * optimal))
    return GapSplit(states, shares, shares * losses / optimal, 1 - float(shares @ mistakes))
