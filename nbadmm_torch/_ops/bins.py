"""Between a detector's pixels and a grid `n` times finer, on images of shape (batch, *space)."""

from torch import Tensor
from torch.nn import functional


def block_means(images: Tensor, n: int) -> Tensor:
    """The mean of each square or cube of side `n`."""
    if n == 1:
        return images
    return (functional.avg_pool2d if images.ndim == 3 else functional.avg_pool3d)(images[:, None], n)[:, 0]


def repeated(images: Tensor, n: int) -> Tensor:
    """Each pixel as a square or cube of side `n`."""
    for axis in range(images.ndim - 1, 0, -1) if n > 1 else ():
        images = images.repeat_interleave(n, axis)
    return images


def through_pixel(psf: Tensor, n: int) -> Tensor:
    """The whole blur on the finer grid: `psf`, convolved with the box that a pixel of the detector is."""
    for axis in range(psf.ndim - 1) if n > 1 else ():
        shifts = [functional.pad(psf, [0, 0] * axis + [k, n - 1 - k]) for k in range(n)]
        psf = sum(shifts[1:], shifts[0]) / n
    return psf
