"""Whether a policy starves the monitor: from some age on, nothing is ever decoded.

The age of a starved monitor passes every bound, so it is enough to look at one very large age.
Two traps can lie there: idling for good, and dropping every update. Nearly all policies have
neither. For one that has, the states it can reach decide whether it falls in, however unlikely
the way there.
"""

from collections.abc import Iterator

import numpy as np

from aoi_gym.core.layout import FAR
from aoi_gym.model import Model
from aoi_gym.policies import Policy

IDLE_PATIENCE = 2**14  # slots of idling at the far age that count as for good
MIN_HORIZON = 512
MAX_SEARCHED = 2 * 10**8


def traps_reached(policy: Policy, model: Model, reach: int) -> set[str]:
    """Which of "idles" and "preempts" the policy can end up doing for good."""
    traps = set()
    ages = FAR + np.arange(IDLE_PATIENCE)
    resting = [_states(model, ages, 0, 0, last) for last in range(1 + model.bursty)]
    if not any(policy(part).any() for states in resting for part in (states[:2], states)):
        traps.add("idles")
    just_started = _successors(model, resting[-1][:1], np.ones(1, np.int64))
    held = np.arange(1, model.k)
    keeps_a_lucky_update = (
        model.k == 1 or not policy(_states(model, FAR + held, held, held, 1)).any()
    )
    paths = _paths(policy, model, just_started, reach)
    if not (keeps_a_lucky_update or any((states[:, 0] < FAR).any() for states, _ in paths)):
        traps.add("preempts")
    if not traps:
        return traps

    horizon = max(2 * reach, MIN_HORIZON)
    frontier = _frontier(policy, model, horizon)
    # An update that has been kept this long is taken to be one that may be kept on.
    frontier[:, 1] += FAR * (frontier[:, 1] > horizon // 2)
    frontier[:, 0] += FAR
    reached = set()
    for states, actions in _paths(policy, model, frontier, reach):
        far = states[:, 0] >= FAR
        if (far & (states[:, 1] == 0)).any():
            reached.add("idles")
        if (far & (actions == 1)).any():
            reached.add("preempts")
        if traps <= reached:
            break
    return traps & reached


def _states(model: Model, *columns: np.ndarray | int) -> np.ndarray:
    return np.column_stack(np.broadcast_arrays(*columns))[:, : len(model.start)]


def _successors(model: Model, states: np.ndarray, actions: np.ndarray) -> np.ndarray:
    """The distinct states that can come next."""
    found = np.concatenate(
        [after[probability > 0] for probability, after in model.outcomes(states, actions)]
    )
    found = found[np.lexsort(found.T)]
    return found[np.append(True, (found[1:] != found[:-1]).any(axis=1))]


def _paths(
    policy: Policy, model: Model, states: np.ndarray, slots: int
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The possible states and actions, slot by slot, for as long as the age stays far."""
    for _ in range(2 * slots):
        if not len(states):
            return
        actions = policy(states)
        yield states, actions
        far = states[:, 0] >= FAR
        states = _successors(model, states[far], actions[far]) if far.any() else states[far]


def _frontier(policy: Policy, model: Model, horizon: int) -> np.ndarray:
    """The states in which the age can first pass `horizon`."""
    shape = (horizon + 1, horizon + 1, model.k, 2)[: len(model.start)]
    if np.prod(shape, dtype=float) > MAX_SEARCHED:
        raise ValueError(
            f"the policy starves the monitor at large ages, and {model} is too large to tell "
            "whether it gets there; give max_age to have it finish its updates past that age"
        )
    seen = np.zeros(shape, bool)
    states, beyond = np.array([model.start]), []
    while len(states):
        seen[tuple(states.T)] = True
        states = _successors(model, states, policy(states))
        inside = states[:, 0] <= horizon
        beyond.append(states[~inside])
        states = states[inside]
        states = states[~seen[tuple(states.T)]]
    return np.concatenate(beyond)
