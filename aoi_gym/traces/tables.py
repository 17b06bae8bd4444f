"""Logs in columns: which one is the counter or the outcome, and what its values mean."""

import re
from array import array
from datetime import datetime
from itertools import islice

import numpy as np

from aoi_gym.traces import counters, rows

_COUNTER = re.compile(
    r"(icmp|rtp|udp|rx|packet|pkt|frame|msg)?(seq|sequence)(n|no|nr|num|number|id)?"
    r"|fcnt(up)?|sn|counter|(packet|pkt|frame|uplink)(counter|cnt|no|num|number|id)"
)
_LOST = {"lost", "loss", "dropped", "drop", "erased", "erasure", "missing", "missed", "timeout"}
_LOST |= {"failed", "fail"}
_DELIVERED = {"received", "recv", "rcvd", "rx", "delivered", "ok", "success"}
_NEUTRAL = {"status", "outcome", "result"}
_TIME = {"time", "timestamp", "datetime", "date", "t", "ts", "slot"}
_BITS = dict.fromkeys(["1", "1.0", "1,0", "true", "t", "yes", "y"], True)
_BITS |= dict.fromkeys(["0", "0.0", "0,0", "false", "f", "no", "n"], False)
# Three zeros after a separator may be a thousand, so they are not taken for a fraction.
_WHOLE = re.compile(r"(\d+)(?:[.,](?:0{1,2}|0{4,})|[,;])|(0x[\da-f]+)", re.IGNORECASE)
_EXPONENT = re.compile(r"(\d)[.,](\d+)e\+?(\d\d?)", re.IGNORECASE)
_TOTAL = re.compile(r"\W*(grand |sub)?(totals?|sum|mean|average)\W*", re.IGNORECASE)


def names_a_column(text: str) -> bool:
    """Whether a line of `text` is only a header that we know."""
    return any(_is_known(line) for line in text.split("\n"))


def one_means_delivered(ones: str | None, name: str | None, notes: list[str]) -> bool:
    stated = (
        "lost"
        if _plain(name or "") in _LOST
        else "delivered"
        if _plain(name or "") in _DELIVERED
        else None
    )
    if not (ones or stated):
        raise ValueError(
            "tools disagree on whether 1 means lost, so say which: "
            'ones="lost" or ones="delivered" (--ones lost or --ones delivered)'
        )
    if ones and stated and ones != stated:
        raise ValueError(f"ones={ones!r} contradicts the column's name {name!r}")
    notes.append(f"1 means {ones or stated}")
    return (ones or stated) == "delivered"


def read(
    text: str, column: str | int | None, ones: str | None, on_reset: str | None, notes: list[str]
) -> np.ndarray:
    table = rows.split(text, lambda cell: _is_known(cell) or _same_name(cell, column))
    sample = [cells for _, cells in islice(table.rows(), rows.SAMPLE_ROWS)]
    if not sample:
        raise ValueError("it has a header but no rows")
    counter, outcome = _columns(table.header, sample, column)
    notes.append(table.kind)
    for role, index in [("sequence numbers", counter), ("outcomes", outcome)]:
        if index is not None:
            notes.append(f"{role} in column {table.header[index] or index!r}")

    meanings = dict.fromkeys(_LOST, False) | dict.fromkeys(_DELIVERED, True)
    numbers, received = array("q"), array("b")
    if outcome is not None:
        name = table.header[outcome]
        if any(value in _BITS for value in _values(sample, outcome)):
            one = one_means_delivered(ones, name, notes)
            meanings |= {word: bit == one for word, bit in _BITS.items()}
        elif len(table.header) == 1 and name.lower() in meanings:
            received.append(meanings[name.lower()])  # what looked like a header is the first slot

    width, skipped = len(table.header), 0
    # With a cell too many, or a space-separated one too few, later columns may have shifted.
    shiftable, loose = bool(counter or outcome), "space" not in table.kind
    for line, cells in table.rows():
        if len(cells) != width and (width == 1 or shiftable) and (any(cells[width:]) or not loose):
            raise ValueError(f"line {line} has {len(cells)} fields, and the table has {width}")
        try:
            number = None if counter is None else _whole(cells[counter])
            if outcome is not None:
                received.append(meanings[cells[outcome].strip().lower()])
            if number is not None:
                numbers.append(number)
        except (ValueError, LookupError):
            if table.sparse and "" in [cells[i] for i in (counter, outcome) if i is not None]:
                skipped += 1
            elif [cell.strip() for cell in cells] != table.header:  # files joined end to end
                wanted = "a sequence number in plain digits" if outcome is None else "an outcome"
                raise ValueError(f"line {line} lacks {wanted}: {str(cells)[:200]}") from None
    if any(map(_TOTAL.fullmatch, cells)):
        raise ValueError(f"line {line} is a total and no slot; remove it")
    if skipped:
        notes.append(f"records without that field skipped: {skipped:,}")
    if not (numbers or received):
        raise ValueError("none of its rows has a value to read")

    flags = np.ones(len(numbers), bool) if outcome is None else np.array(received, bool)
    if counter is not None:
        return counters.to_trace(np.array(numbers, np.int64), flags, on_reset, notes)
    if _newest_first(table.header, sample):
        notes.append("newest first")
        return flags[::-1]
    return flags


