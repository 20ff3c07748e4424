"""Forward models: the linear map A from the scene to the counts, and all that ADMM must do with it.

The scene lies on a periodic *grid*, which holds the frame and a margin without counts. *Blurred* means Af.
Under a varying PSF it has an image for each PSF, and *detected* is what the detector makes of those.
Under every other model the two are the same, apart from the detector's larger pixels.
"""

from __future__ import annotations  # The compiler of torch 2.6 cannot trace those of inner functions.

from collections.abc import Callable

import torch
from torch import Tensor

from nbadmm_torch._measurement.measurement import Measurement, is_constant, per_image
from nbadmm_torch._measurement.sensing import ScaledOperator
from nbadmm_torch._ops.adjoint import Filtered
from nbadmm_torch._ops.bins import block_means, repeated
from nbadmm_torch._ops.blur import transfer
from nbadmm_torch._ops.grid import Grid
from nbadmm_torch._ops.nb_prox import nonnegative
from nbadmm_torch._ops.updates import Stencil
from nbadmm_torch._ops.updates import filtered as plain_filtered

# The likelihood's update. It takes the detected image and a factor on the weight, or None, and returns the
# target for that image and the new dual.
DataUpdate = Callable[[Tensor, Tensor | None], tuple[Tensor, Tensor]]
LinearUpdate = Callable[..., tuple[Tensor, Tensor]]  # A backend's `linear`.

_SMOOTHING_MARGIN = 20  # Pixels: three times the width of a start at r = 0.3.
_START_STEPS = 6  # Of conjugate gradients, which at the start are far from their goal.


class ForwardModel:
    """What the iteration asks of A. As it stands, it is a convolution, or the identity if `otf` is None."""

    is_local = True  # Whether each count belongs to one place in the scene.

    def __init__(
        self, grid: Grid, stencil: Stencil, laplacian: Tensor, otf: Tensor | None, upsample: int = 1
    ) -> None:
        self.grid = grid
        self.stencil = stencil  # How the differences D are taken.
        self.laplacian = laplacian  # The spectrum of DᵀD.
        self.otf = otf  # The spectrum of the PSF, in the layout of `Measurement.psf`.
        self.upsample = upsample  # The counts are constant over blocks of this side.

    def tensors(self) -> list[Tensor]:
        return [self.laplacian] if self.otf is None else [self.laplacian, self.otf]

    def blur(self, image: Tensor, filtered: Filtered = plain_filtered) -> Tensor:
        """Return Af, for an image of shape (batch, *grid), by any backend's `filtered`."""
        if self.otf is None:
            return image
        return filtered(image[:, None] if self.otf.ndim > image.ndim else image, self.grid, self.otf)[0]

    def detect(self, blurred: Tensor) -> Tensor:
        """Return what the detector can tell of Af, in the shape of the counts."""
        if self.upsample == 1:
            return blurred
        ndim = len(self.grid.shape)
        return repeated(block_means(blurred, self.upsample, ndim), self.upsample, ndim)

    def update_data(self, update: DataUpdate, blurred: Tensor) -> tuple[Tensor, Tensor]:
        """Return the target for Af, and the new dual.

        The likelihood sees only the mean of each block, so its prox leaves the detail within blocks alone.
        """
        detected = self.detect(blurred)
        if self.upsample == 1:
            return update(detected, None)
        detail = blurred - detected
        target, dual = update(detected, None)
        return target + detail, dual

    def update_image(
        self,
        linear: LinearUpdate,
        last: tuple[Tensor, Tensor],
        targets: tuple[Tensor, Tensor],
        weights: Tensor,
    ) -> tuple[Tensor, Tensor]:
        """Return the Af and f that fit the data's and the penalty's `targets`. `last` is the old pair."""
        return linear(*targets, self.otf, self.laplacian, weights, self.stencil)

    def first_image(self, measurement: Measurement, likelihood_counts: Tensor, width: Tensor) -> Tensor:
        """Return an image on the frame to start from, smoothed over `width` pixels."""
        return nonnegative(smooth_counts(measurement, width))

    def convolution(self) -> ForwardModel:
        """Return the nearest model whose PSFs do not vary across the frame."""
        return self

    def to_scene(self, field: Tensor) -> Tensor:
        """Return a field in the shape of the counts as it bears on each pixel of the scene."""
        return field

    def to_counts(self, field: Tensor) -> Tensor:
        """Return a field on the scene's grid, so that it broadcasts against the counts."""
        return self.detect(field)

    def extend_counts(self, counts: Tensor, value: float) -> Tensor:
        """Return the counts, or a mask of them, with `value` in the margin."""
        return self.grid.pad(counts, value)

    def extend_field(self, field: Tensor) -> Tensor:
        """Return a field that goes with the counts, mirrored into the margin."""
        return field if is_constant(field) else self.grid.mirror(field).contiguous()

    def crop_counts(self, field: Tensor) -> Tensor:
        """Return a field in the shape of the counts without its margin."""
        return self.grid.crop(field)


