"""What a command returns, and how it and its progress are shown."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from rich.console import Console
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.text import Text


class Output(NamedTuple):
    """`document` is printed for --json; otherwise `parts`, which are lines and tables."""

    document: dict[str, Any]
    parts: Sequence[Any]
    status: int = 0


def show(parts: Sequence[Any]) -> None:
    console = Console()
    if not console.is_terminal:
        console.width = 400  # a file has no margin to wrap at
    for part in parts:
        if isinstance(part, str):
            console.print(Text(part))
        else:
            console.print(*(piece.rich() for piece in part.pieces(console.width)))


def progress_bars() -> Progress:
    name = TextColumn("{task.description}", markup=False)
    columns = name, BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    return Progress(*columns, console=Console(stderr=True), refresh_per_second=2)
