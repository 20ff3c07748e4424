"""The general model's last step: a U-Net that corrects the scene, one slice at a time.

The iterations have inverted the blur. What is left needs a knowledge of shapes, which statistics of a
pixel's surroundings lack: the direction of a fibre, or the profile of a spot.
"""

from __future__ import annotations  # The compiler of torch 2.6 cannot trace those of inner functions.

from collections.abc import Callable, Iterator
from typing import NamedTuple

import torch
from torch import Tensor, nn

from nbadmm_torch._admm.iteration import Variables
from nbadmm_torch._admm.problem import Problem
from nbadmm_torch._ops.chunks import chunk_pixels
from nbadmm_torch._regularisers.general.features import CONDITIONS, Filters, noisy_residual
from nbadmm_torch._regularisers.unet import (
    REACH,
    STRIDE,
    UNet,
    at_half_resolution,
    compressed,
    from_half_resolution,
)

Smoothing = Callable[[Tensor], Tensor]

_DETAILS = 9  # The images that the U-Net reads at full resolution,
_LEVELS = 5  # and at half.
_CORRECTIONS = 5
_DAMPINGS = 0.05, 5.0  # Of the two inverse filters, over the PSF's mean power.
_SLAB = 1 << 16  # Pixels of a volume at a time, so that the U-Net works within a processor's cache.
_STRIP = 1 << 21  # Pixels of a large slice at a time, which bounds the memory.


class Evidence(NamedTuple):
    """Images on the frame, from which the denoiser works."""

    scene: Tensor
    noise: Tensor
    contrast: Tensor  # The size of the detail nearby, or a little of the noise where there is none.
    fine: Tensor  # The scene's detail below a pixel or two,
    coarse: Tensor  # and from there to several pixels.
    prominence: Tensor  # The scene less its wide geometric mean, which bright sources hardly raise.
    sharp: Tensor  # The residual under each inverse filter, in standard deviations.
    smooth: Tensor
    observed: Tensor
    background_share: Tensor  # Of the counts.
    poisson_share: Tensor  # Of their variance.


def gather_evidence(
    variables: Variables, problem: Problem, filters: Filters, excess_variance: Tensor
) -> Evidence:
    """Return the denoiser's inputs at the end of a run on a plain blur."""
    grid = problem.model.grid
    crop = grid.crop
    scene = variables.scene()
    near, far = filters.apply(scene, grid, filters.fine, filters.middle)
    mean, noise, residual, informative = noisy_residual(
        variables.blurred, problem.likelihood, far, excess_variance
    )
    (detail,) = filters.apply((scene - far).abs(), grid, filters.middle)
    (log_level,) = filters.apply((scene + noise).log(), grid, filters.wide)
    sharp, smooth = filters.apply(
        residual, grid, *(filters.inverse(problem, damping) for damping in _DAMPINGS)
    )
    scene, near, noise, mean = map(crop, (scene, near, noise, mean))
    return Evidence(
        scene,
        noise,
        contrast=crop(detail).relu() + 0.1 * noise,
        fine=scene - near,
        coarse=near - crop(far),
        prominence=scene + noise - crop(log_level).exp(),
        sharp=crop(sharp),
        smooth=crop(smooth),
        observed=crop(informative).to(scene.dtype),
        background_share=crop(problem.likelihood.background.expand_as(residual)) / mean,
        poisson_share=mean / noise.square(),
    )


