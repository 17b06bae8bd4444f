"""The usual rules for several sources. Each takes an env or its keywords, and gives a policy.

All but `max_age_first` know the model.
"""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any, Unpack

import numpy as np

from aoi_gym._types import Keywords
from aoi_gym.adapters import EnvLike, problem_of
from aoi_gym.baselines._prices.index_tables import IndexRule, thinned
from aoi_gym.baselines._prices.relaxation import KEPT_STATES, SAMPLED_KINDS, relaxation
from aoi_gym.baselines._prices.whittle import whittle_table
from aoi_gym.baselines._served_at_random import ServedAtRandom
from aoi_gym.baselines.rules import rules_of
from aoi_gym.core.problem import LoneSource, Problem
from aoi_gym.keywords import ProblemKeywords
from aoi_gym.policies import KnownPolicy, RandomRule, Rule
from aoi_gym.rateless.layout import START
from aoi_gym.rateless.network import Network, by_index

GRID_CELLS = 2 * 10**7  # of all the one-step rule's tables together
FINEST, COARSEST = 400, 60  # ages in one of those tables
LEAST_WHITTLE_AGE = 100  # for a source with one age, whose table is small
COARSE_STEP = 0.2  # the ratio within which indices are found together, for many kinds of source


def max_age_first(env: EnvLike | None = None, **keywords: Unpack[ProblemKeywords]) -> Rule:
    """Serve the oldest sources, each by its default action. It is model-free.

    On the rateless network, an update that has a symbol through is finished first.

    Args:
        env: An env with several sources, or else give the keywords of `gym.make`.

    Returns:
        A policy for that env.

    Example:
        >>> from aoi_gym.sources import AtWill
        >>> int(max_age_first(sources=[AtWill(0.5)] * 3)((4, 9, 2)))  # serves source 1
        2
    """
    return rules_of(_several("max_age_first", env, keywords))["max-age-first"]


def max_weight(
    env: EnvLike | None = None, *, interrupt: bool = False, **keywords: Unpack[ProblemKeywords]
) -> Rule:
    """Linear Max-Weight on the rateless network: serve the largest √(w p / k) · δ.

    Args:
        env: A `RatelessAoINetwork-v0` env, or else give its keywords.
        interrupt: Choose anew in every slot. Otherwise an update with a symbol through is
            finished first. Neither form is always the better.

    Returns:
        A policy for that env.
    """
    name = "max-weight-interrupt" if interrupt else "max-weight"
    return rules_of(_network("max_weight", env, keywords))[name]


def gain_index(env: EnvLike | None = None, **keywords: Unpack[ProblemKeywords]) -> IndexRule:
    """Serve the sources that gain the most from this slot. It suits any sources.

    Each source is solved alone, at the price of `lower_bound`. Its index is Q(wait) − min Q(serve),
    before the price. A channel stays idle where serving would not pay even for free.

    Args:
        env: An env with several sources, or else give the keywords of `gym.make`.

    Returns:
        A policy for that env. Its method `indices(states)` gives each source's index.

    Example:
        >>> from aoi_gym.baselines import lower_bound, simulate
        >>> from aoi_gym.sources import AtWill
        >>> many = dict(sources=[AtWill(0.9), AtWill(0.3)] * 20, channels=4)
        >>> simulate(gain_index(**many), steps=50_000).average_cost < 1.03 * lower_bound(**many)
        True
    """
    problem = _several("gain_index", env, keywords)
    found = relaxation(problem)
    return IndexRule(problem, found.kinds, found.gains)


def whittle(env: EnvLike | None = None, **keywords: Unpack[ProblemKeywords]) -> Rule:
    """Serve the sources with the highest Whittle indices.

    A state's index is the highest price at which the source, alone, would ask to be served in it.

    Args:
        env: An env whose sources have two actions, or the rateless network with k = 1. Or else
            give the keywords of `gym.make`.

    Returns:
        A policy for that env. On `AoI-v0`, its method `indices(states)` gives each source's index.

    Raises:
        ValueError: A source has more actions, or is not indexable.
    """
    problem = _several("whittle", env, keywords)
    if isinstance(problem, Network):
        if set(problem.k) != {1}:
            raise ValueError(f"whittle is for k = 1, and not for {problem}; use `gain_index`")
        if set(problem.age_exponent) == {1}:
            return _whittle_in_closed_form(problem)
        return _whittle_from_tables(problem, serve=START)
    for source, _ in problem.lone_sources:
        if len(source.shape.actions) != 2:
            raise ValueError(
                f"whittle is for sources with two actions, and {source} has "
                f"{source.shape.actions}; use `gain_index`"
            )
    return _whittle_from_tables(problem, serve=1)


