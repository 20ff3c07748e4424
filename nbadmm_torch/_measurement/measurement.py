"""`Measurement`: the counts and all that is known of how they came about, checked and laid out as a batch.

A *field* is a tensor of shape (batch or 1, *detector), or (batch or 1, 1, ..., 1) if it is constant in space.
The *frame* is the part of the scene that the detector looks at.
"""

from __future__ import annotations  # The compiler of torch 2.6 cannot trace those of inner functions.

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nbadmm_torch import _checks as checks
from nbadmm_torch._checks import Values
from nbadmm_torch._measurement.operator import Operator, measure_operator
from nbadmm_torch._measurement.sensing import ScaledOperator
from nbadmm_torch._ops.bins import block_means, repeated
from nbadmm_torch._ops.blur import normalised, spatial_rank
from nbadmm_torch._ops.correlation import correlation_area
from nbadmm_torch._ops.varying import VaryingPSF

_MOST_COLOURS = 4


class Geometry(NamedTuple):
    """How the scene's pixels relate to the counts. The fields are the layer's arguments of the same names."""

    ndim: int | None = None
    boundary: str = "open"
    spacing: tuple[float, ...] | None = None  # Relative to the finest axis.
    upsample: int = 1
    views: bool = False
    operator: Operator | None = None


@dataclass(frozen=True)
class Measurement:
    """Checked inputs, with their leading axes flattened into one.

    With several views, the detector has a first axis for them. The likelihood is then the mean over the
    views. Multiplying counts, background and r by the number of views makes that mean the true sum.

    With read noise, a *pedestal* is added to the counts and to the background. It is the noise's variance,
    as in the shifted Poisson approximation, or more wherever a count would still be negative.
    """

    shape: tuple[int, ...]  # Of the counts, as the caller gave them.
    counts: Tensor  # Zero where unobserved.
    mask: Tensor | None  # True where observed.
    background: Tensor
    phi: Tensor  # 1/r
    psf: Tensor | None  # With views or a varying PSF, its second axis has each PSF of each view.
    boundary: str = "open"
    spacing: tuple[float, ...] | None = None
    upsample: int = 1
    views: int = 0  # How many, if the counts have an axis for them.
    operator: ScaledOperator | None = None  # In place of the PSF.
    mixing: Tensor | None = None  # The weights of a varying PSF, summing to 1: (batch or 1, PSFs, *frame).
    exposure: Tensor | None = None  # Relative: about 1 on average.
    # The iteration's scene is the caller's times this: mean exposure × an operator's gain × views.
    unit: Tensor | None = None
    saturated: Tensor | None = None  # Where a count is only a lower bound.
    read_variance: Tensor | None = None
    pedestal: Tensor | None = None
    correlation: Tensor | None = None  # Of the noise of neighbours along the last two axes: (batch or 1, 2).

    def changed(self, **changes: Any) -> Measurement:
        """Return a copy with other fields. The compiler of torch 2.6 cannot trace `dataclasses.replace`."""
        return Measurement(*[changes.get(name, getattr(self, name)) for name in _FIELD_NAMES])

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
        detector = self.counts.shape[2 if self.views else 1 :]
        return tuple(self.upsample * size for size in detector)

    @property
    def leading(self) -> tuple[int, ...]:
        """The caller's axes that count independent images."""
        return self.shape[: 1 - self.counts.ndim]

    @property
    def scene_shape(self) -> tuple[int, ...]:
        """The shape of the result, as the caller gets it."""
        return self.leading + (self.frame if self.operator is None else self.operator.shape)

    @property
    def axis_weights(self) -> tuple[float, ...]:
        """The weight of the differences along each axis: less where pixels lie further apart."""
        if self.spacing is None:
            return (1.0,) * self.ndim
        if len(self.spacing) != self.ndim:
            raise ValueError(
                f"spacing must have one entry for each of the {self.ndim} spatial axes, got {self.spacing}"
            )
        return tuple(1 / size for size in self.spacing)

    def field(self, value: Values, name: str) -> Tensor:
        """Return an argument that broadcasts against the counts, as a field."""
        return _as_field(checks.like(self.counts, value, name), name, self.shape, self.counts.ndim - 1)

    def scene_field(self, value: Values, name: str) -> Tensor:
        """Return an argument that broadcasts against the scene, as a field on the frame."""
        rank = len(self.scene_shape) - len(self.leading)
        field = _as_field(checks.like(self.counts, value, name), name, self.scene_shape, rank)
        return field if rank == self.ndim else field[:, None]

    def expected_counts(self, blurred: Tensor) -> Tensor:
        """Return the mean counts for the blurred scene on the frame, in the caller's shape and units."""
        if self.upsample > 1:
            blurred = block_means(blurred, self.upsample, self.ndim) * self.upsample**self.ndim
        if self.exposure is not None:
            blurred = self.exposure * blurred
        return self._as_given(blurred + self.background)

    def given_counts(self) -> Tensor:
        """Return the observed counts, in the caller's shape and units."""
        return self._as_given(self.counts)

    def _as_given(self, counts: Tensor) -> Tensor:
        if self.pedestal is not None:
            counts = counts - self.pedestal
        if self.views:
            counts = counts / self.views
        return counts.reshape(self.shape)

    def correlation_area(self) -> Tensor:
        """Return how many times more a wide sum varies than it would under white noise, per image."""
        if self.correlation is None:
            return self.counts.new_ones(self.batch)
        return correlation_area(self.correlation).expand(self.batch)

    def mean(self, field: Tensor) -> Tensor:
        """Return a field's average over the observed pixels of each image, of shape (batch,)."""
        if is_constant(field):
            return field.flatten().expand(self.batch)
        if self.mask is None:
            return field.flatten(1).mean(1).expand(self.batch)
        observed = self.mask.flatten(1).sum(1).clamp(min=1)
        return torch.where(self.mask, field, 0).flatten(1).sum(1) / observed

    def on_scene_grid(self) -> Measurement:
        """Return the measurement with each count, its background and its r shared out over its subpixels."""
        if self.upsample == 1:
            return self
        subpixels = self.upsample**self.ndim

        def spread(field: Tensor | None, factor: float = 1) -> Tensor | None:
            if field is None:
                return None
            if factor != 1:
                field = field * factor
            return field if is_constant(field) else repeated(field, self.upsample, self.ndim)

        return self.changed(
            counts=repeated(self.counts / subpixels, self.upsample, self.ndim),
            mask=spread(self.mask),
            background=spread(self.background, 1 / subpixels),
            phi=spread(self.phi, subpixels),
            exposure=spread(self.exposure),
            saturated=spread(self.saturated),
            read_variance=spread(self.read_variance, 1 / subpixels),
            pedestal=spread(self.pedestal, 1 / subpixels),
            upsample=1,
        )

    def as_one_view(self) -> Measurement:
        """Return the sum of the caller's views as one image. It keeps all of their PSFs."""
        if not self.views:
            return self
        observed = self.counts.new_ones(()) if self.mask is None else self.mask.to(self.counts.dtype)
        exposure = observed if self.exposure is None else observed * self.exposure
        return self.changed(
            counts=self.counts.mean(1),
            mask=None if self.mask is None else self.mask.any(1),
            background=(self.background * observed).mean(1),
            phi=self.phi.mean(1),
            exposure=None if self.mask is None else exposure.mean(1),
            pedestal=None if self.pedestal is None else (self.pedestal * observed).mean(1),
            views=0,
        )


