"""Where a policy loses.

With A(s, a) what action a loses against the best one under the optimal relative values, and μ
the policy's long-run distribution of states, its cost exceeds the optimum by Σ μ(s) A(s, π(s)).
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from aoi_gym.adapters import policy_and_problem
from aoi_gym.baselines._lattice.long_run import grid_states, long_run, occupancy
from aoi_gym.baselines._lattice.policy_iteration import Box, optimise
from aoi_gym.baselines._lattice.service import Service
from aoi_gym.baselines.evaluation import yardsticks


@dataclass(frozen=True)
class GapSplit:
    """For each state that the policy visits: its share of the time, and its part of the gap."""

    states: np.ndarray
    time_share: np.ndarray
    gap: np.ndarray


def split_gap(policy: Any, env: Any = None, **keywords: Any) -> GapSplit:
    """Split a policy's gap by state. Takes what `evaluate` takes."""
    policy, model = policy_and_problem(policy, env, keywords)
    run, optimal = long_run(policy, model), yardsticks(model)[0]
    if math.isinf(run.average_age):
        raise ValueError("the policy starves the monitor, so no state has a share of its time")
    if optimal == 0 or (model.deadline and optimal >= 1):
        raise ValueError(f"the optimum of {model} is always or never late, so there is no split")
    optimum = optimise(model, run.reach)
    reach = len(optimum.rule) - 1
    shares = occupancy(policy, model, reach)
    advantage = np.zeros_like(shares)
    Box(model, Service(model), reach).improve(optimum.values, advantage)
    places = np.nonzero(shares)
    states = grid_states(model, places)
    lost = np.maximum(np.where(policy(states) == 1, -1, 1) * advantage[places], 0.0)
    return GapSplit(states, shares[places], shares[places] * lost / optimal)
