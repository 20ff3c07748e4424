"""What stays fixed during a run: the measurement, checked and laid out on the FFT grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nbadmm_torch import _checks as checks
from nbadmm_torch._checks import Values
from nbadmm_torch._ops.blur import normalised, spatial_rank, transfer
from nbadmm_torch._ops.grid import Grid
from nbadmm_torch._ops.updates import Stencil


@dataclass(frozen=True)
class Measurement:
    """Checked inputs, with their leading axes flattened into one.

    Fields have the shape (batch or 1, *frame), or (batch or 1, 1, ..., 1) if constant in space.
    """

    shape: tuple[int, ...]  # As the caller gave it.
    counts: Tensor  # Zero where unobserved.
    mask: Tensor | None
    background: Tensor
    phi: Tensor  # 1/r
    psf: Tensor | None
    # Of the noise of neighbours along the last two axes, (batch or 1, 2). Only the deep model reads it.
    correlation: Tensor | None = None

    @property
    def batch(self) -> int:
        return self.counts.shape[0]  # Unlike `len`, this stays symbolic under `torch.export`.

    @property
    def ndim(self) -> int:
        return self.counts.ndim - 1

    def field(self, value: Values, name: str) -> Tensor:
        """Another argument that broadcasts against the counts, laid out as a field."""
        return _field(checks.like(self.counts, value, name), name, self.shape, self.ndim)

    def hiding(self, hidden: Tensor) -> "Measurement":
        """The same with more pixels unobserved."""
        if not hidden.any():
            return self
        mask = (~hidden if self.mask is None else self.mask & ~hidden).expand(self.counts.shape)
        return replace(self, counts=self.counts * mask, mask=mask)

    def mean(self, field: Tensor) -> Tensor:
        """The average over the observed pixels of each image, of shape (batch,)."""
        if field.shape[1:].numel() == 1:
            return field.flatten().expand(self.batch)
        if self.mask is None:
            return field.flatten(1).mean(1).expand(self.batch)
        observed = self.mask.flatten(1).sum(1).clamp(min=1)
        return torch.where(self.mask, field, 0).flatten(1).sum(1) / observed


def measurement(
    counts: Values,
    psf: Values | None,
    r: Values,
    *,
    ndim: int | None = None,
    mask: Values | None = None,
    background: Values | None = None,
) -> Measurement:
    counts = checks.as_float(counts, "counts")
    kernel = None if psf is None else checks.like(counts, psf, "psf")
    ndim = spatial_rank(kernel, ndim)
    checks.check_image(counts, "counts", ndim)
    shape, frame = tuple(counts.shape), counts.shape[-ndim:]
    if kernel is not None:
        checks.check_fits("psf's leading part", kernel.shape[:-ndim], shape[:-ndim])
        kernel = _flatten_leading(normalised(kernel, ndim), shape, ndim)

    counts, observed = counts.reshape(-1, *frame), None
    if mask is not None:
        observed = _field(as_mask(mask).to(counts.device), "mask", shape, ndim).expand(counts.shape)
        counts = torch.where(observed, counts, 0)
    checks.check_nonnegative(counts, "counts")

    r = _field(checks.like(counts, r, "r"), "r", shape, ndim)
    checks.check_r(r)
    level = checks.like(counts, 0.0 if background is None else background, "background")
    level = _field(level, "background", shape, ndim)
    if observed is not None and level.shape[1:].numel() > 1:  # It need not be known where nothing was seen.
        level = torch.where(observed | level.isfinite(), level, 0)
    checks.check_nonnegative(level, "background")
    return Measurement(shape, counts, observed, level, r.reciprocal(), kernel)


def per_image(values: Tensor, like: Tensor) -> Tensor:
    """One number per image, shaped to broadcast against the images `like`."""
    return values.reshape(-1, *(1,) * (like.ndim - 1))


def as_mask(mask: Values) -> Tensor:
    tensor = checks.as_tensor(mask, "mask")
    if tensor.dtype != torch.bool:
        odd = torch.where((tensor == 0) | (tensor == 1), 0, tensor.float())
        checks.check_range(odd, "mask", "boolean, or hold only 0 and 1", 0, 0)
    return tensor.bool()


def _field(value: Tensor, name: str, shape: tuple[int, ...], ndim: int) -> Tensor:
    checks.check_fits(name, value.shape, shape)
    value = _flatten_leading(value.reshape((1,) * (len(shape) - value.ndim) + value.shape), shape, ndim)
    return value if value.shape[1:].numel() == 1 else value.expand(-1, *shape[-ndim:])


def _flatten_leading(value: Tensor, shape: tuple[int, ...], ndim: int) -> Tensor:
    space = value.shape[-ndim:]
    if value.shape[:-ndim].numel() > 1:
        value = value.expand(*shape[:-ndim], *space)
    return value.reshape(-1, *space)


def relative_spacing(spacing: Sequence[float]) -> tuple[float, ...]:
    """The pixel size along each axis, in units of the finest."""
    sizes = checks.as_tensor(spacing, "spacing").double()
    if sizes.shape not in ((2,), (3,)):
        raise ValueError(f"spacing must have one entry for each spatial axis, got {spacing}")
    checks.check_positive(sizes, "spacing")
    return tuple((sizes / sizes.min()).tolist())


class Geometry(NamedTuple):
    """What lies beyond the frame, and the relative size of a pixel along each axis."""

    boundary: str = "open"
    spacing: tuple[float, ...] | None = None

    def weights(self, ndim: int) -> tuple[float, ...]:
        """The weight of each axis's differences: less where pixels lie further apart."""
        if self.spacing is not None and len(self.spacing) != ndim:
            raise ValueError(
                f"spacing must have one entry for each of the {ndim} spatial axes, got {self.spacing}"
            )
        return tuple(1 / size for size in self.spacing or (1.0,) * ndim)


