"""Numbering any layout's states up to a last age, for tables."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from aoi_gym._checks import TooLarge
from aoi_gym.problems.layout import Layout, one_or_all
from aoi_gym.state_space import StateSpace

MAX_STATES = 2**27
BATCH = 2**17  # states that a network can take at once


class Numbering:
    """The states in which no source is older than its last age, in order of their entries.

    Attributes:
        max_age: The last age, or with several sources a tuple of them.
        parts: Each source's own states.
    """

    def __init__(self, layout: Layout, max_age: Any) -> None:
        self.layout = layout
        self.last_ages = layout.last_ages(max_age)
        ages = self.last_ages.tolist()
        self.parts = [StateSpace(k, age) for k, age in zip(layout.sizes, ages, strict=True)]
        self.max_age = one_or_all(ages)
        self.size = math.prod(part.size for part in self.parts) << len(layout.bits)
        if self.size > MAX_STATES:
            raise TooLarge(
                f"a table for {len(self.parts)} sources and {len(layout.bits)} further bits with "
                f"ages up to {self.last_ages.max():,} has about 10^{math.log10(self.size):.0f} "
                f"states; the limit is {MAX_STATES:,}"
            )

    def index(self, states: Any) -> Any:
        """The rows of `states`; one past a last age gets its capped twin's."""
        states, rows = np.asarray(states), np.int64(0)
        for source, part in enumerate(self.parts):
            rows = rows * part.size + part.index(states[..., 3 * source : 3 * source + 3])
        for bit in range(len(self.layout.bits)):
            rows = 2 * rows + states[..., 3 * len(self.parts) + bit]
        return rows

    def holds(self, states: np.ndarray) -> Any:
        return (self.layout.ages(states) <= self.last_ages).all(axis=-1)

    def states_at(self, rows: np.ndarray) -> np.ndarray:
        shape = [part.size for part in self.parts] + [2] * len(self.layout.bits)
        places = np.unravel_index(rows, shape)
        sources = [part.states[place] for part, place in zip(self.parts, places, strict=False)]
        return np.column_stack([*sources, *places[len(self.parts) :]])

    @cached_property
    def states(self) -> np.ndarray:
        """Every state, one a row."""
        return self.states_at(np.arange(self.size))

    def batches(self) -> Iterator[np.ndarray]:
        """Every state, a batch at a time."""
        for first in range(0, self.size, BATCH):
            yield self.states_at(np.arange(first, min(first + BATCH, self.size)))


def affordable(layout: Layout, max_age: Any, states: int) -> Any:
    """`max_age`, lowered as far as need be for a table of about so many states."""
    sizes = np.array(layout.sizes)
    ages = np.array(layout.for_each_source("max_age", max_age), float)
    counts = np.log(sizes * np.maximum(ages - sizes, 1) ** 2 / 2).sum() + len(layout.bits) * np.log(
        2
    )
    shrink = min(np.exp((np.log(states) - counts) / (2 * len(sizes))), 1.0)
    return one_or_all(np.maximum(sizes + shrink * (ages - sizes), 2 * sizes).astype(int).tolist())
