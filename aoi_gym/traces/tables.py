"""Logs in columns: which one is the counter and which the outcome, and what their values mean."""

from itertools import chain

import numpy as np

from aoi_gym.traces import checksums, documents, evidence, names, rows
from aoi_gym.traces.advice import NoCounter, Refusal, Remedy
from aoi_gym.traces.columns import BadCell, Column
from aoi_gym.traces.request import Request, listing
from aoi_gym.traces.sheet import Sheet

UPLINK_COUNTER = "uplink_message.f_cnt"  # of the several in The Things Stack's JSON
_WORDS = dict.fromkeys(names.LOST, False) | dict.fromkeys(names.DELIVERED, True)


def read(text: str, request: Request) -> np.ndarray:
    table = documents.split(text) if documents.recognises(text) else _delimited(text, request)
    request.note(table.kind)
    sheet = Sheet.of(table, request).chosen(request)
    try:
        return _read_sheet(sheet, request)
    except NoCounter as refusal:
        refusal.remedies += _other_columns(sheet, request)
        raise


def _read_sheet(sheet: Sheet, request: Request) -> np.ndarray:
    counter, outcome = _roles(sheet, request)
    used = [column for column in (counter, outcome) if column]
    if counter is None:
        request.refuse("a log without a counter", "counter_bits", "counter_step")
    if sheet.table.sparse:
        sheet = _without_other_records(sheet, used[0], counter is not None, request)
    _check_no_field_shifted(sheet, used)

    intact = np.ones(len(sheet.lines), bool)
    check = next(filter(checksums.is_checksum, sheet.columns), None)
    if check:
        intact = checksums.passed(check, request)
        if counter is not None:
            keep = checksums.believable(sheet.columns[counter.position], intact, request)
            sheet = sheet.kept(keep)
            intact = intact[keep]
        outcome = outcome or check
    counter, outcome = sheet.own(counter), sheet.own(outcome)

    numbers = None if counter is None else _numbers(sheet, counter, request)
    if outcome is not None and numbers is not None and evidence.counts_losses(outcome, numbers):
        outcome = sheet.own(check)
    received = intact
    if outcome is not None and not (check and check.position == outcome.position):
        received = intact & _received(sheet, outcome, request)
    reading = evidence.Reading(sheet, counter, numbers, outcome, received)
    return evidence.checked_trace(reading, request)


def _without_other_records(
    sheet: Sheet, column: Column, is_counter: bool, request: Request
) -> Sheet:
    """In JSON, other kinds of record may lie among the frames. They lack this column."""
    blanks_are_losses = not is_counter and column.is_numeric
    present = column.where(bool) | blanks_are_losses
    if not present.any():
        raise ValueError("none of its rows has a value to read")
    if not present.all():
        request.assume(f"records without {column.key!r} skipped: {np.sum(~present):,}")
    return sheet.kept(present)


def _check_no_field_shifted(sheet: Sheet, used: list[Column]) -> None:
    """In a row with too few or too many fields, only the first of several can be trusted."""
    only_the_first = len(sheet.columns) > 1 and not any(column.position for column in used)
    wrong = np.flatnonzero(sheet.ragged)
    if wrong.size and not only_the_first:
        fields = f"{sheet.ragged[wrong[0]]} fields, and the table has {len(sheet.columns)}"
        raise ValueError(f"{sheet.place(wrong[0])} has {fields}")


