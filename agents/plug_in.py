"""Estimate the channel from feedback, and solve. It knows the dynamics, the code and the cost."""

import contextlib

import numpy as np

from aoi_gym.agents._experience import Checkpoints, transitions
from aoi_gym.agents.settings import PlugInSettings
from aoi_gym.agents.task import Task
from aoi_gym.baselines import solve
from aoi_gym.policies import ThresholdPolicy


def train(task: Task, settings: PlugInSettings) -> ThresholdPolicy:
    counts = np.full((2, 2), settings.prior)  # [last outcome, or 0 if unseen; this outcome]

    def policy() -> ThresholdPolicy:
        first, second = (counts[:, 1] / counts.sum(axis=1)).tolist()
        channel = (
            {"p_after_erasure": first, "p_after_success": second} if task.bursty else {"p": first}
        )
        return solve(**task.known, **channel).policy

    checkpoints = Checkpoints(task)
    # The finishing rule sends in every slot, so every slot tells something of the channel.
    for batch in transitions(task, task.steps, task.steps // 10_000, task.layout.finish, task.seed):
        last = batch.states[:, 3] if task.bursty else np.zeros_like(batch.actions)
        np.add.at(counts, (last, batch.info["delivered"].astype(int)), 1)
        if checkpoints.due():
            with contextlib.suppress(ValueError):  # an early estimate may be too small to solve
                task.report(policy())
    return policy()