def _columns(
    header: list[str], sample: list[list[str]], column: str | int | None
) -> tuple[int | None, int | None]:
    """The positions of the counter and of the outcome; one of them may be missing."""

    def holds_outcomes(index: int) -> bool:
        values = _values(sample, index)
        known = sum(value in _BITS or value in _LOST or value in _DELIVERED for value in values)
        return known > 0.9 * len(values) and not _COUNTER.fullmatch(_plain(header[index]))

    listing = ", ".join(
        f"{i}: {name[:40]!r}" if name else str(i) for i, name in enumerate(header[:30])
    )
    counter = [i for i, name in enumerate(header) if _COUNTER.fullmatch(_plain(name))]
    # A column named for losses counts even with odd values, which are then refused by line.
    outcome = [
        i
        for i, name in enumerate(header)
        if _plain(name) in _LOST or (_is_known(name) and holds_outcomes(i))
    ]
    if column is not None or header == [""]:
        chosen = [i for i, name in enumerate(header) if _same_name(name, column)]
        chosen = chosen or [i for i in range(len(header)) if str(i) == str(column or 0)]
        if len(chosen) != 1:
            raise ValueError(f"column={column!r} must name one of its columns ({listing})")
        if not holds_outcomes(chosen[0]):
            return chosen[0], None
        counter, outcome = counter if len(counter) == 1 else [], chosen
    if not (counter or outcome) or len(counter) > 1 or len(outcome) > 1:
        raise ValueError(
            "it is unclear which column holds the sequence numbers or the outcomes; "
            f"choose one with column= (--column), by name or position ({listing})"
        )
    return next(iter(counter), None), next(iter(outcome), None)


def _values(sample: list[list[str]], index: int) -> list[str]:
    return [
        value for cells in sample if (value := "".join(cells[index : index + 1]).strip().lower())
    ]


def _plain(name: str) -> str:
    """A column's name without its path, unit, case and punctuation."""
    name = re.sub(r"\(.*\)|\[.*\]", "", name[:100].lower()).strip(" .")
    return re.sub(r"[^a-z0-9]", "", name.split(".")[-1] if " " not in name else name).removeprefix(
        "is"
    )


def _is_known(name: str) -> bool:
    plain = _plain(name)
    return bool(_COUNTER.fullmatch(plain)) or plain in _LOST | _DELIVERED | _NEUTRAL


def _same_name(name: str, column: str | int | None) -> bool:
    return isinstance(column, str) and name.strip().lower() == column.strip().lower()


def _whole(cell: str) -> int:
    try:
        number = int(cell)
    except ValueError:
        if match := _WHOLE.fullmatch(cell.strip()):
            number = int(match[1]) if match[1] else int(match[2], 16)
        elif match := _EXPONENT.fullmatch(cell.strip()):
            decimals, power = match[2], int(match[3])
            if len(decimals) < power or decimals[power:].strip("0"):  # rounded, or a fraction
                raise
            number = int(match[1] + decimals[:power])
        else:
            raise
    if not 0 <= number < 2**62:
        raise ValueError(cell)
    return number


def _newest_first(header: list[str], sample: list[list[str]]) -> bool:
    """Whether a column of times, as numbers or in ISO form, runs backward."""
    for index in (i for i, name in enumerate(header) if _plain(name) in _TIME):
        for parse in (
            lambda v: float(v.replace(",", ".")),
            lambda v: datetime.fromisoformat(v.upper()).timestamp(),
        ):
            try:
                steps = np.diff([parse(value) for value in _values(sample, index)])
            except (ValueError, OverflowError, OSError):
                continue
            if steps.any():
                return bool(np.sign(steps).sum() < 0)
    return False