def _whittle_in_closed_form(network: Network) -> Rule:
    (_, p, weights, _), layout = network.arrays, network.layout

    def act(states: np.ndarray) -> np.ndarray:
        ages = layout.ages(states)
        return by_index(layout, states, weights * p * ages * (ages + (2 - p) / p))

    return Rule(act, layout, network, fair=True)


def _whittle_from_tables(problem: Problem, serve: int) -> IndexRule:
    """The relaxation says how far each table must go."""
    found = relaxation(problem)
    is_few = len(found.caps) <= SAMPLED_KINDS
    caps: dict[LoneSource, np.ndarray] = {}
    for (source, _), kind in zip(problem.lone_sources, found.kinds, strict=True):
        own = np.array(found.caps[kind])
        if is_few and (len(own) == 1 or serve == START):
            own[0] = max(own[0], LEAST_WHITTLE_AGE + source.longest_service)
        caps[source] = np.maximum(caps.get(source, own), own)
    step = 0.0 if is_few else COARSE_STEP
    tables = {s: whittle_table(s, tuple(own.tolist()), serve, step) for s, own in caps.items()}
    weighted = [
        thinned(
            tables[source]._replace(indices=weight * tables[source].indices),
            KEPT_STATES // len(found.caps),
        )
        for source, weight in dict.fromkeys(problem.lone_sources)
    ]
    return IndexRule(problem, found.kinds, weighted)


def randomized(env: EnvLike | None = None, **keywords: Unpack[ProblemKeywords]) -> RandomRule:
    """Serve each source with a fixed probability μ ∝ √(w (3k − 1) / p), by the restart rule.

    Args:
        env: A `RatelessAoINetwork-v0` env, or else give its keywords.

    Returns:
        A policy for that env.
    """
    network = _network("randomized", env, keywords)
    shares, layout = network.shares, network.layout

    def probabilities(states: np.ndarray) -> np.ndarray:
        empty = layout.sources(states)[2] == 0
        return np.stack([shares * ~empty, shares * empty], axis=-1).reshape(*empty.shape[:-1], -1)

    return RandomRule(probabilities, layout, network, fair=True)


def one_step(env: EnvLike | None = None, **keywords: Unpack[ProblemKeywords]) -> Rule:
    """One step of policy improvement on `randomized`, with each source preempting optimally.

    It serves the source whose value gains the most from this slot.

    Args:
        env: A `RatelessAoINetwork-v0` env, or else give its keywords.

    Returns:
        A policy for that env.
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

    return Rule(act, layout, network)


@lru_cache(maxsize=1024)
def _gains(k: int, p: float, exponent: float, share: float, ages: int) -> np.ndarray:
    """[δ, l, d]: what being served saves over waiting; negative where the way is to start anew."""
    cap = 2 * ages
    layers = np.zeros((ages + 2, k + 1, cap + 2))
    usual = ((3 * k - 1) / (2 * p * share)) ** exponent
    ServedAtRandom(k, p, exponent, cap, cap, share).solve(usual, 1e-8, layers)
    ahead = layers[1:, :, 1 : ages + 2].copy()
    ahead[:, 0] = layers[1:, 0, :1]  # with no symbol held, d does not matter
    anew = p * ahead[:, 1:2, :1] + (1 - p) * ahead[:, :1, :1]
    going_on = p * ahead[:, 1:] + (1 - p) * ahead[:, :-1]
    going_on[:, 0] = np.inf
    saving = np.maximum(ahead[:, :-1] - np.minimum(anew, going_on), 0.0)
    return np.where(anew < going_on, -saving, saving).astype(np.float32)


def _several(rule: str, env: Any, keywords: Keywords) -> Problem:
    """Keywords without `sources` describe the rateless network, even with one number for k."""
    if env is None and "sources" not in keywords:
        keywords = {**keywords, "family": Network.env_id}
    problem = problem_of(env, keywords)
    if not problem.lone_sources:
        raise ValueError(f"{rule} schedules the sources of a network, and not the link {problem}")
    return problem


def _network(rule: str, env: Any, keywords: Keywords) -> Network:
    problem = _several(rule, env, keywords)
    if not isinstance(problem, Network):
        raise ValueError(f"{rule} is for {Network.env_id}; for other sources, use `gain_index`")
    return problem


SCHEDULERS: dict[str, Callable[[Problem], KnownPolicy]] = {
    "max-age-first": max_age_first,
    "max-weight": max_weight,
    "max-weight-interrupt": partial(max_weight, interrupt=True),
    "gain-index": gain_index,
    "randomized": randomized,
    "one-step": one_step,
    "whittle": whittle,
}