_FIELD_NAMES = tuple(field.name for field in fields(Measurement))


def sum_per_image(images: Tensor) -> Tensor:
    """Return the sum of each image of a batch, of shape (batch,)."""
    return images.sum(tuple(range(1, images.ndim)))


def per_image(values: Tensor, like: Tensor) -> Tensor:
    """Return one number per image, shaped to broadcast against the images `like`."""
    return values.reshape(-1, *(1,) * (like.ndim - 1))


def is_constant(field: Tensor) -> bool:
    """Return whether a field has one number for each image."""
    return field.shape[1:].numel() == 1


def as_mask(mask: Values) -> Tensor:
    """Return a boolean tensor, from one or from zeros and ones."""
    tensor = checks.as_tensor(mask, "mask")
    if tensor.dtype != torch.bool:
        other_values = torch.where((tensor == 0) | (tensor == 1), 0, tensor.float())
        checks.check_range(other_values, "mask", "boolean, or hold only 0 and 1", 0, 0)
    return tensor.bool()


def relative_spacing(spacing: Sequence[float]) -> tuple[float, ...]:
    """Return the pixel size along each axis, in units of the finest."""
    sizes = checks.as_tensor(spacing, "spacing").double()
    if sizes.shape not in ((2,), (3,)):
        raise ValueError(f"spacing must have one entry for each spatial axis, got {spacing}")
    checks.check_positive(sizes, "spacing")
    return tuple((sizes / sizes.min()).tolist())


