"""The few numbers that say what kind of measurement an image is."""

from typing import NamedTuple

import torch
from torch import Tensor

from nbadmm_torch._iteration.problem import Measurement, per_image
from nbadmm_torch._ops.bins import through_pixel

_DARKEST = 1e-8  # The mean count assumed for an image with none.
_FINEST_GRAIN = 0.02


class Scale(NamedTuple):
    """One number per image each. Defaults are stated in these terms, to serve every count level.

    They describe the plain blur that would say as much about the scene as the measurement does.
    """

    level: Tensor  # The mean count.
    noise: Tensor  # The standard deviation of a count with that mean.
    grain: Tensor  # That noise over the root mean square of the noise-free image, from 0.02 to 4.
    sparsity: Tensor  # That root mean square over the mean: about 1.1 for photographs, 10 for stars.
    stiffness: Tensor  # 1 for Poisson. Below r = 1 it grows, as the likelihood turns far from convex.
    sharpness: Tensor  # ‖psf‖₂: 1 without blur, about 0.28/σ for a 2-D Gaussian.
    clarity: Tensor  # How many times finer than 0.02 the grain is, from 1 to 10.
    dilution: Tensor  # The mean count over the part of it that is not background, from 1 to 30.
    peakedness: Tensor  # 1 plus the skewness of the noise-free image: about 2 for nuclei, 8 for spots.
    scatter: Tensor  # The sparsity of the part that is not background.

    @staticmethod
    def of(seen: Measurement) -> "Scale":
        level, phi = seen.mean(seen.counts).clamp(min=_DARKEST), seen.mean(seen.phi)
        noise = level.sqrt() * (1 + phi * level).sqrt()
        # Capped, so that one hot pixel or bright star does not make a whole image look sparse.
        capped = torch.minimum(seen.counts, per_image(50 * level + 10 * noise + 5, seen.counts))
        mean = seen.mean(capped).clamp(min=_DARKEST)
        power = (seen.mean(capped.square()) - mean) / (1 + phi)  # E g² − E g = (1 + φ) μ²
        reach, second, third = _sensitivity(seen)
        sparsity = (power / mean.square() / second).clamp(1.0, 400.0).sqrt()
        # The third factorial moment is (1 + φ)(1 + 2φ) μ³. A variance that noise could mimic counts as more.
        x, photon = capped / per_image(mean, capped), per_image(mean.clamp(min=1e-4).reciprocal(), capped)
        cube = seen.mean(x * (x - photon) * (x - 2 * photon)) / ((1 + phi) * (1 + 2 * phi)) / third
        variance = sparsity.square() - 1
        skewness = (cube - 3 * variance - 1) / (variance + 0.1 * (noise / level).square()) ** 1.5
        dilution = (1 - seen.mean(seen.background) / level).clamp(1 / 30, 1.0).reciprocal()
        stiffness = (1 + phi**1.5 * (phi * level).log1p()).clamp(max=1000.0)
        shares = seen.upsample**seen.ndim
        level, noise = level / shares, noise / shares**0.5
        grain = noise / (sparsity * level) * reach
        return Scale(
            level,
            noise,
            grain=grain.clamp(_FINEST_GRAIN, 4.0),
            sparsity=sparsity,
            stiffness=stiffness,
            sharpness=_sharpness(seen).expand_as(level),
            clarity=(_FINEST_GRAIN / grain).clamp(1.0, 10.0),
            dilution=dilution,
            peakedness=1 + skewness.clamp(0.0, 20.0),
            scatter=(1 + variance * dilution.square()).clamp(max=400.0).sqrt(),
        )


def _sensitivity(seen: Measurement) -> tuple[Tensor | float, Tensor | float, Tensor | float]:
    """The counts per unit of a flat scene, and the second and third moments of their pattern.

    That pattern adds to the moments of the counts, but is no part of the scene.
    """
    pattern = seen.exposure
    if seen.operator is not None:
        pattern = seen.operator.response if pattern is None else pattern * seen.operator.response
    if pattern is None:
        return 1.0, 1.0, 1.0
    mean = seen.mean(pattern).clamp(min=_DARKEST)
    pattern = pattern / per_image(mean, pattern)
    return mean, seen.mean(pattern.square()).clamp(min=0.5), seen.mean(pattern**3).clamp(min=0.5)


def _sharpness(seen: Measurement) -> Tensor:
    if seen.operator is not None:
        return seen.operator.sharpness()
    psf = seen.counts.new_ones((1,) * seen.counts.ndim) if seen.psf is None else seen.psf
    return through_pixel(psf, seen.upsample).square().flatten(1).sum(1).sqrt()
