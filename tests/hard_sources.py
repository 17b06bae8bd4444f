"""Published models on which caps are hard to choose, or serving the oldest is unstable."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from aoi_gym import Source
from aoi_gym.sources import Age, Arrivals, AtWill


@dataclass(frozen=True)
class Costing(Source):
    """`AtWill`, with any cost of the age."""

    p: float
    of_age: Callable[[int], float]

    start = Age(1)
    actions = ("wait", "send")
    ages = ("age",)
    outcomes = AtWill.outcomes

    def cost(self, state: Age, action: int) -> float:
        return self.of_age(state.age)


class Queued(NamedTuple):
    age: int
    head: int  # the age of the oldest packet, or −1 if there is none
    on: int


class Fifo(Source):
    """Packets arrive at the rate 1/3, and the channel is seen to be on or off by a fair coin."""

    start = Queued(age=1, head=0, on=1)
    actions = ("wait", "send")
    ages = ("age", "head")

    def outcomes(self, state: Queued, action: int) -> Iterator[tuple[float, Queued]]:
        leaves = action and state.on and state.head >= 0
        age = state.head + 1 if leaves else state.age + 1
        for on in (0, 1):
            if state.head >= 0 and not leaves:
                yield 0.5, Queued(age, state.head + 1, on)
                continue
            left = 0.5
            for head in range(max(state.head, 0), -1, -1):  # the next packet, oldest first
                yield left / 3, Queued(age, head, on)
                left *= 2 / 3
            yield left, Queued(age, -1, on)

    def cost(self, state: Queued, action: int) -> float:
        return state.age


HARD = {
    "two Arrivals without buffers": [Arrivals(1, 0.2, False)] * 2,
    "age² and 3^age": [Costing(0.65, lambda age: age**2), Costing(0.8, lambda age: 3**age)],
    "1.69^age and 1.05^age": [
        Costing(0.9, lambda age: 1.69**age),
        Costing(0.4, lambda age: 1.05**age),
    ],
    "a first-in, first-out queue": [Fifo()],
}
