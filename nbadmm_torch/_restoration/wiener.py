"""Giving a denoised image back the texture that total variation took.

This is the empirical Wiener filter of Ghael, Sayeed and Baraniuk (1997), in overlapping DCT blocks.
It assumes white noise, and cannot deblur.
"""

import itertools

import torch
from torch import Tensor

from nbadmm_torch._iteration.problem import Measurement
from nbadmm_torch._iteration.scale import Scale
from nbadmm_torch._ops.grid import Grid
from nbadmm_torch._restoration.correlation import DCT, SIDE

_SHIFTS = tuple(itertools.product(range(0, SIDE, 2), repeat=2))  # Even, as are the corners of tiles.


def wiener_share(scale: Scale) -> float:
    """How much of the filtered image to blend in. Under heavy noise there is less texture to recover."""
    return round(min(0.5, 0.15 / scale.grain.item()), 2)


def wiener_filtered(seen: Measurement, pilot: Tensor) -> Tensor:
    """Each frequency of the counts, weighted by how far it stands above the noise in `pilot`, their mean."""
    frame = pilot.shape[-2:]
    grid = Grid(frame, tuple((n // SIDE + 3) * SIDE for n in frame), (SIDE, SIDE))
    counts = seen.counts if seen.mask is None else torch.where(seen.mask, seen.counts, pilot)
    counts, variance, pilot = map(grid.mirror, (counts, pilot * (1 + seen.phi * pilot), pilot))
    basis = torch.kron(*[torch.from_numpy(DCT).to(pilot)] * 2)
    window = torch.kron(*[torch.kaiser_window(SIDE, periodic=False, beta=2.0).to(pilot)] * 2)

    total, weight = torch.zeros_like(pilot), torch.zeros_like(pilot)
    for shift in _SHIFTS:
        noise = _blocks(variance, shift).flatten(-2).mean(-1, keepdim=True) + 1e-6
        power = (_blocks(pilot, shift).flatten(-2) @ basis.T).square_()
        kept = power / (power + noise)
        kept[..., 0] = 1
        # Blocks that keep less noise count for more.
        trust = window / (noise * kept.square().sum(-1, keepdim=True))
        filtered = (_blocks(counts, shift).flatten(-2) @ basis.T * kept) @ basis
        _blocks(total, shift).add_((filtered * trust).unflatten(-1, (SIDE, SIDE)))
        _blocks(weight, shift).add_(trust.unflatten(-1, (SIDE, SIDE)))
    return grid.crop(total) / grid.crop(weight)


def _blocks(image: Tensor, shift: tuple[int, ...]) -> Tensor:
    """A view of shape (..., rows, columns, SIDE, SIDE)."""
    return image[..., shift[0] :, shift[1] :].unfold(-2, SIDE, SIDE).unfold(-2, SIDE, SIDE)
