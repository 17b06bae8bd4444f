"""Baselines that need no solver, and their average ages on the paper's model in closed form."""

import math
from dataclasses import dataclass
from typing import Unpack

import numpy as np
import scipy  # It loads `special`, which takes long, only on first use.

from aoi_gym._utils.checks import whole_number
from aoi_gym.adapters import EnvLike, problem_of
from aoi_gym.core.layout import Layout
from aoi_gym.core.problem import RARELY, Problem
from aoi_gym.keywords import ProblemKeywords
from aoi_gym.model import Model
from aoi_gym.policies.base import FunctionPolicy, Policy
from aoi_gym.policies.stored import ThresholdPolicy
from aoi_gym.problems import as_model
from aoi_gym.rateless.late import best_period
from aoi_gym.rateless.layout import RatelessLayout
from aoi_gym.rateless.link import Link, LinkLayout

persistent = ThresholdPolicy([[1, 0]])
"""The policy for the link that finishes every update: it starts one only if none is in flight."""

restart = ThresholdPolicy([[1]])
"""The policy for the link that restarts until a symbol is delivered, then finishes that update."""

LINK_BASELINES = {"restart": restart, "persistent": persistent}


def baselines_of(problem: Problem) -> dict[str, Policy]:
    """The problem's baselines by name. The link's are thresholds, which score the fastest."""
    if isinstance(problem, Link):
        return dict(LINK_BASELINES)
    return {name: baseline_of(problem, name) for name in problem.baselines}


def baseline_of(problem: Problem, name: str) -> Policy:
    return FunctionPolicy(
        problem.baselines[name], problem.layout, as_model(problem), may_starve=False
    )


def reference_rules(
    env: EnvLike | None = None, **keywords: Unpack[ProblemKeywords]
) -> dict[str, Policy]:
    """List the simple baseline policies that apply to a problem.

    With late feedback, the `late-` forms of `restart` and `persistent` start an update only while
    no start of their own is still unreported.

    Args:
        env: The problem, as an env or a `Model`. Leave it out to describe the problem by keywords.
        **keywords: The problem, as `gym.make` takes it. See `ProblemKeywords`.

    Returns:
        A dict of policies by name.

    Examples:
        >>> list(reference_rules(feedback_delay=2))
        ['late-restart', 'late-persistent', 'fixed-redundancy']
    """
    return baselines_of(problem_of(env, keywords))


def zero_baselines(problem: Problem) -> dict[str, Policy]:
    """The baselines of which the best gets a score of 0."""
    return {
        name: own for name, own in baselines_of(problem).items() if name in problem.zero_baselines
    }


def persistent_age(k: int = 5, p: float = 0.5) -> float:
    """The average age of `persistent` on the paper's link.

    Args:
        k: The number of symbols needed to decode an update.
        p: The probability that a symbol is delivered.

    Returns:
        (3k + 1) / (2p) − 1.
    """
    Model(k, p)
    return (3 * k + 1) / (2 * p) - 1


def restart_age(k: int = 5, p: float = 0.5) -> float:
    """The average age of `restart` on the paper's link.

    Args:
        k: The number of symbols needed to decode an update.
        p: The probability that a symbol is delivered.

    Returns:
        (3k − 1) / (2p).
    """
    Model(k, p)
    return (3 * k - 1) / (2 * p)


def fixed_redundancy(n: int) -> Policy:
    """Make the policy that starts an update every n slots, even if the last one was not decoded.

    Its ages are those of a source without feedback. Its energy use is lower, because it idles once
    the update is decoded, whereas a source without feedback would go on sending.

    Args:
        n: The most symbols that are sent for each update.

    Returns:
        A policy for the link, with instant or with late feedback.
    """
    return _FixedRedundancy(whole_number("n", n, 1), LinkLayout(1))


@dataclass(eq=False, repr=False)
class _FixedRedundancy(Policy):
    """It suits any single rateless source, with instant or with late feedback."""

    period: int
    layout: RatelessLayout

    def answers(self, states: np.ndarray) -> np.ndarray:
        return (self.layout.since_start(states) >= self.period).astype(np.int64)

    def fitted(self, layout: Layout) -> Policy:
        if not isinstance(layout, RatelessLayout):
            raise ValueError(
                f"the policy is for one rateless source, but the problem has {layout.keywords}"
            )
        return _FixedRedundancy(self.period, layout)


def best_redundancy_policy(problem: Problem) -> Policy:
    """`fixed_redundancy` with the n that is best for a link's channel, code and cost of age."""
    if not isinstance(problem, Link):
        raise ValueError(
            f"fixed redundancy is a policy for one rateless source, and not for {problem}"
        )
    return fixed_redundancy(best_period(problem.model, problem.service_time(RARELY)))


def fixed_redundancy_age(n: int, k: int = 5, p: float = 0.5) -> float:
    """The average age of `fixed_redundancy(n)`, in closed form.

    Args:
        n: The most symbols that are sent for each update.
        k: The number of symbols needed to decode an update.
        p: The probability that a symbol is delivered.

    Returns:
        The average age.
    """
    k = Model(k, p).k
    return float(_fixed_redundancy_ages(np.array(whole_number("n", n, k)), k, p))


def best_fixed_redundancy(k: int = 5, p: float = 0.5) -> tuple[int, float]:
    """Find the n at which `fixed_redundancy(n)` has the lowest average age.

    Args:
        k: The number of symbols needed to decode an update.
        p: The probability that a symbol is delivered.

    Returns:
        That n, and its average age.
    """
    k = Model(k, p).k
    # The age is at least n/2, and below 6k/p at n = 2k/p, so the best n lies within this range.
    longest = whole_number("the range of n, 12 k / p,", math.ceil(12 * k / p), 1, 10**7)
    ages = _fixed_redundancy_ages(np.arange(k, longest + 1), k, p)
    return k + int(ages.argmin()), float(ages.min())


def _fixed_redundancy_ages(n: np.ndarray, k: int, p: float) -> np.ndarray:
    # With T the slot of the k-th delivery: P(T ≤ n), and the mean of T over those updates.
    decoded = scipy.special.betainc(k, n - k + 1, p)
    with np.errstate(all="ignore"):
        delay = k / p * scipy.special.betainc(k + 1, n - k + 1, p) / decoded
        return np.where(decoded > 0, n / decoded - (n + 1) / 2 + delay, np.inf)
