"""The PSF that `--psf` or `--psf-sigma` describes."""

from pathlib import Path

import numpy as np

from nbadmm_torch._cli import shared
from nbadmm_torch._files import Picture, read_image
from nbadmm_torch._files.grey import grey_planes
from nbadmm_torch._ops.blur import gaussian_to_fit

_WIDEST = {2: 500.0, 3: 50.0}  # Pixels. The window is eight widths across, on every axis.


def read_psf(file: Path | None, sigma: str | None, ndim: int | None = None) -> Picture | None:
    """A picture with the axes YX or ZYX, after C if each channel has its own."""
    if file is not None and sigma is not None:
        raise ValueError("give --psf or --psf-sigma, not both")
    if file is not None:
        return _from_file(file)
    if sigma is None:
        return None
    widths = shared.numbers(sigma, "--psf-sigma")
    widths *= (ndim or 2) if len(widths) == 1 else 1
    if len(widths) > 3:
        raise ValueError(f"--psf-sigma takes one, two or three widths, got {sigma!r}")
    if not all(0 < width <= _WIDEST[len(widths)] for width in widths):
        raise ValueError(
            f"--psf-sigma must be above 0 and at most {_WIDEST[len(widths)]:g} pixels, got {sigma}"
        )
    return Picture(gaussian_to_fit(widths).numpy(), "ZYX"[-len(widths) :])


def read_one_psf(file: Path | None, sigma: str | None) -> np.ndarray | None:
    """For commands that treat all channels alike."""
    psf = read_psf(file, sigma)
    if psf is not None and "C" in psf.axes:
        raise ValueError(f"{file} holds a PSF for each channel, but this command takes only one")
    return None if psf is None else psf.data


def _from_file(file: Path) -> Picture:
    picture = read_image(file, mapped=False)
    stacked = [a for a, n in zip(picture.axes, picture.data.shape, strict=True) if n > 1 and a not in "YXS"]
    axes = "".join("C" if axis == "C" else "Z" for axis in stacked) + "YX"
    if axes.count("Z") > 1:
        raise ValueError(f"{file} has the axes {picture.axes}, but a PSF has YX or ZYX, and perhaps channels")
    sizes = [picture.data.shape[picture.axes.index(axis)] for axis in (*stacked, "Y", "X")]
    data = grey_planes(picture).reshape(sizes)
    if axes == "ZCYX":
        data, axes = data.swapaxes(0, 1), "CZYX"
    return Picture(data, axes, picture.pixel_size, picture.unit)
