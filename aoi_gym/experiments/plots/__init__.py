"""What all the pictures share: their style, sizes and legends. `files` chooses a command's.

A figure is drawn at the size at which it is printed, in a column or across a page of an IEEE paper.
Agents differ in their markers too, and not only in colour.
"""

import io
import itertools
import math
import textwrap
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from typing import Any, NamedTuple, ParamSpec

import matplotlib.style
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.text import Text
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from aoi_gym._utils.display import printable
from aoi_gym._utils.types import Style
from aoi_gym.experiments.formatting import with_knowledge
from aoi_gym.experiments.results import Run
from aoi_gym.experiments.statistics import RunResult, by_label
from aoi_gym.policies.base import Policy

COLUMN, PAGE = 3.486, 7.139  # in inches: IEEEtran's 252 and 516 points, rounded down
LETTERS_AN_INCH = 14
SETTINGS: Any = {
    **dict.fromkeys(["font.size", "axes.titlesize", "figure.titlesize", "figure.labelsize"], 8),
    **dict.fromkeys(["xtick.labelsize", "ytick.labelsize", "legend.fontsize"], 7),
    **dict.fromkeys(["pdf.fonttype", "ps.fonttype"], 42),  # Publishers refuse Type 3 fonts.
    **dict.fromkeys(["axes.spines.top", "axes.spines.right", "legend.frameon"], False),
    **dict.fromkeys(["axes.linewidth", "lines.markeredgewidth"], 0.7),
    "lines.linewidth": 1,
    "lines.markersize": 3.5,
    "markers.fillstyle": "none",
    "figure.dpi": 130,
    "savefig.dpi": 220,
}

# Each of our agents has the same colour and marker in every picture.
OUR_LOOKS = {
    "q-learning": ("#0072B2", "o"),
    "dqn": ("#D55E00", "s"),
    "ppo": ("#009E73", "^"),
    "model-based-q": ("#56B4E9", "v"),
    "structured-q": ("#CC79A7", "D"),
    "plug-in": ("#777777", "P"),
    "index-dqn": ("#882255", "X"),
    "textbook-q": ("#332288", "<"),
    "sb3-dqn": ("#E69F00", ">"),
    "linear-q": ("#999933", "p"),
}
OTHER_LOOKS = (("#E41A1C", "*"), ("#663300", "x"), ("#9B30FF", "d"), ("#22BB22", "+"))
COLOURS = ("#1B4F72", "#B8860B", "#6A51A3", "#8C564B")  # for everything but agents
OPTIMAL: Style = {"color": "black", "zorder": 3}
BASELINE: Style = {"color": "black", "linestyle": ":"}
OFF_THE_SCALE = 1e15
NOTICEABLE = 1e-3  # A legend names a share of the slots that the fallback policy gets, from here.

Arguments = ParamSpec("Arguments")


def _our_style() -> Any:
    """A user's matplotlibrc could ask for TeX, or for fonts that do not fit."""
    return matplotlib.style.context(["default", SETTINGS])


class Sheet(Figure):
    """A figure that keeps our style when it is shown or saved, which makes its ticks and fonts."""

    draw = _our_style()(Figure.draw)
    savefig = _our_style()(Figure.savefig)


def styled(draw: Callable[Arguments, Figure]) -> Callable[Arguments, Figure]:
    """Draw in our style, with titles that fit, and with no user's text read as a formula."""

    @wraps(draw)
    def in_style(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Figure:
        with _our_style():
            figure = draw(*args, **kwargs)
            for axes in figure.axes:
                if place := axes.get_subplotspec():
                    inches = figure.get_figwidth() / place.get_gridspec().ncols
                    axes.title.set_text(filled(axes.get_title(), 0.85 * inches))
            for text in figure.texts:
                text.set_text(filled(text.get_text(), figure.get_figwidth()))
            for text in figure.findobj(Text):
                text.set_parse_math("$" not in text.get_text())
        return figure

    return in_style


def filled(text: str, inches: float) -> str:
    width = int(LETTERS_AN_INCH * inches)
    return "\n".join(textwrap.fill(printable(line), width) for line in text.split("\n"))


def image(figure: Figure, kind: str = "png", dpi: int | None = None) -> bytes:
    buffer = io.BytesIO()
    undated = {"CreationDate": None} if kind == "pdf" else {}
    figure.savefig(buffer, format=kind, dpi=dpi, metadata=undated)
    return buffer.getvalue()


def picture_files(figures: Mapping[str, Figure]) -> dict[str, bytes]:
    """Each as PNG and as PDF."""
    files: dict[str, bytes] = {}
    for name, figure in figures.items():
        with _our_style():  # With a layout engine, each saving would lay it out and draw it twice.
            if engine := figure.get_layout_engine():
                engine.execute(figure)
            figure.set_layout_engine(None)
        files |= {f"{name}.{kind}": image(figure, kind) for kind in ("png", "pdf")}
    return files


def panels(
    count: int, columns: int = 3, width: float | None = None, height: float = 1.9, title: str = ""
) -> tuple[Figure, list[Axes]]:
    """One panel fills a column, and more fill the page. `height` is a row's."""
    columns = min(columns, count)
    rows = math.ceil(count / columns)
    width = width or (COLUMN if columns == 1 else PAGE)
    figure = Sheet((width, height * rows + 0.3), layout="constrained")
    FigureCanvasAgg(figure)  # It keeps one renderer, so that each text is measured only once.
    if title:
        figure.suptitle(title)
        figure.set_figheight(figure.get_figheight() + 0.14 * filled(title, width).count("\n"))
    return figure, [figure.add_subplot(rows, columns, i + 1) for i in range(count)]


def whole_ticks(*axis: Axis) -> None:
    for each in axis:
        each.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))


