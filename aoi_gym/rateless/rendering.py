"""The sample path of a rateless source: both ages, the symbols held, and the erasures."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from aoi_gym._types import Style
from aoi_gym.core.rendering import AGE_COLOUR, Renderer

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from aoi_gym.rateless.layout import RatelessLayout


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


def draw_sample_path(
    axes: "Axes", slots: Sequence[Slot], first: int = 0, legend: bool = True
) -> None:
    """Draw both ages, the symbols held, and each delivery and erasure."""
    time = first + np.arange(len(slots))
    age, d, l, action, sent, delivered, _, preempted = np.array(slots, int).reshape(-1, 8).T
    edges = np.column_stack([time, time + 1])
    axes.plot(
        edges.ravel(), np.column_stack([age, age + 1]).ravel(), color=AGE_COLOUR, label="age δ"
    )
    in_flight = np.where(sent | (d > 0), d * (1 - action), np.nan)
    segments = np.column_stack([in_flight, in_flight + 1])
    axes.plot(edges.ravel(), segments.ravel(), ":", color="#D55E00", label="update's age d")
    held = np.repeat(np.arange(len(slots)), np.minimum(l * (1 - action), 50))
    level = np.arange(len(held)) - np.searchsorted(held, held)
    boxes: Style = {"color": "0.88", "edgecolor": "0.5", "linewidth": 0.4}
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
        style: Style = {
            "color": "black",
            "markersize": 4,
            "fillstyle": "none",
            "label": label,
        }
        axes.plot(when, np.full(len(when), depth), marker, **style)
    axes.set(xlabel="slot", ylabel="slots", ylim=(-0.16 * top, top))
    axes.set_yticks([tick for tick in axes.get_yticks() if 0 <= tick <= top and tick % 1 == 0])
    if legend:
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)


class RatelessRenderer(Renderer):
    _layout: "RatelessLayout"

    def _slots(self, source: int) -> list[Slot]:
        slots = []
        for state, action, info in self._records:
            served, own_action = divmod(int(self._layout.applied(state, action)), 2)
            age, d, l = self._layout.entries_of(source, state).tolist()[:3]
            events = (source == served and info[name] for name in Slot._fields[4:])
            slots.append(Slot(age, d, l, own_action * (source == served), *events))
        return slots

    def _headline(self, source: int) -> str:
        state = tuple(self._layout.entries_of(source, self._state).tolist()[:3])
        k = self._layout.sizes[source]
        return f"slot {self._time}: {self._name(source)}(age, d, l) = {state}, k = {k}"

    def _marks(self, source: int) -> list[str]:
        slots = self._slots(source)
        symbols = "".join(".xo"[slot.sent + slot.delivered] for slot in slots)
        updates = "".join("D" if s.decoded else " SP"[s.action + s.preempted] for s in slots)
        return [f"channel |{symbols}", f" update |{updates}"]

    def _key(self) -> str:
        return "o delivered, x erased, . idle; S started, P preempted, D decoded"

    def _draw_source(self, axes: "Axes", source: int, first: int) -> None:
        draw_sample_path(axes, self._slots(source), first, legend=source == 0)
