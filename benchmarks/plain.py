"""The few lines of NumPy or Python that a researcher would write in place of aoi-gym.

Scripts that stand beside our commands import this file, so it loads only NumPy.
"""

import io
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING

import numpy as np

if TYPE_CHECKING:
    from aoi_gym import Source


def capped(source: "Source", cap: int) -> tuple[np.ndarray, np.ndarray]:
    """One source's matrices [action, state, next state] and costs [action, state]."""
    states, rows, moves = [source.start], {source.start: 0}, []
    actions = range(len(source.actions))
    for origin, state in enumerate(states):  # The list grows as states are met.
        for action in actions:
            for probability, after in source.outcomes(state, action):
                after = after._replace(
                    **{age: min(getattr(after, age), cap) for age in source.ages}
                )
                if probability and after not in rows:
                    rows[after] = len(states)
                    states.append(after)
                moves.append((action, origin, rows.get(after, 0), probability))
    matrices = np.zeros((len(actions), len(states), len(states)))
    for action, origin, target, probability in moves:
        matrices[action, origin, target] += probability
    return matrices, np.array([[source.cost(state, a) for state in states] for a in actions])


def along(matrix: np.ndarray, values: np.ndarray, axis: int) -> np.ndarray:
    """The mean value after the source on this axis has moved."""
    if axis == values.ndim - 1:
        return (values.reshape(-1, len(matrix)) @ matrix.T).reshape(values.shape)
    before = int(np.prod(values.shape[:axis]))
    return (matrix @ values.reshape(before, len(matrix), -1)).reshape(values.shape)


def value_iteration(
    sources: list["Source"], weights: list[float], caps: tuple[int, ...], tolerance: float
) -> float:
    """On one channel, with an axis for each source. Sending costs no more than waiting does."""
    matrices, costs = zip(*map(capped, sources, caps), strict=True)
    cost = sum(np.ix_(*(weight * own[0] for weight, own in zip(weights, costs, strict=True))))
    values = np.zeros(cost.shape)
    while True:
        # `waited` has every source so far waiting, and `served` each choice of one to serve.
        waited, served = values, []
        for axis, (wait, send) in enumerate(matrices):
            served = [along(wait, q, axis) for q in served] + [along(send, waited, axis)]
            waited = along(wait, waited, axis)
        for q in served:
            np.minimum(waited, q, out=waited)
        change = cost + waited - values
        low, high = change.min(), change.max()
        if high - low <= tolerance * low:
            return float(low + high) / 2
        values += 0.9 * (change - change.flat[0])  # A step short of 1 damps the turns' period.


def episode(k: int, p: float, horizon: int, oldest: int, longest: int) -> float:
    """The least mean age in an episode, by backward induction on a dense array [δ, d, l]."""
    ages = np.arange(oldest + 1)
    older, longer = np.minimum(ages + 1, oldest), np.minimum(np.arange(longest + 1) + 1, longest)
    values = np.zeros((oldest + 1, longest + 1, k))
    for _ in range(horizon):
        erased = values[older][:, longer]
        delivered = np.roll(erased, -1, axis=2)
        delivered[:, :, -1] = values[longer, 0, 0]
        keep = p * delivered + (1 - p) * erased
        values = ages[:, None, None] + np.minimum(keep, keep[:, :1, :1])  # d = 0 starts anew.
    return float(values[k, 0, 0]) / horizon


def impatient(state: tuple[int, int, int]) -> int:
    """A user's policy, which takes one state at a time."""
    age, d, l = state
    return int(l == 0 or d > 4 * l)


def impatient_on_arrays(states: np.ndarray) -> np.ndarray:
    return (states[..., 2] == 0) | (states[..., 1] > 4 * states[..., 2])


def replay(policy: Callable, outcomes: Iterable[bool], k: int) -> list[int]:
    """The age in each slot."""
    age, d, l, ages = k, 0, 0, []
    for delivered in outcomes:
        ages.append(age)
        if policy((age, d, l)):
            d = l = 0
        age, d, l = age + 1, d + 1, l + delivered
        if l == k:
            age, d, l = d, 0, 0
    return ages


def simulate(policy: Callable, steps: int, k: int, p: float, lanes: int = 1000) -> float:
    """The mean age of many copies of the link, with no warm-up and no interval."""
    random, states, total = np.random.default_rng(0), np.tile([k, 0, 0], (lanes, 1)), 0
    age, d, l = states.T
    for _ in range(steps // lanes):
        total += age.sum()
        keeps = policy(states) == 0
        d[:] = d * keeps + 1
        l[:] = l * keeps + (random.random(lanes) < p)
        age[:] = np.where(l == k, d, age + 1)
        states[l == k, 1:] = 0
    return total / steps


def schedule(p: np.ndarray, steps: int, lanes: int = 100) -> float:
    """The same for `AtWill` sources on one channel, under Whittle's index in closed form."""
    random, ages, total = np.random.default_rng(0), np.ones((lanes, len(p))), 0
    for _ in range(steps // lanes):
        total += ages.sum()
        served = (ages * (p * (ages - 1) + 2)).argmax(axis=1)
        ages[np.arange(lanes), served] *= random.random(lanes) >= p[served]
        ages += 1
    return total / steps


def figure(panels: int = 1, kind: str = "png") -> None:
    """Draw and save one line in each panel."""
    from matplotlib.figure import Figure

    drawn = Figure()
    for axes in drawn.subplots(1, panels, squeeze=False).flat:
        axes.plot(range(60))
    drawn.savefig(io.BytesIO(), format=kind)
