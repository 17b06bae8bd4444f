"""The sample path of a rateless source: both ages, the symbols held, and the erasures."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from aoi_gym.core.rendering import AGE_COLOUR, EVENT_STYLE, Renderer, keep_age_ticks

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from aoi_gym.rateless.layout import RatelessLayout

UPDATE_COLOUR = "#D55E00"
MOST_BOXES = 50  # in one slot


class Slot(NamedTuple):
    """A state, the action taken in it, and what came of that."""

    age: int
    d: int
    l: int
    action: int = 0
    sent: bool = False
    delivered: bool = False
    decoded: bool = False
    preempted: bool = False

    @property
    def channel_mark(self) -> str:
        if not self.sent:
            return "."
        return "o" if self.delivered else "x"

    @property
    def update_mark(self) -> str:
        if self.decoded:
            return "D"
        if self.preempted:
            return "P"
        return "S" if self.action else " "


def draw_sample_path(
    axes: "Axes", slots: Sequence[Slot], first: int = 0, legend: bool = True
) -> None:
    """Draw both ages, the symbols held, and each delivery and erasure."""
    time = first + np.arange(len(slots))
    columns = np.array(slots, int).reshape(-1, len(Slot._fields)).T
    age, d, l, action, sent, delivered, _, preempted = columns
    top = max(age.max(initial=0) + 2, 6)

    in_flight = np.where(sent | (d > 0), d * (1 - action), np.nan)
    axes.plot(_ramps(time), _ramps(age), color=AGE_COLOUR, label="age δ")
    axes.plot(_ramps(time), _ramps(in_flight), ":", color=UPDATE_COLOUR, label="update's age d")
    _draw_symbols(axes, time, held=l * (1 - action))

    def mark(when: np.ndarray, depth: float, marker: str, label: str) -> None:
        axes.plot(when, np.full(len(when), -depth * top), marker, label=label, **EVENT_STYLE)

    mark(time[delivered == 1] + 0.5, 0.05, "o", "delivered")
    mark(time[sent > delivered] + 0.5, 0.05, "x", "erased")
    mark(time[preempted == 1], 0.11, "^", "preempted")

    axes.set(xlabel="slot", ylabel="slots", ylim=(-0.16 * top, top))
    keep_age_ticks(axes, top)
    if legend:
        axes.legend(loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)


def _ramps(starts: np.ndarray) -> np.ndarray:
    """Both ends of a line for each slot, which rises by 1."""
    return np.column_stack([starts, starts + 1]).ravel()


def _draw_symbols(axes: "Axes", time: np.ndarray, held: np.ndarray) -> None:
    """In each slot, a stack with a box for each symbol."""
    slot_of_box = np.repeat(np.arange(len(time)), np.minimum(held, MOST_BOXES))
    levels = np.arange(len(slot_of_box)) - np.searchsorted(slot_of_box, slot_of_box)
    axes.bar(
        time[slot_of_box],
        height=1,
        width=1,
        bottom=levels,
        align="edge",
        label="symbols held l" if len(levels) else "",
        color="0.88",
        edgecolor="0.5",
        linewidth=0.4,
    )


class RatelessRenderer(Renderer):
    _layout: "RatelessLayout"

    def _slots(self, source: int) -> list[Slot]:
        slots = []
        for state, action, info in self._records:
            served, own_action = divmod(int(self._layout.applied(state, action)), 2)
            age, d, l = self._layout.entries_of(source, state).tolist()[:3]
            if source == served:
                events = (info[name] for name in Slot._fields[4:])
                slots.append(Slot(age, d, l, own_action, *events))
            else:
                slots.append(Slot(age, d, l))
        return slots

    def _headline(self, source: int) -> str:
        state = tuple(self._layout.entries_of(source, self._state).tolist()[:3])
        k = self._layout.sizes[source]
        return f"slot {self._time}: {self._name(source)}(age, d, l) = {state}, k = {k}"

    def _marks(self, source: int) -> list[str]:
        slots = self._slots(source)
        symbols = "".join(slot.channel_mark for slot in slots)
        updates = "".join(slot.update_mark for slot in slots)
        return [f"channel |{symbols}", f" update |{updates}"]

    def _key(self) -> str:
        return "o delivered, x erased, . idle; S started, P preempted, D decoded"

    def _draw_source(self, axes: "Axes", source: int, first: int) -> None:
        draw_sample_path(axes, self._slots(source), first, legend=source == 0)
