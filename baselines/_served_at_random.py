"""One rateless source that is served with a fixed probability: the values behind `one_step`."""

from dataclasses import dataclass

import numpy as np

from aoi_gym._jit import compiled
from aoi_gym.baselines._chain.renewal import Settled, settle_values


@dataclass(frozen=True)
class ServedAtRandom:
    """Ages stop at `cap` and d at `depth`, which can only lower the cost."""

    k: int
    p: float
    exponent: float
    cap: int
    depth: int
    share: float

    def solve(self, gain: float, tolerance: float, layers: np.ndarray | None = None) -> Settled:
        """Fills `layers`, if given, with the values [δ, l, d]; the row l = k is for a decoding."""
        k, depth = self.k, self.depth
        costs = np.arange(self.cap + 1.0) ** self.exponent
        kept = np.zeros((0, k + 1, depth + 2)) if layers is None else layers

        # Carried are the values after a decoding, by d, and then the oldest layer's.
        def sweep(carried: np.ndarray, gain: float) -> np.ndarray:
            layer = np.roll(carried, -1, axis=0)
            return np.roll(_sweep(layer, costs - gain, self.p, self.share, kept), 1, axis=0)

        scale = np.full((k + 1, depth + 2), costs[-1])
        scale[0] = costs[np.clip(np.arange(depth + 2), k, depth)]
        # From below, the oldest layer would creep up while the source rests. So it starts above.
        first = np.zeros(scale.shape)
        first[1:] = costs[-1] / self.share * np.arange(k, 0, -1)[:, None] / self.p
        return settle_values(sweep, first, scale, gain, tolerance)


@compiled
def _sweep(
    oldest: np.ndarray, costs: np.ndarray, p: float, share: float, layers: np.ndarray
) -> np.ndarray:
    """From the oldest layer down. Returns that layer anew, with the new values after a decoding."""
    k, depth, cap = len(oldest) - 1, oldest.shape[1] - 2, len(costs) - 1
    ahead, layer, result = oldest.copy(), oldest.copy(), oldest.copy()
    for age in range(cap + depth, k - 1, -1):  # at the cap the age stands still, so repeat it
        cost, resting = costs[min(age, cap)], ahead[0, 0]
        anew = p * ahead[1, 1] + (1 - p) * resting
        layer[0, 0] = cost + min(resting, (1 - share) * resting + share * anew)
        for l in range(1, k):
            for d in range(depth + 1):
                waiting = ahead[l, d + 1]
                served = min(p * ahead[l + 1, d + 1] + (1 - p) * waiting, anew)
                layer[l, d] = cost + min(resting, (1 - share) * waiting + share * served)
            layer[l, depth + 1] = layer[l, depth]
        if age == cap:
            result[:k], result[0] = layer[:k], layer[0, 0]
        if age <= depth:
            result[k, age] = layer[0, 0]
        if age < len(layers):
            layers[age] = layer
        ahead, layer = layer, ahead
    result[k, :k], result[k, depth + 1] = result[k, k], result[k, depth]
    return result
