"""The choice between the link's own solver and the general one."""

from dataclasses import replace
from typing import TypeGuard

import numpy as np

from aoi_gym._utils.checks import TooLarge
from aoi_gym._utils.types import MaxAge
from aoi_gym.baselines.solvers.general import long_run as general_long_run
from aoi_gym.baselines.solvers.general import optimum as general_optimum
from aoi_gym.baselines.solvers.general.chain import TOLERANCE
from aoi_gym.baselines.solvers.general.starvation import StarvationSearch, search_horizon
from aoi_gym.baselines.solvers.link import long_run as link_long_run
from aoi_gym.baselines.solvers.link.optimum import link_optimum
from aoi_gym.baselines.solvers.link.starvation import starved_run
from aoi_gym.baselines.solvers.results import LongRunAverages, Optimum
from aoi_gym.core.layout import in_batches
from aoi_gym.core.problem import Problem
from aoi_gym.policies.base import Policy
from aoi_gym.policies.stored import TabularPolicy, tabulated
from aoi_gym.rateless.link import Link

# These limit `starving_state`, which only looks in passing.
MAX_PROBED_SOURCES = 4
MAX_PROBED_SLOTS = 5000  # the sources times their oldest usual age
PROBED_STATES = 60_000


def suits_link_solver(problem: Problem, policy: Policy | None = None) -> TypeGuard[Link]:
    """The link's own solver is the faster by far, but it does not take a random policy."""
    return isinstance(problem, Link) and not (policy and policy.is_random)


def optimise(problem: Problem, tolerance: float | None = None) -> Optimum:
    """The link is always solved to its full accuracy."""
    if suits_link_solver(problem):
        return link_optimum(problem.model)
    return general_optimum.optimise(problem, tolerance)


def long_run_of(
    policy: Policy, problem: Problem, max_age: MaxAge | None = None, accuracy: float = TOLERANCE
) -> LongRunAverages:
    """The long run of a policy on batches of states, with the fallback policy past `max_age`.

    Args:
        accuracy: The share of each figure that the general solver may leave out.
    """
    layout = problem.layout
    limited = policy.with_fallback(layout, max_age)
    if not suits_link_solver(problem, policy):
        last_ages = policy.numbering.last_ages if max_age is None and policy.numbering else max_age
        may_stall = last_ages is not None and np.max(last_ages) > search_horizon(problem)
        may_starve = _may_starve(policy, problem, max_age) or bool(may_stall)
        start = link_long_run.idle_states(policy, problem) if suits_link_solver(problem) else None
        run = general_long_run.long_run(limited.choices, problem, may_starve, accuracy, start)
        return with_fallback_share(run, limited)

    if max_age is not None:
        ages = layout.last_ages(max_age)
        ends_sooner = policy.numbering and (policy.numbering.last_ages <= ages).all()
        policy = policy if ends_sooner else tabulated(policy, layout.numbering(ages))
    run = link_long_run.long_run(policy, problem)
    # The solver knows the time past a table, and takes far longer to list the states.
    is_whole_table = isinstance(policy, TabularPolicy) and policy.gaps is None
    return run if is_whole_table else with_fallback_share(run, policy)


def with_fallback_share(run: LongRunAverages, policy: Policy) -> LongRunAverages:
    """The averages of a policy, with the share of slots that it leaves to the fallback policy."""
    if run.visits is None or not policy.has_fallback:
        return run
    states, shares = run.visits()
    is_left = np.concatenate([*map(policy.falls_back, in_batches(states))])
    return replace(run, time_past_table=float(shares @ is_left))


def _may_starve(policy: Policy, problem: Problem, max_age: MaxAge | None = None) -> bool:
    return problem.fallback_may_starve or (max_age is None and policy.may_starve)


def starving_state(policy: Policy, problem: Problem) -> tuple[int, ...] | None:
    """A reachable state from which a source is never refreshed, by a shorter search."""
    if not _may_starve(policy, problem):
        return None
    if suits_link_solver(problem, policy):
        starved = starved_run(policy, problem)
        return starved.starves_from if starved else None
    sources = problem.layout.source_count
    if sources > MAX_PROBED_SOURCES or sources * max(problem.usual_max_ages) > MAX_PROBED_SLOTS:
        raise TooLarge(f"{problem} is too large to tell whether a policy starves")
    traps = StarvationSearch(problem, policy.choices).search(PROBED_STATES).traps
    return traps[0].entry if traps else None
