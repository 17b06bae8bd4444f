"""A capped problem as the product of two small factors, so that solving it needs no matrix."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from aoi_gym.core.numbering import Numbering


class Factor(NamedTuple):
    """`targets` and `chances` are indexed [state, move, outcome], and `costs` [state, move]."""

    costs: np.ndarray
    targets: np.ndarray
    chances: np.ndarray


@dataclass(frozen=True)
class Product:
    """A state is a pair (i, j). An action moves j, and chooses by which move i goes on.

    Attributes:
        outer: The source that decodes the most rarely, with its states in order of `ages`.
        inner: All the rest. Its moves are the actions, its costs do not depend on them, and a
            target is (the outer move) · (its number of states) + (its next state).
        stride: How far apart `numbering` has two states that differ by 1 in i.
    """

    numbering: Numbering
    outer: Factor
    ages: np.ndarray
    inner: Factor
    stride: int

    @property
    def shape(self) -> tuple[int, int]:
        return len(self.outer.costs), len(self.inner.costs)

    def in_numbering(self, array: np.ndarray) -> np.ndarray:
        """From an array [i, j] to one with a row for each state."""
        return array.reshape(len(array), -1, self.stride).swapaxes(0, 1).ravel()


def certain(targets: np.ndarray) -> Factor:
    """An inner factor that costs nothing and leaves nothing to chance, from [state, action]."""
    return Factor(np.zeros(targets.shape), targets[..., None], np.ones((*targets.shape, 1)))
