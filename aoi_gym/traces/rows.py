"""Splitting delimited text into a header and rows."""

import csv
import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import NamedTuple

from aoi_gym.traces import margins

SAMPLE_ROWS = 200
_DELIMITERS = {"\t": "tab", ";": "semicolon", "|": "bar", ",": "comma", None: "space"}
_VALUE = re.compile(r"[-+]?\d[\d.,]*(e[-+]?\d+)?|0x[\da-f]+|true|false", re.IGNORECASE)
_SPREADSHEET_ERROR = re.compile(r"#(N/A|[A-Z/0]+[!?])")

Rows = Iterator[tuple[int, list[str]]]  # with their line numbers


class Table(NamedTuple):
    kind: str
    header: list[str]  # empty names where there is no header
    rows: Callable[[], Rows]
    sparse: bool = False  # a row may lack a field
    remarks: str = ""  # titles, comments and other text that may state totals


def split(text: str, is_name: Callable[[str], bool]) -> Table:
    """Find the layout. `is_name` tells a cell that marks its row as the header."""
    layouts = []
    for delimiter in _DELIMITERS:
        try:
            sample = list(islice(_delimited(text, delimiter, 0), SAMPLE_ROWS))
        except ValueError:
            continue  # not this delimiter
        if sample:
            layouts.append(_layout(text, delimiter, sample, is_name))
    if not layouts:
        raise ValueError("it holds no rows")
    return max(layouts, key=lambda layout: layout[0])[1]


def _layout(
    text: str,
    delimiter: str | None,
    sample: list[tuple[int, list[str]]],
    is_name: Callable[[str], bool],
) -> tuple[tuple[float, ...], Table]:
    """The table that this delimiter gives, and how convincing it is."""
    end = margins.side_notes_begin([cells for _, cells in sample])
    sample = [(line, cells[:end]) for line, cells in sample]
    data = [row for row in sample if not _is_comment(row[1])] or sample
    widths = [len(cells) for _, cells in data[len(data) // 2 :]]
    width = max(set(widths), key=widths.count)

    def is_data(cells: list[str]) -> bool:
        return len(cells) == width and any(_VALUE.fullmatch(cell.strip()) for cell in cells)

    wordy = [
        (n, _names(cells))
        for n, cells in sample
        if not any(_VALUE.fullmatch(cell.strip()) for cell in cells)
    ]
    named = [(n, names) for n, names in wordy if any(map(is_name, names))]
    named = [row for row in named if abs(len(row[1]) - width) <= (delimiter is not None)]
    first = next((n for n, cells in data if is_data(cells)), data[0][0])
    above = [
        (n, names) for n, names in wordy if n < first and len(names) == width and n >= data[0][0]
    ]
    above = [row for row in above if not margins.are_units(row[1], data[-1][1])] or above
    line, header = (named or above[-1:] or [(first - 1, [""] * width)])[0]
    kind = f"a {_DELIMITERS[delimiter]}-separated table" if width > 1 else "one value a line"
    # A decimal comma splits a table of spaces too, but into cells that are no values.
    values = [bool(_VALUE.fullmatch(cell.strip())) for _, cells in data for cell in cells]
    several = width > 1 and not named
    convincing = (
        bool(named),
        len(header) == width and any(header),
        several,
        several * sum(values) / len(values),
    )
    ends = text[:4096].split("\n") + text[4096:][-4096:].split("\n")
    remarks = ends[:line] + [each for each in ends[line:] if each.lstrip().startswith("#")]

    def rows() -> Rows:
        found = (row for row in _delimited(text, delimiter, line) if not _is_comment(row[1]))
        return found if end is None else ((n, cells[:end]) for n, cells in found)

    return convincing, Table(kind, header, rows, remarks="\n".join(remarks))


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not _SPREADSHEET_ERROR.fullmatch(cells[0])


def _names(cells: list[str]) -> list[str]:
    names = [cell.strip().lstrip("#").strip() for cell in cells]
    return names[1:] if cells[0] == "#" and len(cells) > 1 else names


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