class Denoiser(nn.Module):
    """It weighs five corrections at each pixel. All scale with the image, so any brightness is in range.

    Unless it is `trainable`, its weights are buffers, since a user's few images would overfit them.
    """

    def __init__(self, trainable: bool = False) -> None:
        super().__init__()
        self.unet = UNet(4 * _DETAILS + _LEVELS + CONDITIONS, 4 * _CORRECTIONS)
        with torch.no_grad():  # Start by changing almost nothing.
            for parameter in self.unet.tail.parameters():
                parameter.mul_(0.05)
        for module in () if trainable else self.modules():
            for name, parameter in list(module.named_parameters(recurse=False)):
                delattr(module, name)
                module.register_buffer(name, parameter.detach())

    def forward(
        self,
        evidence: Evidence,
        conditions: Tensor,
        sharpness: Tensor,
        open: bool,
        nearby: Smoothing,
    ) -> Tensor:
        """Return the corrected scene. `nearby` averages an image over a few pixels.

        The light that it adds or removes stays below the noise, whatever the U-Net says.
        """
        scene = evidence.scene
        stack = Evidence(*(x.unflatten(0, (-1, 1)) for x in evidence)) if scene.ndim == 3 else evidence
        batch, depth, height, width = stack.scene.shape
        device = scene.device
        thickness = max(chunk_pixels(device, _SLAB) // (batch * height * width), 1)
        rows = max(chunk_pixels(device, _STRIP) // (batch * width) // STRIDE, 32) * STRIDE
        slabs = []
        for slices, _ in _parts(depth, thickness, 0, open, device):
            beside = [slices + offset for offset in (-1, 1, -2, 2)]
            beside = [at.clamp(0, depth - 1) if open else at % depth for at in beside]
            strips = []
            for read, kept in _parts(height, rows, REACH, open, device):
                part = Evidence(*(_selected(x, slices, read) for x in stack))
                neighbours = [_selected(stack.scene, at, read) for at in beside]
                strips.append(self._changes(part, neighbours, conditions, sharpness, open)[..., kept, :])
            slabs.append(torch.cat(strips, -2))
        moved, added, step = torch.cat(slabs, -3).view(3, *scene.shape)
        added = added * (1 + (added / evidence.noise).square()).rsqrt()
        # What a neighbourhood would gain is taken back from its lit pixels, so that light only moves.
        corrected = (scene + moved).relu()
        share = corrected * step / (corrected + step)
        gained = nearby((corrected - scene) / nearby(share).maximum(0.01 * step))
        return (corrected - share * gained + added).relu()

    def _changes(
        self, x: Evidence, neighbours: list[Tensor], conditions: Tensor, sharpness: Tensor, open: bool
    ) -> Tensor:
        """Return the light to move, the light to add, and the scale of both, on a new first axis.

        `neighbours` are the slices of the scene one before and after, and two before and after.
        """
        per_contrast = (x.contrast + 0.4 * x.noise).reciprocal()
        per_noise = x.noise.reciprocal()
        axial = [(other - x.scene) * per_contrast for other in neighbours]
        ratios = 6 * x.fine * per_contrast, 3 * x.coarse * per_contrast, *axial[:2], x.sharp, x.smooth
        height = _signed_log(8 * x.scene * per_noise) / 2 - 1.5
        details = [*map(compressed, ratios), _signed_log(4 * x.prominence * per_noise) / 2, height]
        levels = [(x.contrast * per_noise).log() / 2, *map(compressed, axial[2:])]
        inputs = at_half_resolution(
            [*details, 2 * x.observed - 2],
            [*levels, x.background_share, x.poisson_share.clamp(max=2.0)],
            conditions,
            open,
        )
        shift, fine, sharp, smooth, level = from_half_resolution(
            self.unet(inputs, None)[0], x.scene.shape, open
        )
        # 1/(1/a + 1/b) is about the lesser of a and b. So the step is the contrast nearby, but no more than
        # the pixel's own light. The residual's is no more than the deblurred noise either.
        per_step = per_contrast + (x.scene + 0.3 * x.noise).reciprocal()
        residual = (sharp * x.sharp + smooth * x.smooth) / (
            per_step + sharpness.view(-1, 1, 1, 1) * per_noise
        )
        moved = 0.3 * (shift / per_step + residual + fine * x.fine)
        light = (x.scene - x.fine - x.coarse).relu()
        lit = light / (light + 0.01 * x.noise)  # Darkness stays dark.
        return torch.stack([lit * moved, lit * level / (3 * per_step + 6 * per_noise), per_step.reciprocal()])


def _parts(
    size: int, step: int, overlap: int, open: bool, device: torch.device
) -> Iterator[tuple[Tensor, slice]]:
    """Yield the indices to read for each part of one axis, and which of them to keep."""
    overlap = overlap if size > step else 0
    for start in range(0, size, step):
        stop = min(start + step, size)
        first = start - overlap
        last = stop + overlap
        if open:
            first = max(first, 0)
            last = min(last, size)
        yield torch.arange(first, last, device=device) % size, slice(start - first, stop - first)


def _selected(stack: Tensor, slices: Tensor, rows: Tensor) -> Tensor:
    return stack[:, slices[:, None], rows]


def _signed_log(x: Tensor) -> Tensor:
    """Return asinh, in a form that is several times quicker."""
    size = x.abs()
    return (size + (size.square() + 1).sqrt()).log().copysign(x)
