"""Logs in columns: which one is the counter and which the outcome, and what their values mean."""

from itertools import chain

import numpy as np

from aoi_gym.traces import checksums, documents, evidence, names, rows
from aoi_gym.traces.advice import NoCounter, Refusal, Remedy
from aoi_gym.traces.columns import BadCell, Column
from aoi_gym.traces.request import Request, listing
from aoi_gym.traces.sheet import Sheet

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
    if sheet.table.sparse:  # other kinds of record lie among them
        present = used[0].where(bool) | (counter is None and used[0].is_numeric)
        if not present.any():
            raise ValueError("none of its rows has a value to read")
        if not present.all():
            request.assume(f"records without {used[0].key!r} skipped: {np.sum(~present):,}")
        sheet = sheet.kept(present)
        counter, outcome = (c and sheet.columns[c.position] for c in (counter, outcome))
    shiftable = len(sheet.columns) == 1 or any(column.position for column in used)
    if shiftable and (wrong := np.flatnonzero(sheet.ragged)).size:
        fields = f"{sheet.ragged[wrong[0]]} fields, and the table has {len(sheet.columns)}"
        raise ValueError(f"{sheet.place(wrong[0])} has {fields}")

    intact = np.ones(len(sheet.lines), bool)
    if check := next(filter(checksums.is_checksum, sheet.columns), None):
        intact = checksums.passed(check, request)
        if counter is not None:
            keep = checksums.believable(counter, intact, request)
            sheet, intact = sheet.kept(keep), intact[keep]
        outcome = outcome or check
        counter, outcome = (c and sheet.columns[c.position] for c in (counter, outcome))

    numbers = None if counter is None else _numbers(sheet, counter, request)
    if outcome is not None and numbers is not None and evidence.counts_losses(outcome, numbers):
        outcome = check and sheet.columns[check.position]
    received = intact
    if outcome is not None and not (check and check.position == outcome.position):
        received = intact & _received(sheet, outcome, request)
    reading = evidence.Reading(sheet, counter, numbers, outcome, received)
    return evidence.checked_trace(reading, request)


def _other_columns(sheet: Sheet, request: Request) -> list[Remedy]:
    """Columns that may be the counter, or else may show the losses."""
    as_counters, as_outcomes = [], []
    for column in sheet.columns:
        if column in sheet.find(str(request.column)) or not column.sample:
            continue
        chosen: dict[str, object] = {"column": column.key}
        is_named = names.is_known(column.name)
        if _is_outcome(column) or _holds_outcomes(column):
            as_outcomes.append(Remedy(f"{column} holds the outcomes", chosen, not is_named))
        elif column.is_numeric and names.LOSS_RATE.fullmatch(column.plain):
            as_outcomes += evidence.as_outcomes(column)
        elif column.is_numeric and _is_measured(column):
            as_outcomes.append(Remedy(f"a row with no value in {column} is a loss", chosen, True))
        elif is_named or (_mostly_counts(column) and not names.TIME.fullmatch(column.plain)):
            as_counters.append(Remedy(f"{column} is the sender's counter", chosen, not is_named))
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
    word = table.header[0].lower()
    second = next(table.rows(), (0, ["0"]))[1][0].strip().lower()
    known = word in _WORDS or word in map(str.lower, request.delivered or [])
    return known and second not in names.BITS and not second[:1].isdigit()


def _roles(sheet: Sheet, request: Request) -> tuple[Column | None, Column | None]:
    """The counter and the outcome; one of them may be missing."""
    found = [c for c in sheet.columns if names.COUNTER.fullmatch(c.plain)]
    found = [c for c in found if c.name.endswith("uplink_message.f_cnt")] or found
    outcomes = [c for c in sheet.columns if _is_outcome(c)]
    if request.delivered is not None:
        wanted = {value.lower() for value in request.delivered}
        holding = [c for c in sheet.columns if wanted & set(map(str.lower, c.values))]
        outcomes = [c for c in holding if names.is_known(c.name) and c not in found] or holding
        if not outcomes:
            raise ValueError(
                f"no column holds {listing(request.delivered)}, which delivered= names"
            )
    if request.column is not None or sheet.table.header == [""]:
        chosen = sheet.one(request.column or 0, "column")
        if chosen not in found and (
            chosen in outcomes
            or _holds_outcomes(chosen)
            or _is_measured(chosen)
            or checksums.is_checksum(chosen)
            or _is_a_loss_rate(chosen)
        ):
            return found[0] if len(found) == 1 else None, chosen
        found, outcomes = [chosen], [c for c in outcomes if c is not chosen]
    evidence.check_not_a_capture(
        sheet, found[0] if len(found) == 1 else None, bool(found or outcomes)
    )
    if len(outcomes) > 1 and len(found) == 1:  # a count of losses is checked as a total
        outcomes = [c for c in outcomes if _holds_outcomes(c)] or outcomes
    if not (found or outcomes) or len(found) > 1 or len(outcomes) > 1:
        raise NoCounter(
            "it is unclear which column, if any, holds the sequence numbers or the outcomes "
            f"({sheet.listing})"
        )
    return next(iter(found), None), next(iter(outcomes), None)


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
    if not (column.is_numeric and names.LOSS_RATE.fullmatch(column.plain)):
        return False
    return bool(np.nanmax(column.measurements) <= 1)


def _is_measured(column: Column) -> bool:
    """Whether it is no counter: it holds words, or has gaps among numbers that do not count."""
    if not column.is_numeric:
        return 0 < len(column.values) <= 20 and not any(v[0].isdigit() for v in column.values)
    values = column.measurements
    steps = np.sign(np.diff(values[np.isfinite(values)]))
    counts = (values[np.isfinite(values)] % 1 == 0).all() and abs(steps.sum()) > 0.8 * len(steps)
    gaps = bool(evidence.unmeasured(column).any())
    return gaps and (not counts or bool(names.SIGNAL.fullmatch(column.plain)))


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
        return ~evidence.unmeasured(outcome)
    meanings = dict(_WORDS)
    are_bits = [value.lower() in names.BITS for value in outcome.values]
    if any(are_bits) and (all(are_bits) or not _is_a_loss_rate(outcome)):
        one = names.one_means_delivered(request.ones, outcome.name)
        request.note(f"1 means {'delivered' if one else 'lost'}")
        meanings |= {word: bit == one for word, bit in names.BITS.items()}
    if (unknown := outcome.where(lambda cell: cell.lower() not in meanings)).any():
        values = outcome.labels[0] if outcome.labels else outcome.sample
        cause = (
            f"{sheet.place(int(unknown.argmax()))} has an outcome that we do not know; {outcome} "
            f"holds {listing(values)}"
        )
        if outcome.is_numeric and len(values) > 2 and not _is_a_loss_rate(outcome):
            raise ValueError(f"{cause}. It seems to count losses, and a trace needs a row a frame")
        raise Refusal(cause, evidence.as_outcomes(outcome))
    return outcome.where(lambda cell: meanings[cell.lower()])