class Problem(NamedTuple):
    """The same on the grid, as the updates take it."""

    counts: Tensor  # −1 where unobserved, as in the margin.
    background: Tensor
    phi: Tensor
    tau: Tensor
    otf: Tensor | None
    laplacian: Tensor  # The spectrum of DᵀD.
    stencil: Stencil
    grid: Grid
    # Maps on the whole grid, which change a term of the objective:
    weight: Tensor | None = None  # The likelihood becomes Poisson's, times this.
    knee: Tensor | None = None  # AITV becomes Huber's penalty on the gradient's length.

    def with_tau(self, tau: Tensor) -> "Problem":
        """As `_replace` would, which the compiler of torch 2.6 cannot trace."""
        fields: list[Any] = [tau if name == "tau" else getattr(self, name) for name in Problem._fields]
        return Problem(*fields)

    def blur(self, image: Tensor) -> Tensor:
        if self.otf is None:
            return image
        axes, shape = self.grid.axes, self.grid.shape
        return torch.fft.irfftn(torch.fft.rfftn(image, dim=axes) * self.otf, shape, axes)


def on_grid(seen: Measurement, tau: Tensor, geometry: Geometry) -> Problem:
    frame, weights, boundary = seen.counts.shape[1:], geometry.weights(seen.ndim), geometry.boundary
    grid = Grid.around(frame, (1,) * seen.ndim if seen.psf is None else seen.psf.shape[1:], boundary)
    counts = seen.counts if seen.mask is None else torch.where(seen.mask, seen.counts, -1)
    terms = [(2 * w * (k / 2).sin()).square() for w, k in zip(weights, grid.frequencies(counts), strict=True)]

    def extended(field: Tensor) -> Tensor:
        return field if field.shape[1:].numel() == 1 else grid.mirror(field).contiguous()

    return Problem(
        counts=grid.pad(counts, -1).contiguous(),
        background=extended(seen.background),
        phi=extended(seen.phi),
        tau=extended(tau),
        otf=None if seen.psf is None else transfer(seen.psf, grid).contiguous(),
        laplacian=sum(terms[1:], terms[0])[None],
        stencil=Stencil(weights, boundary == "open"),
        grid=grid,
    )
