"""Which entries of a state a picture shows."""

from typing import NamedTuple

from aoi_gym.core.layout import Layout

# The paper's names, in words.
MEANINGS = {"d": "update's age d", "l": "symbols delivered l"}


class Axis(NamedTuple):
    column: int
    name: str


class Plane(NamedTuple):
    """The two axes, and an entry by whose values a picture may be split. A state may lack some."""

    x: Axis
    y: Axis | None
    panels: Axis | None


def axes_of(layout: Layout, source: int) -> list[Axis]:
    """A source's entries, with its reported age first."""
    shape = layout.shapes[source]
    first = int(layout.first_columns[source])
    owner = f"source {source}'s " if layout.source_count > 1 else ""
    names = dict.fromkeys([shape.ages[0], *shape.entries])
    meanings = MEANINGS if shape.entries[:3] == ("age", "d", "l") else {}
    return [
        Axis(first + shape.entries.index(name), owner + meanings.get(name, name)) for name in names
    ]


def plane_of(layout: Layout) -> Plane:
    """A lone source's first entries, or the ages of the last source and the first."""
    last = axes_of(layout, layout.source_count - 1)
    if layout.source_count == 1:
        age, *others = last
        second, third, *_ = [*others, None, None]
        return Plane(age, second, third)
    return Plane(last[0], axes_of(layout, 0)[0], last[-1] if len(last) > 1 else None)
