"""The scale of a measurement, and a smoothed image to start from."""

from typing import NamedTuple

import torch
from torch import Tensor

from nbadmm_torch._iteration.admm import State
from nbadmm_torch._iteration.problem import Measurement, Problem
from nbadmm_torch._ops.grid import Grid

DEFAULTS = 1  # The newest version of the power laws below. A layer keeps the one that it was made with.
_START_MARGIN = 20  # Pixels: three times the default smoothing at r = 0.3.
_DARKEST = 1e-8  # The mean count assumed for an image with none.


class Scale(NamedTuple):
    """One number per image each. Defaults are stated in these terms, to serve every count level.

    The constants of the defaults were fitted for ten iterations, on training photographs and star fields.
    """

    level: Tensor  # The mean count.
    noise: Tensor  # The standard deviation of a count with that mean.
    grain: Tensor  # That noise over the root mean square of the noise-free image.
    sparsity: Tensor  # That root mean square over the mean: about 1.1 for photographs, 10 for stars.
    stiffness: Tensor  # 1 for Poisson. Below r = 1 it grows, as the likelihood turns far from convex.
    sharpness: Tensor  # ‖psf‖₂: 1 without blur, about 0.28/σ for a 2-D Gaussian.

    @staticmethod
    def of(seen: Measurement) -> "Scale":
        level, phi = seen.mean(seen.counts).clamp(min=_DARKEST), seen.mean(seen.phi)
        noise = level.sqrt() * (1 + phi * level).sqrt()
        # Capped, so that one hot pixel or bright star does not make a whole image look sparse.
        capped = torch.minimum(seen.counts, per_image(50 * level + 10 * noise + 5, seen.counts))
        mean = seen.mean(capped).clamp(min=_DARKEST)
        power = (seen.mean(capped.square()) - mean) / (1 + phi)  # E g² − E g = (1 + φ) μ²
        sparsity = (power / mean.square()).clamp(1.0, 400.0).sqrt()
        norm = torch.ones_like(level) if seen.psf is None else seen.psf.square().flatten(1).sum(1).sqrt()
        return Scale(
            level,
            noise,
            grain=(noise / (sparsity * level)).clamp(0.02, 4.0),
            sparsity=sparsity,
            stiffness=(1 + phi**1.5 * (phi * level).log1p()).clamp(max=1000.0),
            sharpness=norm.expand_as(level),
        )

    def tau(self) -> Tensor:
        return self._power_law(2.3, 0.52, -2.7, 0.35, 0.68) / self.noise

    def beta(self) -> Tensor:
        return self._power_law(25, 1.2, -1.5, 0, 0.75) / self.noise.square()

    def log_penalties(self, beta: Tensor) -> Tensor:
        """The data, edge and sign penalties that go with the data penalty `beta`, of shape (batch, 3)."""
        edge, sign = self._power_law(5, 0.63, -2.4, 0.25, 0), self._power_law(0.55, 0.3, 0, 2, 1.1)
        return beta.log()[:, None] + torch.stack([torch.ones_like(edge), edge, sign], -1).log()

    def start_width(self) -> Tensor:
        return self._power_law(2.35, 0.6, -0.43, 0.18, 0)

    def _power_law(self, factor: float, grain: float, sparsity: float, stiff: float, sharp: float) -> Tensor:
        return (
            factor
            * self.grain**grain
            * self.sparsity**sparsity
            * self.stiffness**stiff
            * self.sharpness**sharp
        )


def smoothed(seen: Measurement, scale: Scale, width: Tensor, boundary: str) -> Tensor:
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


def per_image(values: Tensor, like: Tensor) -> Tensor:
    """One number per image, shaped to broadcast against the images `like`."""
    return values.reshape(-1, *(1,) * (like.ndim - 1))


def state_from(image: Tensor, problem: Problem) -> State:
    """The state that starts at `image`, which lies on the grid."""
    if problem.otf is None:
        return State.at(image, image)
    axes, shape = problem.grid.axes, problem.grid.shape
    return State.at(image, torch.fft.irfftn(torch.fft.rfftn(image, dim=axes) * problem.otf, shape, axes))
