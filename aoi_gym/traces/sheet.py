"""A table in memory: its columns, and the rows that the user asked for."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from aoi_gym.traces import margins, names, totals
from aoi_gym.traces.columns import Column
from aoi_gym.traces.request import Request, listing
from aoi_gym.traces.rows import Rows, Table

BLOCK = 2**16  # rows that are split into columns at once


@dataclass(frozen=True)
class Sheet:
    """`ragged` has, for each row, its number of fields if later ones may have shifted, or 0."""

    table: Table
    columns: list[Column]
    lines: np.ndarray
    ragged: np.ndarray
    totals: totals.Totals

    @classmethod
    def of(cls, table: Table, request: Request) -> "Sheet":
        columns = [Column(name, position) for position, name in enumerate(table.header)]
        width = len(columns)
        rows = table.rows()
        remarks = [table.remarks]
        counted = bool(margins.counter_columns(table.header))
        lines: list[np.ndarray] = []
        ragged: list[np.ndarray] = []
        for block, is_last in _blocks(rows):
            is_first = not (table.sparse or lines) and len(block) > 1
            if is_first and width > 1:
                _take_units(block, counted, request)
            if is_last and not table.sparse:
                remarks += _take_footer(block, table.header, request)
            if not block:
                break
            numbers, cells = zip(*block, strict=True)
            fitted, odd_counts = _fitted(cells, width, by_spaces="space" in table.kind)
            for column, own in zip(columns, zip(*fitted, strict=True), strict=True):
                column.extend(own)
            lines.append(np.array(numbers))
            ragged.append(odd_counts)
        if not (lines and columns):
            raise ValueError("it has a header but no rows")
        stated = totals.stated("\n".join(remarks), request)
        return cls(table, columns, np.concatenate(lines), np.concatenate(ragged), stated)

    def place(self, row: int) -> str:
        """Where the user will find this row."""
        return f"{'record' if self.table.kind == 'JSON' else 'line'} {self.lines[row]}"

    def find(self, name: str | int) -> list[Column]:
        """The columns of this name, or else of this last part of a name, or else this position."""
        text = str(name).strip().lower()
        by_name = [column for column in self.columns if column.name.strip().lower() == text]
        by_ending = [column for column in self.columns if column.name.lower().endswith(f".{text}")]
        by_position = [column for column in self.columns if str(column.position) == text]
        return by_position if isinstance(name, int) else by_name or by_ending or by_position

    def one(self, name: str | int, keyword: str) -> Column:
        found = self.find(name)
        if len(found) != 1:
            raise ValueError(f"{keyword}={name!r} must name one of its columns ({self.listing})")
        return found[0]

    @property
    def listing(self) -> str:
        shown = self.columns[:30]
        return ", ".join(
            f"{column.position}: {column.name[:40]!r}" if column.name else column.key
            for column in shown
        )

    def own(self, column: Column | None) -> Column | None:
        """The column at the position of one from another selection of the rows."""
        return None if column is None else self.columns[column.position]

    def kept(self, rows: np.ndarray) -> "Sheet":
        if rows.all():
            return self
        columns = [column.kept(rows) for column in self.columns]
        return Sheet(self.table, columns, self.lines[rows], self.ragged[rows], self.totals)

    def chosen(self, request: Request) -> "Sheet":
        """Only the rows asked for, and no header repeated by files joined end to end."""
        sheet = self if self.table.sparse else self._without_repeated_headers(request)
        for name, values in request.where.items():
            column = sheet.one(name, "where")
            wanted = {value.lower() for value in values}
            rows = column.where(lambda cell: cell.lower() in wanted)  # noqa: B023
            if not rows.any():
                found = listing(column.values or column.sample)
                raise ValueError(f"no row has {listing(values)} in {column}, which holds {found}")
            sheet = sheet.kept(rows)
            request.note(f"rows with {listing(values)} in {column}: {len(sheet.lines):,}")
        if not len(sheet.lines):
            raise ValueError("it has a header but no rows")
        return sheet

    def _without_repeated_headers(self, request: Request) -> "Sheet":
        sheet = self
        for column in self.columns:
            is_used = names.is_known(column.name) or column in self.find(str(request.column))
            # In a lone column named "lost", that word may be a value too.
            may_be_a_value = len(self.columns) == 1 and column.plain in names.LOST | names.DELIVERED
            if column.name and is_used and not may_be_a_value:
                sheet = sheet.kept(~sheet.columns[column.position].holding(column.name))
        return sheet


def _blocks(rows: Rows) -> Iterator[tuple[list[margins.Row], bool]]:
    """Each with whether it is the last. That one has enough rows to tell a footer from the data."""
    held_back = margins.MAX_FOOTER + margins.COMPARED_ROWS
    block = list(islice(rows, BLOCK))
    while more := list(islice(rows, BLOCK)):
        yield block[:-held_back], False
        block = block[-held_back:] + more
    if block:
        yield block, True


def _fitted(
    rows: Sequence[list[str]], width: int, by_spaces: bool
) -> tuple[list[list[str]], np.ndarray]:
    """The rows with `width` cells each, and what goes into `Sheet.ragged` for them."""
    counts = np.fromiter(map(len, rows), np.int32)
    fitted = list(rows)
    for row in np.flatnonzero(counts != width).tolist():
        if not by_spaces and not any(rows[row][width:]):
            counts[row] = width  # only blanks at its end are too few or too many
        fitted[row] = (rows[row] + [""] * width)[:width]
    return fitted, np.where(counts == width, 0, counts)


def _take_units(block: list[margins.Row], counted: bool, request: Request) -> None:
    """Take off the first row, if it gives the units."""
    (line, first), (_, second) = block[:2]
    if margins.are_units(first, second, counted):
        request.note(f"units in line {line}")
        del block[0]


def _take_footer(block: list[margins.Row], header: list[str], request: Request) -> list[str]:
    """Take off the summary below the data, and give its text, which may state totals."""
    begins = margins.footer_begins(block, header)
    footer = [cells for _, cells in block[begins:]]
    remarks = [(": " if len(cells) == 2 else " ").join(cells) for cells in footer]
    if footer:
        say = request.note if all(map(totals.kinds_mentioned, remarks)) else request.assume
        say(f"the rows from line {block[begins][0]} on are a summary")
    del block[begins:]
    return remarks
