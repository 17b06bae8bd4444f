"""Frames of video. Text takes most of the time to draw, so it is drawn only when it changes."""

from collections.abc import Callable

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

DPI = 80
LABEL_PIXELS = 24  # from the time axis down to its label


class Film:
    """A figure whose data and time axes move in front of a stored background."""

    def __init__(self, inches: tuple[int, int]) -> None:
        self.figure = Figure(figsize=inches, dpi=DPI)
        self._canvas = FigureCanvasAgg(self.figure)
        self._look: object = None

    def frame(self, scales: list[int], decorate: Callable[[], None]) -> np.ndarray:
        """Take a picture, and clear the data. `decorate` is called for new scales or labels."""
        all_axes = self.figure.axes
        data = [artist for axes in all_axes for artist in _data_of(axes)]
        moving = [*data, *(axes.xaxis for axes in all_axes)]
        look = scales, [axes.get_legend_handles_labels()[1] for axes in all_axes]
        if look != self._look:
            decorate()
            for axes in all_axes:  # A label that is placed by hand is not placed anew each frame.
                axes.xaxis.set_label_coords(0.5, -LABEL_PIXELS / axes.bbox.height)
            for artist in moving:
                artist.set_animated(True)  # The canvas then leaves it out.
            self._canvas.draw()
            self._background = self._canvas.copy_from_bbox(self.figure.bbox)
            self._look = look
        self._canvas.restore_region(self._background)
        for artist in moving:
            self.figure.draw_artist(artist)
        for artist in data:
            artist.remove()
        return np.array(np.asarray(self._canvas.buffer_rgba())[..., :3])


def _data_of(axes: Axes) -> list[Artist]:
    return [*axes.patches, *axes.lines]
