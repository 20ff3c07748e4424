"""The few numbers that say what kind of measurement an image is, whatever its outliers.

An *outlier* is one of a few points, such as hot pixels or one bright star, that would dominate the image's
moments. To find them, the image is cut into blocks, and each is scored by its share of the third moment.
A few local maxima are outliers if they are about as compact as the PSF, and score far above all that lies
away from them. Pictures, and fields of many sources, have no such gap.
"""

from __future__ import annotations  # The compiler of torch 2.6 cannot trace those of inner functions.

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from nbadmm_torch._measurement.measurement import Measurement, is_constant, per_image
from nbadmm_torch._ops.bins import through_pixel

_DARKEST = 1e-8  # The mean count assumed for an image with none.
_LEAST_RELATIVE_NOISE = 0.02

_SMALLEST_BLOCK = 8  # Between these, a block's side is the PSF's radius, so that a source's wings go with it.
_LARGEST_BLOCK = 16
_MOST_OUTLIERS = 12
_BLOCKS_PER_OUTLIER = 32  # An outlier takes nine blocks of a plane, and most of the image must be left.
_LEAST_GAP = 6.0  # From this ratio of its score to the rest's, to twice that, an outlier's weight falls to 0.
_WIDEST_OUTLIER = 2.5  # Its area, over that of a point.


class ImageStatistics(NamedTuple):
    """Statistics with one number per image. Defaults are stated in these terms, to serve every count level.

    Views, finer grids and operators are described as the plain blur that would say as much about the scene.
    """

    level: Tensor  # The mean count.
    noise: Tensor  # The standard deviation of a count with that mean.
    relative_noise: Tensor  # That noise over the root mean square of the noise-free image, from 0.02 to 4.
    sparsity: Tensor  # That root mean square over the mean: about 1.1 for photographs, 10 for stars.
    nonconvexity: Tensor  # 1 for Poisson. Below r = 1 it grows, as the likelihood turns far from convex.
    sharpness: Tensor  # ‖psf‖₂: 1 without blur, about 0.28/σ for a 2-D Gaussian.
    excess_precision: Tensor  # How many times less than 0.02 the relative noise is, from 1 to 10.
    total_over_signal: Tensor  # The mean count over the part of it that is not background, from 1 to 30.
    peakedness: Tensor  # 1 plus the skewness of the noise-free image: about 2 for nuclei, 8 for spots.
    signal_sparsity: Tensor  # The sparsity of the part that is not background.
    correlation_area: Tensor  # The pixels over which the noise is correlated: 1 for white noise.


def compute_statistics(measurement: Measurement, inliers: Tensor) -> ImageStatistics:
    """Return the statistics of the counts, weighted by the result of `inlier_weights`."""
    measurement = measurement.as_one_view()
    counts = measurement.counts
    weights = inliers if measurement.mask is None else inliers * measurement.mask
    total_weight = weights.flatten(1).sum(1).clamp(min=1e-6)

    def average(field: Tensor) -> Tensor:
        if is_constant(field):
            return field.flatten().expand(measurement.batch)
        return (field * weights).flatten(1).sum(1) / total_weight

    level = average(counts).clamp(min=_DARKEST)
    phi = average(measurement.phi)
    if measurement.pedestal is not None:  # Only the light is overdispersed.
        phi = phi * (1 - average(measurement.pedestal) / level).relu().square()
    noise = level.sqrt() * (1 + phi * level).sqrt()

    # Counts are capped, so that the cores of bright stars do not make a whole image look sparse.
    capped = torch.minimum(counts, per_image(50 * level + 10 * noise + 5, counts))
    mean = average(capped).clamp(min=_DARKEST)
    # Factorial moments are free of the noise. The second is (1 + φ) μ², and the third (1 + φ)(1 + 2φ) μ³.
    response, pattern_second, pattern_third = _sensitivity_moments(measurement)
    power = (average(capped.square()) - mean) / (1 + phi)
    sparsity = (power / mean.square() / pattern_second).clamp(1.0, 400.0).sqrt()
    relative = capped / per_image(mean, capped)
    photon = per_image(mean.clamp(min=1e-4).reciprocal(), capped)
    third_factorial = average(relative * (relative - photon) * (relative - 2 * photon))
    cube = third_factorial / ((1 + phi) * (1 + 2 * phi)) / pattern_third
    variance = sparsity.square() - 1
    # A variance that noise could mimic counts as more, which keeps the skewness of a flat image small.
    skewness = (cube - 3 * variance - 1) / (variance + 0.1 * (noise / level).square()) ** 1.5

    total_over_signal = (1 - average(measurement.background) / level).clamp(1 / 30, 1.0).reciprocal()
    nonconvexity = (1 + phi**1.5 * (phi * level).log1p()).clamp(max=1000.0)
    subpixels = measurement.upsample**measurement.ndim
    level = level / subpixels
    noise = noise / subpixels**0.5
    relative_noise = noise / (sparsity * level) * response
    return ImageStatistics(
        level,
        noise,
        relative_noise=relative_noise.clamp(_LEAST_RELATIVE_NOISE, 4.0),
        sparsity=sparsity,
        nonconvexity=nonconvexity,
        sharpness=_sharpness(measurement).expand_as(level),
        excess_precision=(_LEAST_RELATIVE_NOISE / relative_noise).clamp(1.0, 10.0),
        total_over_signal=total_over_signal,
        peakedness=1 + skewness.clamp(0.0, 20.0),
        signal_sparsity=(1 + variance * total_over_signal.square()).clamp(max=400.0).sqrt(),
        correlation_area=measurement.correlation_area(),
    )


