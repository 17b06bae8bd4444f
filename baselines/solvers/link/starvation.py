"""Whether a policy starves the monitor: from some age on, nothing is ever decoded.

The age of a starved monitor passes every bound, so one very large age shows the two traps: idling
for good, and dropping every update. Nearly all policies have neither, and are spared the general
search, which tells whether a trap can be reached.
"""

import math

import numpy as np

from aoi_gym._utils.checks import TooLarge
from aoi_gym.baselines.solvers.general import long_run as general
from aoi_gym.baselines.solvers.general.starvation import OLDER_MULTIPLES, StarvationSearch
from aoi_gym.baselines.solvers.results import LongRunAverages
from aoi_gym.core.layout import FAR
from aoi_gym.policies.base import Policy
from aoi_gym.rateless.link import Link

IDLE_PATIENCE = 2**14  # This many slots of idling at the far age count as idling for good.
MAX_SEARCHED_STATES = 10**7


def starved_run(policy: Policy, link: Link) -> LongRunAverages | None:
    """The averages of a policy that starves the monitor, and None for any other."""
    if not (_idles_far_out(policy, link) or _preempts_far_out(policy, link)):
        return None
    searcher = StarvationSearch(link, policy.choices)
    search = searcher.search()
    if not (search.traps or search.complete):
        search = searcher.search(MAX_SEARCHED_STATES)
    if not (search.traps or search.complete):
        raise TooLarge(
            f"the policy starves the monitor at large ages, and {link} is too large to tell "
            "whether it gets there; give max_age to have it finish its updates past that age"
        )
    return general.starved_run(policy.choices, link, search) if search.traps else None


def wait_when_old(policy: Policy, link: Link, cap: int) -> float:
    """About the most slots until a monitor past `cap` gets an update; 0 if it cannot get so old."""
    if link.model.delivery.min() == 1:
        return 0.0
    ages = [*(cap * multiple for multiple in OLDER_MULTIPLES), FAR]
    waits = (_wait(policy, link, age, d=0) for age in ages)
    return max(filter(math.isfinite, waits), default=0.0)


def _idles_far_out(policy: Policy, link: Link) -> bool:
    ages = FAR + np.arange(IDLE_PATIENCE)
    resting = [link_states(link, ages, 0, 0, last) for last in range(1 + link.model.bursty)]
    # Two states settle it for nearly every policy, so they are asked about first.
    return not any(policy(part).any() for states in resting for part in (states[:2], states))


def _preempts_far_out(policy: Policy, link: Link) -> bool:
    held = np.arange(1, link.model.k)
    drops_a_lucky_update = len(held) and policy(link_states(link, FAR + held, held, held, 1)).any()
    return bool(drops_a_lucky_update) and math.isinf(_wait(policy, link, FAR, d=1))


def _wait(policy: Policy, link: Link, age: int, d: int) -> float:
    """From a state with no symbol through."""
    state = link_states(link, age, d, 0, 1)[0]
    return StarvationSearch(link, policy.choices).wait(state, np.ones(1, bool))


def link_states(link: Link, *columns: np.ndarray | int) -> np.ndarray:
    """From δ, d, l and the last outcome, which only a Markov channel keeps."""
    return np.column_stack(np.broadcast_arrays(*columns[: len(link.layout.start)]))
