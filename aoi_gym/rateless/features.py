"""The scaled observations of rateless problems."""

from typing import TYPE_CHECKING

import numpy as np

from aoi_gym._types import AgeScale
from aoi_gym.core.views import FEATURE_RANGE, ScaledView

if TYPE_CHECKING:
    from aoi_gym.rateless.layout import RatelessLayout


class RatelessFeatures(ScaledView):
    """For each source, centred δ and d, a flag for d = 0 and l one-hot; then the state's bits."""

    def __init__(self, layout: "RatelessLayout", age_scale: AgeScale | None = None) -> None:
        if age_scale is None:
            age_scale = [1.5 * (k + sum(layout.sizes)) for k in layout.sizes]
        super().__init__(layout, age_scale)
        self._layout = layout
        widths = np.array(layout.sizes) + 3
        self._first, self._end = np.cumsum(widths) - widths, int(widths.sum())
        self._owner = np.repeat(np.arange(len(widths)), layout.sizes)  # of each one-hot entry
        self._held = np.concatenate([np.arange(k) for k in layout.sizes])
        self._one_hot = self._first[self._owner] + 3 + self._held
        self.one_hots = np.split(self._one_hot, np.cumsum(layout.sizes)[:-1])
        self.log_places = self._first + 1  # of d: the close decisions come early in an update
        self.width = self._end + len(layout.bits)

    def __call__(self, states: np.ndarray) -> np.ndarray:
        states = np.asarray(states)
        age, d, l = self._layout.sources(states)
        features = np.empty((*states.shape[:-1], self.width), np.float32)
        features[..., self._first] = 2 * np.minimum(age / self.scales, FEATURE_RANGE) - 2
        features[..., self.log_places] = 2 * np.minimum(d / self.scales, FEATURE_RANGE) - 1
        features[..., self._first + 2] = d == 0
        features[..., self._one_hot] = l[..., self._owner] == self._held
        features[..., self._end :] = self._layout.bits_of(states)
        return features

    def could_show(self, observations: np.ndarray) -> bool:
        ages = (observations[..., [self._first, self.log_places]] + [[2], [1]]) / 2
        slots = np.where(ages < FEATURE_RANGE, ages * self.scales, 0)
        flags = np.delete(observations, [*self._first, *self.log_places], axis=-1)
        whole = np.allclose(slots, slots.round(), rtol=0, atol=1e-5 * self.scales.max())
        return whole and bool(np.isin(flags, (0, 1)).all())
