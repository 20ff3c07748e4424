"""Between a detector's pixels and a grid `n` times finer. The last `ndim` axes, or all but one, are space."""

from torch import Tensor
from torch.nn import functional


def block_means(images: Tensor, n: int, ndim: int | None = None) -> Tensor:
    """The mean of each square or cube of side `n`."""
    if n == 1:
        return images
    ndim = ndim or images.ndim - 1
    means = functional.avg_pool2d(images.reshape(-1, 1, *images.shape[-2:]), n)
    means = means.view(*images.shape[:-2], *means.shape[2:])
    if ndim == 3:  # On a GPU, the backward pass of `avg_pool3d` has no deterministic form.
        depth = means.shape[-3] // n
        means = means.narrow(-3, 0, depth * n).unflatten(-3, (depth, n)).mean(-3)
    return means


def repeated(images: Tensor, n: int, ndim: int | None = None) -> Tensor:
    """Each pixel as a square or cube of side `n`."""
    for axis in range(ndim or images.ndim - 1) if n > 1 else ():
        images = images.repeat_interleave(n, -1 - axis)
    return images


def through_pixel(psf: Tensor, n: int) -> Tensor:
    """The whole blur on the finer grid: `psf`, convolved with the box that a pixel of the detector is."""
    for axis in range(psf.ndim - 1) if n > 1 else ():
        shifts = [functional.pad(psf, [0, 0] * axis + [k, n - 1 - k]) for k in range(n)]
        psf = sum(shifts[1:], shifts[0]) / n
    return psf
