"""One source that learns each slot's outcome some slots late."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from aoi_gym._checks import whole_number
from aoi_gym.core.layout import Layout
from aoi_gym.core.numbering import Numbering
from aoi_gym.core.problem import Problem, Step
from aoi_gym.core.tables import Product, certain
from aoi_gym.rateless.link import Link, LinkLayout

MAX_DELAY = 1000


@dataclass(frozen=True)
class LateLayout(Layout):
    """The link's state of `delay` slots ago, and then the actions since, oldest first."""

    link: LinkLayout
    delay: int

    @property
    def sizes(self) -> tuple[int, ...]:
        return self.link.sizes

    @property
    def bits(self) -> tuple[int, ...]:
        return self.link.bits + (0,) * self.delay

    @property
    def keywords(self) -> dict[str, Any]:
        return self.link.keywords | {"feedback_delay": self.delay}

    def describe(self) -> str:
        return f"{self.link.describe()} and then {self.delay} actions"

    def known(self, states: np.ndarray) -> np.ndarray:
        return states[..., : -self.delay]

    def unreported(self, states: np.ndarray) -> np.ndarray:
        return states[..., -self.delay :]

    def applied(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return states[..., -self.delay]

    def adopt(self, rule: Callable[[np.ndarray], Any]) -> Callable[[np.ndarray], np.ndarray]:
        """It starts only while no start of its own is still unreported."""
        return lambda states: rule(self.known(states)) * ~self.unreported(states).any(axis=-1)

    def finish(self, states: np.ndarray) -> np.ndarray:
        return self.adopt(self.link.finish)(states)

    def since_start(self, states: np.ndarray) -> np.ndarray:
        latest_first = self.unreported(states)[..., ::-1]
        reported = self.link.since_start(states) + self.delay
        return np.where(latest_first.any(axis=-1), latest_first.argmax(axis=-1) + 1, reported)

    def channel(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self.link.channel(states, actions)

    def channel_keywords(self, chances: list[float]) -> dict[str, Any]:
        return self.link.channel_keywords(chances)


@dataclass(frozen=True)
class LateFeedback(Problem):
    """A step applies the oldest action to the old state. The cost is that state's too."""

    link: Link
    delay: int

    @classmethod
    def claims(cls, keywords: dict[str, Any]) -> bool:
        return "feedback_delay" in keywords

    @classmethod
    def from_keywords(cls, feedback_delay: Any = 0, **keywords: Any) -> Problem:
        delay = whole_number("feedback_delay", feedback_delay, 0, MAX_DELAY)
        link = Link.from_keywords(**keywords)
        if delay and link.model.energy_price:
            raise ValueError(
                "feedback_delay excludes energy_price: a source that has not yet heard of a "
                "decoding would go on paying"
            )
        return cls(link, delay) if delay else link

    @property
    def keywords(self) -> dict[str, Any]:
        return self.link.keywords | {"feedback_delay": self.delay}

    @cached_property
    def layout(self) -> LateLayout:
        return LateLayout(self.link.layout, self.delay)

    @property
    def rules(self) -> dict[str, Callable[[np.ndarray], np.ndarray]]:
        return {name: self.layout.adopt(rule) for name, rule in self.link.rules.items()}

    @property
    def old_ages(self) -> tuple[int, ...]:
        return (self.link.old_ages[0] + 3 * self.delay,)

    @property
    def relaxed(self) -> Problem:
        return self.link

    def cost(self, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
        return self.link.cost(states, self.layout.applied(states, actions))

    def outcomes(
        self, states: np.ndarray, actions: np.ndarray
    ) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        unreported = self.layout.unreported(states)
        for chance, known in self.link.outcomes(self.layout.known(states), unreported[:, 0]):
            yield chance, np.concatenate([known, unreported[:, 1:], actions[:, None]], axis=1)

    def step(self, state: tuple[int, ...], action: int, draw: float, clear: bool | None) -> Step:
        oldest, *rest = state[-self.delay :]
        known, cost, events = self.link.step(state[: -self.delay], oldest, draw, clear)
        return (*known, *rest, action), cost, events

    def step_many(
        self, columns: np.ndarray, actions: np.ndarray, key: int, clear: np.ndarray | None
    ) -> tuple[np.ndarray, np.ndarray]:
        known, unreported = columns[: -self.delay], columns[-self.delay :]
        result = self.link.step_many(known, unreported[0], key, clear)
        unreported[:-1] = unreported[1:]
        unreported[-1] = actions
        return result

    def capped(self, caps: Any) -> Product:
        numbering, link = Numbering(self.layout, caps), self.link.capped(caps)
        # As bits, oldest first, the actions and the new one are the link's move and the next ones.
        queues = 2**self.delay
        inner = certain(np.arange(2 * queues).reshape(queues, 2))
        return Product(numbering, link.outer, link.ages, inner, queues)
