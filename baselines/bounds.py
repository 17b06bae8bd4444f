"""A lower bound on the optimum, for problems of any size.

Let each source of a network be served whenever it likes, at a price λ a slot. A real policy serves
one source a slot, so the sources' own optima, less λ, add up to at most its cost. That holds for
every λ, and the best one is searched for.
"""

import math
from collections import Counter
from typing import Any

import numpy as np

from aoi_gym import progress
from aoi_gym._checks import TooLarge
from aoi_gym.adapters import problem_of
from aoi_gym.baselines._chain.lone_source import LoneSource
from aoi_gym.baselines.solver import optimum
from aoi_gym.model import Model
from aoi_gym.rateless.link import Link
from aoi_gym.rateless.network import Network

MAX_CELLS = 10**9  # in one sweep of one source


def lower_bound(env: Any = None, **keywords: Any) -> float:
    """A cost that no policy can go below. It is proved, and needs no exact optimum."""
    problem = problem_of(env, keywords)
    if isinstance(problem, Network):
        return _priced_bound(problem)
    try:
        return optimum(problem).lower_bound
    except TooLarge:
        if problem.relaxed is None:
            raise
        return optimum(problem.relaxed).lower_bound


def _priced_bound(network: Network) -> float:
    from scipy.optimize import minimize_scalar  # slow to import, and seldom needed

    sources = Counter(zip(network.k, network.p, network.weights, network.age_exponent, strict=True))
    depths = {(k, p): Link(Model(k, p)).service_time(1e-6) + 1 for k, p, *_ in sources}

    def bound(price: float) -> float:
        progress.report(f"the lower bound, at a price of {price:.4g}")
        optima = (
            n * w * _alone(k, p, m, price / w, depths[k, p]) for (k, p, w, m), n in sources.items()
        )
        return sum(optima) - price

    guess = _fluid_price(network)
    # The bound is concave in the price, and flat near its top.
    width = 0.5 + 4 / len(network.k)
    best = minimize_scalar(
        lambda x: -bound(guess * math.exp(x)), bounds=(-width, width), options={"xatol": 3e-3}
    )
    return float(max(-best.fun, bound(0.0) if len(network.k) < 10 else 0.0))


def _fluid_period(k: Any, p: Any, exponent: Any, price: Any) -> Any:
    """The best time between updates if each took just k / p slots, and ages fell to 0."""
    return ((exponent + 1) / exponent * price * k / p) ** (1 / (exponent + 1))


def _fluid_price(network: Network) -> float:
    """The price at which such sources would fill the channel."""
    k, p, weights, exponents = network.arrays
    prices = np.geomspace(1e-12, 1e60, 1500)
    loads = (k / p / _fluid_period(k, p, exponents, prices[:, None] / weights)).sum(axis=1)
    return float(prices[abs(np.log(loads)).argmin()])


def _alone(k: int, p: float, exponent: float, price: float, depth: int) -> float:
    period = _fluid_period(k, p, exponent, price)
    cap = int(1.1 * period) + 2 * depth
    if cap * depth * k > MAX_CELLS:
        raise TooLarge(f"the bound needs ages up to {cap:,} for a source with k = {k}, p = {p}")
    source = LoneSource(k, p, exponent, cap, depth, price=price)
    return source.solve((period + k / p) ** exponent, tolerance=1e-6).lower