def _other_columns(sheet: Sheet, request: Request) -> list[Remedy]:
    """Columns that may be the counter, or else may show the losses."""
    as_counters, as_outcomes = [], []
    for column in sheet.columns:
        if column in sheet.find(str(request.column)) or not column.sample:
            continue
        chosen: dict[str, object] = {"column": column.key}
        is_named = names.is_known(column.name)
        if _is_outcome(column) or _holds_outcomes(column):
            condition = f"{column} holds the outcomes"
            as_outcomes.append(Remedy(condition, chosen, must_show_a_loss=not is_named))
        elif column.is_numeric and column.is_named(names.LOSS_RATE):
            as_outcomes += evidence.as_outcomes(column)
        elif column.is_numeric and _is_measured(column):
            condition = f"a row with no value in {column} is a loss"
            if not evidence.sign_of_arrival(column, sheet):
                as_outcomes.append(Remedy(condition, chosen, must_show_a_loss=True))
        elif is_named or (_mostly_counts(column) and not column.is_named(names.TIME)):
            condition = f"{column} is the sender's counter"
            as_counters.append(Remedy(condition, chosen, must_show_a_loss=not is_named))
    # Where a counter has gaps the lost frames have no rows, so no other column can show them.
    unnamed = (column for column in sheet.columns if not column.is_named(names.COUNTER))
    if any(map(evidence.counts_with_gaps, unnamed)):
        return as_counters
    return as_counters + as_outcomes


def _mostly_counts(column: Column) -> bool:
    """A quick look at its first rows, before the whole log is read that way."""
    numbers = [int(cell) for cell in column.sample if cell.isdecimal() and len(cell) < 19]
    steps = np.diff(numbers)
    steps = steps[steps != 0]
    return len(numbers) > len(column.sample) / 2 and abs(np.sign(steps).sum()) > len(steps) / 2


def _delimited(text: str, request: Request) -> rows.Table:
    given = {
        str(name).strip().lower()
        for name in (request.column, *request.where)
        if isinstance(name, str)
    }
    table = rows.split(text, lambda cell: names.is_known(cell) or cell.strip().lower() in given)
    if len(table.header) == 1 and _is_a_word_of(table, request):  # it is the first slot
        first = [(1, table.header)]
        return table._replace(header=[""], rows=lambda: chain(first, table.rows()))
    return table


def _is_a_word_of(table: rows.Table, request: Request) -> bool:
    """Whether what looks like a lone column's name is an outcome, as the rows below it are."""
    word = table.header[0].lower()
    _, cells = next(table.rows(), (0, ["0"]))
    second = cells[0].strip().lower()
    known = word in _WORDS or word in map(str.lower, request.delivered or [])
    return known and second not in names.BITS and not second[:1].isdigit()


def _roles(sheet: Sheet, request: Request) -> tuple[Column | None, Column | None]:
    """The counter and the outcome; one of them may be missing."""
    counters = [column for column in sheet.columns if column.is_named(names.COUNTER)]
    from_the_things_stack = [column for column in counters if column.name.endswith(UPLINK_COUNTER)]
    counters = from_the_things_stack or counters
    if request.delivered is None:
        outcomes = list(filter(_is_outcome, sheet.columns))
    else:
        outcomes = _holding(request.delivered, sheet, counters)
    if request.column is not None or sheet.table.header == [""]:
        chosen = sheet.one(request.column or 0, "column")
        if chosen not in counters and (chosen in outcomes or _can_show_losses(chosen)):
            return _only(counters), chosen
        counters = [chosen]
        outcomes = [column for column in outcomes if column is not chosen]
    evidence.check_not_a_capture(sheet, _only(counters), named=bool(counters or outcomes))
    if len(outcomes) > 1 and len(counters) == 1:  # a count of losses is checked as a total
        outcomes = [column for column in outcomes if _holds_outcomes(column)] or outcomes
    if not (counters or outcomes) or len(counters) > 1 or len(outcomes) > 1:
        raise NoCounter(
            "it is unclear which column, if any, holds the sequence numbers or the outcomes "
            f"({sheet.listing})"
        )
    return _only(counters), _only(outcomes)


def _holding(delivered: list[str], sheet: Sheet, counters: list[Column]) -> list[Column]:
    """The columns with one of these values. Any that are named for outcomes go first."""
    wanted = {value.lower() for value in delivered}
    holding = [column for column in sheet.columns if wanted & set(map(str.lower, column.values))]
    if not holding:
        raise ValueError(f"no column holds {listing(delivered)}, which delivered= names")
    named = [column for column in holding if names.is_known(column.name) and column not in counters]
    return named or holding


