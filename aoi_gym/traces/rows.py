"""Splitting delimited text and JSON Lines into a header and rows."""

import csv
import json
import re
from collections.abc import Callable, Iterator
from itertools import islice
from typing import Any, NamedTuple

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


def split(text: str, is_name: Callable[[str], bool]) -> Table:
    """Find the layout. `is_name` tells a cell that marks its row as the header."""
    if re.search(r'(?m)^\s{0,20}\{\s*"', text[:4096]):
        return _json_lines(text)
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
) -> tuple[tuple[bool, ...], Table]:
    """The table that this delimiter gives, and how convincing it is."""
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
    line, header = (named or above[-1:] or [(first - 1, [""] * width)])[0]
    kind = f"a {_DELIMITERS[delimiter]}-separated table" if width > 1 else "one value a line"
    convincing = bool(named), len(header) == width and any(header), width > 1 and not named
    return convincing, Table(
        kind,
        header,
        lambda: (row for row in _delimited(text, delimiter, line) if not _is_comment(row[1])),
    )


def _is_comment(cells: list[str]) -> bool:
    return cells[0].startswith("#") and not _SPREADSHEET_ERROR.fullmatch(cells[0])


def _names(cells: list[str]) -> list[str]:
    names = [cell.strip().lstrip("#").strip() for cell in cells]
    return names[1:] if cells[0] == "#" and len(cells) > 1 else names


def _lines(text: str) -> Iterator[str]:
    """The lines, a block at a time, so that a large file is not held twice."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + 2**20)
        end = len(text) if end < 0 else end
        yield from text[start:end].split("\n")
        start = end + 1


def _delimited(text: str, delimiter: str | None, after_line: int) -> Rows:
    lines = islice(_lines(text), after_line, None)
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


def _json_lines(text: str) -> Table:
    def records() -> Iterator[tuple[int, dict[str, Any]]]:
        started = False
        for number, line in enumerate(_lines(text), 1):
            started = started or line.lstrip().startswith("{")  # past any title
            if started and line.strip():
                try:
                    yield number, dict(_flattened(json.loads(line), ""))
                except (ValueError, AttributeError, RecursionError) as error:
                    raise ValueError(f"line {number} is not one JSON object") from error

    header = list({key: None for _, record in islice(records(), SAMPLE_ROWS) for key in record})

    def rows() -> Rows:
        return ((n, [str(record.get(key, "")) for key in header]) for n, record in records())

    return Table("JSON Lines", header, rows, sparse=True)


def _flattened(record: dict[str, Any], prefix: str) -> Iterator[tuple[str, Any]]:
    for key, value in record.items():
        if isinstance(value, dict):
            yield from _flattened(value, f"{prefix}{key.lower()}.")
        elif value is not None and not isinstance(value, list):
            yield prefix + key.lower(), value
