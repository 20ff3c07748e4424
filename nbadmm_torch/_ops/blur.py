"""Point spread functions and convolution with them."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from nbadmm_torch import _checks as checks
from nbadmm_torch._checks import Boundary, Values
from nbadmm_torch._ops.grid import Grid
from nbadmm_torch._ops.varying import VaryingPSF

_NEGATIVE_SHARE = 0.05  # Noise in a measured PSF may reach this far below zero, relative to its peak.


def gaussian_psf(size: int | Sequence[int], sigma: Values | Sequence[float]) -> Tensor:
    """A Gaussian PSF that sums to 1. An integer `size` is 2-D; a tuple has one entry per axis.

    `sigma` is in pixels, one value or one per axis, and may carry a gradient. The PSF is symmetric
    in its window, like the paper's, so an even size centres it half a pixel from the origin of `blur`.

    >>> gaussian_psf((1, 3), 1.0)
    tensor([[0.2741, 0.4519, 0.2741]])
    """
    sizes = [checks.whole_number(n, "size") for n in (size if isinstance(size, Sequence) else (size, size))]
    if len(sizes) not in (2, 3):
        raise ValueError(f"size must have 2 or 3 entries, got {size}")
    widths = checks.as_float(sigma, "sigma")
    if not isinstance(sigma, Tensor):
        widths = widths.to(torch.get_default_dtype())
    checks.check_fits("sigma", widths.shape, (len(sizes),))
    checks.check_positive(widths, "sigma")
    psf = widths.new_ones(())
    for n, width in zip(sizes, widths.expand(len(sizes)), strict=True):
        offset = torch.arange(n, dtype=widths.dtype, device=widths.device) - (n - 1) / 2
        psf = psf[..., None] * torch.softmax(-0.5 * (offset / width).square(), 0)
    return psf


def gaussian_to_fit(sigma: Sequence[float]) -> Tensor:
    """A Gaussian PSF in an odd window of ±4 sigma, one width per axis."""
    return gaussian_psf([2 * math.ceil(4 * checks.number(s, "sigma", 0)) + 1 for s in sigma], sigma)


def blur(
    image: Values, psf: Values | VaryingPSF | None, *, boundary: Boundary = "open", ndim: int | None = None
) -> Tensor:
    """Convolve the last axes of `image` with `psf`, normalised to sum 1. `None` is the identity.

    The origin is at index `size // 2`, and `"open"` mirrors the scene at its edges, both as in
    `scipy.ndimage.convolve(mode="reflect")`. Give `ndim` when `psf` has leading axes to broadcast.
    The result is negative only if an input is, so it can serve as counts or as a background.

    >>> blur(torch.tensor([[0.0, 0.0, 4.0, 0.0]]), torch.tensor([[0.0, 3.0, 1.0]])).round().abs()
    tensor([[0., 0., 3., 1.]])
    """
    image = checks.as_float(image, "image")
    checks.check_boundary(boundary)
    if isinstance(psf, VaryingPSF):
        checks.check_fits("each map of weights", psf.weights.shape[1:], image.shape)
        pairs = zip(psf.psfs.unbind(), psf.weights.to(image).unbind(), strict=True)
        return torch.stack([w * blur(image, one, boundary=boundary, ndim=ndim) for one, w in pairs]).sum(0)
    kernel = None if psf is None else checks.like(image, psf, "psf")
    ndim = spatial_rank(kernel, ndim)
    checks.check_image(image, "image", ndim)
    checks.check_finite(image, "image")
    if kernel is None:
        return image.clone()
    checks.check_fits("psf's leading part", kernel.shape[:-ndim], image.shape[:-ndim])
    grid = Grid.around(image.shape[-ndim:], kernel.shape[-ndim:], boundary)
    spectrum = torch.fft.rfftn(grid.mirror(image), dim=grid.axes) * transfer(normalised(kernel, ndim), grid)
    blurred = grid.crop(torch.fft.irfftn(spectrum, grid.shape, grid.axes))
    # Without negative inputs, a negative result is round-off. Remove it, but keep the linear gradient.
    unsigned = (image.amin(grid.axes, keepdim=True) >= 0) & (kernel.amin(grid.axes, keepdim=True) >= 0)
    return blurred - blurred.detach().clamp(max=0.0) * unsigned


def spatial_rank(psf: Tensor | None, ndim: int | None, views: bool = False) -> int:
    """The number of spatial axes: `ndim`, else the rank of the PSF without its axis of `views`, else 2."""
    if ndim is None:
        psf = psf[0] if views and psf is not None and psf.ndim in (3, 4) and psf.numel() else psf
        if psf is not None and psf.ndim not in (2, 3):
            raise ValueError(
                f"psf must have 2 or 3 axes, got shape {tuple(psf.shape)}; give ndim if it has leading axes"
            )
        return 2 if psf is None else psf.ndim
    checks.check_choice(checks.whole_number(ndim, "ndim"), "ndim", (2, 3))
    if psf is not None and psf.ndim < ndim:
        raise ValueError(f"psf of shape {tuple(psf.shape)} has fewer axes than ndim={ndim}")
    return ndim


def normalised(psf: Tensor, ndim: int) -> Tensor:
    """Check each PSF and scale it to sum 1. Slightly negative entries are kept as they are."""
    checks.check_image(psf, "psf", ndim)
    checks.check_finite(psf, "psf")
    space = tuple(range(-ndim, 0))
    total = psf.sum(space, keepdim=True)
    checks.check_positive(total, "the sum of psf")
    depth = psf.detach().amin(space) / psf.detach().amax(space)
    checks.check_range(
        depth, "psf", f"non-negative, or above -{_NEGATIVE_SHARE} of its peak", -_NEGATIVE_SHARE, math.inf
    )
    return psf / total


def transfer(psf: Tensor, grid: Grid) -> Tensor:
    """The half spectrum of periodic convolution with `psf`. A PSF larger than the grid wraps onto it."""
    for axis, size in zip(grid.axes, grid.shape, strict=True):
        length = psf.shape[axis]
        index = (torch.arange(length, device=psf.device) - length // 2) % size
        shape = list(psf.shape)
        shape[axis] = size
        psf = psf.new_zeros(shape).index_add(axis, index, psf)
    return torch.fft.rfftn(psf, dim=grid.axes)


def transfer_gradient(weight: Tensor, image: Tensor, otf: Tensor) -> Tensor:
    """Return the gradient of ⟨weight, A·image⟩ with respect to `otf`, the half spectrum of the blur A.

    `image` is (batch, *grid). `weight` and `otf` may have a second axis for several blurs.
    """
    axes = tuple(range(1 - image.ndim, 0))
    spectrum = torch.fft.rfftn(image, dim=axes).conj()
    if weight.ndim > image.ndim:
        spectrum = spectrum[:, None]
    gradient = (torch.fft.rfftn(weight, dim=axes) * spectrum).sum_to_size(otf.shape) / image[0].numel()
    gradient[..., 1 : (image.shape[-1] + 1) // 2] *= 2  # These columns stand for their negatives too.
    return gradient