def build_measurement(
    counts: Values,
    psf: Values | VaryingPSF | None,
    r: Values,
    geometry: Geometry = Geometry(),  # noqa: B008  (It is immutable.)
    *,
    mask: Values | None = None,
    background: Values | None = None,
    exposure: Values | None = None,
    read_noise: Values | None = None,
    saturated: Values | None = None,
    correlation: Values | tuple[float, float] | None = None,
    relative_exposure: bool = False,
    validate: bool = True,
) -> Measurement:
    """Check the arguments of a call, and return them as a `Measurement`.

    Unless the exposure is relative already, it is divided by each image's mean, which goes into `unit`.
    `validate` says whether to test an operator's linearity and adjoint.
    """
    given = checks.as_float(counts, "counts")
    shape = tuple(given.shape)
    psfs = _stack_psfs(psf, given)
    if geometry.operator is None:
        operator = None
        ndim = _count_spatial_axes(given, psfs, geometry)
    else:
        operator = measure_operator(geometry.operator, given, validate)
        ndim = operator.response.ndim - 1
    rank = ndim + geometry.views
    images = given.reshape(-1, *shape[-rank:])

    def field(value: Values, name: str) -> Tensor:
        return _as_field(checks.like(images, value, name), name, shape, rank)

    def boolean_field(value: Values, name: str) -> Tensor:
        return _as_field(as_mask(value).to(images.device), name, shape, rank).expand(images.shape)

    observed = None if mask is None else boolean_field(mask, "mask")
    unit = None
    if operator is not None:  # A count whose row of the operator is zero is masked.
        observed = _restrict(observed, operator.response > 0, images)
        unit = operator.gain

    sensitivity = None
    mixing = None
    if exposure is not None:
        sensitivity = field(exposure, "exposure")
        checks.check_nonnegative(sensitivity, "exposure")
    if isinstance(psf, VaryingPSF):
        mixing, total = _normalise_weights(psf.weights.to(images), shape[:-rank], shape[-ndim:], geometry)
        if geometry.views:
            total = total[:, None].expand(-1, *images.shape[1:])
        sensitivity = total if sensitivity is None else sensitivity * total
    if sensitivity is not None:
        if not relative_exposure:
            mean = _mean_exposure(sensitivity, _restrict(observed, sensitivity > 0, images))
            sensitivity = sensitivity / per_image(mean, sensitivity)
            unit = mean if unit is None else mean * unit
        # Any fainter, and round-off in the background would outweigh the scene.
        sensitivity = torch.where(sensitivity < torch.finfo(sensitivity.dtype).eps ** 0.5, 0, sensitivity)
        observed = _restrict(observed, sensitivity != 0, images)

    def nonnegative_field(value: Values, name: str) -> Tensor:
        """Return a field that need not be finite where nothing was observed."""
        values = field(value, name)
        if observed is not None and not is_constant(values):
            values = torch.where(observed | values.isfinite(), values, 0)
        checks.check_nonnegative(values, name)
        return values

    if observed is not None:
        images = torch.where(observed, images, 0)
    if read_noise is None:
        checks.check_nonnegative(images, "counts")
    else:
        checks.check_finite(images, "counts")
    dispersion = field(r, "r")
    checks.check_r(dispersion)
    if correlation is not None:
        correlation = checks.like(images, correlation, "correlation").view(-1, 2)

    measurement = Measurement(
        shape,
        counts=images,
        mask=observed,
        background=nonnegative_field(0.0 if background is None else background, "background"),
        phi=dispersion.reciprocal(),
        psf=_lay_out_psfs(psfs, images, shape, ndim, geometry.views, isinstance(psf, VaryingPSF)),
        boundary=geometry.boundary,
        spacing=geometry.spacing,
        upsample=geometry.upsample,
        operator=operator,
        mixing=mixing,
        exposure=sensitivity,
        unit=unit,
        saturated=None if saturated is None else boolean_field(saturated, "saturated"),
        correlation=correlation,
    )
    if read_noise is not None:
        measurement = _add_pedestal(measurement, nonnegative_field(read_noise, "read_noise").square())
    return _scale_views(measurement) if geometry.views else measurement


def _stack_psfs(psf: Values | VaryingPSF | None, counts: Tensor) -> Tensor | None:
    """Return the PSFs on a new first axis, which has several entries only for a varying PSF."""
    if psf is None:
        return None
    if isinstance(psf, VaryingPSF):
        return psf.psfs.to(counts)
    return checks.like(counts, psf, "psf")[None]


def _count_spatial_axes(counts: Tensor, psfs: Tensor | None, geometry: Geometry) -> int:
    psf = None if psfs is None else psfs[0]
    ndim = spatial_rank(psf, geometry.ndim, geometry.views)
    checks.check_image(counts, "counts", ndim)
    if geometry.views and counts.ndim == ndim:
        raise ValueError(
            f"counts of shape {tuple(counts.shape)} needs an axis of views before its {ndim} of space"
        )
    guessed_volume = psf is not None and geometry.ndim is None and not geometry.views and ndim == 3
    if guessed_volume and psf is not None and 1 < psf.shape[0] == counts.shape[-3] <= _MOST_COLOURS:
        raise ValueError(
            f"psf of shape {tuple(psf.shape)} could be one PSF for each of the {psf.shape[0]} colours of "
            "counts, or one 3-D PSF; give ndim=2 for the first, or ndim=3 for the second"
        )
    return ndim


