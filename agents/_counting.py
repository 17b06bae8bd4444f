"""Recording the steps that an agent takes, also in envs that it runs in other processes."""

import os
import tempfile
import weakref
from collections.abc import Callable
from pathlib import Path
from typing import Any

import gymnasium as gym
import numpy as np

from aoi_gym.adapters.stages import Transparent

Listener = Callable[[np.ndarray, np.ndarray], None]  # takes states, and the actions taken in them
RESETTING = -1  # in place of the action of a step that only resets
WAITING = 4096  # single steps are passed on so many at a time


class Ledger:
    """Steps in this process are counted directly. Another process appends its own to a file."""

    def __init__(
        self,
        width: int,
        listener: Listener | None,
        notify: Callable[[int], None] | None,
        every: int,
    ) -> None:
        self._width, self._listener, self._notify, self._every = width + 1, listener, notify, every
        self._steps = self._next_notice = self._read = 0
        self._waiting: list[list[int]] = []
        self._process = os.getpid()
        descriptor, name = tempfile.mkstemp(prefix="aoi-gym-steps-")
        os.close(descriptor)
        self._path = Path(name)
        self._file: Any = None
        weakref.finalize(self, _remove, self._path, self._process)

    @property
    def steps(self) -> int:
        return self._steps + self._path.stat().st_size // (8 * self._width)

    def add_one(self, step: list[int]) -> None:
        """A state's entries, and then the action."""
        if os.getpid() != self._process:
            return self._send(np.array(step, np.int64))
        self._waiting.append(step)
        if len(self._waiting) >= WAITING:
            self.settle()
        self._count(1)

    def add(self, states: np.ndarray, actions: np.ndarray) -> None:
        if os.getpid() != self._process:
            return self._send(np.column_stack([states, actions]))
        if self._listener:
            self._listener(states, actions)
        self._count(len(actions))

    def settle(self) -> None:
        """Tell the listener of all the steps so far."""
        count = (self.steps - self._steps) * self._width - self._read
        sent = np.fromfile(self._path, np.int64, count, offset=8 * self._read)
        rows = np.append(sent, np.array(self._waiting, np.int64)).reshape(-1, self._width)
        self._read, self._waiting = self._read + count, []
        if self._listener and len(rows):
            self._listener(rows[:, :-1].copy(), rows[:, -1].copy())

    def _count(self, steps: int) -> None:
        self._steps += steps
        if self._notify and self._steps >= self._next_notice:
            self._next_notice = self._steps + self._every
            self._notify(self.steps)

    def _send(self, rows: np.ndarray) -> None:
        self._file = self._file or self._path.open("ab", buffering=0)
        self._file.write(rows.tobytes())

    def __getstate__(self) -> dict[str, Any]:
        """A copy writes to the file, wherever it is."""
        return vars(self) | dict.fromkeys(["_listener", "_notify", "_file", "_process", "_waiting"])


def _remove(path: Path, process: int) -> None:
    if os.getpid() == process:
        path.unlink(missing_ok=True)


class Counted(gym.Wrapper[Any, Any, Any, Any], Transparent):
    def __init__(self, env: gym.Env[Any, Any], ledger: Ledger) -> None:
        super().__init__(env)
        self._ledger = ledger

    def reset(self, **options: Any) -> Any:
        result = self.env.reset(**options)
        self._state = result[0].tolist()
        return result

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self._ledger.add_one([*self._state, int(np.asarray(action).item())])
        self._state = result[0].tolist()
        return result


class VectorCounted(gym.vector.VectorWrapper, Transparent):
    def __init__(self, env: gym.vector.VectorEnv, ledger: Ledger) -> None:
        super().__init__(env)
        self._ledger, self._ended = ledger, np.zeros(env.num_envs, bool)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        result = self.env.reset(seed=seed, options=options)
        self._ended &= ~np.asarray((options or {}).get("reset_mask", True))
        self._states = result[0].copy()  # the agent may write to its own
        return result

    def step(self, actions: Any) -> Any:
        result = self.env.step(actions)
        taken = np.array(actions, np.int64)
        taken[self._ended] = RESETTING
        self._ledger.add(self._states, taken)
        self._states, self._ended = result[0].copy(), result[3].copy()
        return result
