"""Pictures of images, in rows of panels."""

from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import FuncNorm, Normalize
from matplotlib.figure import Figure

from nbadmm_torch._atomic import atomic_write, check_output

_FORMATS = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
_FAINTEST = 1e-3  # The level that a stretch brings out, as a share of the range.


class Panel(NamedTuple):
    title: str
    image: np.ndarray
    limits: tuple[float, float]  # Of its colours. A range that is symmetric about zero gets diverging ones.
    aspect: float = 1.0  # A pixel's height over its width.
    stretched: bool = False  # Whether the grey scale is an inverse hyperbolic sine, which shows faint light.


def check_figure(path: Path, force: bool) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"cannot draw {path}: its name must end in one of {', '.join(_FORMATS)}")
    check_output(path, force=force)


def save_panels(path: Path, rows: Sequence[Sequence[Panel]], force: bool) -> None:
    """Draw the `rows` of panels, one under another."""
    heights = [max(map(_choose_height, row)) for row in rows]
    columns = max(map(len, rows))
    figure = Figure((5 * columns, sum(heights)), layout="constrained")
    grid = figure.add_gridspec(len(rows), columns, height_ratios=heights)
    for i, row in enumerate(rows):
        for j, panel in enumerate(row):
            _draw_panel(figure, figure.add_subplot(grid[i, j]), panel)
    with atomic_write(path, force=force) as draft:
        figure.savefig(draft, format=path.suffix[1:].lower(), dpi=100)


def _choose_height(panel: Panel) -> float:
    """Return the inches that a panel needs, with its title."""
    height, width = panel.image.shape
    return min(max(4.2 * panel.aspect * height / width, 2), 8) + 0.5


def _draw_panel(figure: Figure, axes: Axes, panel: Panel) -> None:
    low, high = panel.limits
    scale = Normalize(low, high)
    ticks = None
    if panel.stretched and high > low:
        # The scale is linear up to the typical pixel, so that it does not spend itself on the background.
        knee = max(_FAINTEST * (high - low), np.median(np.nan_to_num(panel.image, nan=low)) - low)
        scale = FuncNorm(
            (lambda x: np.arcsinh((x - low) / knee), lambda y: low + knee * np.sinh(y)), low, high
        )
        ticks = scale.inverse(np.linspace(0, 1, 5))
    colours = "RdBu_r" if low == -high else "gray"
    shown = axes.imshow(panel.image, cmap=colours, norm=scale, aspect=panel.aspect)
    axes.set_title(panel.title)
    axes.set_axis_off()
    figure.colorbar(shown, shrink=0.8, ticks=ticks, format="%.4g")
