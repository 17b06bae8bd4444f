"""Treating as one the states that differ only in the d of updates with no symbol through.

That loses nothing if the policy neither reads such a d nor continues such an update. It is checked
on the likeliest states, and again on every state that is visited.
"""

from functools import partial

import numpy as np

from aoi_gym.core.numbering import in_batches
from aoi_gym.core.problem import Choices, Chooser, Lumping, NotLumpable
from aoi_gym.rateless.layout import RatelessLayout


def forget_empty_ages(layout: RatelessLayout, states: np.ndarray) -> np.ndarray:
    """Such a d becomes 1, which still tells that a start would preempt."""
    states = states.copy()
    _, d, l = layout.sources(states)
    np.minimum(d, 1, out=d, where=l == 0)
    return states


def lumping_empty_updates(layout: RatelessLayout, choose: Chooser, likely: np.ndarray) -> Lumping:
    random = np.random.default_rng(0)

    def same(states: np.ndarray, twins: np.ndarray) -> Choices:
        """The policy's choices in `states`, which must be those in their `twins` too."""
        choices = choose(states)
        _, d, l = layout.sources(states)
        source, action = np.divmod(choices.actions, 2)
        continues_empty = ((d > 0) & (l == 0))[choices.rows, source] & (action == 0)
        if continues_empty.any() or not all(map(np.array_equal, choices, choose(twins))):
            raise NotLumpable
        return choices

    def with_other_ages(states: np.ndarray) -> Choices:
        twins = states.copy()
        ages, d, l = layout.sources(twins)
        other = 1 + random.random(d.shape) * (ages - layout.sizes)
        np.copyto(d, other.astype(np.int64), where=(d > 0) & (l == 0))
        return same(states, twins)

    for part in in_batches(likely):
        batch = part.astype(np.int64)
        same(batch, forget_empty_ages(layout, batch))
    return Lumping(with_other_ages, partial(forget_empty_ages, layout))
