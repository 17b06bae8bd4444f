"""The age sawtooth, as text and as a picture. Matplotlib is loaded only for pictures."""

import math
from collections import deque
from collections.abc import Iterable
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import ArrayLike

from aoi_gym._utils.display import printable
from aoi_gym._utils.types import Info, Style
from aoi_gym.core.layout import Layout
from aoi_gym.rateless.layout import RatelessLayout
from aoi_gym.rateless.link import EVENTS

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from aoi_gym.envs.film import Film

SLOTS_SHOWN = 60
SOURCES_SHOWN = 4
TEXT_ROWS = 10
AGE_COLOUR = "#0072B2"
EVENT_STYLE: Style = {"color": "black", "markersize": 4, "fillstyle": "none"}
UPDATE_COLOUR = "#D55E00"
MOST_BOXES = 50  # symbols shown in one slot


class Renderer:
    """Remembers the latest slots of an episode, and shows the first few sources' ages."""

    _key = ". not served; a number is the source's own action"
    _headroom = 1.25  # for the legend

    def __init__(self, layout: Layout, fps: int, slots: int = SLOTS_SHOWN) -> None:
        self._layout = layout
        self._fps = fps
        self._slots_shown = slots
        self._shown = range(min(layout.source_count, SOURCES_SHOWN))
        self._states = deque[tuple[int, ...]](maxlen=slots + 1)  # The last is the present one.
        self._actions = deque[ArrayLike](maxlen=slots)
        self._infos = deque[Info](maxlen=slots)
        self._inches = 8, 2 + 2 * len(self._shown)
        self._window: Figure | None = None
        self._film: Film | None = None
        self.restart(layout.start)

    def __getstate__(self) -> dict[str, object]:
        return vars(self) | {"_window": None, "_film": None}

    def restart(self, state: tuple[int, ...]) -> None:
        for latest in (self._states, self._actions, self._infos):
            latest.clear()
        self._states.append(state)
        self._time = 0

    def record(self, action: ArrayLike, info: Info, after: tuple[int, ...]) -> None:
        self._states.append(after)
        self._actions.append(action)
        self._infos.append(dict(info))
        self._time += 1

    def text(self) -> str:
        """In ASCII, which every terminal can print."""
        lines = []
        for source in self._shown:
            lines += [self._headline(source), *self._bars(source), *self._marks(source)]
        return "\n".join([*lines, self._key, ""])

    def pixels(self) -> np.ndarray:
        from aoi_gym.envs.film import Film

        if self._film is None:
            self._film = Film(self._inches)
            self._add_axes(self._film.figure)
        # Scales that go up in steps of √2 seldom change, so the video is steady and quick.
        steps = (math.ceil(2 * math.log2(self._top(source))) for source in self._shown)
        tops = [math.ceil(2 ** (step / 2)) for step in steps]
        all_axes = self._film.figure.axes
        self._draw_paths(all_axes, tops)
        return self._film.frame(tops, decorate=lambda: self._decorate(all_axes, tops))

    def show(self) -> None:
        from matplotlib import pyplot

        if self._window is None:
            self._window = pyplot.figure(figsize=self._inches)
        self._window.clear()
        self.draw_sources(self._add_axes(self._window))
        if self._window.canvas.required_interactive_framework:  # There is a screen.
            pyplot.pause(1 / self._fps)

    def close(self) -> None:
        if self._window is not None:
            from matplotlib import pyplot

            pyplot.close(self._window)
            self._window = None

    def _name(self, source: int) -> str:
        count = self._layout.source_count
        return f"source {source} of {count}, " if count > 1 else ""

    def _ages(self, source: int) -> np.ndarray:
        return self._layout.ages(np.array(self._states))[:, source]

    def _steps(self) -> tuple[np.ndarray, np.ndarray]:
        """The states in which an action was taken, and those actions."""
        actions = np.array(self._actions, int).reshape(-1, *self._layout.action_shape)
        return np.array(self._states)[:-1], actions

    def _own_actions(self, source: int) -> list[int]:
        steps = zip(*self._steps(), strict=True)  # A batch of states would load Numba.
        return [
            self._layout.taken_actions(state[None], own[None])[0, source] for state, own in steps
        ]

    def _headline(self, source: int) -> str:
        entries = self._layout.entries_of(source, np.array(self._states[-1])).tolist()
        named = zip(self._layout.shapes[source].entries, entries, strict=True)
        state = ", ".join(f"{name} = {value}" for name, value in named)
        return f"slot {self._time}: {self._name(source)}{state}"

    def _bars(self, source: int) -> list[str]:
        ages = self._ages(source)
        rows = max(TEXT_ROWS // len(self._shown), 4)
        step = max(math.ceil(max(ages) / rows), 1)
        lines = []
        for level in range(step * rows, 0, -step):
            bars = "".join("#" if age > level - step else " " for age in ages)
            lines.append(f"{level:>7} |{bars}".rstrip())
        return lines

    def _marks(self, source: int) -> list[str]:
        actions = (str(action % 10) if action else "." for action in self._own_actions(source))
        return [f" action |{''.join(actions)}"]

    def _top(self, source: int) -> int:
        return max(int(self._ages(source).max()) + 2, 6)

    def _add_axes(self, figure: "Figure") -> list["Axes"]:
        height = self._inches[1]
        margins = {"left": 0.08, "right": 0.97, "bottom": 0.52 / height, "top": 1 - 0.64 / height}
        figure.subplots(len(self._shown), sharex=True, gridspec_kw=margins)
        return figure.axes

    def draw_sources(self, all_axes: Iterable["Axes"]) -> None:
        """Draw the latest slots of the first sources, one on each of these axes."""
        all_axes, tops = list(all_axes), list(map(self._top, self._shown))
        self._draw_paths(all_axes, tops)
        self._decorate(all_axes, tops)

    def _draw_paths(self, all_axes: list["Axes"], tops: list[int]) -> None:
        first = self._time - len(self._actions)
        for source, axes in enumerate(all_axes):
            axes.set_xlim(first, first + self._slots_shown)
            self._draw_path(axes, source, np.arange(first, self._time), tops[source])

    def _draw_path(self, axes: "Axes", source: int, time: np.ndarray, top: int) -> None:
        shape = self._layout.shapes[source]
        edges = [*time, self._time, self._time + 1]
        axes.stairs(self._ages(source), edges, color=AGE_COLOUR, label=shape.ages[0])
        actions = np.array(self._own_actions(source))
        for action, name in list(enumerate(shape.actions))[1:]:
            marker = "o^sxd"[(action - 1) % 5]
            _mark(axes, time[actions == action] + 0.5, -0.07 * top, marker, printable(name))

    def _decorate(self, all_axes: list["Axes"], tops: list[int]) -> None:
        """Ages are whole numbers from 0. Markers go below them, and a legend may go above."""
        from matplotlib.ticker import AutoLocator

        for source, (axes, top) in enumerate(zip(all_axes, tops, strict=True)):
            limits = -0.16 * top, self._headroom * top
            axes.set(xlabel="slot", ylabel=f"{self._name(source)}slots", ylim=limits)
            axes.yaxis.set_major_locator(AutoLocator())
            ticks = axes.get_yticks()
            axes.set_yticks([tick for tick in ticks if 0 <= tick <= top and tick % 1 == 0])
            axes.label_outer()
        self._add_legends(all_axes)

    def _add_legends(self, all_axes: list["Axes"]) -> None:
        for axes in all_axes:
            for text in axes.legend(loc="upper right", ncols=6, frameon=False).get_texts():
                text.set_parse_math(False)


class RatelessRenderer(Renderer):
    """It also shows the update in flight, the symbols held, and each delivery and erasure."""

    _layout: RatelessLayout
    _key = "o delivered, x erased, . idle; S started, P preempted, D decoded"
    _headroom = 1.0

    def _events(self, source: int) -> np.ndarray:
        """[event, slot]: whether this source started an update, and then each of `EVENTS`."""
        served, started = np.divmod(self._layout.applied(*self._steps()), 2)
        reported = [[info[name] for info in self._infos] for name in EVENTS]
        return np.asarray(np.array([started, *reported], bool) & (served == source))

    def _entries(self, source: int) -> np.ndarray:
        """[δ or d or l, slot], up to the present state."""
        return np.array(self._layout.sources(np.array(self._states)))[..., source]

    def _headline(self, source: int) -> str:
        state = tuple(self._entries(source)[:, -1].tolist())
        k = self._layout.sizes[source]
        return f"slot {self._time}: {self._name(source)}(age, d, l) = {state}, k = {k}"

    def _marks(self, source: int) -> list[str]:
        started, sent, delivered, decoded, preempted = self._events(source)
        symbols = np.select([delivered, sent], ["o", "x"], ".")
        updates = np.select([decoded, preempted, started], ["D", "P", "S"], " ")
        return [f"channel |{''.join(symbols)}", f" update |{''.join(updates)}"]

    def _draw_path(self, axes: "Axes", source: int, time: np.ndarray, top: int) -> None:
        age, d, l = self._entries(source)[:, :-1]
        started, sent, delivered, _, preempted = self._events(source)
        in_flight = _ramps(np.where(sent | (d > 0), d * ~started, np.nan))
        axes.plot(_ramps(time), _ramps(age), color=AGE_COLOUR, label="age δ")
        axes.plot(_ramps(time), in_flight, ":", color=UPDATE_COLOUR, label="update's age d")
        _mark(axes, time[delivered] + 0.5, -0.05 * top, "o", "delivered")
        _mark(axes, time[sent & ~delivered] + 0.5, -0.05 * top, "x", "erased")
        _mark(axes, time[preempted], -0.11 * top, "^", "preempted")
        _draw_symbols(axes, time, held=l * ~started)

    def _add_legends(self, all_axes: list["Axes"]) -> None:
        all_axes[0].legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)


