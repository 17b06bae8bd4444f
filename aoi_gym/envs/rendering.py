"""The age sawtooth, as text and as a picture. Matplotlib is loaded only for pictures."""

from collections import deque
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

SLOTS_SHOWN = 60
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


def draw_sample_path(axes: Any, slots: Sequence[Slot], first: int = 0) -> None:
    """Draw both ages, the symbols held, and each delivery and erasure."""
    time = first + np.arange(len(slots))
    age, d, l, action, sent, delivered, _, preempted = np.array(slots, int).reshape(-1, 8).T
    edges = np.column_stack([time, time + 1])
    axes.plot(
        edges.ravel(), np.column_stack([age, age + 1]).ravel(), color="#0072B2", label="age δ"
    )
    in_flight = np.where(sent, d * (1 - action), np.nan)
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
    axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)


class Renderer:
    """Remembers the latest slots of an episode, and shows them."""

    def __init__(self, k: int, fps: int) -> None:
        self._k, self._fps = k, fps
        self._slots: deque[Slot] = deque(maxlen=SLOTS_SHOWN)
        self._window: Any = None
        self.restart((k, 0, 0))

    def restart(self, state: tuple[int, ...]) -> None:
        self._slots.clear()
        self._state, self._time = state, 0

    def record(self, slot: Slot, state: tuple[int, ...]) -> None:
        self._slots.append(slot)
        self._state = state
        self._time += 1

    def text(self) -> str:
        ages = [slot.age for slot in self._slots] + [self._state[0]]
        step = -(-max(ages) // TEXT_ROWS)
        lines = [f"slot {self._time}: (δ, d, l) = {self._state}, k = {self._k}"]
        for level in range(step * TEXT_ROWS, 0, -step):
            bars = "".join("#" if age > level - step else " " for age in ages)
            lines.append(f"{level:>7} |{bars}".rstrip())
        symbols = "".join(".xo"[slot.sent + slot.delivered] for slot in self._slots)
        updates = "".join(
            "D" if slot.decoded else " SP"[slot.action + slot.preempted] for slot in self._slots
        )
        key = "o delivered, x erased, . idle; S started, P preempted, D decoded"
        return "\n".join([*lines, f"channel |{symbols}", f" update |{updates}", key, ""])

    def pixels(self) -> np.ndarray:
        from matplotlib.backends.backend_agg import FigureCanvasAgg
        from matplotlib.figure import Figure

        canvas = FigureCanvasAgg(Figure(figsize=(8, 4), dpi=80))
        self._draw(canvas.figure)
        canvas.draw()
        return np.array(canvas.buffer_rgba())[..., :3].copy()

    def show(self) -> None:
        from matplotlib import pyplot

        if self._window is None:
            self._window = pyplot.figure(figsize=(8, 4))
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
        axes = figure.add_axes((0.08, 0.13, 0.89, 0.71))
        first = self._time - len(self._slots)
        draw_sample_path(axes, self._slots, first)
        axes.set_xlim(first, first + SLOTS_SHOWN)
