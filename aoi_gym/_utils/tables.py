"""A report's table, before it is set for a terminal, Markdown or LaTeX."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from aoi_gym._utils.display import Displayed

COLUMN_GAP = 3  # Widths are in characters.


class ReportTable(NamedTuple):
    """Cells are plain text. The first `text_columns` are set left, and the others right."""

    header: list[str]
    rows: list[list[str]]
    text_columns: int = 1
    caption: str = ""
    key: str = ""  # for LaTeX's \ref
    note: str = ""  # what the caption has no room for

    @classmethod
    def of(
        cls, rows: Sequence[dict[str, str]], first: Sequence[str] = (), **named: str
    ) -> "ReportTable":
        """From each row's cells by column: two of text, those named `first`, and then the rest.

        Empty columns are left out.
        """
        names = list(dict.fromkeys(name for row in rows for name in row))
        filled = (name for name in [*first, *names] if any(row.get(name) for row in rows))
        header = list(dict.fromkeys([*names[:2], *filled]))
        return cls(header, [[row.get(name, "") for name in header] for row in rows], 2, **named)

    @classmethod
    def summarising(cls, result: Displayed) -> "ReportTable":
        """The table that a result prints, with its notes."""
        _, rows, header, notes = result._summary()
        return cls(list(header), list(map(list, rows)), note="\n".join(notes))

    def pieces(self, width: int, width_of: Callable[[str], int] = len) -> list["ReportTable"]:
        """Narrower tables that each repeat the first column, so that no number is broken."""
        lines = [self.header, *self.rows]
        widths = [max(map(width_of, cells)) + COLUMN_GAP for cells in zip(*lines, strict=True)]
        groups = [[0]]
        for column in range(1, len(widths)):
            if len(groups[-1]) > 1 and sum(widths[i] for i in [*groups[-1], column]) > width:
                groups.append([0])
            groups[-1].append(column)
        pieces = []
        for group in groups:
            header, *rows = ([line[i] for i in group] for line in lines)
            pieces.append(ReportTable(header, rows, sum(i < self.text_columns for i in group)))
        return pieces


ReportPart = str | ReportTable
"""A paragraph or a table of a report."""
