"""The age sawtooth, as text and as a picture. Matplotlib is loaded only for pictures."""

from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from aoi_gym.core.layout import Layout

SLOTS_SHOWN = 60
SOURCES_SHOWN = 4
TEXT_ROWS = 10


class Slot(NamedTuple):
    """A state, the action taken in it, and what came of that."""

    age: int
    d: int
    l: int
    action: int
    sent: bool
    delivered: bool
    decoded: bool
    preempted: bool


def draw_sample_path(axes: Any, slots: Sequence[Slot], first: int = 0, legend: bool = True) -> None:
    """Draw both ages, the symbols held, and each delivery and erasure."""
    time = first + np.arange(len(slots))
    age, d, l, action, sent, delivered, _, preempted = np.array(slots, int).reshape(-1, 8).T
    edges = np.column_stack([time, time + 1])
    axes.plot(
        edges.ravel(), np.column_stack([age, age + 1]).ravel(), color="#0072B2", label="age δ"
    )
    in_flight = np.where(sent | (d > 0), d * (1 - action), np.nan)
    segments = np.column_stack([in_flight, in_flight + 1])
    axes.plot(edges.ravel(), segments.ravel(), ":", color="#D55E00", label="update's age d")
    held = np.repeat(np.arange(len(slots)), np.minimum(l * (1 - action), 50))
    level = np.arange(len(held)) - np.searchsorted(held, held)
    boxes = {"color": "0.88", "edgecolor": "0.5", "linewidth": 0.4}
    axes.bar(
        time[held], 1, 1, level, align="edge", label="symbols held l" * bool(len(held)), **boxes
    )
    top = max(age.max(initial=0) + 2, 6)
    for happened, marker, label, shift in [
        (delivered, "o", "delivered", 0.5),
        (sent - delivered, "x", "erased", 0.5),
        (preempted, "^", "preempted", 0.0),
    ]:
        when = time[happened == 1] + shift
        depth = -top * (0.05 if shift else 0.11)
        style = {"color": "black", "markersize": 4, "fillstyle": "none", "label": label}
        axes.plot(when, np.full(len(when), depth), marker, **style)
    axes.set(xlabel="slot", ylabel="slots", ylim=(-0.16 * top, top))
    axes.set_yticks([tick for tick in axes.get_yticks() if 0 <= tick <= top and tick % 1 == 0])
    if legend:
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)


class Renderer:
    """Remembers the latest slots of an episode, and shows them."""

    def __init__(self, layout: Layout, fps: int) -> None:
        self._layout, self._fps = layout, fps
        self._slots = [deque[Slot](maxlen=SLOTS_SHOWN) for _ in layout.sizes[:SOURCES_SHOWN]]
        self._window: Any = None
        self.restart(layout.start)

    def restart(self, state: tuple[int, ...]) -> None:
        for slots in self._slots:
            slots.clear()
        self._state, self._time = state, 0

    def record(self, action: int, events: dict[str, Any], after: tuple[int, ...]) -> None:
        served, action = divmod(
            int(self._layout.applied(np.array(self._state), np.array(action))), 2
        )
        for source, slots in enumerate(self._slots):
            age, d, l = self._own_state(source)
            waiting = Slot(age, d, l, 0, False, False, False, False)
            slots.append(Slot(age, d, l, action, **events) if source == served else waiting)
        self._state = after
        self._time += 1

    def text(self) -> str:
        lines = [line for source in range(len(self._slots)) for line in self._lines(source)]
        key = "o delivered, x erased, . idle; S started, P preempted, D decoded"
        return "\n".join([*lines, key, ""])

    def _own_state(self, source: int) -> tuple[int, ...]:
        return tuple(self._state[3 * source : 3 * source + 3])

    def _name(self, source: int) -> str:
        count = len(self._layout.sizes)
        return f"source {source} of {count}, " if count > 1 else ""

    def _lines(self, source: int) -> list[str]:
        slots, state, k = self._slots[source], self._own_state(source), self._layout.sizes[source]
        ages, rows = (
            [slot.age for slot in slots] + [state[0]],
            max(TEXT_ROWS // len(self._slots), 4),
        )
        step = -(-max(ages) // rows)
        lines = [f"slot {self._time}: {self._name(source)}(δ, d, l) = {state}, k = {k}"]
        for level in range(step * rows, 0, -step):
            bars = "".join("#" if age > level - step else " " for age in ages)
            lines.append(f"{level:>7} |{bars}".rstrip())
        symbols = "".join(".xo"[slot.sent + slot.delivered] for slot in slots)
        updates = "".join("D" if s.decoded else " SP"[s.action + s.preempted] for s in slots)
        return [*lines, f"channel |{symbols}", f" update |{updates}"]

    @property
    def _inches(self) -> tuple[int, int]:
        return 8, 2 + 2 * len(self._slots)

    def pixels(self) -> np.ndarray:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        canvas = FigureCanvasAgg(Figure(figsize=self._inches, dpi=80))
        self._draw(canvas.figure)
        canvas.draw()
        return np.array(canvas.buffer_rgba())[..., :3].copy()

    def show(self) -> None:
        from matplotlib import pyplot

        if self._window is None:
            self._window = pyplot.figure(figsize=self._inches)
        self._draw(self._window)
        if self._window.canvas.required_interactive_framework:  # there is a screen
            pyplot.pause(1 / self._fps)

    def close(self) -> None:
        if self._window is not None:
            from matplotlib import pyplot

            pyplot.close(self._window)
            self._window = None

    def _draw(self, figure: Any) -> None:
        figure.clear()
        first, height = self._time - len(self._slots[0]), self._inches[1]
        margins = {"left": 0.08, "right": 0.97, "bottom": 0.52 / height, "top": 1 - 0.64 / height}
        column = figure.subplots(len(self._slots), sharex=True, squeeze=False, gridspec_kw=margins)
        for source, axes in enumerate(column[:, 0]):
            draw_sample_path(axes, self._slots[source], first, legend=source == 0)
            axes.set(xlim=(first, first + SLOTS_SHOWN), ylabel=f"{self._name(source)}slots")
            axes.label_outer()