def _as_field(value: Tensor, name: str, shape: tuple[int, ...], ndim: int) -> Tensor:
    """Return `value`, which broadcasts against `shape`, as a field over the last `ndim` axes."""
    checks.check_fits(name, value.shape, shape)
    value = value.reshape((1,) * (len(shape) - value.ndim) + value.shape)
    value = _flatten_leading_axes(value, shape, ndim)
    return value if is_constant(value) else value.expand(-1, *shape[-ndim:])


def _flatten_leading_axes(value: Tensor, shape: tuple[int, ...], ndim: int) -> Tensor:
    space = value.shape[-ndim:]
    if value.shape[:-ndim].numel() > 1:
        value = value.expand(*shape[:-ndim], *space)
    return value.reshape(-1, *space)


def _lay_out_psfs(
    psfs: Tensor | None, images: Tensor, shape: tuple[int, ...], ndim: int, views: bool, varying: bool
) -> Tensor | None:
    """Return the normalised PSFs, in the layout of `Measurement.psf`."""
    if psfs is None:
        return images.new_ones((1, images.shape[1], *(1,) * ndim)) if views else None
    checks.check_fits("psf's leading part", psfs.shape[1:-ndim], shape[:-ndim])
    if varying:
        psfs = normalised(psfs, ndim).movedim(0, -ndim - 1)
    elif views:
        psfs = normalised(psfs[0], ndim).unsqueeze(-ndim - 1)
    else:
        return _flatten_leading_axes(normalised(psfs[0], ndim), shape, ndim)
    if views:
        psfs = psfs.expand(*psfs.shape[: -ndim - 2], images.shape[1], *psfs.shape[-ndim - 1 :])
        psfs = psfs.flatten(-ndim - 2, -ndim - 1)
    return _flatten_leading_axes(psfs, (*shape[: -ndim - views], *psfs.shape[-ndim - 1 :]), ndim + 1)


def _normalise_weights(
    weights: Tensor, leading: tuple[int, ...], detector: tuple[int, ...], geometry: Geometry
) -> tuple[Tensor, Tensor]:
    """Return a varying PSF's weights over their sum in each detector pixel, and that sum: an exposure."""
    frame = tuple(geometry.upsample * size for size in detector)
    checks.check_nonnegative(weights, "weights")
    maps = [_as_field(part, "each map of weights", leading + frame, len(frame)) for part in weights.unbind()]
    weights = torch.stack(maps, 1).expand(-1, -1, *frame)
    total = block_means(weights.sum(1), geometry.upsample)
    divisor = repeated(torch.where(total > 0, total, 1), geometry.upsample)
    return weights / divisor[:, None], total


def _add_pedestal(measurement: Measurement, read_variance: Tensor) -> Measurement:
    pedestal = torch.where(measurement.counts + read_variance < 0, -measurement.counts, read_variance)
    counts = measurement.counts + pedestal
    if measurement.mask is not None:
        counts = torch.where(measurement.mask, counts, 0)
    return measurement.changed(
        counts=counts,
        background=measurement.background + pedestal,
        read_variance=read_variance,
        pedestal=pedestal,
    )


def _scale_views(measurement: Measurement) -> Measurement:
    """Multiply counts, expected counts and r by the number of views, so that a mean likelihood is a sum."""
    views = measurement.counts.shape[1]
    unit = measurement.counts.new_ones(1) if measurement.unit is None else measurement.unit
    return measurement.changed(
        views=views,
        counts=views * measurement.counts,
        background=views * measurement.background,
        phi=measurement.phi / views,
        unit=views * unit,
        read_variance=None if measurement.read_variance is None else views * measurement.read_variance,
        pedestal=None if measurement.pedestal is None else views * measurement.pedestal,
    )


def _restrict(observed: Tensor | None, usable: Tensor, images: Tensor) -> Tensor:
    """Return the mask of the pixels that are both observed and usable."""
    return (usable if observed is None else observed & usable).expand(images.shape)


def _mean_exposure(exposure: Tensor, observed: Tensor) -> Tensor:
    """Return the mean over the observed pixels of each image, or 1 for an image that has none."""
    total = torch.where(observed, exposure, 0).flatten(1).sum(1)
    pixels = observed.flatten(1).sum(1)
    return torch.where(pixels > 0, total / pixels.clamp(min=1), 1)