class Views(ForwardModel):
    """Several convolutions of one scene. The counts and Af have a second axis for them."""

    def to_scene(self, field: Tensor) -> Tensor:
        return field.mean(1)

    def to_counts(self, field: Tensor) -> Tensor:
        return self.detect(field)[:, None]


class VaryingBlur(ForwardModel):
    """A weighted sum of convolutions, for each view. Af has a second axis with each PSF of each view."""

    def __init__(self, parts: ForwardModel, mixing: Tensor) -> None:
        """`parts` has the spectra of all PSFs, and `mixing` their weights: (batch or 1, PSFs, *frame)."""
        super().__init__(parts.grid, parts.stencil, parts.laplacian, parts.otf, parts.upsample)
        self._parts = parts
        self._has_views = isinstance(parts, Views)
        self.mixing = self.grid.mirror(mixing).contiguous()
        squared_norm = parts.to_counts(self.mixing.square().sum(1))
        self._squared_norm = torch.where(squared_norm > 0, squared_norm, 1)

    def tensors(self) -> list[Tensor]:
        return [*super().tensors(), self.mixing]

    def detect(self, blurred: Tensor) -> Tensor:
        parts = blurred.unflatten(1, (-1, self.mixing.shape[1])).unbind(2)
        weights = self.mixing[:, None].unbind(2)
        mixed = parts[0] * weights[0]
        for part, weight in zip(parts[1:], weights[1:], strict=True):
            mixed = torch.addcmul(mixed, part, weight)
        return self._parts.detect(mixed if self._has_views else mixed[:, 0])

    def update_data(self, update: DataUpdate, blurred: Tensor) -> tuple[Tensor, Tensor]:
        """The likelihood sees one combination of the blurred images, so its prox moves them along that."""
        count = self.mixing.shape[1]
        detected = self.detect(blurred)
        target, dual = update(detected, count * self._squared_norm)  # Each blur has 1/count of the penalty.
        change = ((target - detected) / self._squared_norm).view(blurred.shape[0], -1, 1, *self.grid.shape)
        parts = blurred.unflatten(1, (-1, count))
        return torch.addcmul(parts, self.mixing[:, None], change).flatten(1, 2), dual

    def convolution(self) -> ForwardModel:
        assert self.otf is not None
        shares = self.grid.crop(self.mixing).mean(self.grid.axes, keepdim=True)
        otf = (self.otf.unflatten(1, (-1, shares.shape[1])) * shares[:, None]).sum(2)
        if self._has_views:
            return Views(self.grid, self.stencil, self.laplacian, otf, self.upsample)
        return ForwardModel(self.grid, self.stencil, self.laplacian, otf[:, 0], self.upsample)

    def to_scene(self, field: Tensor) -> Tensor:
        return self._parts.to_scene(field)

    def to_counts(self, field: Tensor) -> Tensor:
        return self._parts.to_counts(field)


class OperatorModel(ForwardModel):
    """The caller's own linear map. Its counts keep their shape, and its grid has no margin."""

    is_local = False

    def __init__(self, grid: Grid, stencil: Stencil, laplacian: Tensor, operator: ScaledOperator) -> None:
        super().__init__(grid, stencil, laplacian, None)
        self.operator = operator

    def blur(self, image: Tensor, filtered: Filtered = plain_filtered) -> Tensor:
        return self.operator.project(image)

    def update_image(
        self,
        linear: LinearUpdate,
        last: tuple[Tensor, Tensor],
        targets: tuple[Tensor, Tensor],
        weights: Tensor,
    ) -> tuple[Tensor, Tensor]:
        return self.operator.solve(*last, *targets, self.laplacian, weights)

    def first_image(self, measurement: Measurement, likelihood_counts: Tensor, width: Tensor) -> Tensor:
        """From the best flat scene, take a few steps towards a smooth least-squares fit."""
        response = self.operator.response
        background = measurement.background
        sensitivity = response
        trust = None
        if measurement.exposure is not None:
            sensitivity = response * measurement.exposure
            exposure = torch.where(measurement.exposure == 0, 1, measurement.exposure)
            background = background / exposure
            trust = exposure.clamp(max=1.0)
        signal = measurement.mean(measurement.counts - measurement.background)
        level = signal / measurement.mean(sensitivity).clamp(min=1e-8)
        flat = level.reshape(-1, *(1,) * measurement.ndim).expand(-1, *measurement.frame).contiguous()
        blurred = per_image(level, response) * response
        misfit = torch.where(likelihood_counts >= 0, likelihood_counts - background - blurred, 0)
        if trust is not None:
            misfit = misfit * trust
        weights = torch.stack([width.square() / 2, torch.zeros_like(width)], -1)
        targets = blurred + misfit, torch.zeros_like(flat)
        return nonnegative(
            self.operator.solve(blurred, flat, *targets, self.laplacian, weights, _START_STEPS)[1]
        )

    def to_scene(self, field: Tensor) -> Tensor:
        return field.flatten(1).mean(1).view(-1, *[1] * len(self.grid.shape))

    def extend_counts(self, counts: Tensor, value: float) -> Tensor:
        return counts

    def extend_field(self, field: Tensor) -> Tensor:
        return field

    def crop_counts(self, field: Tensor) -> Tensor:
        return field


