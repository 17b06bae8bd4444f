"""Whether another column splits a table's rows among several senders, streams or hosts."""

import numpy as np

from aoi_gym.traces import names
from aoi_gym.traces.advice import Remedy, several
from aoi_gym.traces.columns import Column
from aoi_gym.traces.request import Request

SPARSEST = 8  # a sender's counter usually steps by this at most; a measurement's groups by more


def check_one_sender(
    others: list[Column], places: np.ndarray | None, timed: bool, request: Request
) -> None:
    """`places` is the counter through its wraps, rising with time, if there is a counter."""
    repeats = [c for c in others if names.REPEATS.fullmatch(c.plain)]
    labels = [c for c in others if c not in repeats and len(c.values) > 1 and not _measures(c)]
    # Rows for each gateway of one frame are no sign of several senders.
    copies = _joined([c.labels[1] for c in repeats if c.labels])
    for column in sorted(labels, key=lambda c: (not _is_named(c), len(c.values))):
        assert column.labels is not None
        codes = column.labels[1]
        if _is_named(column):
            separates = True
        elif places is None:
            separates = _takes_turns(codes) and not names.SETTING.fullmatch(column.plain)
        else:
            separates = _puts_in_order(places, codes, copies, timed)
        if not separates:
            continue
        in_blocks = np.count_nonzero(np.diff(codes)) < len(column.labels[0])
        if in_blocks and request.on_reset == "join" and not _is_named(column, rejoins=False):
            request.assume(f"the parts that {column} tells apart are taken for one link")
            continue
        error = several(f"{column} separates senders or streams", column.key, column.values)
        if in_blocks and places is not None and not _is_named(column, rejoins=False):
            error.remedies.append(Remedy("they are runs of one link", {"on_reset": "join"}))
        raise error


def _is_named(column: Column, rejoins: bool = True) -> bool:
    """A LoRaWAN device gets a new address each time that it joins."""
    if column.plain == "devaddr":
        return rejoins
    few = 2 * len(column.values) <= len(column.labels[1]) + 1 if column.labels else False
    addresses = all(names.ADDRESS.fullmatch(value.lower()) for value in column.values)
    return few and (addresses or bool(names.SENDER.fullmatch(column.plain)))


def _measures(column: Column) -> bool:
    if any(form.fullmatch(column.plain) for form in (names.DELAY, names.SIGNAL, names.TIME)):
        return True
    values = column.measurements if column.is_numeric else np.zeros(1)
    return bool((values < 0).any() or (values % 1 > 0).any())


def _takes_turns(codes: np.ndarray) -> bool:
    count = len(np.unique(codes))
    return len(codes) >= 3 * count and np.mean(codes[count:] == codes[:-count]) > 0.9 < np.mean(
        np.diff(codes) != 0
    )


def _puts_in_order(
    places: np.ndarray, codes: np.ndarray, copies: np.ndarray | int, timed: bool
) -> bool:
    """Whether the counter is a mess as a whole, and an ordinary one for each value."""
    whole, apart = _steps_within(places, copies), _steps_within(places, _joined([copies, codes]))
    if len(apart) < len(whole) / 2 or not (apart > 0).any():
        return False
    usual = np.gcd.reduce(apart[apart > 0])
    # Without a clock, nothing else can tell a long outage from the way to another's counter.
    far = np.inf if timed else 100 * np.quantile(apart[apart > 0], 0.9)
    before, after = (np.count_nonzero((s <= 0) | (s > far)) for s in (whole, apart))
    changes = np.count_nonzero(np.diff(codes))
    if changes <= before and after == 0 and np.count_nonzero(whole == 0) < before:
        return True  # it changes just where the counter breaks
    dense = np.median(apart[apart > 0]) <= SPARSEST * usual
    return bool(before >= max(3, 0.05 * len(whole)) and after <= before / 4 and dense)


def _steps_within(places: np.ndarray, groups: np.ndarray | int) -> np.ndarray:
    if isinstance(groups, int):
        return np.diff(places)
    order = np.argsort(groups, kind="stable")
    return np.diff(places[order])[np.diff(groups[order]) == 0]


def _joined(codes: list[np.ndarray | int]) -> np.ndarray | int:
    joined: np.ndarray | int = 0
    for each in codes:
        joined = joined * 8191 + (each.astype(np.int64) if isinstance(each, np.ndarray) else each)
    return joined
