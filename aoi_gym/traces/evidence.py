"""Checking a table's reading against the rest of its file. Every table's trace is made here."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aoi_gym.traces import counters, names, runs, totals
from aoi_gym.traces.advice import NoCounter, Refusal, Remedy
from aoi_gym.traces.columns import Column
from aoi_gym.traces.request import Request, listing
from aoi_gym.traces.senders import check_one_sender
from aoi_gym.traces.sheet import Sheet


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

    @property
    def has_copies(self) -> bool:
        return any(names.REPEATS.fullmatch(column.plain) for column in self.others)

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
        way = counters.direction(steps)
        labels = [column for column in labels if not _has_failures(column)]
        timed = bool(labels) and reading.times is not None
        check_one_sender(labels, counters.places(way * steps), timed, request)
        trace = _by_counter(reading, steps, way, request)
        first = int(reading.numbers.min())
        before = 0 if first <= 1 else None
    _check_not_a_senders_log(reading, trace, request)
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
    _check_it_counts(reading, numbers, steps, request)
    steps = counters.in_frames(numbers, steps, request)
    steps = runs.settle_jumps(numbers, steps, way, reading.times, reading.others, request)
    if way < 0:
        request.assume("newest first")
    gaps = max(int(np.ptp(counters.places(steps))) - int(np.count_nonzero(steps)), 0)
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
    if rows_a_number < 2.5 or reading.has_copies:
        return
    spread_in_time = False
    if reading.times is not None and steps.any():
        waits, moves = abs(np.diff(reading.times)), steps != 0
        spread_in_time = np.median(waits[~moves]) >= np.median(waits[moves]) / 2 > 0
    if (
        _better_counter(reading)
        or spread_in_time
        or rows_a_number > counters.MAX_COPIES
        or not steps.any()
    ):
        raise NoCounter(
            f"{reading.counter} hardly moves, with {rows_a_number:.0f} rows a number, so it is no "
            "frame counter"
        )


def _check_it_counts(
    reading: Reading, numbers: np.ndarray, steps: np.ndarray, request: Request
) -> None:
    counter = reading.counter
    assert counter is not None
    if names.DELAY.fullmatch(counter.plain) and not names.COUNTER.search(counter.plain):
        raise NoCounter(
            f"{counter} is a delay and no frame counter, and no row lacks a value in it"
        )
    # A clock counts frames only if the user says how many of its ticks each takes.
    ticks = steps[steps > 0] // (request.counter_step or 1)
    is_clock = names.TIME.fullmatch(counter.plain) and len(ticks) >= 4 and ticks.min() > 2
    if is_clock and request.counter_step:
        raise NoCounter(f"{counter} is a clock and no frame counter")
    counters.check_is_a_counter(str(counter), numbers, steps, request, reading.has_copies)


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
        raise NoCounter(
            f"{reading.counter} has no gaps, so it may only count the rows, while {better} counts "
            "with gaps"
        )


def _check_not_a_senders_log(reading: Reading, trace: np.ndarray, request: Request) -> None:
    """A sender lists what it sent, and does not know what arrived."""
    columns = reading.sheet.columns
    measured = [
        c for c in columns if names.DELAY.fullmatch(c.plain) or names.SIGNAL.fullmatch(c.plain)
    ]
    if any(column.sample for column in measured):
        return
    cause = "so it seems to be the sender's log of what it sent, which cannot tell what arrived"
    for column in columns:
        if column.is_numeric or not column.values:
            continue
        heard = column.kept(reading.received).values
        if heard and all(names.SENT.fullmatch(names.plain(value)) for value in heard):
            if request.delivered is None or column is not reading.outcome:
                raise ValueError(
                    f"{column} holds only {listing(heard)}, {cause}. Use the receiver's"
                )
            request.assume(f"what {column} calls {listing(heard)} also arrived")
    if reading.outcome is None and trace.all() and len(trace) > 2:
        for column in columns:
            if column in measured or (
                names.SENT.fullmatch(column.plain) and reading.others == [column]
            ):
                sign = "is empty" if column in measured else "is all that it has"
                raise ValueError(
                    f"no frame is missing and {column} {sign}, {cause}. Use the receiver's"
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


def as_outcomes(column: Column) -> list[Remedy]:
    """The ways to read a column as outcomes. Only the user knows which of its values is good."""
    if column.is_numeric and names.LOSS_RATE.fullmatch(column.plain):
        zeros = [value for value in column.values if not value.strip("0.,")]
        condition = f"a row is delivered only where {column} is 0"
        return [Remedy(condition, {"column": column.key, "delivered": zeros})] if zeros else []
    possible = [
        value
        for value in column.values
        if not (names.FAILURE.search(value.lower()) or names.SENT.fullmatch(names.plain(value)))
        and value.lower() not in names.LOST
    ]
    known = [value for value in possible if value.lower() in names.DELIVERED]
    choices = [known] if known else [[value] for value in possible[:3]]
    return [
        Remedy(
            f"only {listing(values)} in {column} means delivered",
            {"column": column.key, "delivered": values},
        )
        for values in choices
    ]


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
        raise Refusal(
            f"{column} has no value in {blank.sum():,} rows, where the counter lacks {gaps:,}",
            [Remedy("those rows are losses", {"column": column.key})],
        )
    for column in reading.others:
        labels = column.labels[0] if column.labels else []
        bits = all(value.lower() in names.BITS for value in labels)
        named = column.plain in names.NEUTRAL | names.DELIVERED or "err" in column.plain
        words = not column.is_numeric and len(labels) <= 8 and column.times is None
        apart = names.REPEATS.fullmatch(column.plain) or names.SETTING.fullmatch(column.plain)
        apart = apart or names.TIME.fullmatch(column.plain) or names.RUN.fullmatch(column.plain)
        telling = (bits or words or (named and len(labels) <= 20)) and not apart
        if len(labels) > 1 and (_has_failures(column) or (listable and telling)):
            raise Refusal(
                f"{column} seems to list losses beside the counter: it holds {listing(labels)}",
                as_outcomes(column),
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
