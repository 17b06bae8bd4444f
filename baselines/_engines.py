"""Following a policy on the engine that suits it."""

import math
from functools import partial
from typing import Any

import numpy as np

from aoi_gym._checks import TooLarge
from aoi_gym.baselines._chain import long_run as chain
from aoi_gym.baselines._chain.exploration import Chances
from aoi_gym.baselines._chain.starvation import Prober
from aoi_gym.baselines._lattice import long_run as lattice
from aoi_gym.baselines._lattice.service import Service
from aoi_gym.baselines._long_run import LongRun
from aoi_gym.core.layout import Layout
from aoi_gym.core.numbering import Numbering
from aoi_gym.core.problem import Problem
from aoi_gym.policies import Policy, RandomTable, StochasticPolicy, Table, TablePolicy, chances_of
from aoi_gym.rateless.link import Link

MAX_PROBED = 20_000  # sources times slots


def follow(policy: Policy, problem: Problem, max_age: Any = None) -> LongRun:
    """The long run of a policy on batches of states, which past `max_age` finishes its update."""
    layout = problem.layout
    if isinstance(problem, Link) and not isinstance(policy, StochasticPolicy):
        if max_age is not None:
            policy = tabulated(policy, Numbering(layout, max_age))
        return lattice.long_run(policy, problem)
    chances = finishing_past(policy, layout, max_age)
    if max_age is None and isinstance(policy, Table):
        max_age = policy.max_age
    return chain.long_run(chances, problem, max_age)


def check_followable(problem: Problem) -> None:
    """The link can be solved at sizes at which no policy can be followed."""
    if isinstance(problem, Link):
        lattice.first_reach(problem.model, Service(problem.model))


def starving_state(policy: Policy, problem: Problem) -> tuple[int, ...] | None:
    """A reachable state from which a source never decodes, found without following the policy."""
    if isinstance(policy, Table):
        return None
    if len(problem.old_ages) * max(problem.old_ages) > MAX_PROBED:
        raise TooLarge(f"{problem} is too large to tell whether a policy starves")
    if isinstance(problem, Link) and not isinstance(policy, StochasticPolicy):
        starved = lattice.starved_run(policy, problem)
        return starved.starves_from if starved else None
    prober = Prober(problem, finishing_past(policy, problem.layout, None))
    trap = prober.trap() if math.isinf(prober.recovery_time()) else None
    return trap.entry if trap else None


def tabulated(policy: Policy, numbering: Numbering) -> Table:
    if isinstance(policy, StochasticPolicy):
        chances = map(policy.probabilities, numbering.batches())
        return RandomTable(numbering, np.concatenate(list(chances)))
    actions = (policy(states).astype(np.uint8) for states in numbering.batches())
    return TablePolicy.over(numbering, np.concatenate(list(actions)))


def finishing_past(policy: Policy, layout: Layout, max_age: Any) -> Chances:
    """The policy's chances, with the rule for old ages. It is never asked about those."""
    if max_age is None:
        return partial(chances_of, policy, count=layout.action_count)
    last_ages = layout.last_ages(max_age)

    def chances(states: np.ndarray) -> np.ndarray:
        result = chances_of(layout.finish, states, layout.action_count)
        if (young := (layout.ages(states) <= last_ages).all(axis=1)).any():
            result[young] = chances_of(policy, states[young], layout.action_count)
        return result

    return chances
