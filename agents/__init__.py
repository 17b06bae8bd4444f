"""What learns. Run an agent with `aoi_gym.experiments.train`; write one against `Task`."""

from aoi_gym.agents.task import Task

__all__ = ["Task"]