def choose_grid(measurement: Measurement, margins: tuple[int, ...] | None = None) -> Grid:
    """Return a grid with at least these margins around an open frame. By default they are the PSF's reach."""
    if measurement.operator is not None:  # It sees nothing beyond its scene.
        return Grid.around(measurement.frame, measurement.frame, "periodic")
    upsample = measurement.upsample
    margins = psf_reach(measurement) if margins is None else margins
    window = tuple(2 * ((margin + upsample - 1) // upsample) for margin in margins)  # In detector pixels.
    detector = measurement.counts.shape[-measurement.ndim :]
    return Grid.around(detector, window, measurement.boundary).finer(upsample)


def psf_reach(measurement: Measurement) -> tuple[int, ...]:
    """Return how many pixels the PSF's window extends from its centre along each axis."""
    if measurement.psf is None:
        return (0,) * measurement.ndim
    return tuple(int(size) // 2 for size in measurement.psf.shape[-measurement.ndim :])


def build_forward_model(measurement: Measurement, grid: Grid) -> ForwardModel:
    """Return the forward model of a measurement on a grid."""
    stencil = Stencil(measurement.axis_weights, measurement.boundary == "open")
    laplacian = grid.laplacian(stencil.weights, measurement.counts)
    if measurement.operator is not None:
        return OperatorModel(grid, stencil, laplacian, measurement.operator)
    otf = None if measurement.psf is None else transfer(measurement.psf, grid).contiguous()
    kind = Views if measurement.views else ForwardModel
    model = kind(grid, stencil, laplacian, otf, measurement.upsample)
    return model if measurement.mixing is None else VaryingBlur(model, measurement.mixing)


def smooth_counts(measurement: Measurement, width: Tensor) -> Tensor:
    """Return the counts less the background, under a Gaussian of `width` pixels for each image.

    The result lies on the scene's frame, at unit exposure. Unobserved pixels are filled from their
    neighbours, or from the mean where they have none.
    """
    measurement = measurement.as_one_view().on_scene_grid()
    signal = measurement.counts - measurement.background
    if measurement.mask is None:
        return _diffuse(signal, width, measurement.boundary)
    weight = measurement.mask.to(signal.dtype)
    total = _diffuse(signal * weight, width, measurement.boundary)
    mean = measurement.mean(signal)
    if measurement.exposure is not None:
        weight = weight * measurement.exposure
        mean = mean / measurement.mean(measurement.exposure).clamp(min=1e-8)
    return (total + 1e-2 * per_image(mean, signal)) / (_diffuse(weight, width, measurement.boundary) + 1e-2)


def _diffuse(image: Tensor, width: Tensor, boundary: str) -> Tensor:
    """Diffuse for the time that gives a variance of `width`². Unlike a sampled Gaussian, that never rings.

    It takes one axis at a time, on a margin of its own, since that of the PSF may be far too narrow.
    """
    time = per_image(width.square(), image)
    for axis in range(1, image.ndim):
        grid = Grid.around((image.shape[axis],), (2 * _SMOOTHING_MARGIN,), boundary)
        spectrum = torch.fft.rfft(grid.mirror(image.movedim(axis, -1)))
        spectrum = spectrum * (time * (grid.frequencies(image)[0].cos() - 1)).exp()
        image = grid.crop(torch.fft.irfft(spectrum, grid.shape[0])).movedim(-1, axis)
    return image
