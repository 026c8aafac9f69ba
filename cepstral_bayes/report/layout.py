"""Placing the panels of the report's figures.

Matplotlib's constrained layout measures every artist several times, and takes longer than the
drawing. These figures are plain grids, in which only the ticks' labels vary in size.
"""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure

# All in inches.
_EDGE = 0.07
_TICK = 0.1  # with the gap before its label
_LINE = 0.21  # an axis's label
_TITLE = 0.3
_OVERHANG = 0.18  # of the last tick's label, past the right of a panel
_BAR_GAP = 0.15
_USUAL_BOTTOM = 0.52

_BAR_HEIGHT = 0.85  # as a share of its panel's
_BAR_ASPECT = 20


class _Margins(NamedTuple):
    """The room, in inches, that a panel's labels and colour bar need beside it."""

    left: float
    right: float
    bottom: float


def arrange(figure: Figure) -> None:
    """Share the figure equally among its grid of panels, each with room for its labels."""
    figure.set_layout_engine("none")
    panels = {ax: spec for ax in figure.axes if (spec := ax.get_subplotspec()) is not None}
    rows, cols, *_ = next(iter(panels.values())).get_geometry()
    width, height = figure.get_size_inches()
    if figure.get_suptitle():
        height -= _TITLE
    width = width / cols
    height = height / rows
    for ax in panels:
        # The ticks depend on an axis's length, so first give each about its final size.
        up = height - _TITLE - _USUAL_BOTTOM
        _place(ax, figure, 0, 0, 0.75 * width, up)
        if bar := _colour_bar(ax):
            _place(bar, figure, 0, 0, width, _BAR_HEIGHT * up)
    margins = {ax: _margins(ax, height) for ax in panels}
    for ax, spec in panels.items():
        row = spec.rowspan.start
        col = spec.colspan.start
        # Panels line up with the others in their column, and in their row.
        left = max(margins[other].left for other in panels if panels[other].colspan.start == col)
        low = max(margins[other].bottom for other in panels if panels[other].rowspan.start == row)
        x = col * width + left
        y = (rows - 1 - row) * height + low
        # Very long labels are cut off, rather than leave no panel.
        across = max(width - left - margins[ax].right, width / 4)
        x = min(x, (col + 1) * width - margins[ax].right - across)
        up = height - low - _TITLE
        _place(ax, figure, x, y, across, up)
        if bar := _colour_bar(ax):
            length = _BAR_HEIGHT * up
            middle = y + (up - length) / 2
            _place(bar, figure, x + across + _BAR_GAP, middle, length / _BAR_ASPECT, length)


def _margins(ax: Axes, height: float) -> _Margins:
    right = _OVERHANG
    if bar := _colour_bar(ax):
        right = _BAR_GAP + _BAR_HEIGHT * height / _BAR_ASPECT + _depth(bar.yaxis, "width")
    return _Margins(_depth(ax.yaxis, "width"), right, _depth(ax.xaxis, "height"))


def _depth(axis: Axis, extent: str) -> float:
    """How far an axis's ticks and label reach from its panel."""
    sizes = [getattr(label.get_window_extent(), extent) for label in axis.get_majorticklabels()]
    ticks = _TICK + max(sizes) / axis.figure.dpi if sizes else 0.0
    label = _LINE if axis.get_label_text() else 0.0
    return _EDGE + ticks + label


def _colour_bar(ax: Axes) -> Axes | None:
    return next((image.colorbar.ax for image in ax.images if image.colorbar), None)


def _place(ax: Axes, figure: Figure, *inches: float) -> None:
    """Position the axes at (left, bottom, width, height), given in inches."""
    ax.set_position(tuple(np.divide(inches, np.tile(figure.get_size_inches(), 2))))
