"""Splitting delimited text into a header and rows."""

import csv
import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from aoi_gym.traces import margins
from aoi_gym.traces.margins import Row

SAMPLE_ROWS = 200  # from which the delimiter and the header are found
_DELIMITERS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", None: "space"}
_VALUE = re.compile(r"[-+]?\d[\d.,]*(e[-+]?\d+)?|0x[\da-f]+|true|false", re.IGNORECASE)
_BRACKETED = re.compile(r"\[.*?\]|\(.*?\)|\{.*?\}")
_NUMBER_WITH_COMMAS = re.compile(r"(?<![\d,])\d+(?:,\d+|(?:,\d{3})+)(?![\d,])")
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")

Rows = Iterator[Row]


class Table(NamedTuple):
    kind: str
    header: list[str]  # empty names where there is no header
    rows: Callable[[], Rows]
    sparse: bool = False  # a row may lack a field
    remarks: str = ""  # titles, comments and other text that may state totals


class Merit(NamedTuple):
    """How convincing a delimiter is. The earlier fields go first."""

    has_known_name: bool
    has_header: bool
    is_split: bool
    share_of_values: float


class Candidate(NamedTuple):
    merit: Merit
    table: Table


def split(text: str, is_name: Callable[[str], bool]) -> Table:
    """Find the layout. `is_name` tells a cell that marks its row as the header."""
    candidates = []
    spaces_are_in_fields = False
    for delimiter in _DELIMITERS:
        try:
            sample = list(islice(_delimited(text, delimiter, 0), SAMPLE_ROWS))
        except ValueError:
            continue  # not this delimiter
        if not sample:
            continue
        merit, table = _candidate(text, delimiter, sample, is_name)
        if delimiter is not None:
            spaces_are_in_fields |= _parts_fields(delimiter, sample)
        elif spaces_are_in_fields:  # spaces are tried last
            merit = merit._replace(is_split=False, share_of_values=0.0)
        candidates.append(Candidate(merit, table))
    if not candidates:
        raise ValueError("it holds no rows")
    return max(candidates, key=lambda candidate: candidate.merit).table


def _parts_fields(delimiter: str, sample: list[Row]) -> bool:
    """Whether it sets a value apart in nearly every row, and not within a number or brackets."""
    rows = [cells for _, cells in sample[len(sample) // 2 :] if not _is_comment(cells)]
    parted = [
        cells
        for cells in rows
        if _has_a_value(cells)
        and delimiter in _NUMBER_WITH_COMMAS.sub("", _BRACKETED.sub("", delimiter.join(cells)))
    ]
    return len(parted) > 0.75 * len(rows)


def _candidate(
    text: str, delimiter: str | None, sample: list[Row], is_name: Callable[[str], bool]
) -> Candidate:
    """The table that this delimiter gives."""
    end = margins.side_notes_begin([cells for _, cells in sample])
    sample = [(line, cells[:end]) for line, cells in sample]
    data = [(line, cells) for line, cells in sample if not _is_comment(cells)] or sample
    widths = [len(cells) for _, cells in data[len(data) // 2 :]]
    width = max(set(widths), key=widths.count)

    wordy = [(line, _names(cells)) for line, cells in sample if not _has_a_value(cells)]
    slack = 0 if delimiter is None else 1  # a header may end in one more delimiter, or one fewer
    named = [
        (line, names)
        for line, names in wordy
        if any(map(is_name, names)) and abs(len(names) - width) <= slack
    ]
    header_line, header = named[0] if named else _header_by_place(wordy, data, width)

    # A decimal comma splits a table of spaces too, but into cells that are no values.
    are_values = [_is_value(cell) for _, cells in data for cell in cells]
    is_split = width > 1 and not named
    merit = Merit(
        has_known_name=bool(named),
        has_header=len(header) == width and any(header),
        is_split=is_split,
        share_of_values=sum(are_values) / len(are_values) if is_split else 0.0,
    )

    def rows() -> Rows:
        found = (row for row in _delimited(text, delimiter, header_line) if not _is_comment(row[1]))
        return found if end is None else ((line, cells[:end]) for line, cells in found)

    kind = f"a {_DELIMITERS[delimiter]}-separated table" if width > 1 else "one value a line"
    return Candidate(merit, Table(kind, header, rows, remarks=_remarks(text, header_line)))


def _header_by_place(wordy: list[Row], data: list[Row], width: int) -> Row:
    """The last row of words above the values, unless it gives units; or else empty names."""
    first_line, _ = data[0]
    _, last_cells = data[-1]
    with_values = (line for line, cells in data if len(cells) == width and _has_a_value(cells))
    first_values = next(with_values, first_line)
    above = [
        (line, names)
        for line, names in wordy
        if first_line <= line < first_values and len(names) == width
    ]
    if not above:
        return first_values - 1, [""] * width
    without_units = [row for row in above if not margins.are_units(row[1], last_cells)]
    return (without_units or above)[-1]


def _remarks(text: str, header_line: int) -> str:
    """The lines down to the header, and the comments near either end."""
    lines = lines_near_the_ends(text)
    comments = [line for line in lines[header_line:] if line.lstrip().startswith("#")]
    return "\n".join(lines[:header_line] + comments)


def _is_value(cell: str) -> bool:
    return bool(_VALUE.fullmatch(cell.strip()))


def _has_a_value(cells: list[str]) -> bool:
    return any(map(_is_value, cells))


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not _SPREADSHEET_ERROR.fullmatch(cells[0])


def _names(cells: list[str]) -> list[str]:
    names = [cell.strip().lstrip("#").strip() for cell in cells]
    return names[1:] if cells[0] == "#" and len(cells) > 1 else names


def lines_near_the_ends(text: str) -> list[str]:
    """Where a title or a summary would be."""
    beginning, rest = text[:4096], text[4096:]
    return beginning.split("\n") + rest[-4096:].split("\n")


def lines_of(text: str) -> Iterator[str]:
    """The lines, a block at a time, so that a large file is not held twice."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**20)
        end = len(text) if end < 0 else end
        yield from text[start:end].split("\n")
        start = end + 1


def _delimited(text: str, delimiter: str | None, after_line: int) -> Rows:
    lines = islice(lines_of(text), after_line, None)
    if delimiter is None:
        yield from (row for row in enumerate(map(str.split, lines), after_line + 1) if row[1])
        return
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if cells and (cells[0].strip() or "".join(cells).strip()):
                yield after_line + reader.line_num, cells
    except csv.Error as error:
        raise ValueError(f"line {after_line + reader.line_num}: {error}") from error
