"""The usual rules for several sources. Each takes a network's env or keywords, and gives a policy.

They know the model: all but `max_age_first` use p and the weights.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import numpy as np

from aoi_gym.adapters import problem_of
from aoi_gym.baselines._chain.lone_source import LoneSource
from aoi_gym.core.problem import Problem
from aoi_gym.policies import KnownPolicy, RandomRule, Rule
from aoi_gym.rateless.network import Network, by_index

GRID_CELLS = 2 * 10**7  # of all the one-step rule's tables together
FINEST, COARSEST = 400, 60  # ages in one of those tables


def max_age_first(env: Any = None, **keywords: Any) -> Rule:
    """Oldest first: finish an update that has a symbol through, or else start the oldest's."""
    network = _network("max_age_first", env, keywords)
    return Rule(network.rules["max-age-first"], network.layout)


def max_weight(env: Any = None, **keywords: Any) -> Rule:
    """The age index of linear Max-Weight: as `max_age_first`, by the largest √(w p / k) · δ."""
    network = _network("max_weight", env, keywords)
    return Rule(network.rules["max-weight"], network.layout)


def randomized(env: Any = None, **keywords: Any) -> RandomRule:
    """Serve each source with a fixed chance μ ∝ √(w (3k − 1) / p), by the restart rule."""
    network = _network("randomized", env, keywords)
    shares, layout = network.shares, network.layout

    def chances(states: np.ndarray) -> np.ndarray:
        empty = layout.sources(states)[2] == 0
        return np.stack([shares * ~empty, shares * empty], axis=-1).reshape(*empty.shape[:-1], -1)

    return RandomRule(chances, layout)


def whittle(env: Any = None, **keywords: Any) -> Rule:
    """Whittle's index, for k = 1 and a linear cost: the largest w p δ (δ + (2 − p) / p)."""
    network = _network("whittle", env, keywords)
    (k, p, weights, exponents), layout = network.arrays, network.layout
    if (k != 1).any() or (exponents != 1).any():
        raise ValueError(f"whittle is for k = 1 and age_exponent = 1, and not for {network}")

    def act(states: np.ndarray) -> np.ndarray:
        ages = layout.ages(states)
        return by_index(layout, states, weights * p * ages * (ages + (2 - p) / p))

    return Rule(act, layout)


def one_step(env: Any = None, **keywords: Any) -> Rule:
    """One step of policy improvement on `randomized`, with each source preempting optimally.

    It serves the source whose value gains the most from this slot.
    """
    network = _network("one_step", env, keywords)
    (k, p, weights, exponents), layout, shares = network.arrays, network.layout, network.shares
    cap = int(np.clip((GRID_CELLS / k.sum()) ** 0.5, COARSEST, FINEST))
    usual = (3 * k - 1) / (2 * p * shares)
    trusted = np.maximum(np.minimum(cap // 2, 6 * usual), 3 * k).astype(int)
    # A source that is seldom served is solved on a faster clock, and its values scaled back.
    speeds = np.clip(3 * usual / trusted, 1, 1 / shares)
    own = zip(
        k.tolist(), p.tolist(), exponents.tolist(), shares * speeds, trusted.tolist(), strict=True
    )
    tables = [_gains(*each) for each in own]
    firsts = np.cumsum([0, *(table.size for table in tables)])[:-1]
    gains = np.concatenate([table.ravel() for table in tables])

    def act(states: np.ndarray) -> np.ndarray:
        ages, d, l = layout.sources(states)
        row = np.clip(np.rint(ages / speeds), k, trusted)
        scale = ages / row
        place = (row * k + l) * (trusted + 1) + np.rint(d / scale)
        signed = gains[firsts + place.astype(np.int64)]
        source = (abs(signed) * weights * speeds * scale**exponents).argmax(axis=-1)
        return np.asarray(
            2 * source + np.signbit(np.take_along_axis(signed, source[..., None], -1)[..., 0])
        )

    return Rule(act, layout)


@lru_cache(maxsize=1024)
def _gains(k: int, p: float, exponent: float, share: float, ages: int) -> np.ndarray:
    """[δ, l, d]: what being served saves over waiting; negative where the way is to start anew."""
    cap = 2 * ages
    layers = np.zeros((ages + 2, k + 1, cap + 2))
    usual = ((3 * k - 1) / (2 * p * share)) ** exponent
    LoneSource(k, p, exponent, cap, cap, share).solve(usual, 1e-8, layers)
    ahead = layers[1:, :, 1 : ages + 2].copy()
    ahead[:, 0] = layers[1:, 0, :1]  # with no symbol held, d does not matter
    anew = p * ahead[:, 1:2, :1] + (1 - p) * ahead[:, :1, :1]
    going_on = p * ahead[:, 1:] + (1 - p) * ahead[:, :-1]
    going_on[:, 0] = np.inf
    saving = np.maximum(ahead[:, :-1] - np.minimum(anew, going_on), 0.0)
    return np.where(anew < going_on, -saving, saving).astype(np.float32)


def _network(rule: str, env: Any, keywords: dict[str, Any]) -> Network:
    problem = problem_of(env, keywords) if env is not None else Network.from_keywords(**keywords)
    if not isinstance(problem, Network):
        raise ValueError(f"{rule} schedules the sources of a network, and not the link {problem}")
    return problem


SCHEDULERS: dict[str, Callable[[Problem], KnownPolicy]] = {
    "max-age-first": max_age_first,
    "max-weight": max_weight,
    "randomized": randomized,
    "one-step": one_step,
    "whittle": whittle,
}
