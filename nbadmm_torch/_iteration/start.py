"""A smoothed image to start from."""

import torch
from torch import Tensor

from nbadmm_torch._iteration.admm import State
from nbadmm_torch._iteration.problem import Measurement, Problem, per_image
from nbadmm_torch._ops.grid import Grid

_START_MARGIN = 20  # Pixels: three times the default smoothing at r = 0.3.


def smoothed(seen: Measurement, width: Tensor, boundary: str) -> Tensor:
    """The counts less the background, under a Gaussian of `width` pixels per image.

    Unobserved pixels are filled from their neighbours, or from the mean where they have none.
    """
    signal = seen.counts - seen.background
    if seen.mask is None:
        return _diffused(signal, width, boundary)
    weight = seen.mask.to(signal.dtype)
    total, support = _diffused(signal * weight, width, boundary), _diffused(weight, width, boundary)
    usual = per_image(seen.mean(signal), signal)
    return (total + 1e-2 * usual) / (support + 1e-2)


def _diffused(image: Tensor, width: Tensor, boundary: str) -> Tensor:
    """Diffusion for the time that gives a variance of `width`², which unlike a sampled Gaussian never rings.

    It takes one axis at a time, on a margin of its own: that of the PSF may be far too narrow.
    """
    time = per_image(width.square(), image)
    for axis in range(1, image.ndim):
        grid = Grid.around((image.shape[axis],), (2 * _START_MARGIN,), boundary)
        spectrum = torch.fft.rfft(grid.mirror(image.movedim(axis, -1)))
        spectrum = spectrum * (time * (grid.frequencies(image)[0].cos() - 1)).exp()
        image = grid.crop(torch.fft.irfft(spectrum, grid.shape[0])).movedim(-1, axis)
    return image


def state_from(image: Tensor, problem: Problem) -> State:
    """The state that starts at `image`, which lies on the grid."""
    return State.at(image, problem.blur(image))
