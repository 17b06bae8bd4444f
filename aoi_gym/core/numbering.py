"""Numbering any layout's states up to a last age, for tables."""

import math
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from aoi_gym._checks import TooLarge
from aoi_gym.core.layout import Layout, one_or_all
from aoi_gym.rateless.state_space import MergedSpace, StateSpace

MAX_STATES = 2**27
BATCH = 2**17  # states that a network can take at once


def in_batches(rows: np.ndarray) -> Iterator[np.ndarray]:
    return (rows[first : first + BATCH] for first in range(0, len(rows), BATCH))


class Numbering:
    """The states in which no source is older than its last age, in order of their entries.

    Args:
        merged: Number an update with no symbol through as no update.

    Attributes:
        max_age: The last age, or with several sources a tuple of them.
        parts: Each source's own states.
    """

    def __init__(self, layout: Layout, max_age: Any, merged: bool = False) -> None:
        self.layout, self.merged = layout, merged
        self.last_ages = layout.last_ages(max_age)
        ages = self.last_ages.tolist()
        self.parts = [
            (MergedSpace if merged else StateSpace)(k, age)
            for k, age in zip(layout.sizes, ages, strict=True)
        ]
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

    @cached_property
    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """What compiled code needs for `index`: see `kernels.table_rows`."""
        offsets = np.zeros((len(self.parts), 2, self.last_ages.max() + 1), np.int64)
        for own, part in zip(offsets, self.parts, strict=True):
            before_age, before_d = part.offsets[3:]
            own[0, part.k :] = np.pad(before_age, (0, own.shape[1] - part.max_age - 1), "edge")
            own[1] = np.pad(before_d, (0, own.shape[1] - len(before_d)), "edge")
        return offsets, np.array([part.size for part in self.parts])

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


def fits(layout: Layout, states: int) -> bool:
    """Whether any table has so few states."""
    try:
        return Numbering(layout, [2 * k for k in layout.sizes]).size <= states
    except TooLarge:
        return False


def affordable(layout: Layout, max_age: Any, states: int) -> Any:
    """`max_age`, lowered as far as need be for a table of so many states, or to the least."""
    sizes = np.array(layout.sizes)
    spare = np.array(layout.for_each_source("max_age", max_age), float) - sizes
    while (spare > sizes).any():
        n = np.maximum(spare.astype(int), sizes) + 1.0  # values of d at the last age
        counts = sizes * (n * (n + 1) - n * (sizes - 1) + (sizes - 1) * (sizes - 2) / 3) / 2
        if np.log2(counts).sum() + len(layout.bits) <= np.log2(states):
            break
        spare *= 0.99
    return one_or_all(np.maximum(sizes + spare, 2 * sizes).astype(int).tolist())
