"""Side-by-side pictures."""

from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from nbadmm_torch._atomic import atomic_write, check_output

_FORMATS = (".png", ".jpg", ".jpeg", ".pdf", ".svg")
Panel = tuple[str, np.ndarray, tuple[float, float]]  # A title, an image, and the range of its colours.


def check_figure(path: Path, force: bool) -> None:
    if path.suffix.lower() not in _FORMATS:
        raise ValueError(f"cannot draw {path}: its name must end in one of {', '.join(_FORMATS)}")
    check_output(path, force=force)


def save_panels(path: Path, panels: list[Panel], force: bool) -> None:
    """Draw the panels in a row. A range that is symmetric about zero gets diverging colours."""
    height, width = panels[0][1].shape
    figure = Figure((5 * len(panels), min(max(4.2 * height / width, 2), 8) + 0.5), layout="constrained")
    for axes, (title, image, (low, high)) in zip(figure.subplots(1, len(panels)), panels, strict=True):
        shown = axes.imshow(image, cmap="RdBu_r" if low == -high else "gray", vmin=low, vmax=high)
        axes.set_title(title)
        axes.set_axis_off()
        figure.colorbar(shown, shrink=0.8)
    with atomic_write(path, force=force) as draft:
        figure.savefig(draft, format=path.suffix[1:].lower(), dpi=100)
