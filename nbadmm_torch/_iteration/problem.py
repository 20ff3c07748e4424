"""What stays fixed during a run: the measurement, checked and laid out on the FFT grid."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nbadmm_torch import _checks as checks
from nbadmm_torch._checks import Values
from nbadmm_torch._iteration.sensing import Sensing
from nbadmm_torch._ops.bins import block_means, repeated
from nbadmm_torch._ops.blur import normalised, spatial_rank, transfer
from nbadmm_torch._ops.grid import Grid
from nbadmm_torch._ops.updates import Stencil


@dataclass(frozen=True)
class Measurement:
    """Checked inputs, with their leading axes flattened into one.

    Fields have the shape (batch or 1, *detector), or (batch or 1, 1, ..., 1) if constant in space.
    """

    shape: tuple[int, ...]  # As the caller gave it.
    counts: Tensor  # Zero where unobserved.
    mask: Tensor | None
    background: Tensor
    phi: Tensor  # 1/r
    psf: Tensor | None
    # Of the noise of neighbours along the last two axes, (batch or 1, 2). Only the deep model reads it.
    correlation: Tensor | None = None
    exposure: Tensor | None = None  # Relative: about 1 on average.
    upsample: int = 1
    operator: Sensing | None = None  # In place of the PSF.
    unit: Tensor | None = None  # Per image: the iteration's scene is the caller's times this.

    @property
    def batch(self) -> int:
        return self.counts.shape[0]  # Unlike `len`, this stays symbolic under `torch.export`.

    @property
    def ndim(self) -> int:
        return len(self.frame)

    @property
    def frame(self) -> tuple[int, ...]:
        """The shape of one scene."""
        if self.operator is not None:
            return self.operator.frame()
        return tuple(self.upsample * size for size in self.counts.shape[1:])

    @property
    def leading(self) -> tuple[int, ...]:
        return self.shape[: 1 - self.counts.ndim]

    @property
    def scene_shape(self) -> tuple[int, ...]:
        """As the caller gets it."""
        return self.leading + (self.frame if self.operator is None else self.operator.shape)

    def field(self, value: Values, name: str) -> Tensor:
        """Another argument that broadcasts against the counts, laid out as a field."""
        return _field(checks.like(self.counts, value, name), name, self.shape, self.counts.ndim - 1)

    def scene_field(self, value: Values, name: str) -> Tensor:
        """The same for one that broadcasts against the scene."""
        rank = len(self.scene_shape) - len(self.leading)
        field = _field(checks.like(self.counts, value, name), name, self.scene_shape, rank)
        return field if rank == self.ndim else field[:, None]

    def expected(self, blurred: Tensor) -> Tensor:
        """The mean counts, given Af on the scene's frame."""
        if self.upsample > 1:
            blurred = block_means(blurred, self.upsample) * self.upsample**self.ndim
        return (blurred if self.exposure is None else self.exposure * blurred) + self.background

    def variance(self, mean: Tensor) -> Tensor:
        """That of counts with this mean."""
        return mean * (1 + self.phi * mean)

    def correlated(self) -> bool:
        return self.correlation is not None and bool(self.correlation.any())

    def refined(self) -> "Measurement":
        """On the scene's grid, each count being shared out evenly, with its background and its r."""
        if self.upsample == 1:
            return self
        n, shares = self.upsample, self.upsample**self.ndim

        def spread(field: Tensor) -> Tensor:
            return field if field.shape[1:].numel() == 1 else repeated(field, n)

        return Measurement(
            self.scene_shape,
            repeated(self.counts / shares, n),
            None if self.mask is None else repeated(self.mask, n),
            spread(self.background / shares),
            spread(self.phi * shares),
            self.psf,
            exposure=None if self.exposure is None else spread(self.exposure),
        )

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
    exposure: Values | None = None,
    relative: bool = False,
    upsample: int = 1,
    operator: Sensing | None = None,
) -> Measurement:
    """The exposure is taken over each image's mean, unless it is `relative` already."""
    counts = checks.as_float(counts, "counts")
    kernel = None if psf is None else checks.like(counts, psf, "psf")
    if operator is None:
        ndim = spatial_rank(kernel, ndim)
        checks.check_image(counts, "counts", ndim)
    else:
        ndim = operator.response.ndim - 1
    shape, frame = tuple(counts.shape), counts.shape[-ndim:]
    if kernel is not None:
        checks.check_fits("psf's leading part", kernel.shape[:-ndim], shape[:-ndim])
        kernel = _flatten_leading(normalised(kernel, ndim), shape, ndim)

    counts, observed = counts.reshape(-1, *frame), None
    if mask is not None:
        observed = _field(as_mask(mask).to(counts.device), "mask", shape, ndim).expand(counts.shape)
    dose, unit = None, None
    if operator is not None:  # What sees nothing of the scene says nothing of it.
        observed, unit = _both(observed, operator.response > 0, counts), operator.gain
    if exposure is not None:
        dose = _field(checks.like(counts, exposure, "exposure"), "exposure", shape, ndim)
        checks.check_nonnegative(dose, "exposure")
        if not relative:
            mean = _mean_exposure(dose, _both(observed, dose > 0, counts))
            dose, unit = dose / per_image(mean, dose), mean if unit is None else mean * unit
        # Any fainter, and round-off in the background would outweigh the scene.
        dose = torch.where(dose < torch.finfo(dose.dtype).eps ** 0.5, 0, dose)
        observed = _both(observed, dose != 0, counts)
    if observed is not None:
        counts = torch.where(observed, counts, 0)
    checks.check_nonnegative(counts, "counts")

    r = _field(checks.like(counts, r, "r"), "r", shape, ndim)
    checks.check_r(r)
    level = checks.like(counts, 0.0 if background is None else background, "background")
    level = _field(level, "background", shape, ndim)
    if observed is not None and level.shape[1:].numel() > 1:  # It need not be known where nothing was seen.
        level = torch.where(observed | level.isfinite(), level, 0)
    checks.check_nonnegative(level, "background")
    return Measurement(
        shape, counts, observed, level, r.reciprocal(), kernel, None, dose, upsample, operator, unit
    )


