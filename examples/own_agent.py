"""An agent of your own: try "drop when l < slope · d" for a few slopes, and keep the best.

aoi-gym benchmark --agents examples.own_agent:slope_search q-learning --steps 1e6
"""

import numpy as np

from aoi_gym.agents import Task


def with_slope(slope: float):
    return lambda states: (states[..., 2] <= slope * states[..., 1]).astype(int)


def slope_search(task: Task, candidates: int = 8):
    envs = task.make_vec(16)
    slots = task.steps // (envs.num_envs * candidates)
    best = with_slope(0.0)
    best_reward = -np.inf
    for slope in np.linspace(0.0, 0.35, candidates):
        policy = with_slope(slope)
        reward = 0.0
        states, _ = envs.reset(seed=task.seed)  # the same erasures for every candidate
        for _ in range(slots):
            states, rewards, *_ = envs.step(policy(states))
            reward += rewards.sum()
        if reward > best_reward:
            best = policy
            best_reward = reward
        task.report(best)  # a point on the learning curve
    return best


slope_search.knows = "a policy's form"  # shown beside its results
