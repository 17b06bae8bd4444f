"""Further inputs that our networks make from the scaled features."""

import numpy as np
import torch
from gymnasium import spaces
from stable_baselines3.common.torch_layers import BaseFeaturesExtractor

from aoi_gym.views import ScaledView


def smoothing(view: ScaledView, strength: float) -> np.ndarray:
    """[input, feature]: the features, and further linear functions of each one-hot l."""
    same = np.eye(view.width)
    rows = [same]
    for places in view.one_hots:
        k = len(places)
        steps = np.triu(np.ones((k, k)))
        steps = (steps - steps.mean(axis=1, keepdims=True)) * 2 * strength / k**0.5
        rows.append(
            np.vstack([steps, 1.5 * np.linspace(-1, 1, k) * (k > 1)]) @ np.eye(view.width)[places]
        )
        same[places] *= 0.3
    return np.vstack(rows)


class WithLogarithms(BaseFeaturesExtractor):
    """`smoothing`, and the logarithm of each d: the close decisions come early in an update.

    Saved models refer to this class, so its name, place and arguments stay.
    """

    def __init__(self, space: spaces.Box, mix: list[list[float]], d_places: list[int]) -> None:
        super().__init__(space, len(mix) + len(d_places))
        self._mix, self._d_places = torch.tensor(mix).T, d_places

    def forward(self, features: torch.Tensor) -> torch.Tensor:
        logarithms = torch.log(features[:, self._d_places] + 1.05) + 1  # the feature starts at −1
        return torch.cat([features @ self._mix, logarithms], dim=1)
