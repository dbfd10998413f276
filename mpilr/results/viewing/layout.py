"""Equal panels in rows and columns, with room for all the text around each.

Matplotlib's constrained layout ignores how wide a caption is, and misjudges its height under a
panel of fixed aspect.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import LayoutEngine

# All lengths are in inches. The most that a page takes, unless its text needs more.
PAGE, ONE_PANEL = (15.0, 8.0), (10.0, 6.5)
# About what labels and a colour bar add to a panel's width and height, before they are measured.
USUAL_MARGINS = (1.7, 0.95)
LEAST_PAGE_WIDTH, LEAST_PANEL_WIDTH = 5.5, 1.0
PADDING = 0.1
# A colour bar grows with its panel, so the margins of a resized figure take a few passes.
PASSES = 3


@dataclass(frozen=True)
class Margins:
    """The most room that any panel's labels take on each side, and the widest caption or title."""

    left: float
    bottom: float
    right: float
    top: float
    text_width: float

    @classmethod
    def of(cls, panels: Sequence[Axes]) -> Margins:
        sides, widths, dpi = [], [], panels[0].figure.dpi
        for panel in panels:
            outer = panel.get_tightbbox(bbox_extra_artists=panel.child_axes, for_layout_only=True)
            assert outer is not None
            inner = panel.bbox
            sides.append(
                [inner.x0 - outer.x0, inner.y0 - outer.y0, outer.x1 - inner.x1, outer.y1 - inner.y1]
            )
            widths += [text.get_window_extent().width for text in (panel.title, panel.xaxis.label)]
        left, bottom, right, top = np.max(sides, axis=0) / dpi + PADDING
        return cls(left, bottom, right, top, max(widths) / dpi + 2 * PADDING)


class PanelGrid(LayoutEngine):
    """The rows and columns that make `count` panels largest, with few gaps."""

    _adjust_compatible, _colorbar_gridspec = False, False

    def __init__(self, count: int, aspect: float) -> None:
        super().__init__()
        page = PAGE if count > 1 else ONE_PANEL

        def width(rows: int) -> float:
            across = page[0] / math.ceil(count / rows) - USUAL_MARGINS[0]
            return min(across, (page[1] / rows - USUAL_MARGINS[1]) / aspect)

        self._rows = max(range(1, count + 1), key=lambda r: width(r) * (0.7 if count % r else 1))
        self._columns, self._aspect = math.ceil(count / self._rows), aspect
        self._width = max(width(self._rows), LEAST_PANEL_WIDTH)
        self._panels: list[Axes] = []  # Any that a caller adds later stay where they are put.

    def add_panel(self, figure: Figure) -> Axes:
        self._panels.append(figure.add_subplot(self._rows, self._columns, len(self._panels) + 1))
        return self._panels[-1]

    def fit_page(self, figure: Figure) -> None:
        """Give the figure the size that its finished panels need."""
        width, height = self._width, self._width * self._aspect
        for panel in self._panels:
            panel.set_position(
                (0, 0, width / figure.get_figwidth(), height / figure.get_figheight())
            )
        room = Margins.of(self._panels)
        # Text is centred on its panel, which is off the centre of its column.
        column = max(room.left + width + room.right, room.text_width + abs(room.left - room.right))
        figure.set_figwidth(max(self._columns * column, LEAST_PAGE_WIDTH))
        figure.set_figheight(self._rows * (room.bottom + height + room.top) + _heading(figure))
        self.execute(figure)

    def execute(self, fig: Figure) -> None:
        """Matplotlib calls this before each drawing."""
        page_width, page_height = fig.get_size_inches()
        for heading in fig.texts[:1]:
            heading.set_y(1 - PADDING / page_height)
        column, row = page_width / self._columns, (page_height - _heading(fig)) / self._rows
        for _ in range(PASSES):
            room = Margins.of(self._panels)
            across, up = column - room.left - room.right, row - room.bottom - room.top
            width = max(min(across, up / self._aspect), PADDING)
            height = width * self._aspect
            for place, panel in enumerate(self._panels):
                above, before = divmod(place, self._columns)
                x = before * column + room.left + (across - width) / 2
                y = (self._rows - 1 - above) * row + room.bottom + (up - height) / 2
                panel.set_position(
                    (x / page_width, y / page_height, width / page_width, height / page_height)
                )
                panel.set_in_layout(True)  # Or else a tight `savefig` would crop it away.


def _heading(figure: Figure) -> float:
    """The height of the figure's title, which is wrapped to its width."""
    return sum(text.get_window_extent().height for text in figure.texts[:1]) / figure.dpi + PADDING
