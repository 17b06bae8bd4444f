"""A policy's averages by sampling the vector env: the independent check on `evaluate`."""

from dataclasses import dataclass
from typing import Any

import gymnasium as gym
import numpy as np
from scipy.special import stdtrit

from aoi_gym._checks import number_in, whole_number
from aoi_gym.adapters import policy_and_problem
from aoi_gym.baselines._lattice.service import Service

WARM_UP_UPDATES = 30


@dataclass(frozen=True)
class Simulation:
    """Sample means, with confidence intervals from the spread of independent links."""

    average_age: float
    age_interval: tuple[float, float]
    average_cost: float
    cost_interval: tuple[float, float]


def simulate(
    policy: Any,
    env: Any = None,
    *,
    steps: int = 10**6,
    seed: int = 0,
    confidence: float = 0.95,
    **keywords: Any,
) -> Simulation:
    """Average about `steps` slots. Each link first runs a while uncounted, to forget its reset."""
    policy, model = policy_and_problem(policy, env, keywords)
    steps = whole_number("steps", steps, 100)
    confidence = number_in("confidence", confidence, "(0, 1)")
    warm_up = int(WARM_UP_UPDATES * Service(model).remaining.max())
    links = int(np.clip(steps // (4 * warm_up), 32, 4096))
    slots = steps // links
    envs = gym.make_vec("RatelessAoI-v0", links, max_episode_steps=-1, **model.keywords)
    states, _ = envs.reset(seed=seed)
    totals = np.zeros((2, links))
    for slot in range(-warm_up, slots):
        after, rewards, *_ = envs.step(policy(states))
        if slot >= 0:
            totals[0] += states[:, 0]
            totals[1] -= rewards
        states = after
    means = totals / slots
    margins = stdtrit(links - 1, (1 + confidence) / 2) * means.std(axis=1, ddof=1) / links**0.5
    (age, cost), (age_margin, cost_margin) = means.mean(axis=1).tolist(), margins.tolist()
    return Simulation(
        age, (age - age_margin, age + age_margin), cost, (cost - cost_margin, cost + cost_margin)
    )
