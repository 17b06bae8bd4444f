"""A policy's averages by sampling the env: for any policy, and as a check on `evaluate`."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, Unpack

import numpy as np

from aoi_gym import progress
from aoi_gym._checks import number_in, whole_number
from aoi_gym._types import MaxAge
from aoi_gym.adapters import EnvLike, adapt
from aoi_gym.adapters.models import seeded_draws
from aoi_gym.adapters.subject import Subject
from aoi_gym.asking import NotMarkov, leaving_no_keys
from aoi_gym.baselines._engines import starving_state
from aoi_gym.baselines._intervals import mean_interval
from aoi_gym.core.problem import Problem
from aoi_gym.envs.vector import endless_envs
from aoi_gym.keywords import ProblemKeywords
from aoi_gym.policies import Policy, sampled, with_fallback

WARM_UP_AGES = 20  # a link runs this many times its mean age before it is counted
LINKS = 32
FEWEST_ROUGH_LINKS = 4
SLOTS_AT_ONCE = 1000  # between reports of progress, and in a path that is held in memory
Run = Callable[[int], tuple[np.ndarray, np.ndarray]]  # so many slots' ages and costs, by link


@dataclass(frozen=True)
class Simulation:
    """What `simulate` returns. For a policy that starves a source, the intervals have no top.

    Attributes:
        average_age: The sample mean of the age, over all sources.
        age_interval: Its confidence interval.
        average_cost: The sample mean of the cost per slot.
        cost_interval: Its confidence interval.
        source_ages: Each source's sample mean.
    """

    average_age: float
    age_interval: tuple[float, float]
    average_cost: float
    cost_interval: tuple[float, float]
    source_ages: tuple[float, ...] = ()


def simulate(
    policy: object,
    env: EnvLike | None = None,
    *,
    steps: int = 10**6,
    seed: int = 0,
    confidence: float = 0.95,
    max_age: MaxAge | None = None,
    deterministic: bool = True,
    **keywords: Unpack[ProblemKeywords],
) -> Simulation:
    """Estimate a policy's average cost by running it, with a confidence interval.

    Use it where `evaluate` cannot go: many sources, or a policy with memory.

    Args:
        policy: Anything that `evaluate` takes.
        env: The env that the policy acts on. Leave it out to give keywords.
        steps: About how many slots to average. A warm-up that is not counted comes first.
        seed: For the env, and for a random policy.
        confidence: The level of the intervals.
        max_age: Past this age, the fallback policy acts.
        deterministic: With False, an SB3 model samples its actions.
        **keywords: The problem, as `gym.make` takes it. See `ProblemKeywords`.

    Returns:
        The sample means and their intervals.

    Example:
        >>> low, high = simulate(lambda state: state[..., 2] == 0, k=5, p=0.5).age_interval
        >>> 13.9 < low < 14 < high < 14.1
        True
    """
    steps, seed = whole_number("steps", steps, 100), whole_number("seed", seed, 0)
    confidence = number_in("confidence", confidence, "(0, 1)")
    subject = adapt(policy, env, keywords, deterministic, max_age)
    try:
        with leaving_no_keys(policy):
            on_states = subject.on_states(max_age)
            return simulate_states(on_states, subject.problem, steps, seed, confidence, max_age)
    except NotMarkov as error:
        if max_age is not None:
            raise ValueError(f"max_age needs a function of the state, but {error}") from error
    links = 1 if subject.asker else LINKS
    with seeded_draws(seed):
        run = partial(_in_loop, subject.loop(links, seed), subject)
        return _summary(*_sample(run, links, steps, subject.problem), False, confidence)


def simulate_states(
    policy: Policy,
    problem: Problem,
    steps: int,
    seed: int = 0,
    confidence: float = 0.95,
    max_age: MaxAge | None = None,
) -> Simulation:
    """`simulate`, for a policy that is known to be a function of batches of states."""
    starves, links = max_age is None and _starves(policy, problem), _link_count(problem, steps)
    run = _in_vector_env(policy, problem, max_age, links, seed)
    return _summary(*_sample(run, links, steps, problem), starves, confidence)


class Rough(NamedTuple):
    average_age: float
    average_cost: float


def rough_averages(
    policy: Policy, problem: Problem, steps: int, max_age: MaxAge | None
) -> Rough | None:
    """From `steps` slots in all, of which the first third is not counted. None if too few."""
    links = min(steps // (2 * max(problem.old_ages)), LINKS)
    if links < FEWEST_ROUGH_LINKS:
        return None
    run, slots = _in_vector_env(policy, problem, max_age, links, seed=0), steps // links // 3
    run(slots)
    ages, costs = run(2 * slots)
    return Rough(float(ages.mean() / (2 * slots)), float(costs.mean() / (2 * slots)))


def _summary(
    ages: np.ndarray, costs: np.ndarray, settled: bool, starves: bool, confidence: float
) -> Simulation:
    age_interval = mean_interval(ages.mean(axis=1), confidence)
    cost_interval = mean_interval(costs, confidence)
    if starves or not settled:
        cause = "starves a source" if starves else "lets an age grow for as long as it was run"
        warnings.warn(
            f"the policy {cause}, so these averages do not settle and their intervals have no "
            "upper end; see `evaluate`, or give max_age or more steps",
            stacklevel=4,
        )
        age_interval, cost_interval = (age_interval[0], math.inf), (cost_interval[0], math.inf)
    by_source = tuple(ages.mean(axis=0).tolist())
    return Simulation(
        float(ages.mean()), age_interval, float(costs.mean()), cost_interval, by_source
    )


def _starves(policy: Policy, problem: Problem) -> bool:
    try:
        return starving_state(policy, problem) is not None
    except ValueError:  # too large, or it has no answer at ages that a run does not reach
        return False


def _link_count(problem: Problem, steps: int) -> int:
    """As many as can each run far longer than their warm-up."""
    most = max(256, min(steps // 25_000, 4096))
    fewest = LINKS if max(problem.old_ages) * len(problem.old_ages) < 10**5 else 8
    return int(np.clip(steps // (20 * max(problem.old_ages)), fewest, most))


def _in_vector_env(
    policy: Policy, problem: Problem, max_age: MaxAge | None, links: int, seed: int
) -> Run:
    envs = endless_envs(problem, links)
    states, _ = envs.reset(seed=seed)
    policy = with_fallback(policy, problem.layout, max_age)
    random = np.random.default_rng([seed, 1])

    def run(slots: int) -> tuple[np.ndarray, np.ndarray]:
        nonlocal states
        ages, costs = np.zeros(problem.layout.ages(states).shape, np.int64), np.zeros(links)
        for _ in range(slots):
            ages += problem.layout.ages(states)
            states, rewards, *_ = envs.step(sampled(policy, states, random))
            costs -= rewards
        return ages, costs

    return run


def _in_loop(loop: Any, subject: Subject, slots: int) -> tuple[np.ndarray, np.ndarray]:
    layout = subject.problem.layout
    ages, costs = np.zeros(layout.ages(loop.states).shape, np.int64), np.zeros(len(loop.states))
    for first in range(0, slots, SLOTS_AT_ONCE):
        path = loop.run(min(slots - first, SLOTS_AT_ONCE))
        ages += layout.ages(path.states).sum(axis=0)
        costs += path.costs.sum(axis=0)
    return ages, costs


def _sample(
    run: Run, links: int, steps: int, problem: Problem
) -> tuple[np.ndarray, np.ndarray, bool]:
    """Nearly independent means of the ages and the cost, and whether the ages came to rest."""
    window = max(steps // (links if links > 1 else LINKS), 1)
    longest = max(window, 20 * max(problem.old_ages))
    elapsed, stretch, age = 0, max(problem.old_ages) // 2 + 1, math.inf
    while elapsed < min(WARM_UP_AGES * age, longest):
        age = _oldest_mean_age(run, stretch)
        elapsed, stretch = elapsed + stretch, max(stretch, elapsed // 2)
    if links == 1:  # one long run, in batches
        ages, costs = map(np.concatenate, zip(*(run(window) for _ in range(LINKS)), strict=True))
    else:
        ages, costs = _staggered(run, links, window, int(min(4 * age, window)))
    elapsed += window * (LINKS if links == 1 else 1)
    settled = run(1)[0].max() < elapsed / 2
    return ages / window, costs / window, bool(settled)


def _oldest_mean_age(run: Run, slots: int) -> float:
    ages = run(0)[0]
    for first in range(0, slots, SLOTS_AT_ONCE):
        progress.report("letting the simulation forget its reset")
        ages += run(min(slots - first, SLOTS_AT_ONCE))[0]
    return float(ages.mean(axis=0).max() / slots)


def _staggered(run: Run, links: int, window: int, spread: int) -> tuple[np.ndarray, np.ndarray]:
    """Each link's totals over a window. The windows begin at different slots, since links that
    keep in step would all be cut off at the same point of their cycle."""
    begins = np.random.default_rng(0).integers(spread + 1, size=links)
    marks = np.unique([*range(0, window, SLOTS_AT_ONCE), *begins, *(begins + window)])
    ages, costs = run(0)
    for begin, end in zip(marks, marks[1:], strict=False):
        progress.report("simulating", begin / marks[-1])
        counted = (begins <= begin) & (end <= begins + window)
        more_ages, more_costs = run(int(end - begin))
        ages += more_ages * counted[:, None]
        costs += more_costs * counted
    return ages, costs