def _only(columns: list[Column]) -> Column | None:
    return columns[0] if len(columns) == 1 else None


def _can_show_losses(column: Column) -> bool:
    tests = _holds_outcomes, _is_measured, checksums.is_checksum, _is_a_loss_rate
    return any(test(column) for test in tests)


def _is_outcome(column: Column) -> bool:
    """A column named for losses counts even with odd values, which are then refused by line."""
    if column.plain in names.LOST:
        return bool(column.sample)
    return column.plain in names.DELIVERED | names.NEUTRAL and _holds_outcomes(column)


def _holds_outcomes(column: Column) -> bool:
    """Whether it has bits, or a word for an outcome; then any other word is asked about."""
    bits = sum(cell in names.BITS for cell in column.sample)
    words = any(value.lower() in _WORDS for value in column.values)
    return bits > 0.9 * len(column.sample) or (words and not column.is_numeric)


def _is_a_loss_rate(column: Column) -> bool:
    if not (column.is_numeric and column.is_named(names.LOSS_RATE)):
        return False
    return bool(np.nanmax(column.measurements) <= 1)


def _is_measured(column: Column) -> bool:
    """Whether it is no counter: it holds words, or has gaps among numbers that do not count."""
    if not column.is_numeric:
        has_digits = any(value[0].isdigit() for value in column.values)
        return 0 < len(column.values) <= 20 and not has_digits
    values = column.measurements[np.isfinite(column.measurements)]
    steps = np.sign(np.diff(values))
    counts = (values % 1 == 0).all() and abs(steps.sum()) > 0.8 * len(steps)
    gaps = bool(evidence.unmeasured(column).any())
    return gaps and (not counts or column.is_named(names.SIGNAL))


def _numbers(sheet: Sheet, counter: Column, request: Request) -> np.ndarray:
    request.note(f"sequence numbers in {counter}")
    try:
        return counter.whole_numbers(request.assume)
    except BadCell as error:
        raise NoCounter(
            f"{sheet.place(error.row)} has {error.cell[:60]!r} in {counter}, and no sequence number"
        ) from None


def _received(sheet: Sheet, outcome: Column, request: Request) -> np.ndarray:
    request.note(f"outcomes in {outcome}")
    if request.delivered is not None:
        wanted = {value.lower() for value in request.delivered}
        if absent := wanted - set(map(str.lower, outcome.values)):
            request.assume(f"{outcome} never holds {listing(absent)}, which delivered= names")
        return outcome.where(lambda cell: cell.lower() in wanted)
    holds_outcomes = _is_outcome(outcome) or _holds_outcomes(outcome) or _is_a_loss_rate(outcome)
    if outcome.is_numeric and not holds_outcomes:
        request.note("a row without a measurement is a loss")
        if other := evidence.sign_of_arrival(outcome, sheet):
            request.assume(f"rows with no value in {outcome} were lost, though {other} has one")
        return ~evidence.unmeasured(outcome)
    meanings = dict(_WORDS)
    are_bits = [value.lower() in names.BITS for value in outcome.values]
    if any(are_bits) and (all(are_bits) or not _is_a_loss_rate(outcome)):
        one = names.one_means_delivered(request.ones, outcome.name)
        request.note(f"1 means {'delivered' if one else 'lost'}")
        meanings |= {word: bit == one for word, bit in names.BITS.items()}
    unknown = outcome.where(lambda cell: cell.lower() not in meanings)
    if unknown.any():
        values = outcome.all_values or outcome.sample
        cause = (
            f"{sheet.place(int(unknown.argmax()))} has an outcome that we do not know; {outcome} "
            f"holds {listing(values)}"
        )
        if outcome.is_numeric and len(values) > 2 and not _is_a_loss_rate(outcome):
            raise ValueError(f"{cause}. It seems to count losses, and a trace needs a row a frame")
        raise Refusal(cause, evidence.as_outcomes(outcome))
    return outcome.where(lambda cell: meanings[cell.lower()])
