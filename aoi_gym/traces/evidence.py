"""Checking a table's reading against the rest of its file. Every table's trace is made here."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from aoi_gym.traces import counters, cycles, names, runs, totals
from aoi_gym.traces.advice import NoCounter, Refusal, Remedy
from aoi_gym.traces.columns import Column
from aoi_gym.traces.request import Request, listing
from aoi_gym.traces.senders import check_one_sender
from aoi_gym.traces.sheet import Sheet

TSHARK_NUMBERS = {"frame.number", "_source.layers.frame.frame.number"}
USUAL_COPIES = 2.5  # rows a number, below which repeats are plain duplicates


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
        used = self.counter, self.outcome
        return [column for column in self.sheet.columns if column not in used]

    @property
    def has_copies(self) -> bool:
        return any(column.is_named(names.REPEATS) for column in self.others)

    @cached_property
    def times(self) -> np.ndarray | None:
        clocks = (column.times for column in self.others if not column.is_named(names.DELAY))
        return next((times for times in clocks if times is not None), None)


def checked_trace(reading: Reading, request: Request) -> np.ndarray:
    chosen = [reading.sheet.one(name, "where") for name in request.where]
    labels = [column for column in reading.others if column not in chosen]
    if reading.numbers is None:
        check_one_sender(labels, None, False, request)
        _check_every_frame_has_a_row(reading, request)
        trace = _in_order_of_time(reading, request)
        before = None
    else:
        steps = counters.steps_of(reading.numbers, request)
        way = counters.direction(steps)
        labels = [column for column in labels if not _has_failures(column)]
        timed = bool(labels) and reading.times is not None
        check_one_sender(labels, counters.places(way * steps), timed, request)
        trace = _by_counter(reading, steps, way, request)
        before = 0 if reading.numbers.min() <= 1 else None  # frames sent before the first row
    _check_not_a_senders_log(reading, trace, request)
    if request.where or not reading.sheet.totals:
        return trace
    whole = totals.reconcile(trace, reading.sheet.totals, before, request)
    if len(whole) > len(trace):
        unseen = len(whole) - len(trace)
        request.assume(f"the losses that only its totals show are put at the end: {unseen:,}")
    return whole


def _in_order_of_time(reading: Reading, request: Request) -> np.ndarray:
    if reading.times is not None and np.nansum(np.sign(np.diff(reading.times))) < 0:
        request.assume("newest first")
        return reading.received[::-1]
    return reading.received


def _by_counter(reading: Reading, steps: np.ndarray, way: int, request: Request) -> np.ndarray:
    assert reading.numbers is not None
    numbers = reading.numbers[::way]
    steps = way * steps[::way]
    _check_it_moves(reading, steps[::way])
    _check_it_counts(reading, numbers, steps, request)
    steps = counters.in_frames(numbers, steps, request)
    steps = runs.settle_jumps(numbers, steps, way, reading.times, reading.others, request)
    cycles.check_no_numbers_skipped(numbers, steps, reading.times is not None, request)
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
    """Wireshark numbers all the packets that it saw, of every flow and in both directions.

    Args:
        named: Whether any column has the name of a counter or of outcomes.
    """
    header = {column.name.strip().lower() for column in sheet.columns}
    from_tshark = header & TSHARK_NUMBERS
    from_the_window = "no." in header and header & {"protocol", "info"}
    if counter:
        has_no_other = counter.name.strip().lower() in {"no.", *TSHARK_NUMBERS}
    else:
        has_no_other = not named
    if (from_tshark or from_the_window) and has_no_other:
        raise ValueError(
            "it is a Wireshark export, whose packet numbers count the capture and not a sender's "
            "frames. Filter to one direction of one flow, and export that protocol's own sequence "
            "number as a column, such as icmp.seq or rtp.seq"
        )


def _check_it_moves(reading: Reading, steps: np.ndarray) -> None:
    rows_a_number = (len(steps) + 1) / (np.count_nonzero(steps) + 1)
    if rows_a_number < USUAL_COPIES or reading.has_copies:
        return
    spread_in_time = False  # copies of one frame would come close together
    if reading.times is not None and steps.any():
        waits = abs(np.diff(reading.times))
        moves = steps != 0
        spread_in_time = np.median(waits[~moves]) >= np.median(waits[moves]) / 2 > 0
    stands_still = rows_a_number > counters.MAX_COPIES or not steps.any()
    if stands_still or spread_in_time or _better_counter(reading):
        raise NoCounter(
            f"{reading.counter} hardly moves, with {rows_a_number:.0f} rows a number, so it is no "
            "frame counter"
        )


def _check_it_counts(
    reading: Reading, numbers: np.ndarray, steps: np.ndarray, request: Request
) -> None:
    counter = reading.counter
    assert counter is not None
    if counter.is_named(names.DELAY) and not names.COUNTER.search(counter.plain):
        raise NoCounter(
            f"{counter} is a delay and no frame counter, and no row lacks a value in it"
        )
    # A clock counts frames only if the user says how many of its ticks each takes.
    ticks = steps[steps > 0] // (request.counter_step or 1)
    is_clock = counter.is_named(names.TIME) and len(ticks) >= 4 and ticks.min() > 2
    if is_clock and request.counter_step:
        raise NoCounter(f"{counter} is a clock and no frame counter")
    counters.check_is_a_counter(str(counter), numbers, steps, request, reading.has_copies)


def _better_counter(reading: Reading) -> Column | None:
    """Another column that counts: it moves one way, mostly by 1, and has gaps."""
    for column in reading.others:
        if column.is_numeric and not column.is_named(names.TIME):
            steps = np.diff(column.measurements)
            steps = steps * np.sign(steps.sum())
            rises_in_whole_steps = (steps >= 1).all() and not (steps % 1).any()
            if rises_in_whole_steps and 0.3 < np.mean(steps == 1) < 1:
                return column
    return None


def counts_with_gaps(column: Column) -> bool:
    """Whether it may be a counter that lacks frames, even with resets and corrupt numbers."""
    if not column.is_numeric or column.is_named(names.TIME, names.DELAY, names.SIGNAL):
        return False
    steps = np.diff(column.measurements[np.isfinite(column.measurements)])
    if len(steps) < 0.75 * (len(column) - 1) or not len(steps) or (steps % 1).any():
        return False
    steps = steps * np.sign(np.sign(steps).sum())
    rises = np.mean(steps > 0) > 0.4 and np.sum(steps < 0) < np.sum(steps > 0) / 4
    return bool(rises and (steps == 1).any() and (steps > 1).any())


def _check_every_frame_has_a_row(reading: Reading, request: Request) -> None:
    """Without a counter each row is a slot, which is wrong if the lost frames have no rows."""
    outcome = reading.outcome
    assert outcome is not None
    counter = next(filter(counts_with_gaps, reading.others), None)
    if counter is None:
        return
    is_a_sensor = outcome.is_numeric and not outcome.is_named(names.DELAY, names.SIGNAL)
    if is_a_sensor and unmeasured(outcome).any():
        raise NoCounter(
            f"{counter} counts with gaps, so the lost frames seem to have no rows, and {outcome} "
            "cannot show them"
        )
    request.assume(f"every frame has a row, though {counter} counts with gaps")


def _check_no_better_counter(reading: Reading) -> None:
    if better := _better_counter(reading):
        raise NoCounter(
            f"{reading.counter} has no gaps, so it may only count the rows, while {better} counts "
            "with gaps"
        )


def _check_not_a_senders_log(reading: Reading, trace: np.ndarray, request: Request) -> None:
    """A sender lists what it sent, and does not know what arrived."""
    columns = reading.sheet.columns
    measured = [column for column in columns if column.is_named(names.DELAY, names.SIGNAL)]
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
            if column in measured:
                sign = "is empty"
            elif column.is_named(names.SENT) and reading.others == [column]:
                sign = "is all that it has"
            else:
                continue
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
    if column.is_named(names.DELAY) and np.nanmedian(values) > 0:
        missing |= (values < 0) | ((values == 0) & (values[values > 0].min() > 1))
    elif "rssi" in column.plain and np.nanmedian(values) < 0:
        missing |= (values == 0) | (values <= -200)
    return missing


def sign_of_arrival(column: Column, sheet: Sheet) -> Column | None:
    """Another column with readings in the rows where this one has none, so those frames came."""
    if column.is_named(names.DELAY, names.SIGNAL):
        return None  # the link itself gives these, and no sensor
    blank = unmeasured(column)
    for other in sheet.columns:
        if not other.is_numeric or other.is_named(names.TIME, names.COUNTER, names.SETTING):
            continue
        readings = other.measurements[blank & ~unmeasured(other)]
        steps = np.diff(other.measurements)
        fewer, more = sorted([np.sum(steps > 0), np.sum(steps < 0)])
        varies = fewer > more / 4  # unlike a constant, a clock or a counter
        if len(readings) > blank.sum() / 2 and (varies or other.is_named(names.SIGNAL)):
            return other
    return None


def _is_no_number(cell: str) -> bool:
    marked = cell.startswith("#") or names.FAILURE.search(cell.lower())
    return bool(marked) or not any(map(str.isdigit, cell))


def _has_failures(column: Column) -> bool:
    return any(names.FAILURE.search(value.lower()) for value in column.values)


def as_outcomes(column: Column) -> list[Remedy]:
    """The ways to read a column as outcomes. Only the user knows which of its values is good."""
    if column.is_numeric and column.is_named(names.LOSS_RATE):
        zeros = [value for value in column.values if not value.strip("0.,")]
        condition = f"a row is delivered only where {column} is 0"
        return [Remedy(condition, {"column": column.key, "delivered": zeros})] if zeros else []
    possible = list(filter(_may_mean_delivered, column.values))
    known = [value for value in possible if value.lower() in names.DELIVERED]
    choices = [known] if known else [[value] for value in possible[:3]]
    return [
        Remedy(
            f"only {listing(values)} in {column} means delivered",
            {"column": column.key, "delivered": values},
        )
        for values in choices
    ]


def _may_mean_delivered(value: str) -> bool:
    means_lost = value.lower() in names.LOST or names.FAILURE.search(value.lower())
    return not (means_lost or names.SENT.fullmatch(names.plain(value)))


def _listed_losses(reading: Reading, gaps: int, request: Request) -> np.ndarray:
    """Which rows were received, by the other columns. Refuses where they leave that open."""
    assert reading.counter is not None
    # A network server lists only the frames that it got.
    listable = gaps <= len(reading.received) / 100 and not reading.counter.plain.startswith("fcnt")
    blank = _rows_without_a_measurement(reading, gaps, listable, request)
    if blank is not None:
        return ~blank
    for column in reading.others:
        values = column.all_values
        if len(values) < 2:
            continue
        if _has_failures(column) or (listable and _may_hold_outcomes(column)):
            raise Refusal(
                f"{column} seems to list losses beside the counter: it holds {listing(values)}",
                as_outcomes(column),
            )
        if column.plain in names.NEUTRAL:
            request.assume(f"every row was delivered, though {column} holds {listing(values, 4)}")
    return reading.received


def _rows_without_a_measurement(
    reading: Reading, gaps: int, listable: bool, request: Request
) -> np.ndarray | None:
    """Those that a column marks as lost, if one does.

    Args:
        gaps: How many numbers the counter lacks.
        listable: Whether the log seems to have a row for every frame that was sent.
    """
    numeric = [column for column in reading.others if column.is_numeric]
    delays = [column for column in numeric if column.is_named(names.DELAY)]
    others = [column for column in numeric if column not in delays] if listable else []
    for column in [*delays, *others]:
        blank = unmeasured(column)
        if blank.sum() <= (0 if column in delays else gaps):
            continue
        if not column.is_named(names.DELAY, names.SIGNAL):
            as_losses = Remedy("those rows are losses", {"column": column.key})
            raise Refusal(
                f"{column} has no value in {blank.sum():,} rows, where the counter lacks {gaps:,}",
                [] if sign_of_arrival(column, reading.sheet) else [as_losses],
            )
        request.assume(f"rows with no value in {column} taken as losses: {blank.sum():,}")
        return blank
    return None


def _may_hold_outcomes(column: Column) -> bool:
    if column.is_named(names.REPEATS, names.SETTING, names.TIME, names.RUN):
        return False
    values = column.all_values
    are_bits = all(value.lower() in names.BITS for value in values)
    are_few_words = not column.is_numeric and len(values) <= 8 and column.times is None
    has_such_a_name = column.plain in names.NEUTRAL | names.DELIVERED or "err" in column.plain
    return are_bits or are_few_words or (has_such_a_name and len(values) <= 20)


# The file's own totals.


def counts_losses(column: Column, numbers: np.ndarray) -> bool:
    """Whether a column named for losses counts them, and does not mark its own row as one."""
    if column.plain not in names.LOST or not column.is_numeric:
        return False
    counts = column.measurements
    gaps = np.maximum(np.diff(numbers).view(np.int64) - 1, 0)
    as_gaps = np.array_equal(counts[1:], gaps) or np.array_equal(np.diff(counts), gaps)
    are_no_bits = np.nanmax(counts) > 1 or (counts % 1 > 0).any()
    return bool(are_no_bits or (gaps.any() and as_gaps))


def _check_counts_of_losses(reading: Reading, trace: np.ndarray) -> None:
    lost = int(np.sum(~trace))
    for column in reading.others:
        if column.plain in names.LOST and column.is_numeric:
            counts = np.nan_to_num(column.measurements)
            a_rate = (counts % 1 > 0).any() and lost > 0
            before_each_row = counts[1:].sum()
            after_each_row = counts[:-1].sum()
            running_total = np.ptp(counts)
            if not a_rate and lost not in (before_each_row, after_each_row, running_total):
                raise ValueError(
                    f"the counter shows {lost:,} losses, which {column} does not bear out, either "
                    "as a running total or row by row. A trace needs a row for each frame received"
                )
