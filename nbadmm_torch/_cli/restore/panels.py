"""The picture of a restoration: sections through the input, the result and the residuals."""

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

import nbadmm_torch as nb
from nbadmm_torch._arrays import is_lazy
from nbadmm_torch._cli.figures import Panel
from nbadmm_torch._files.lazy import in_memory

_MOST_PIXELS = 2048  # Along a side of a panel.
_BLOCK = 5  # The side over which residuals are averaged, to show a faint misfit.
_RESIDUAL_LIMITS = (-4.0, 4.0)


def draw_restoration(
    image: np.ndarray, result: "nb.Restoration[np.ndarray]", spacing: Sequence[float], alike: bool
) -> list[list[Panel]]:
    """Return rows of panels: a plane on a linear scale, the same stretched, and a volume's two side views.

    `spacing` has the pixel size along each spatial axis. Of further axes, the middle entry is shown. If the
    two images are `alike` in their units, they share a linear scale.
    """
    ndim = len(spacing)
    through = _choose_point(result.image, ndim)
    measured, scene, residuals = _cut_sections(image, result, through, (-2, -1))
    limits = _find_limits(scene, 0, 99.9)
    rows = [
        [
            Panel("Input", measured, limits if alike else _find_limits(measured, 0, 99.9)),
            Panel("Restored", scene, limits),
            Panel("Residuals / noise", residuals, _RESIDUAL_LIMITS),
        ]
    ]
    averaged = _BLOCK * ndimage.uniform_filter(np.nan_to_num(residuals), _BLOCK, mode="constant")
    rows.append(
        [
            Panel("Input, stretched", measured, _find_limits(measured, 0.1, 100), stretched=True),
            Panel("Restored, stretched", scene, _find_limits(scene, 0.1, 100), stretched=True),
            Panel(f"Residuals / noise, over {_BLOCK} × {_BLOCK} pixels", averaged, _RESIDUAL_LIMITS),
        ]
    )
    for name, axis in {"X": -1, "Y": -2}.items() if ndim == 3 else ():
        measured, scene, residuals = _cut_sections(image, result, through, (-3, axis))
        thinning = image.shape[-3] / len(measured) * measured.shape[1] / image.shape[axis]
        aspect = spacing[0] / spacing[axis] * thinning
        scene_aspect = aspect * len(measured) / measured.shape[1] * scene.shape[1] / len(scene)
        rows.append(
            [
                Panel(f"Input, Z against {name}", measured, _find_limits(measured, 0.1, 100), aspect, True),
                Panel(
                    f"Restored, Z against {name}", scene, _find_limits(scene, 0.1, 100), scene_aspect, True
                ),
                Panel(f"Residuals / noise, Z against {name}", residuals, _RESIDUAL_LIMITS, aspect),
            ]
        )
    return rows


def _choose_point(scene: np.ndarray, ndim: int) -> np.ndarray:
    """Return where the sections meet, as a share of each spatial axis: a volume's brightest voxel.

    A lazy volume would have to be restored whole for that, so its sections meet in the middle.
    """
    if ndim == 2 or is_lazy(scene):
        return np.full(ndim, 0.5)
    volume = scene[*(size // 2 for size in scene.shape[:-ndim])]
    return (np.array(np.unravel_index(volume.argmax(), volume.shape)) + 0.5) / volume.shape


def _cut_sections(
    image: np.ndarray, result: "nb.Restoration[np.ndarray]", through: np.ndarray, axes: tuple[int, int]
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the input, the scene and the residuals over their noise, along two `axes` through a point."""

    def cut(array: np.ndarray) -> np.ndarray:
        shares = [0.5] * (array.ndim - len(through)) + through.tolist()
        index: list[int | slice] = [
            int(share * size) for share, size in zip(shares, array.shape, strict=True)
        ]
        stride = max(array.shape[axis] for axis in axes) // _MOST_PIXELS + 1
        for axis in axes:
            index[axis] = slice(None, None, stride)
        return in_memory(array[*index]).astype(float)

    fields = image, result.fitted, result.gain, result.offset, result.r, result.read_noise
    measured, fitted, gain, offset, r, read_noise = (cut(np.broadcast_to(x, image.shape)) for x in fields)
    mean = ((fitted - offset) / gain).clip(1e-3)
    residuals = (measured - fitted) / gain / np.sqrt(mean + mean**2 / r + (read_noise / gain) ** 2)
    return measured, cut(result.image), residuals


def _find_limits(section: np.ndarray, lowest: float, highest: float) -> tuple[float, float]:
    """Return two percentiles of the finite values."""
    finite = section[np.isfinite(section)]
    if not finite.size:
        return 0.0, 1.0
    low, high = np.percentile(finite, [lowest, highest])
    return low, high