def _mark(axes: "Axes", when: np.ndarray, height: float, marker: str, label: str) -> None:
    axes.plot(when, np.full(len(when), height), marker, label=label, **EVENT_STYLE)


def _ramps(starts: np.ndarray) -> np.ndarray:
    """Both ends of a line for each slot, which rises by 1."""
    return np.column_stack([starts, starts + 1]).ravel()


def _draw_symbols(axes: "Axes", time: np.ndarray, held: np.ndarray) -> None:
    """In each slot, a stack with a box for each symbol."""
    from matplotlib.patches import PathPatch
    from matplotlib.path import Path

    slot_of_box = np.repeat(np.arange(len(time)), np.minimum(held, MOST_BOXES))
    levels = np.arange(len(slot_of_box)) - np.searchsorted(slot_of_box, slot_of_box)
    square = [(0, 0), (1, 0), (1, 1), (0, 1)]
    corners = np.column_stack([time[slot_of_box], levels])[:, None] + square
    boxes = Path.make_compound_path_from_polys(corners)
    label = "symbols held l" if len(levels) else ""
    axes.add_artist(PathPatch(boxes, facecolor="0.88", edgecolor="0.5", linewidth=0.4, label=label))


def renderer(layout: Layout, fps: int, slots: int = SLOTS_SHOWN) -> Renderer:
    """What draws an episode with this layout's states."""
    kind = RatelessRenderer if isinstance(layout, RatelessLayout) else Renderer
    return kind(layout, fps, slots)
