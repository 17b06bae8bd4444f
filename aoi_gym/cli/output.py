"""What a command returns, and how it and its progress are shown."""

import sys
import time
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from typing import NamedTuple

from rich import box
from rich.console import Console, JustifyMethod
from rich.progress import BarColumn, Progress, TaskProgressColumn, TextColumn, TimeElapsedColumn
from rich.table import Table
from rich.text import Text

from aoi_gym._utils import progress
from aoi_gym._utils.display import printable
from aoi_gym._utils.tables import ReportPart, ReportTable
from aoi_gym._utils.types import Json

PIPED_WIDTH = 120

# Exit codes
FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130


class Output(NamedTuple):
    """`document` is printed for --json; otherwise `parts`, which are lines and tables."""

    document: Json
    parts: Sequence[ReportPart]
    status: int = 0


def show(parts: Sequence[ReportPart]) -> None:
    console = Console()
    width = console.width if console.is_terminal else PIPED_WIDTH
    if not console.is_terminal:
        console.width = 400  # In a file, only tables are split.
    for part in parts:
        items: Sequence[ReportPart] = [part]
        if isinstance(part, ReportTable):
            items = [*part.caption.splitlines(), *part.pieces(width), *part.note.splitlines()]
        for item in items:
            console.print(_rich(item))


def _rich(part: ReportPart) -> Text | Table:
    if isinstance(part, str):
        return Text(printable(part))
    table = Table(box=box.SIMPLE_HEAD, pad_edge=False, collapse_padding=True)
    for i, name in enumerate(part.header):
        side: JustifyMethod = "left" if i < part.text_columns else "right"
        table.add_column(_rich(name), justify=side, overflow="fold")
    for row in part.rows:
        table.add_row(*map(_rich, row))
    return table


def tell(message: str) -> None:
    """Print to stderr. A message may quote a user's text, so only its line breaks are obeyed."""
    print(*map(printable, message.split("\n")), sep="\n", file=sys.stderr)


@contextmanager
def showing_progress(is_long: bool) -> Iterator[None]:
    """Once work has taken a while, show how far it is: as a bar, or in a file as lines."""
    console = Console(stderr=True)
    name = TextColumn("{task.description}", markup=False)
    columns = name, BarColumn(), TaskProgressColumn(), TimeElapsedColumn()
    bars = Progress(*columns, console=console, refresh_per_second=2, transient=True)
    bar = bars.add_task("", total=1.0)
    began = time.monotonic()
    due = began if is_long and console.is_terminal else began + progress.PATIENCE

    def show(what: str, done: float | None) -> None:
        nonlocal due
        now = time.monotonic()
        if now < due:
            return
        if console.is_terminal:
            bars.update(bar, description=printable(what), completed=0.99 * min(done or 0, 1))
            if not bars.live.is_started:
                stack.enter_context(bars)
        else:
            share = "" if done is None else f", {done:.0%}"
            tell(f"{now - began:.0f} s: {what}{share}")
            due = now + 2 * progress.PATIENCE

    with ExitStack() as stack, progress.listening(show):
        yield
