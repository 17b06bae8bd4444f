"""A policy's averages by sampling the env: for any policy, and as a check on `evaluate`."""

import itertools
import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple, Unpack

import numpy as np

from aoi_gym import progress
from aoi_gym._checks import number_in, whole_number
from aoi_gym._types import MaxAge
from aoi_gym.acting import sampled, with_fallback
from aoi_gym.adapters import EnvLike, adapt
from aoi_gym.adapters.loop import Loop
from aoi_gym.adapters.models import seeded_draws
from aoi_gym.asking import NotMarkov, leaving_no_keys
from aoi_gym.baselines._engines import starving_state
from aoi_gym.baselines._intervals import mean_interval
from aoi_gym.core.layout import Layout
from aoi_gym.core.problem import Problem
from aoi_gym.envs.vector import endless_envs
from aoi_gym.keywords import ProblemKeywords
from aoi_gym.policies import Policy

WARM_UP_AGES = 20  # an env runs this many times its mean age before it is counted
USUAL_ENVS = 32  # parallel envs, or batches of a single one: enough for an interval
FEWEST_ROUGH_ENVS = 4  # for a point of a learning curve
SLOTS_AT_ONCE = 1000  # between reports of progress, and in a path that is held in memory


class Totals(NamedTuple):
    """Sums over some slots."""

    ages: np.ndarray  # [env, source]
    costs: np.ndarray  # [env]


Run = Callable[[int], Totals]
"""Takes so many more slots in every env."""


class Samples(NamedTuple):
    """Nearly independent means."""

    ages: np.ndarray  # [sample, source]
    costs: np.ndarray
    settled: bool  # False if an age kept growing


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
    steps = whole_number("steps", steps, 100)
    seed = whole_number("seed", seed, 0)
    confidence = number_in("confidence", confidence, "(0, 1)")
    subject = adapt(policy, env, keywords, deterministic, max_age)
    try:
        with leaving_no_keys(policy):
            on_states = subject.on_states(max_age)
            return simulate_states(on_states, subject.problem, steps, seed, confidence, max_age)
    except NotMarkov as error:
        if max_age is not None:
            raise ValueError(f"max_age needs a function of the state, but {error}") from error
    count = 1 if subject.asker else USUAL_ENVS
    with seeded_draws(seed):
        run = partial(_in_loop, subject.loop(count, seed), subject.problem.layout)
        return _summary(_sample(run, count, steps, subject.problem), confidence)


def simulate_states(
    policy: Policy,
    problem: Problem,
    steps: int,
    seed: int = 0,
    confidence: float = 0.95,
    max_age: MaxAge | None = None,
) -> Simulation:
    """`simulate`, for a policy that is known to be a function of batches of states."""
    starves = max_age is None and _starves(policy, problem)
    count = _env_count(problem, steps)
    run = _in_vector_env(policy, problem, max_age, count, seed)
    return _summary(_sample(run, count, steps, problem), confidence, starves)


class Rough(NamedTuple):
    average_age: float
    average_cost: float


