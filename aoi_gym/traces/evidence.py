"""Checking a table's reading against the rest of its file. Every table's trace is made here."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aoi_gym.traces import counters, names, totals
from aoi_gym.traces.columns import Column
from aoi_gym.traces.request import Request, listing
from aoi_gym.traces.senders import check_one_sender
from aoi_gym.traces.sheet import Sheet

LONG_JUMP = 32  # frames; shorter ones are not held against the clock
TOO_SOON = 10  # a jump contradicts the clock if it takes this many times less than it should


@dataclass(frozen=True)
class Reading:
    """What the counter and the outcome column say, row by row."""

    sheet: Sheet
    counter: Column | None
    numbers: np.ndarray | None
    outcome: Column | None
    received: np.ndarray

    @cached_property
    def others(self) -> list[Column]:
        return [c for c in self.sheet.columns if c not in (self.counter, self.outcome)]

    @cached_property
    def times(self) -> np.ndarray | None:
        clocks = (c.times for c in self.others if not names.DELAY.fullmatch(c.plain))
        return next((times for times in clocks if times is not None), None)


def checked_trace(reading: Reading, request: Request) -> np.ndarray:
    chosen = [reading.sheet.one(name, "where") for name in request.where]
    labels = [column for column in reading.others if column not in chosen]
    if reading.numbers is None:
        check_one_sender(labels, None, False, request)
        trace, before = _in_order_of_time(reading, request), None
    else:
        steps = counters.steps_of(reading.numbers, request)
        way = -1 if np.sign(steps).sum() < 0 else 1
        labels = [column for column in labels if not _has_failures(column)]
        timed = bool(labels) and reading.times is not None
        check_one_sender(labels, np.append(0, np.cumsum(way * steps)), timed, request)
        trace = _by_counter(reading, steps, way, request)
        first = int(reading.numbers.min())
        before = 0 if first <= 1 else None
    if request.where or not reading.sheet.totals:
        return trace
    whole = totals.reconcile(trace, reading.sheet.totals, before, request)
    if len(whole) > len(trace):
        request.assume("the losses that only its totals show are put at the end")
    return whole


def _in_order_of_time(reading: Reading, request: Request) -> np.ndarray:
    if reading.times is not None and np.nansum(np.sign(np.diff(reading.times))) < 0:
        request.assume("newest first")
        return reading.received[::-1]
    return reading.received


def _by_counter(reading: Reading, steps: np.ndarray, way: int, request: Request) -> np.ndarray:
    assert reading.numbers is not None
    numbers, steps = reading.numbers[::way], way * steps[::way]
    _check_it_moves(reading, steps[::way])
    if request.counter_step is None:
        _check_its_step(reading, steps)
    steps = counters.in_frames(numbers, steps, request)
    steps = _against_the_clock(reading, numbers, steps, way, request)
    if way < 0:
        request.assume("newest first")
    gaps = max(int(np.ptp(np.append(0, np.cumsum(steps)))) - int(np.count_nonzero(steps)), 0)
    if reading.outcome is None:
        reading = replace(reading, received=_listed_losses(reading, gaps, request))
    trace = counters.to_trace(numbers, steps, reading.received[::way], request)
    if reading.outcome is None:
        _check_counts_of_losses(reading, trace)
    if trace.all() and reading.outcome is None and len(trace) > 2:
        _check_no_better_counter(reading)
        request.assume("no number is missing, so nothing was lost, unless they only count the rows")
    return trace


# The counter is not one.


def check_not_a_capture(sheet: Sheet, counter: Column | None, named: bool) -> None:
    """Wireshark numbers all the packets that it saw, of every flow and in both directions."""
    header = {column.name.strip().lower() for column in sheet.columns}
    own = {"no.", "frame.number", "_source.layers.frame.frame.number"}
    capture = bool(header & own - {"no."}) or (
        "no." in header and bool(header & {"protocol", "info"})
    )
    if capture and (counter.name.strip().lower() in own if counter else not named):
        raise ValueError(
            "it is a Wireshark export, whose packet numbers count the capture and not a sender's "
            "frames. Filter to one direction of one flow, and export that protocol's own sequence "
            "number as a column, such as icmp.seq or rtp.seq"
        )


def _check_it_moves(reading: Reading, steps: np.ndarray) -> None:
    rows_a_number = (len(steps) + 1) / (np.count_nonzero(steps) + 1)
    if rows_a_number < 2.5 or any(names.REPEATS.fullmatch(c.plain) for c in reading.others):
        return
    spread_in_time = False
    if reading.times is not None and steps.any():
        waits, moves = abs(np.diff(reading.times)), steps != 0
        spread_in_time = np.median(waits[~moves]) >= np.median(waits[moves]) / 2 > 0
    better = _better_counter(reading)
    if better or spread_in_time or rows_a_number > 20 or not steps.any():
        choice = (
            f"{better} looks like one: column={better.key!r}"
            if better
            else "choose one with column="
        )
        raise ValueError(
            f"{reading.counter} hardly moves, with {rows_a_number:.0f} rows a number, so it is no "
            f"frame counter; {choice} (--column)"
        )


def _check_its_step(reading: Reading, steps: np.ndarray) -> None:
    rises = steps[steps > 0]
    if len(rises) >= 4 and (size := int(np.gcd.reduce(rises))) > 1:
        raise ValueError(
            f"{reading.counter} always steps by a multiple of {size}. If it rises by that a frame, "
            f"give counter_step={size} (--counter-step {size}); if by 1, counter_step=1"
        )
    if len(rises) >= 12 and (least := np.quantile(rises, 0.1)) > max(np.median(rises) / 2, 2):
        raise ValueError(
            f"{reading.counter} hardly ever steps by less than {least:.0f}, as a clock or a count "
            "of bytes would. Choose the frame counter with column= (--column), or if this is it, "
            "give counter_step=1"
        )


def _against_the_clock(
    reading: Reading, numbers: np.ndarray, steps: np.ndarray, way: int, request: Request
) -> np.ndarray:
    long = steps >= max(LONG_JUMP, 10 * np.median(steps) if len(steps) else 0)
    if not long.any() and not request.counter_bits:
        return steps
    ordinary = (steps > 0) & ~long
    if reading.times is None or ordinary.sum() < 3:
        if long.any() and steps.max() > 20 * steps[ordinary].sum():
            row = int(steps.argmax())
            request.assume(f"the jump from {numbers[row]} to {numbers[row + 1]} is an outage")
        return steps
    waits = abs(np.diff(reading.times[::way]))
    mean = waits[~long].sum() / steps[ordinary].sum()
    period = min(mean, np.median(waits[ordinary] / steps[ordinary]) or mean)
    if request.counter_bits and (waits > period * (steps + 2.0**request.counter_bits / 2)).any():
        request.assume("the counter did not wrap unseen in the long pauses that the times show")
    too_soon = long & ((waits + waits[waits > 0].min()) * TOO_SOON < steps * period)
    if not too_soon.any():
        return steps
    if request.on_reset == "join":
        request.note(f"jumps that the times contradict, joined: {too_soon.sum():,}")
        return np.where(too_soon, 1, steps)
    row = int(too_soon.argmax())
    raise ValueError(
        f"the counter jumps from {numbers[row]} to {numbers[row + 1]}, but by the times it "
        f"should rise by about {waits[row] / period:,.0f}. If that number is corrupt, remove its "
        'row; if the counter was restarted, use on_reset="join" (--on-reset join)'
    )


def _better_counter(reading: Reading) -> Column | None:
    """Another column that counts: it moves one way, mostly by 1, and has gaps."""
    for column in reading.others:
        if column.is_numeric and not names.TIME.fullmatch(column.plain):
            steps = np.diff(column.measurements)
            steps = steps * np.sign(steps.sum())
            if (steps >= 1).all() and not (steps % 1).any() and 0.3 < np.mean(steps == 1) < 1:
                return column
    return None


def _check_no_better_counter(reading: Reading) -> None:
    if better := _better_counter(reading):
        raise ValueError(
            f"{reading.counter} has no gaps, so it may only count the rows, while {better} counts "
            f"with gaps. If that is the sender's counter, give column={better.key!r} (--column)"
        )


# Losses are listed, not missing.


def unmeasured(column: Column) -> np.ndarray:
    """The rows with no number, or with one that such a measurement cannot have."""
    values = column.measurements
    missing = ~np.isfinite(values)
    if missing.any():  # a number that we cannot read is still one
        missing[missing] = column.kept(missing).where(_is_no_number)
    if names.DELAY.fullmatch(column.plain) and np.nanmedian(values) > 0:
        missing |= (values < 0) | ((values == 0) & (values[values > 0].min() > 1))
    elif "rssi" in column.plain and np.nanmedian(values) < 0:
        missing |= (values == 0) | (values <= -200)
    return missing


def _is_no_number(cell: str) -> bool:
    marked = cell.startswith("#") or names.FAILURE.search(cell.lower())
    return bool(marked) or not any(map(str.isdigit, cell))


def _has_failures(column: Column) -> bool:
    return any(names.FAILURE.search(value.lower()) for value in column.values)


def _listed_losses(reading: Reading, gaps: int, request: Request) -> np.ndarray:
    """Which rows were received, by the other columns. Refuses where they leave that open."""
    assert reading.counter is not None
    # A network server lists only the frames that it got.
    listable = gaps <= len(reading.received) / 100 and not reading.counter.plain.startswith("fcnt")
    delays_first = sorted(reading.others, key=lambda c: not names.DELAY.fullmatch(c.plain))
    for column in (c for c in delays_first if c.is_numeric):
        delay = names.DELAY.fullmatch(column.plain)
        if not (listable or delay) or np.sum(blank := unmeasured(column)) <= (0 if delay else gaps):
            continue
        if delay or names.SIGNAL.fullmatch(column.plain):
            request.assume(f"rows with no value in {column} taken as losses: {blank.sum():,}")
            return ~blank
        raise ValueError(
            f"{column} has no value in {blank.sum():,} rows, where the counter lacks {gaps:,} "
            f"numbers. If those are losses, give column={column.key!r} (--column)"
        )
    for column in reading.others:
        labels = column.labels[0] if column.labels else []
        bits = all(value.lower() in names.BITS for value in labels)
        named = column.plain in names.NEUTRAL | names.DELIVERED or "err" in column.plain
        words = not column.is_numeric and len(labels) <= 8 and column.times is None
        apart = names.REPEATS.fullmatch(column.plain) or names.SETTING.fullmatch(column.plain)
        telling = (bits or words or (named and len(labels) <= 20)) and not apart
        if len(labels) > 1 and (_has_failures(column) or (listable and telling)):
            raise ValueError(
                f"{column} seems to list losses beside the counter: it holds {listing(labels)}. "
                f"Give column={column.key!r} and name the values that mean delivered with "
                "delivered=[…] (--column, --delivered)"
            )
        if len(labels) > 1 and column.plain in names.NEUTRAL:
            request.assume(f"every row was delivered, though {column} holds {listing(labels, 4)}")
    return reading.received


# The file's own totals.


def counts_losses(column: Column, numbers: np.ndarray) -> bool:
    """Whether a column named for losses counts them, and does not mark its own row as one."""
    if column.plain not in names.LOST or not column.is_numeric:
        return False
    counts, gaps = column.measurements, np.maximum(np.diff(numbers).view(np.int64) - 1, 0)
    as_gaps = np.array_equal(counts[1:], gaps) or np.array_equal(np.diff(counts), gaps)
    return bool(np.nanmax(counts) > 1 or (counts % 1 > 0).any() or (gaps.any() and as_gaps))


def _check_counts_of_losses(reading: Reading, trace: np.ndarray) -> None:
    lost = int(np.sum(~trace))
    for column in reading.others:
        if column.plain in names.LOST and column.is_numeric:
            counts = np.nan_to_num(column.measurements)
            a_rate = (counts % 1 > 0).any() and lost > 0
            if not a_rate and lost not in (counts[1:].sum(), counts[:-1].sum(), np.ptp(counts)):
                raise ValueError(
                    f"the counter shows {lost:,} losses, which {column} does not bear out, either "
                    "as a running total or row by row. A trace needs a row for each frame received"
                )