def band(axes: Axes, x: ArrayLike, seeds: Sequence[np.ndarray | list[float]], style: Style) -> None:
    """At each x, the median of its seeds' values and their range. inf stands for starving."""
    low, middle, high = np.array([[np.min(own), np.median(own), np.max(own)] for own in seeds]).T
    axes.plot(x, middle, **style)
    axes.update_datalim(np.column_stack([np.tile(x, 2), np.append(low, high)]))
    finite = axes.dataLim.frozen()
    low, high = np.minimum([low, high], OFF_THE_SCALE)
    axes.fill_between(x, low, high, color=style["color"], alpha=0.18, linewidth=0)
    axes.dataLim.set(finite)
    if np.isinf(middle).any():
        edge: Style = style | {"transform": axes.get_xaxis_transform(), "clip_on": False}
        above = np.where(np.isinf(middle), 1.05, np.nan)
        axes.plot(x, above, label="above the axes: it starves", **edge)
        axes.set_title(axes.get_title(), pad=12)


def heading(problem: object) -> str:
    return textwrap.shorten(str(problem), 200)


def legend(figure: Figure, styles: Mapping[str, Style] | None = None) -> None:
    """Below the panels, in as many columns as fit: these lines, and all that has a label."""
    entries: dict[str, Artist] = {
        name: Line2D([], [], **own) for name, own in (styles or {}).items()
    }
    for axes in figure.axes:
        for handle, name in zip(*axes.get_legend_handles_labels(), strict=True):
            entries.setdefault(name, handle)
    handles = list(entries.values())
    for columns in range(min(len(handles), 6), 0, -1):
        # The names are set afterwards, since Matplotlib reads a leading _ and a $.
        box = figure.legend(
            handles, ["x"] * len(handles), loc="outside lower center", ncols=columns
        )
        for text, name in zip(box.get_texts(), entries, strict=True):
            text.set(text=filled(name, figure.get_figwidth() + 0.2), parse_math=False)
        width, height = np.divide(box.get_window_extent().size, figure.dpi)
        if columns == 1 or width < figure.get_figwidth() - 0.1:
            break
        box.remove()
    figure.set_figheight(figure.get_figheight() + height)


def styles_for(agents: Sequence[str]) -> list[Style]:
    """For each name in a legend, from the agent behind it. No two share a colour."""
    unused = dict(OUR_LOOKS)
    looks = [unused.pop(agent, None) for agent in agents]
    spare = [*OTHER_LOOKS, *reversed(unused.values())]
    if looks.count(None) > len(spare):
        colours = map(to_hex, matplotlib.colormaps["turbo"](np.linspace(0, 1, len(agents))))
        looks, spare = [None] * len(agents), list(zip(colours, itertools.cycle("os^vDPX<>")))
    dashes = itertools.cycle(["--", "-.", "-"])
    styles = []
    for look in looks:
        colour, marker = look or spare.pop(0)
        styles.append(
            {"color": colour, "marker": marker, "linestyle": "-" if look else next(dashes)}
        )
    return styles


class Variant(NamedTuple):
    """The runs of one label, as a legend has them."""

    name: str
    results: list[RunResult]
    style: Style


def variants_of(results: Sequence[RunResult]) -> list[Variant]:
    groups = by_label(results)
    styles = styles_for([own[0]["agent"] for own in groups.values()])
    return list(map(Variant, map(described, groups, groups.values()), groups.values(), styles))


def described(label: str, results: Sequence[RunResult]) -> str:
    """With what a reader must know: its help, its steps, and what the fallback policy did."""
    first = results[0]
    words = [printable(with_knowledge(label, first["knows"])), f"{first['steps']:,} steps"]
    if any(result.get("unfinished") for result in results):
        words.append("unfinished")
    if starving := sum(bool(result.get("starves")) for result in results):
        words.append(f"{starving} of {len(results)} starve" if len(results) > 1 else "starves")
    elif note := fallback_note(max(result.get("time_past_table") or 0 for result in results)):
        words.append(note.replace(" in ", " in up to ") if len(results) > 1 else note)
    return ", ".join(words)


def fallback_note(share: float | None) -> str:
    return f"fallback in {share:.1%} of slots" if share and share >= NOTICEABLE else ""


class Entry(NamedTuple):
    """A policy in a picture, or those of several seeds. The seed of the median cost is first."""

    name: str
    policies: Sequence[Policy]
    style: Style
    runs: Sequence[Run] = ()

    @property
    def title(self) -> str:
        """For a picture of the first policy alone."""
        name = self.name.partition(", fallback in ")[0]  # Such a picture shows its own share.
        if len(self.runs) < 2:
            return name
        return f"{name}; seed {self.runs[0].result['seed']}, the median of {len(self.runs)}"


def entries_of(runs: Sequence[Run]) -> list[Entry]:
    """The variants among some runs on one problem."""
    run_of = {id(run.result): run for run in runs if run.policy}
    entries = []
    for name, results, style in variants_of([run.result for run in run_of.values()]):
        own = [run_of[id(result)] for result in sorted(results, key=lambda r: r["average_cost"])]
        own.insert(0, own.pop(len(own) // 2))
        entries.append(Entry(name, [run.policy for run in own if run.policy], style, own))
    return entries
