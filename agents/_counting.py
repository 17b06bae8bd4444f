"""Counting the steps that an agent takes, also in envs that it runs in other processes."""

import os
import tempfile
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym

from aoi_gym.adapters.stages import Transparent


class Tally:
    """Steps in this process are added up. Another process appends a byte for each to a file."""

    def __init__(self, notify: Callable[[int], None] | None, every: int) -> None:
        self._notify, self._every = notify, every
        self._steps = self._next_notice = 0
        self._process = os.getpid()
        descriptor, self._path = tempfile.mkstemp(prefix="aoi-gym-steps-")
        os.close(descriptor)
        self._file: Any = None
        weakref.finalize(self, _remove, self._path, self._process)

    @property
    def steps(self) -> int:
        return self._steps + os.stat(self._path).st_size  # noqa: PTH116 (a Path is too slow here)

    def add(self, steps: int) -> None:
        if os.getpid() != self._process:
            self._file = self._file or Path(self._path).open("ab", buffering=0)  # noqa: SIM115
            self._file.write(bytes(steps))
            return
        self._steps += steps
        if self._notify and self._steps >= self._next_notice:
            self._next_notice = self._steps + self._every
            self._notify(self.steps)

    def __getstate__(self) -> dict[str, Any]:
        """A copy counts through the file, wherever it is."""
        return vars(self) | {"_notify": None, "_file": None, "_process": None}


def _remove(path: str, process: int) -> None:
    if os.getpid() == process:
        Path(path).unlink(missing_ok=True)


class Counted(gym.Wrapper[Any, Any, Any, Any], Transparent):
    def __init__(self, env: gym.Env[Any, Any], tally: Tally) -> None:
        super().__init__(env)
        self._tally = tally

    def step(self, action: Any) -> Any:
        self._tally.add(1)
        return self.env.step(action)


class VectorCounted(gym.vector.VectorWrapper, Transparent):
    def __init__(self, env: gym.vector.VectorEnv, tally: Tally) -> None:
        super().__init__(env)
        self._tally = tally

    def step(self, actions: Any) -> Any:
        self._tally.add(self.num_envs)
        return self.env.step(actions)
