"""What becomes of an agent's action when some sources forbid some of their actions.

A forbidden action acts as waiting. A source that may not wait is *busy*: it keeps a channel, and
takes its default action unless it is given another that is allowed. The agent's choices among the
other sources get the channels that are left, in the order in which it names them.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache

import numpy as np

from aoi_gym.core.layout import Layout


@dataclass(eq=False)
class Restrictions:
    """What each source can do, in a batch of states."""

    layout: Layout
    allowed: np.ndarray  # [row, source, own action]
    default_actions: np.ndarray  # [row, source]

    @cached_property
    def is_busy(self) -> np.ndarray:
        return ~self.allowed[..., 0]

    @cached_property
    def lacks_channels(self) -> bool:
        return bool(self.is_busy.sum(axis=1).max() > self.layout.channels)

    @cached_property
    def taken_by_source(self) -> Callable[[tuple[int, ...]], dict[int, int]]:
        """`taken_actions` in the only state, for one env, which asks again and again."""

        @lru_cache(maxsize=32)
        def taken(action: tuple[int, ...]) -> dict[int, int]:
            return dict(enumerate(self.taken_actions(np.array([action]))[0].tolist()))

        return taken

    def taken_actions(self, actions: np.ndarray) -> np.ndarray:
        """[row, source]: what each source does."""
        is_busy = self.is_busy
        rows = np.arange(len(actions))
        taken = np.zeros(is_busy.shape, np.int64)
        free_channels = self.layout.channels - is_busy.sum(axis=1)
        for of_channel in actions.reshape(len(actions), -1).T:
            source, action = self.layout.action_meanings[of_channel].T
            is_valid = (
                (action > 0) & self.allowed[rows, source, action] & (taken[rows, source] == 0)
            )
            needs_a_channel = is_valid & ~is_busy[rows, source]
            is_taken = is_valid & (~needs_a_channel | (free_channels > 0))
            taken[rows[is_taken], source[is_taken]] = action[is_taken]
            free_channels -= needs_a_channel & is_taken
        return np.where(is_busy & (taken == 0), self.default_actions, taken)

    @cached_property
    def action_masks(self) -> np.ndarray:
        """The busy sources get the first channels, one each, and the others share the rest.

        So a mask for each channel can say which actions are taken as they are given.
        """
        layout = self.layout
        source, action = layout.action_meanings.T
        # [row, action]: the channel of a busy source's action, and −1 for any other action.
        kept_channels = np.where(self.is_busy, self.is_busy.cumsum(axis=1) - 1, -1)[:, source]
        kept_channels[:, 0] = -1
        is_possible = self.allowed[:, source, action] | (action == 0)

        channels = np.arange(layout.channels)
        is_kept = channels < self.is_busy.sum(axis=1, keepdims=True)
        wanted = np.where(is_kept, channels, -1)  # [row, channel]
        masks = is_possible[:, None] & (kept_channels[:, None] == wanted[..., None])
        return np.asarray(masks.reshape(len(masks), *layout.action_shape, -1))