def rough_averages(
    policy: Policy, problem: Problem, steps: int, max_age: MaxAge | None
) -> Rough | None:
    """From `steps` slots in all, of which the first third is not counted. None if too few."""
    count = min(steps // (2 * max(problem.old_ages)), USUAL_ENVS)
    if count < FEWEST_ROUGH_ENVS:
        return None
    run = _in_vector_env(policy, problem, max_age, count, seed=0)
    third = steps // count // 3
    run(third)
    ages, costs = run(2 * third)
    return Rough(float(ages.mean() / (2 * third)), float(costs.mean() / (2 * third)))


def _summary(samples: Samples, confidence: float, starves: bool = False) -> Simulation:
    age_interval = mean_interval(samples.ages.mean(axis=1), confidence)
    cost_interval = mean_interval(samples.costs, confidence)
    if starves or not samples.settled:
        cause = "starves a source" if starves else "lets an age grow for as long as it was run"
        warnings.warn(
            f"the policy {cause}, so these averages do not settle and their intervals have no "
            "upper end; see `evaluate`, or give max_age or more steps",
            stacklevel=4,
        )
        age_interval = age_interval[0], math.inf
        cost_interval = cost_interval[0], math.inf
    return Simulation(
        average_age=float(samples.ages.mean()),
        age_interval=age_interval,
        average_cost=float(samples.costs.mean()),
        cost_interval=cost_interval,
        source_ages=tuple(samples.ages.mean(axis=0).tolist()),
    )


def _starves(policy: Policy, problem: Problem) -> bool:
    try:
        return starving_state(policy, problem) is not None
    except ValueError:  # too large, or it has no answer at ages that a run does not reach
        return False


def _env_count(problem: Problem, steps: int) -> int:
    """As many as can each run far longer than their warm-up."""
    oldest = max(problem.old_ages)
    is_huge = oldest * problem.layout.source_count >= 10**5
    fewest = 8 if is_huge else USUAL_ENVS
    most = max(256, min(steps // 25_000, 4096))
    return int(np.clip(steps // (WARM_UP_AGES * oldest), fewest, most))


def _in_vector_env(
    policy: Policy, problem: Problem, max_age: MaxAge | None, count: int, seed: int
) -> Run:
    layout = problem.layout
    envs = endless_envs(problem, count)
    states, _ = envs.reset(seed=seed)
    policy = with_fallback(policy, layout, max_age)
    random = np.random.default_rng([seed, 1])  # not the envs' stream

    def run(slots: int) -> Totals:
        nonlocal states
        ages, costs = _no_slots(layout, count)
        for _ in range(slots):
            ages += layout.ages(states)
            states, rewards, *_ = envs.step(sampled(policy, states, random))
            costs -= rewards
        return Totals(ages, costs)

    return run


def _in_loop(loop: Loop, layout: Layout, slots: int) -> Totals:
    ages, costs = _no_slots(layout, len(loop.states))
    for first in range(0, slots, SLOTS_AT_ONCE):
        path = loop.run(min(slots - first, SLOTS_AT_ONCE))
        ages += layout.ages(path.states).sum(axis=0)
        costs += path.costs.sum(axis=0)
    return Totals(ages, costs)


def _no_slots(layout: Layout, count: int) -> Totals:
    return Totals(np.zeros((count, layout.source_count), np.int64), np.zeros(count))


def _sample(run: Run, count: int, steps: int, problem: Problem) -> Samples:
    """A sample from each of `count` envs, or from each batch of a single one."""
    batches = USUAL_ENVS if count == 1 else 1
    window = max(steps // (count * batches), 1)
    warm_up, age = _warm_up(run, window, max(problem.old_ages))
    if count == 1:
        parts = [run(window) for _ in range(batches)]
        ages = np.concatenate([part.ages for part in parts])
        costs = np.concatenate([part.costs for part in parts])
    else:
        ages, costs = _staggered(run, count, window, spread=int(min(4 * age, window)))
    oldest_now = run(1).ages.max()
    settled = bool(oldest_now < (warm_up + window * batches) / 2)
    return Samples(ages / window, costs / window, settled)


def _warm_up(run: Run, window: int, old_age: int) -> tuple[int, float]:
    """Run until the reset is forgotten. Returns the slots, and the oldest source's mean age."""
    longest = max(window, WARM_UP_AGES * old_age)
    elapsed = 0
    stretch = old_age // 2 + 1
    age = math.inf
    while elapsed < min(WARM_UP_AGES * age, longest):
        age = _oldest_mean_age(run, stretch)
        next_stretch = max(stretch, elapsed // 2)
        elapsed += stretch
        stretch = next_stretch
    return elapsed, age


def _oldest_mean_age(run: Run, slots: int) -> float:
    ages = run(0).ages
    for first in range(0, slots, SLOTS_AT_ONCE):
        progress.report("letting the simulation forget its reset")
        ages += run(min(slots - first, SLOTS_AT_ONCE)).ages
    return float(ages.mean(axis=0).max() / slots)


def _staggered(run: Run, count: int, window: int, spread: int) -> Totals:
    """Each env's totals over a window.

    The windows begin at different slots, since envs that keep in step would all be cut off at the
    same point of their cycle.
    """
    begins = np.random.default_rng(0).integers(spread + 1, size=count)
    marks = np.unique([*range(0, window, SLOTS_AT_ONCE), *begins, *(begins + window)])
    ages, costs = run(0)
    for begin, end in itertools.pairwise(marks):
        progress.report("simulating", begin / marks[-1])
        counted = (begins <= begin) & (end <= begins + window)
        more = run(int(end - begin))
        ages += more.ages * counted[:, None]
        costs += more.costs * counted
    return Totals(ages, costs)
