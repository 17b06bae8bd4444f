"""The few lines of NumPy that a researcher would write in place of `solve`."""

import numpy as np

from aoi_gym import Source


def capped(source: Source, cap: int) -> tuple[np.ndarray, np.ndarray]:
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
    sources: list[Source], weights: list[float], caps: tuple[int, ...], tolerance: float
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