def _sensitivity_moments(measurement: Measurement) -> tuple[Tensor | float, Tensor | float, Tensor | float]:
    """Return the mean count of a flat scene of 1, and the second and third moments of its pattern.

    An exposure map or an operator prints that pattern on the counts, though it is no part of the scene.
    """
    pattern = measurement.exposure
    if measurement.operator is not None:
        response = measurement.operator.response
        pattern = response if pattern is None else pattern * response
    if pattern is None:
        return 1.0, 1.0, 1.0
    mean = measurement.mean(pattern).clamp(min=_DARKEST)
    pattern = pattern / per_image(mean, pattern)
    second = measurement.mean(pattern.square()).clamp(min=0.5)
    third = measurement.mean(pattern**3).clamp(min=0.5)
    return mean, second, third


def _sharpness(measurement: Measurement) -> Tensor:
    if measurement.operator is not None:
        return measurement.operator.sharpness()
    return psf_energy(recorded_psfs(measurement)).sqrt()


def recorded_psfs(measurement: Measurement) -> Tensor:
    """Return the PSFs, with the blur of the detector's pixel, in the shape (batch or 1, PSFs, *window)."""
    ndim = measurement.ndim
    psf = measurement.counts.new_ones((1,) * (ndim + 1)) if measurement.psf is None else measurement.psf
    psfs = psf.reshape(-1, *psf.shape[-ndim:])
    if measurement.upsample > 1:
        psfs = through_pixel(psfs, measurement.upsample)
    return psfs.unflatten(0, (psf.shape[0], -1))


def psf_energy(psfs: Tensor) -> Tensor:
    """Return the sum of squares over the window, averaged over the second axis of `recorded_psfs`."""
    return psfs.square().flatten(2).sum(2).mean(1)


