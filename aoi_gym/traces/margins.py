"""What lies around a table's data: a row of units above it, and a summary below or beside it."""

import re

from aoi_gym.traces import names, totals

MAX_FOOTER = 30  # rows
COMPARED_ROWS = 200  # of data, from which a footer must differ
_STARTS_A_NUMBER = re.compile(r"\s*[-+]?\.?\d")
_UNIT = re.compile(
    r"[\[(].*[\])]|[mµun]?s(ec(ond)?s?)?|db[mi]?|[kmg]?(hz|b|bps|bit/s)|[kcm]?m|%|#|-|bytes?|m?[vaw]"
    r"|°.?|deg|count|units?|utc|n/a"
)
_STATISTIC = re.compile(
    r"\W*([a-z]+[ _]){0,2}(sub)?(totals?|sum|summary|mean|average|avg|median|min(imum)?|max(imum)?"
    r"|std(dev)?|stdev|count|statistics|pdr|prr|per)([ _][a-z]+){0,2}\W*"
)

Row = tuple[int, list[str]]  # its line number, and its cells; a named tuple is too slow to make


def are_units(cells: list[str], below: list[str], counted: bool = False) -> bool:
    """Whether a row gives the units of the numbers in the row `below` it."""
    given = [cell.strip().lower() for cell in cells if cell.strip()]
    if any(map(_STARTS_A_NUMBER.match, given)) or not any(map(_STARTS_A_NUMBER.match, below)):
        return False
    if counted:  # even a lost frame's row would have its number
        return True
    units = [cell for cell in given if _UNIT.fullmatch(cell)]
    may_be_a_loss = all(cell in names.NO_VALUE for cell in given)
    return 2 * len(units) >= len(given) and not may_be_a_loss


def counter_columns(header: list[str]) -> list[int]:
    return [i for i, name in enumerate(header) if names.COUNTER.fullmatch(names.plain(name))]


def side_notes_begin(rows: list[list[str]]) -> int | None:
    """The empty column that parts the data from a few cells of summary on its right."""
    for column in range(1, max(map(len, rows))):
        is_empty = not any(cell.strip() for row in rows for cell in row[column : column + 1])
        noted = [any(map(str.strip, row[column:])) for row in rows]
        last_third = noted[-max(len(rows) // 3, 1) :]
        if is_empty and any(noted) and not any(last_third):
            return column
    return None


def footer_begins(rows: list[Row], header: list[str]) -> int:
    """The place of the first row that is a summary, with no row of data after it."""
    surely_data = rows[: max(len(rows) - MAX_FOOTER, len(rows) // 2)]
    body = [cells for _, cells in surely_data[-COMPARED_ROWS:]]
    numeric = [column for column in {0, *counter_columns(header)} if _holds_numbers(body, column)]
    labels = {cell.strip().lower() for cells in body for cell in cells}

    def is_summary(cells: list[str]) -> bool:
        words = {cell.strip().lower() for cell in cells} - labels
        if _states_totals(cells) or any(map(_STATISTIC.fullmatch, words)):
            return True
        misplaced = any(_is_a_word(_cell(cells, column)) for column in numeric)
        # In a single column, a word may well be the mark of a loss.
        return misplaced and len(header) > 1

    begins = len(rows)
    for place in reversed(range(max(len(rows) - MAX_FOOTER, 1), len(rows))):
        _, cells = rows[place]
        if cells == header:
            break
        if is_summary(cells):
            begins = place
        elif len(cells) == len(header) and all(_cell(cells, column) for column in numeric):
            break
    return begins


def _holds_numbers(rows: list[list[str]], column: int) -> bool:
    return len(rows) > 1 and all(_STARTS_A_NUMBER.match(_cell(cells, column)) for cells in rows)


def _cell(cells: list[str], column: int) -> str:
    return cells[column].strip() if column < len(cells) else ""


def _is_a_word(cell: str) -> bool:
    marks_a_loss = cell.lower() in names.NO_VALUE or names.FAILURE.fullmatch(cell.lower())
    return not (marks_a_loss or _STARTS_A_NUMBER.match(cell))


def _states_totals(cells: list[str]) -> bool:
    """It must not merely have a count beside a word."""
    plain = sum(bool(re.fullmatch(r"[\d.:-]+", cell.strip())) for cell in cells)
    kinds = totals.kinds_mentioned(" ".join(cells))
    return len(kinds) > (1 if plain else 0)
