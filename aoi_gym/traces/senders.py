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
    repeats = [column for column in others if column.is_named(names.REPEATS)]
    varying = [column for column in others if column not in repeats and len(column.values) > 1]
    labels = [column for column in varying if not _measures(column)]
    # Rows for each gateway of one frame are no sign of several senders.
    copies = _joined([column.labels.codes for column in repeats if column.labels])
    for column in sorted(labels, key=_likeliest_first):
        assert column.labels is not None
        codes = column.labels.codes
        if _names_a_sender(column):
            separates = True
        elif places is None:
            separates = _takes_turns(codes) and not column.is_named(names.SETTING)
        else:
            separates = _puts_in_order(places, codes, copies, timed)
        if not separates:
            continue
        in_blocks = np.count_nonzero(np.diff(codes)) < len(column.labels.values)
        may_be_one_link = in_blocks and not _names_a_sender(column, rejoins=False)
        if may_be_one_link and request.on_reset == "join":
            request.assume(f"the parts that {column} tells apart are taken for one link")
            continue
        error = several(f"{column} separates senders or streams", column.key, column.values)
        if may_be_one_link and places is not None:
            error.remedies.append(Remedy("they are runs of one link", {"on_reset": "join"}))
        raise error


def _names_a_sender(column: Column, rejoins: bool = True) -> bool:
    """A LoRaWAN device gets a new address each time that it joins."""
    if column.plain == "devaddr":
        return rejoins
    few = 2 * len(column.values) <= len(column.labels.codes) + 1 if column.labels else False
    addresses = all(names.ADDRESS.fullmatch(value.lower()) for value in column.values)
    return few and (addresses or column.is_named(names.SENDER))


def _likeliest_first(column: Column) -> tuple[bool, int]:
    return not _names_a_sender(column), len(column.values)


def _measures(column: Column) -> bool:
    if column.is_named(names.DELAY, names.SIGNAL, names.TIME):
        return True
    values = column.measurements if column.is_numeric else np.zeros(1)
    return bool((values < 0).any() or (values % 1 > 0).any())


def _takes_turns(codes: np.ndarray) -> bool:
    """Whether the values keep coming round in the same order."""
    count = len(np.unique(codes))
    if len(codes) < 3 * count:
        return False
    repeats = np.mean(codes[count:] == codes[:-count])
    changes = np.mean(np.diff(codes) != 0)
    return bool(repeats > 0.9 and changes > 0.9)


def _puts_in_order(
    places: np.ndarray, codes: np.ndarray, copies: np.ndarray | int, timed: bool
) -> bool:
    """Whether the counter is a mess as a whole, and an ordinary one for each value."""
    whole = _steps_within(places, copies)
    apart = _steps_within(places, _joined([copies, codes]))
    if len(apart) < len(whole) / 2 or not (apart > 0).any():
        return False
    usual = np.gcd.reduce(apart[apart > 0])
    # Without a clock, nothing else can tell a long outage from the way to another's counter.
    far = np.inf if timed else 100 * np.quantile(apart[apart > 0], 0.9)

    def breaks(steps: np.ndarray) -> int:
        return int(np.count_nonzero((steps <= 0) | (steps > far)))

    before, after = breaks(whole), breaks(apart)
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
    """One code for each row, from those of several columns; 0 if there are none."""
    joined: np.ndarray | int = 0
    for each in codes:
        joined = joined * 8191 + (each.astype(np.int64) if isinstance(each, np.ndarray) else each)
    return joined