def inlier_weights(measurement: Measurement) -> Tensor:
    """Return a weight for each pixel of the detector: 1, and down to 0 around an outlier."""
    measurement = measurement.as_one_view()
    counts = measurement.counts
    ndim = counts.ndim - 1
    if measurement.operator is not None:  # It spreads a point over all of its counts.
        return torch.ones_like(counts)
    psf = counts.new_ones((1,) * counts.ndim) if measurement.psf is None else measurement.psf
    radii = [int(size) // 2 // measurement.upsample for size in psf.shape[-ndim:]]
    sides = [min(max(radius, _SMALLEST_BLOCK), _LARGEST_BLOCK) for radius in radii]
    rows, columns = (-(-int(counts.shape[axis]) // sides[axis]) for axis in (-2, -1))
    most = min(rows * columns // _BLOCKS_PER_OUTLIER, _MOST_OUTLIERS)
    if most == 0:
        return torch.ones_like(counts)

    scores, compact = _score_blocks(measurement, psf, sides)
    peaks = torch.where(compact & (scores >= _over_neighbours(scores, torch.maximum)), scores, 0)
    ranked = peaks.flatten(1).topk(most).values
    in_top = (peaks[..., None] >= ranked.view(-1, *[1] * ndim, most)) & (peaks[..., None] > 0)
    # For each number of outliers: the blocks that would go, and the highest score that would be left.
    removed = _over_neighbours(in_top.movedim(-1, 1).flatten(0, 1).to(scores.dtype), torch.maximum)
    removed = removed.unflatten(0, (-1, most))
    highest_left = (scores[:, None] * (1 - removed)).flatten(2).amax(2) + 0.1
    certainty = ((ranked / highest_left - _LEAST_GAP) / _LEAST_GAP).clamp(0, 1)
    weights = 1 - (removed * certainty.view(-1, most, *[1] * ndim)).amax(1)
    for axis, side in enumerate(sides, 1):
        weights = weights.repeat_interleave(side, axis).narrow(axis, 0, counts.shape[axis])
    return weights


def _score_blocks(measurement: Measurement, psf: Tensor, sides: list[int]) -> tuple[Tensor, Tensor]:
    """Return each block's part of the third moment, and whether its light is as compact as a point's."""
    counts = measurement.counts
    ndim = counts.ndim - 1
    observed = torch.ones_like(counts) if measurement.mask is None else measurement.mask.to(counts.dtype)
    light = torch.maximum(counts, measurement.background) * observed
    means = (_per_block(light, sides) / _per_block(observed, sides).clamp(min=1)).flatten(1)
    median = means.topk(means.shape[1] // 2).values[:, -1]  # By an operation that every exporter has.
    excess = ((light - per_image(median, light)) * observed).clamp(max=1e11)
    # A faint star shows in the mean of 3×3 pixels, and a hot pixel by itself. Noise scores alike in both.
    cubes = _box_means(excess) ** 3
    scores = _per_block(torch.add(cubes.abs(), excess.abs() ** 3, alpha=1 / 27), sides)

    point = (_box_means(functional.pad(psf, (1, 1, 1, 1))) ** 3).flatten(-ndim)
    point_area = (point.sum(-1) / point.amax(-1)).view(psf.shape[0], -1).amax(1) / measurement.upsample**ndim
    largest_area = _WIDEST_OUTLIER * per_image(point_area.clamp(min=9.0), light)
    heights = _over_neighbours(_per_block(cubes, sides, torch.amax), torch.maximum)
    volumes = _over_neighbours(_per_block(cubes.relu(), sides), torch.add)
    return scores, volumes <= largest_area * heights


def _box_means(images: Tensor) -> Tensor:
    """Return the mean of the 3×3 pixels around each pixel."""
    padded = functional.pad(images, (1, 1, 1, 1))
    rows = padded[..., :-2, :] + padded[..., 1:-1, :] + padded[..., 2:, :]
    return (rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]) / 9


def _per_block(
    images: Tensor, sides: list[int], reduce: Callable[[Tensor, int], Tensor] = torch.sum
) -> Tensor:
    """Reduce each block to one number. The last blocks are padded with zeros."""
    from_last_axis = zip(images.shape[:0:-1], sides[::-1], strict=True)
    padding = [width for size, side in from_last_axis for width in (0, -size % side)]
    if any(padding):
        images = functional.pad(images, padding)
    for axis, side in enumerate(sides, 1):
        images = reduce(images.unflatten(axis, (-1, side)), axis + 1)
    return images


def _over_neighbours(scores: Tensor, combine: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """Combine each block's number with those of its neighbours, with zeros beyond the edges."""
    scores = functional.pad(scores, [1, 1] * (scores.ndim - 1))
    for axis in range(1, scores.ndim):
        before, here, after = (scores.narrow(axis, start, scores.shape[axis] - 2) for start in range(3))
        scores = combine(combine(before, here), after)
    return scores
