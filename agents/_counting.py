"""Recording the steps that an agent takes, also in envs that it runs in other processes."""

import os
import shutil
import tempfile
import uuid
import weakref
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any, BinaryIO

import gymnasium as gym
import numpy as np

from aoi_gym.adapters.stacks import Transparent
from aoi_gym.core.layout import Layout

Listener = Callable[[np.ndarray, np.ndarray], None]  # Given states and their actions.
RESETTING = -1  # The action of a step that only resets.
MAX_WAITING = 4096  # The listener is told of about this many steps at a time.
ENTRY_BYTES = 8  # Another process writes its steps as 64-bit integers.


class Ledger:
    """Steps in this process are counted directly. Any other process writes its own to a file.

    Each has a file to itself, since on Windows two that append to one overwrite each other.

    Args:
        listener: Is told of every step.
        notify: Is given the count of the steps, once in `every`.
    """

    def __init__(
        self,
        layout: Layout,
        listener: Listener | None,
        notify: Callable[[int], None] | None,
        every: int,
    ) -> None:
        self._listener = listener
        self._notify = notify
        self._every = every
        self._state_width = len(layout.start)
        self._action_shape = layout.action_shape
        self._width = self._state_width + layout.channels
        self._steps = self._next_notice = 0
        self._waiting: list[list[int]] = []
        self._batches: list[tuple[np.ndarray, np.ndarray]] = []
        self._process = os.getpid()
        self._folder = Path(tempfile.gettempdir(), f"aoi-gym-steps-{uuid.uuid4().hex}")
        self._steps_read: Counter[Path] = Counter()
        self._own_file: BinaryIO | None = None
        self._writer: int | None = None  # The process that opened that file.
        weakref.finalize(self, _remove, self._folder, self._process)

    @property
    def steps(self) -> int:
        return self._steps + sum(self._unread_steps().values())

    def add_one(self, step: list[int]) -> None:
        """Record one step, given as the state's entries and then the action."""
        if os.getpid() != self._process:
            return self._send(np.array(step, np.int64))
        self._waiting.append(step)
        if len(self._waiting) >= MAX_WAITING:
            self.settle()
        self._count(1)

    def add(self, states: np.ndarray, actions: np.ndarray) -> None:
        if os.getpid() != self._process:
            return self._send(np.column_stack([states, actions]))
        self._batches.append((states, actions))
        if len(self._batches) * len(actions) >= MAX_WAITING:
            self._pass_on()
        self._count(len(actions))

    def settle(self) -> None:
        """Tell the listener of all the steps so far."""
        parts = [np.array(self._waiting, np.int64).ravel()]
        self._waiting = []
        for path, steps in self._unread_steps().items():
            offset = self._steps_read[path] * self._width * ENTRY_BYTES
            parts.append(np.fromfile(path, np.int64, steps * self._width, offset=offset))
            self._steps_read[path] += steps
            self._steps += steps
        rows = np.concatenate(parts).reshape(-1, self._width)
        states, actions = np.hsplit(rows, [self._state_width])
        self._batches.append((states, actions.reshape(-1, *self._action_shape)))
        self._pass_on()

    def close(self) -> None:
        try:
            self.settle()
        finally:
            _remove(self._folder, self._process)

    def _pass_on(self) -> None:
        states, actions = map(np.concatenate, zip(*self._batches, strict=True))
        self._batches = []
        if self._listener and len(states):
            self._listener(states, actions)

    def _unread_steps(self) -> dict[Path, int]:
        paths = self._folder.iterdir() if self._folder.exists() else ()
        step_bytes = self._width * ENTRY_BYTES
        return {path: path.stat().st_size // step_bytes - self._steps_read[path] for path in paths}

    def _count(self, steps: int) -> None:
        self._steps += steps
        if self._notify and self._steps >= self._next_notice:
            self._next_notice = self._steps + self._every
            self._notify(self.steps)

    def _send(self, rows: np.ndarray) -> None:
        if self._own_file is None or self._writer != os.getpid():
            self._folder.mkdir(mode=0o700, exist_ok=True)
            self._own_file = (self._folder / uuid.uuid4().hex).open("wb", buffering=0)
            self._writer = os.getpid()
        self._own_file.write(rows.tobytes())

    def __getstate__(self) -> dict[str, object]:
        """A copy writes to a file, wherever it is."""
        local = ["_listener", "_notify", "_own_file", "_process", "_waiting", "_batches"]
        return vars(self) | dict.fromkeys(local)


def _remove(folder: Path, process: int) -> None:
    if os.getpid() == process:
        shutil.rmtree(folder, ignore_errors=True)


class Counted(gym.Wrapper, Transparent):
    def __init__(self, env: gym.Env, ledger: Ledger) -> None:
        super().__init__(env)
        self._ledger = ledger

    def reset(self, **options: Any) -> Any:
        result = self.env.reset(**options)
        self._state = result[0].tolist()
        return result

    def step(self, action: Any) -> Any:
        result = self.env.step(action)
        self._ledger.add_one([*self._state, *np.asarray(action, np.int64).ravel().tolist()])
        self._state = result[0].tolist()
        return result


class VectorCounted(gym.vector.VectorWrapper, Transparent):
    def __init__(self, env: gym.vector.VectorEnv, ledger: Ledger) -> None:
        super().__init__(env)
        self._ledger = ledger
        self._ended = np.zeros(env.num_envs, bool)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> Any:
        result = self.env.reset(seed=seed, options=options)
        self._ended &= ~np.asarray((options or {}).get("reset_mask", True))
        self._states = result[0].copy()  # The agent may write to the array that it gets.
        return result

    def step(self, actions: Any) -> Any:
        result = self.env.step(actions)
        taken = np.array(actions, np.int64)
        taken[self._ended] = RESETTING
        self._ledger.add(self._states, taken)
        states, _, _, truncated, _ = result
        self._states = states.copy()
        self._ended = truncated.copy()
        return result
