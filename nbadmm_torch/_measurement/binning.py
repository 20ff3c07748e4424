"""Restoring on a coarser grid, for counts that sample their PSF far more finely than it needs.

The counts of square blocks are summed, which loses nothing that so wide a PSF lets through. The scene that
is found on those blocks is interpolated back. Only the last two axes are binned.
"""

from __future__ import annotations  # The compiler of torch 2.6 cannot trace those of inner functions.

import math

import torch
from torch import Tensor
from torch.nn import functional

from nbadmm_torch._measurement.measurement import Measurement, is_constant
from nbadmm_torch._ops.grid import Grid

_FWHM_OVER_SIGMA = 2.355
_BINNED_WIDTH = 4.2  # The least FWHM, in blocks, that binning leaves a PSF.


def choose_binning(psf: Tensor, ndim: int) -> int:
    """Return the side of the blocks that suit the sharpest PSF in `psf`: 1 below a FWHM of 8.4 pixels.

    The width is that of a Gaussian with equally steep sides, so a PSF with sharp edges counts as narrow.
    It is read from the device, unless the window is too small to hold a wide PSF.
    """
    if min(psf.shape[-2:]) < 4 * _BINNED_WIDTH or psf.is_meta:
        return 1
    psfs = functional.pad(psf.detach().float().reshape(-1, *psf.shape[-ndim:]), (1, 1, 1, 1))
    slopes = torch.stack([psfs.diff(dim=axis).square().flatten(1).sum(1) for axis in (-2, -1)])
    steepest = float((slopes / psfs.square().flatten(1).sum(1)).max())
    if not steepest > 0:  # Without validation, a PSF may be NaN.
        return 1
    return max(int(_FWHM_OVER_SIGMA / math.sqrt(2 * steepest) / _BINNED_WIDTH), 1)


def bin_measurement(measurement: Measurement, side: int) -> Measurement:
    """Return the measurement of a detector with blocks of `side` pixels. The last blocks may be partial."""
    assert measurement.psf is not None
    counts = measurement.counts
    observed = torch.ones_like(counts) if measurement.mask is None else measurement.mask.to(counts.dtype)
    pixels = sum_blocks(observed, side)
    exposure = observed if measurement.exposure is None else observed * measurement.exposure

    def total(field: Tensor | None) -> Tensor | None:
        return None if field is None else sum_blocks(field * observed, side)

    saturated = total(measurement.saturated)
    phi = measurement.phi
    if measurement.correlation is not None:  # Correlated pixels raise the variance of their block.
        phi = phi * (measurement.correlation_area().clamp(max=side**2)).view(-1, *[1] * (counts.ndim - 1))
    spacing = measurement.spacing
    if spacing is not None:
        spacing = (*(max(size / side, 1.0) for size in spacing[:-2]), *spacing[-2:])
    return measurement.changed(
        shape=(*measurement.shape[:-2], *pixels.shape[-2:]),
        counts=sum_blocks(counts, side),
        mask=pixels > 0,
        background=total(measurement.background),
        phi=sum_blocks(phi * observed, side) / pixels.clamp(min=1).square(),
        psf=_bin_psf(measurement.psf, side),
        spacing=spacing,
        mixing=None if measurement.mixing is None else average_blocks(measurement.mixing, side),
        exposure=sum_blocks(exposure, side) / side**2,
        saturated=None if saturated is None else saturated > 0,
        read_variance=total(measurement.read_variance),
        pedestal=total(measurement.pedestal),
        correlation=None if measurement.correlation is None else measurement.correlation / side,
    )


def sum_blocks(field: Tensor, side: int) -> Tensor:
    """Return the sum over each block."""
    field = functional.pad(field, (0, -field.shape[-1] % side, 0, -field.shape[-2] % side))
    return field.unflatten(-1, (-1, side)).sum(-1).unflatten(-2, (-1, side)).sum(-2)


def average_blocks(field: Tensor, side: int) -> Tensor:
    """Return the mean over each block. A constant field stays as it is."""
    if is_constant(field):
        return field
    return sum_blocks(field, side) / sum_blocks(field.new_ones(field.shape[-2:]), side)


def finer_grid(grid: Grid, frame: tuple[int, ...], side: int) -> Grid:
    """Return the grid of pixels that covers a grid of blocks, with the frame of the unbinned counts."""
    shape = (*grid.shape[:-2], *(side * size for size in grid.shape[-2:]))
    origin = (*grid.origin[:-2], *(side * start for start in grid.origin[-2:]))
    return Grid(frame, shape, origin)


def interpolate_blocks(scene: Tensor, side: int) -> Tensor:
    """Return a scene on the `finer_grid`, from the light of each block on a periodic grid."""
    offsets = (torch.arange(side, dtype=scene.dtype, device=scene.device) + 0.5) / side - 0.5
    # This is torch's bicubic interpolation, whose own backward pass on a GPU is not deterministic.
    for axis in (-2, -1):
        shape = (side, *[1] * (-1 - axis))
        finer = scene.unsqueeze(axis) * _cubic_weights(offsets).view(shape)
        for shift in (-2, -1, 1, 2):
            neighbours = scene.roll(-shift, axis).unsqueeze(axis)
            finer = torch.addcmul(finer, neighbours, _cubic_weights(offsets - shift).view(shape))
        scene = finer.flatten(axis - 1, axis)
    return scene.relu() / side**2


def _cubic_weights(offsets: Tensor) -> Tensor:
    """Return Keys's kernel with a = −3/4, at these offsets in blocks."""
    distance = offsets.abs().clamp(max=2.0)
    near = (1.25 * distance - 2.25) * distance.square() + 1
    far = -0.75 * (distance - 1) * (distance - 2).square()
    return torch.where(distance < 1, near, far)


def _bin_psf(psf: Tensor, side: int) -> Tensor:
    """Return the share of a point's light that falls on each block, if it lies at the centre of one."""
    for axis in (-2, -1):
        size = psf.shape[axis]
        reach = (size // 2 + side // 2) // side
        offsets = torch.arange(size, device=psf.device) - size // 2
        centres = side * torch.arange(-reach, reach + 1, device=psf.device)
        overlaps = ((side + 1) / 2 - (offsets[:, None] - centres).abs()).clamp(0, 1).to(psf.dtype)
        psf = (psf.movedim(axis, -1) @ overlaps).movedim(-1, axis)
    return psf
