"""Finding the few points, such as hot pixels or one bright star, that would dominate an image's moments.

The image is cut into blocks, and each is scored by its share of the third moment. A few local maxima are
outliers if they are about as compact as the PSF, and score far above all that lies away from them. Pictures,
and fields of many sources, have no such gap.
"""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn import functional

from nbadmm_torch._iteration.measurement import Measurement

_SIDES = 8, 16  # The range of a block's side. It is the PSF's radius, so that a source's wings go with it.
_MOST_OUTLIERS = 12
_BLOCKS_PER_OUTLIER = 32  # An outlier takes nine blocks of a plane, and most of the image must be left.
_GAP = 6.0, 12.0  # Over this range of the ratio between scores, an outlier's weight falls from 1 to 0.
_WIDEST = 2.5  # The area of an outlier, over that of a point.


def inlier_weights(measurement: Measurement) -> Tensor:
    """A weight for each count: 1, and down to 0 around an outlier."""
    counts, ndim = measurement.counts.detach(), measurement.counts.ndim - 1
    observed = torch.ones_like(counts) if measurement.mask is None else measurement.mask.to(counts.dtype)
    if measurement.operator is not None:  # It spreads a source over its data.
        return torch.ones_like(counts)
    psf = counts.new_ones((1,) * counts.ndim) if measurement.psf is None else measurement.psf.detach()
    sides = [min(max(int(n) // 2 // measurement.upsample, _SIDES[0]), _SIDES[1]) for n in psf.shape[-ndim:]]
    rows, columns = (-(-int(counts.shape[axis]) // sides[axis]) for axis in (-2, -1))
    most = min(rows * columns // _BLOCKS_PER_OUTLIER, _MOST_OUTLIERS)
    if most == 0:
        return torch.ones_like(counts)

    light = torch.maximum(counts, measurement.background.detach()) * observed
    means = (_per_block(light, sides) / _per_block(observed, sides).clamp(min=1)).flatten(1)
    median = means.topk(means.shape[1] // 2).values[:, -1]  # By an operation that every exporter has.
    excess = ((light - median.view(-1, *[1] * ndim)) * observed).clamp(max=1e11)
    # A faint star shows in the mean of 3×3 pixels, and a hot pixel by itself. Noise scores alike in both.
    cubes = _box_means(excess) ** 3
    scores = _per_block(torch.add(cubes.abs(), excess.abs() ** 3, alpha=1 / 27), sides)
    point = (_box_means(functional.pad(psf, (1, 1, 1, 1))) ** 3).flatten(-ndim)
    area = (point.sum(-1) / point.amax(-1)).view(psf.shape[0], -1).amax(1) / measurement.upsample**ndim
    widest = _WIDEST * area.clamp(min=9.0).view(-1, *[1] * ndim)
    heights = _nearby(_per_block(cubes, sides, torch.amax), torch.maximum)
    compact = _nearby(_per_block(cubes.relu(), sides), torch.add) <= widest * heights

    peaks = torch.where(compact & (scores >= _nearby(scores, torch.maximum)), scores, 0)
    ranked = peaks.flatten(1).topk(most).values
    in_top = (peaks[..., None] >= ranked.view(-1, *[1] * ndim, most)) & (peaks[..., None] > 0)
    # For each number of outliers: the blocks that would go, and the highest score that would be left.
    gone = _nearby(in_top.movedim(-1, 1).flatten(0, 1).to(scores.dtype), torch.maximum).unflatten(
        0, (-1, most)
    )
    left = (scores[:, None] * (1 - gone)).flatten(2).amax(2) + 0.1
    certainty = ((ranked / left - _GAP[0]) / (_GAP[1] - _GAP[0])).clamp(0, 1)
    kept = 1 - (gone * certainty.view(-1, most, *[1] * ndim)).amax(1)
    for axis, side in enumerate(sides, 1):
        kept = kept.repeat_interleave(side, axis).narrow(axis, 0, counts.shape[axis])
    return kept


def _box_means(images: Tensor) -> Tensor:
    padded = functional.pad(images, (1, 1, 1, 1))
    rows = padded[..., :-2, :] + padded[..., 1:-1, :] + padded[..., 2:, :]
    return (rows[..., :-2] + rows[..., 1:-1] + rows[..., 2:]) / 9


def _per_block(
    images: Tensor, sides: list[int], reduce: Callable[[Tensor, int], Tensor] = torch.sum
) -> Tensor:
    """The last blocks are padded with zeros."""
    widths = [w for n, side in zip(images.shape[:0:-1], sides[::-1], strict=True) for w in (0, -n % side)]
    images = functional.pad(images, widths) if any(widths) else images
    for axis, side in enumerate(sides, 1):
        images = reduce(images.unflatten(axis, (-1, side)), axis + 1)
    return images


def _nearby(scores: Tensor, combine: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
    """Over each block and its neighbours, with zeros beyond the edges."""
    scores = functional.pad(scores, [1, 1] * (scores.ndim - 1))
    for axis in range(1, scores.ndim):
        before, here, after = (scores.narrow(axis, k, scores.shape[axis] - 2) for k in range(3))
        scores = combine(combine(before, here), after)
    return scores
