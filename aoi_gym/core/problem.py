"""What a problem is. Envs, agents, scoring, runs and sweeps use only this."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import Any, ClassVar

import numpy as np

from aoi_gym.core.layout import Layout
from aoi_gym.core.numbering import Numbering
from aoi_gym.core.tables import Factor, Product, certain

EVENTS = ("sent", "delivered", "decoded", "preempted")
Step = tuple[tuple[int, ...], float, dict[str, Any]]  # the next state, the cost, and the events


class Problem(ABC):
    """A subclass is a frozen dataclass of parameters, and is listed in `problems.KINDS`."""

    env_id: ClassVar[str] = "RatelessAoI-v0"
    takes_trace: ClassVar[bool] = True

    @classmethod
    @abstractmethod
    def claims(cls, keywords: dict[str, Any]) -> bool:
        """Whether these keywords ask for this kind of problem."""

    @classmethod
    @abstractmethod
    def from_keywords(cls, **keywords: Any) -> "Problem":
        """Check the keywords of `gym.make`, and make the problem."""

    @property
    @abstractmethod
    def keywords(self) -> dict[str, Any]:
        """What to pass to `gym.make`, `solve` or `evaluate` to get this problem."""

    @property
    @abstractmethod
    def layout(self) -> Layout:
        """Its states and actions."""

    @property
    @abstractmethod
    def rules(self) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        """Simple policies by name. The best of those in `zero_rules` gets a score of 0."""

    @property
    def zero_rules(self) -> list[str]:
        return list(self.rules)

    @property
    @abstractmethod
    def old_ages(self) -> tuple[int, ...]:
        """For each source, an age that a good policy hardly ever passes."""

    @abstractmethod
    def cost(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        """The cost of a step from each row."""

    @abstractmethod
    def outcomes(
        self, states: np.ndarray, actions: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """Yield (chances, next states) for each way that a step can go; the erasure is last."""

    @abstractmethod
    def step(self, state: tuple[int, ...], action: int, draw: float, clear: bool | None) -> Step:
        """One step in plain Python, by a uniform `draw`. `clear` is a trace's entry."""

    def step_many(
        self, columns: np.ndarray, actions: np.ndarray, key: int, clear: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        """Advance `columns`, a state in each, in place. A compiled version is much the faster.

        Returns the rewards, and a row for each of `EVENTS` followed by as many rows of True.
        """
        draws = np.random.default_rng(key).random(len(actions))
        rewards, flags = np.empty(len(actions)), np.ones((2 * len(EVENTS), len(actions)), bool)
        for i, state in enumerate(columns.T.tolist()):
            entry = None if clear is None else bool(clear[i])
            columns[:, i], cost, events = self.step(tuple(state), int(actions[i]), draws[i], entry)
            rewards[i], flags[: len(EVENTS), i] = -cost, [events[name] for name in EVENTS]
        return rewards, flags

    def capped(self, caps: Any) -> Product:
        """The problem with each source's age capped. Two factors make it faster than this one."""
        numbering, moves = Numbering(self.layout, caps), np.arange(self.layout.action_count)
        states = np.repeat(numbering.states, len(moves), axis=0)
        actions, shape = np.tile(moves, numbering.size), (numbering.size, len(moves), -1)
        possible = [each for each in self.outcomes(states, actions) if each[0].any()]
        outer = Factor(
            self.cost(states, actions).astype(float).reshape(shape[:2]),
            np.column_stack([numbering.index(after) for _, after in possible]).reshape(shape),
            np.column_stack([chance for chance, _ in possible]).reshape(shape),
        )
        return Product(numbering, outer, numbering.states[:, 0], certain(moves[None]), 1)

    @property
    def relaxed(self) -> "Problem | None":
        """An easier problem whose optimum is no higher, for when this one is too large."""
        return None

    @property
    def model(self) -> Any:
        """What results and policies hold to name their problem."""
        return self

    @property
    def variants(self) -> list[str]:
        """The keywords by which this problem departs from the paper's."""
        return [name for name in self.keywords if name not in ("k", "p")]

    def __str__(self) -> str:
        return describe(self.keywords)


def describe(keywords: dict[str, Any]) -> str:
    def text(value: Any) -> str:
        if not np.ndim(value):
            return f"{value:.10g}"
        rest = f", … {len(value):,} in all" if len(value) > 8 else ""
        return f"({', '.join(map(text, value[:8]))}{rest})"

    return ", ".join(f"{name} = {text(value)}" for name, value in keywords.items())
