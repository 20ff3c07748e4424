"""The general model's two perceptrons. `regulariser` says what their maps mean."""

from __future__ import annotations  # The compiler of torch 2.6 cannot trace those of inner functions.

from collections.abc import Iterable, Sequence
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn.functional import silu

from nbadmm_torch._admm.backend import Updates
from nbadmm_torch._ops.chunks import chunk_pixels
from nbadmm_torch._ops.eager import is_eager
from nbadmm_torch._regularisers.general.features import (
    CONDITIONS,
    FEATURES,
    LocalStatistics,
)
from nbadmm_torch._regularisers.parts import Linear

_WIDTHS = 48, 32, 6  # Of the perceptron's layers.
_CHUNK = 8192  # Pixels at a time, so that the perceptron works within a processor's cache.
_LARGE_CHUNK = 60_000  # The same for lighter work.


class Perceptrons(nn.Module):
    """One perceptron for each pixel's maps, modulated by the blur and the round, and one for the βs."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = nn.ModuleList(map(Linear, (FEATURES, *_WIDTHS[:-1]), _WIDTHS))
        self.modulation = nn.Sequential(Linear(CONDITIONS + 3, 32), nn.SiLU(), Linear(32, 2 * sum(_WIDTHS)))
        self.penalties = nn.Sequential(Linear(CONDITIONS + 3 + 6, 32), nn.SiLU(), Linear(32, 3))
        with torch.no_grad():  # Start close to the regulariser "smooth".
            for last in (self.layers[-1], self.modulation[-1], self.penalties[-1]):
                for parameter in last.parameters():
                    parameter.mul_(0.1)

    def forward(
        self, local: LocalStatistics, conditions: Tensor, sharpness: Tensor, updates: Updates
    ) -> list[Tensor]:
        """Return the images that `_maps` describes.

        Without gradients the CPU has a kernel for them, which overwrites six fields of `local`.
        """
        gains, biases = (x[..., None].split(_WIDTHS, 1) for x in self.modulation(conditions).chunk(2, 1))
        layers = cast("list[Linear]", self.layers)
        weights = [layer.weight.to(gain) * (1 + gain) for layer, gain in zip(layers, gains, strict=True)]
        offsets = [layer.bias.to(bias)[:, None] + bias for layer, bias in zip(layers, biases, strict=True)]
        # The first eleven features are never negative, and about 2 on average.
        offsets[0] = offsets[0] - weights[0][..., :11].sum(-1, keepdim=True)
        weights[0] = weights[0] / 2

        images = [image.flatten(1) for image in local]
        shape = local.scene.shape
        if (kernel := getattr(updates, "perceptron", None)) is not None:
            return [image.view(shape) for image in kernel(images, weights, offsets, sharpness)]
        predict = updates.fused(_predict_maps)
        chunks = [
            list(predict(LocalStatistics(*chunk), weights, offsets, sharpness.flatten(1)))
            for chunk in _chunks(images, _CHUNK)
        ]
        return [torch.cat([chunk.pop(0) for chunk in chunks], 1).view(shape) for _ in range(_WIDTHS[-1])]

    def log_betas(self, local: LocalStatistics, area: Tensor, conditions: Tensor, updates: Updates) -> Tensor:
        """Return ADMM's log-penalties, (batch, 3), from averages under `area`, a weight for each pixel."""
        images = area, local.noise, local.blurred, local.fine_slope, local.wide, local.background
        chunks = _chunks([image.flatten(1) for image in images], _LARGE_CHUNK)
        sums = torch.stack([updates.fused(_weighted_sums)(*chunk) for chunk in chunks]).sum(0)
        means = (sums[:, 1:] / sums[:, :1]).flatten(1)
        output = self.penalties(torch.cat([conditions, means - 1.5], 1))
        data, edge, nonnegativity = (8 * (output / 4).tanh()).unbind(1)
        # The sharper the PSF and the weaker the signal, the more curved the regulariser is beside the data.
        usual = 2 * conditions[:, 0] - 2 - means[:, 1]
        return torch.stack([data - 1, data + edge + usual, data + nonnegativity + usual - 1], 1)


def _chunks(images: list[Tensor], pixels: int) -> Iterable[Sequence[Tensor]]:
    """Return flattened images, a part of each at a time. A compiler makes its own chunks."""
    if not is_eager(first := images[0]):
        return [images]
    size = max(chunk_pixels(first.device, pixels) // first.shape[0], 512)
    return zip(*(image.split(size, 1) for image in images), strict=True)


def _weighted_sums(
    area: Tensor, noise: Tensor, blurred: Tensor, slope: Tensor, wide: Tensor, background: Tensor
) -> Tensor:
    """Return the sums of 1 and of three amounts, over the area and over its lit parts: (batch, 4, 2)."""
    light = blurred.relu()
    lit = (light / torch.add(light, noise, alpha=5)).add_(1e-3) * area
    terms = [(amount / noise).log1p() for amount in (light, 10 * slope, wide.relu() + background)]
    sums = [[x.sum(1), *(torch.linalg.vecdot(term, x) for term in terms)] for x in (area, lit)]
    return torch.stack([torch.stack(column, 1) for column in sums], 2)


def _predict_maps(
    pixels: LocalStatistics, weights: Sequence[Tensor], offsets: Sequence[Tensor], sharpness: Tensor
) -> list[Tensor]:
    """Return the maps of flattened images, under each image's own weights: (batch, pixels)."""
    x = pixels.features()
    for index, (weight, offset) in enumerate(zip(weights, offsets, strict=True)):
        x = torch.baddbmm(offset, weight, silu(x) if index else x)
    return _maps(x, pixels, sharpness)


def _maps(outputs: Tensor, local: LocalStatistics, sharpness: Tensor) -> list[Tensor]:
    """Return log τ, log knee, logits of the anchor's size and smoothness, and two factors on the data."""
    tau, knee, share, smoothness, flux, emphasis = outputs.unbind(1)
    # One ADMM penalty cannot suit both a star and the sky. So each neighbourhood's part of the objective is
    # multiplied by about its variance, which evens the curvature and hardly moves the minimum.
    steady = local.background.minimum(4 * local.sky)  # A hot pixel of the background is no source.
    surroundings = (local.wide.relu() + (local.mean - local.background).relu() + 1e-4) / 2 + steady
    log_scale_over_noise = (local.noise * surroundings / local.mean).log() + 6 * (emphasis / 3).tanh()
    log_tau = log_scale_over_noise + (3 * sharpness).log() + 7 * (tau / 3.5).tanh()
    log_knee = (3 * local.scene + 0.03 * local.noise).log() + 8 * (knee / 4).tanh()
    log_gain = (flux / 2).tanh() / (2 + local.mean / (4 * sharpness * local.noise))
    return [
        log_tau,
        log_knee,
        share - 1,
        smoothness.clone(),
        log_gain.exp(),
        log_scale_over_noise.exp() * local.noise,
    ]
