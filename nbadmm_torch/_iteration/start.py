"""A smoothed image to start from."""

import torch
from torch import Tensor

from nbadmm_torch._iteration.admm import State
from nbadmm_torch._iteration.problem import Measurement, Problem, per_image
from nbadmm_torch._ops.grid import Grid

_START_MARGIN = 20  # Pixels: three times the default smoothing at r = 0.3.
_START_STEPS = 6  # Of conjugate gradients, which here begin far from their goal.


def smoothed(seen: Measurement, width: Tensor, boundary: str) -> Tensor:
    """The counts less the background, under a Gaussian of `width` pixels per image.

    It lies on the scene's frame, and has unit exposure. Unobserved pixels are filled from their
    neighbours, or from the mean where they have none.
    """
    seen = seen.refined()
    signal = seen.counts - seen.background
    if seen.mask is None:
        return _diffused(signal, width, boundary)
    weight = seen.mask.to(signal.dtype)
    total, usual = _diffused(signal * weight, width, boundary), seen.mean(signal)
    if seen.exposure is not None:
        weight, usual = weight * seen.exposure, usual / seen.mean(seen.exposure).clamp(min=1e-8)
    return (total + 1e-2 * per_image(usual, signal)) / (_diffused(weight, width, boundary) + 1e-2)


def back_projected(seen: Measurement, problem: Problem, width: Tensor) -> Tensor:
    """The same for an operator: from the best flat scene, towards a smooth least-squares fit."""
    operator = seen.operator
    assert operator is not None
    response = operator.response if seen.exposure is None else operator.response * seen.exposure
    level = seen.mean(seen.counts - seen.background) / seen.mean(response).clamp(min=1e-8)
    flat = level.reshape(-1, *(1,) * seen.ndim).expand(-1, *seen.frame).contiguous()
    blurred = per_image(level, response) * operator.response
    misfit = torch.where(problem.counts >= 0, problem.counts - problem.background - blurred, 0)
    if problem.exposure is not None:
        misfit = misfit * problem.exposure.clamp(max=1.0)
    rates = torch.stack([width.square() / 2, torch.zeros_like(width)], -1)
    return operator.solve(
        blurred, flat, blurred + misfit, torch.zeros_like(flat), problem.laplacian, rates, _START_STEPS
    )[1]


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