def _both(observed: Tensor | None, others: Tensor, counts: Tensor) -> Tensor:
    return (others if observed is None else observed & others).expand(counts.shape)


def _mean_exposure(exposure: Tensor, observed: Tensor) -> Tensor:
    """Over the observed pixels of each image, or 1 if it has none."""
    total, pixels = torch.where(observed, exposure, 0).flatten(1).sum(1), observed.flatten(1).sum(1)
    return torch.where(pixels > 0, total / pixels.clamp(min=1), 1)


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
    margins: tuple[int, ...] | None = None  # Of an open boundary, in place of the PSF's reach.

    def weights(self, ndim: int) -> tuple[float, ...]:
        """The weight of each axis's differences: less where pixels lie further apart."""
        if self.spacing is not None and len(self.spacing) != ndim:
            raise ValueError(
                f"spacing must have one entry for each of the {ndim} spatial axes, got {self.spacing}"
            )
        return tuple(1 / size for size in self.spacing or (1.0,) * ndim)


class Problem(NamedTuple):
    """The same on the grid, as the updates take it. With an operator, the data keep their own shape.

    Under an exposure e, the counts and the background are divided by e, and φ is multiplied by it.
    The likelihood of those, times e, is exactly that of the data.
    """

    counts: Tensor  # −1 where unobserved, as in the margin.
    background: Tensor
    phi: Tensor
    tau: Tensor
    otf: Tensor | None
    laplacian: Tensor  # The spectrum of DᵀD.
    stencil: Stencil
    grid: Grid
    exposure: Tensor | None = None  # Never zero.
    upsample: int = 1  # The data are constant over blocks of this side.
    operator: Sensing | None = None
    # Maps on the whole grid, which change a term of the objective:
    weight: Tensor | None = None  # The likelihood becomes Poisson's, times this in place of the exposure.
    knee: Tensor | None = None  # AITV becomes Huber's penalty on the gradient's length.

    def changed(self, **changes: Tensor) -> "Problem":
        """As `_replace` would, which the compiler of torch 2.6 cannot trace."""
        fields: list[Any] = [changes.get(name, getattr(self, name)) for name in Problem._fields]
        return Problem(*fields)

    def binned(self, blurred: Tensor) -> Tensor:
        """What the detector can tell of Af."""
        return repeated(block_means(blurred, self.upsample), self.upsample)

    def variance(self, mean: Tensor) -> Tensor:
        """That of counts with this mean."""
        return self.over_exposure(torch.addcmul(mean, mean * self.phi, mean))

    def over_exposure(self, variance: Tensor) -> Tensor:
        """The variance of these counts, from that which their mean and φ alone would give."""
        return variance if self.exposure is None else variance / self.exposure

    def blur(self, image: Tensor) -> Tensor:
        if self.operator is not None:
            return self.operator.project(image)
        if self.otf is None:
            return image
        axes, shape = self.grid.axes, self.grid.shape
        return torch.fft.irfftn(torch.fft.rfftn(image, dim=axes) * self.otf, shape, axes)


def on_grid(seen: Measurement, tau: Tensor, geometry: Geometry) -> Problem:
    weights, grid, fine = geometry.weights(seen.ndim), _grid_of(seen, geometry), seen.refined()
    counts, background, phi, exposure = fine.counts, fine.background, fine.phi, fine.exposure
    if exposure is not None:
        exposure = torch.where(exposure == 0, 1, exposure)
        counts, background, phi = counts / exposure, background / exposure, phi * exposure
    counts = counts if fine.mask is None else torch.where(fine.mask, counts, -1)
    terms = [(2 * w * (k / 2).sin()).square() for w, k in zip(weights, grid.frequencies(counts), strict=True)]

    def extended(field: Tensor) -> Tensor:
        as_it_is = field.shape[1:].numel() == 1 or seen.operator is not None
        return field if as_it_is else grid.mirror(field).contiguous()

    return Problem(
        counts=(grid.pad(counts, -1) if seen.operator is None else counts).contiguous(),
        background=extended(background),
        phi=extended(phi),
        tau=extended(tau),
        otf=None if seen.psf is None else transfer(seen.psf, grid).contiguous(),
        laplacian=sum(terms[1:], terms[0])[None],
        stencil=Stencil(weights, geometry.boundary == "open"),
        grid=grid,
        exposure=None if exposure is None else extended(exposure),
        upsample=seen.upsample,
        operator=seen.operator,
    )


def _grid_of(seen: Measurement, geometry: Geometry) -> Grid:
    """Margins are whole pixels of the detector. An operator sees nothing beyond its scene, and needs none."""
    if seen.operator is not None:
        return Grid.around(seen.frame, seen.frame, "periodic")
    n, window = seen.upsample, (1,) * seen.ndim if seen.psf is None else seen.psf.shape[1:]
    margins = geometry.margins or tuple(size // 2 for size in window)
    reach = tuple(2 * ((margin + n - 1) // n) for margin in margins)
    return Grid.around(seen.counts.shape[1:], reach, geometry.boundary).finer(n)
