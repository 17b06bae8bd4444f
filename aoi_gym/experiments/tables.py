"""Tables for the terminal, Markdown and LaTeX, in which users' text stays text."""

import math
import re
from typing import NamedTuple

import rich.box
import rich.table
from rich.text import Text

_LATEX = {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    **{character: f"{{{character}}}" for character in "[]*"},  # or they would extend a \\
    **{character: "\\" + character for character in "&%$#_{}"},
}


class Table(NamedTuple):
    """Cells are plain text. The first `text_columns` are set left, and the others right."""

    header: list[str]
    rows: list[list[str]]
    text_columns: int = 1

    def pieces(self, width: int) -> list["Table"]:
        """Narrower tables that each repeat the first column, so that no number is broken."""
        lines = [self.header, *self.rows]
        widths = [max(len(line[i]) for line in lines) + 3 for i in range(len(self.header))]
        groups = [[0]]
        for column in range(1, len(widths)):
            if len(groups[-1]) > 1 and sum(widths[i] for i in [*groups[-1], column]) > width:
                groups.append([0])
            groups[-1].append(column)
        pieces = []
        for group in groups:
            header, *rows = ([line[i] for i in group] for line in lines)
            pieces.append(Table(header, rows, sum(i < self.text_columns for i in group)))
        return pieces

    def rich(self) -> rich.table.Table:
        table = rich.table.Table(box=rich.box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
        for i, name in enumerate(self.header):
            table.add_column(
                Text(name), justify="left" if i < self.text_columns else "right", overflow="fold"
            )
        for row in self.rows:
            table.add_row(*(Text(_one_line(cell)) for cell in row))
        return table

    def markdown(self) -> str:
        def line(cells: list[str]) -> str:
            escaped = (re.sub(r"[\\`*_\[\]<>|&~$]", r"\\\g<0>", _one_line(c)) for c in cells)
            return f"| {' | '.join(escaped)} |\n"

        rule = ["---" if i < self.text_columns else "---:" for i in range(len(self.header))]
        return "".join(map(line, [self.header, rule, *self.rows]))

    def latex(self) -> str:
        def line(cells: list[str]) -> str:
            escaped = ("".join(_LATEX.get(c, c) for c in _one_line(cell)) for cell in cells)
            return " & ".join(escaped) + r" \\"

        columns = "l" * self.text_columns + "r" * (len(self.header) - self.text_columns)
        body = [r"\hline", line(self.header), r"\hline", *map(line, self.rows), r"\hline"]
        return "\n".join([rf"\begin{{tabular}}{{{columns}}}", *body, r"\end{tabular}", ""])


def number(value: float | None, digits: int = 4) -> str:
    return "n/a" if value is None or math.isnan(value) else f"{value:z.{digits}f}"


def percent(value: float | None, digits: int = 4) -> str:
    if value is None or not math.isfinite(value):
        return number(value)
    return number(100 * value, digits) + "%"


def count(value: float | None) -> str:
    return "n/a" if value is None else "never" if value == math.inf else f"{value:,.0f}"


def interval(ends: list[float] | tuple[float, float] | None, digits: int = 3) -> str:
    return "n/a" if ends is None else " to ".join(number(end, digits) for end in ends)


def _one_line(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)
