"""Following as one the states that differ only in the d of updates with no symbol through.

That loses nothing if the policy neither reads such a d nor continues such an update. It is checked
on the likeliest states, and again on every state that is followed.
"""

from collections.abc import Callable

import numpy as np

from aoi_gym.core.layout import Layout
from aoi_gym.core.numbering import in_batches

Chances = Callable[[np.ndarray], np.ndarray]


class MindsEmptyUpdates(Exception):
    pass


def forget_empty_ages(layout: Layout, states: np.ndarray) -> np.ndarray:
    """Such a d becomes 1, which still tells that a start would preempt."""
    states = states.copy()
    _, d, l = layout.sources(states)
    np.minimum(d, 1, out=d, where=l == 0)
    return states


def checked(chances: Chances, layout: Layout, likeliest: np.ndarray) -> Chances:
    """`chances`, which raises `MindsEmptyUpdates` once states turn out to differ for it."""
    random = np.random.default_rng(0)

    def same(states: np.ndarray, twins: np.ndarray) -> np.ndarray:
        odds, (_, d, l) = chances(states), layout.sources(states)
        if odds[:, ::2][(d > 0) & (l == 0)].any() or not np.array_equal(odds, chances(twins)):
            raise MindsEmptyUpdates
        return odds

    def with_other_ages(states: np.ndarray) -> np.ndarray:
        ages, d, l = layout.sources(twins := states.copy())
        other = 1 + random.random(d.shape) * (ages - layout.sizes)
        np.copyto(d, other.astype(np.int64), where=(d > 0) & (l == 0))
        return same(states, twins)

    for part in in_batches(likeliest):
        batch = part.astype(np.int64)
        same(batch, forget_empty_ages(layout, batch))
    return with_other_ages
