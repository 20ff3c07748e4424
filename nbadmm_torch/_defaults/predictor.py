"""Default schedules from a small, fixed network, which reads a few dozen *descriptors* of the measurement.

The descriptors are averages over the frame in units of the noise, so they serve any count level and any size
of image. Flipping or turning the measurement does not change them. `pretraining.schedules` trains it.
"""

from __future__ import annotations  # The compiler of torch 2.6 cannot trace those of inner functions.

import functools
from pathlib import Path
from typing import Any, NamedTuple

import torch
from safetensors.torch import load_file
from torch import Tensor
from torch.nn import functional

from nbadmm_torch._defaults.power_laws import USUAL_ALPHA, Defaults
from nbadmm_torch._measurement.measurement import Measurement, per_image
from nbadmm_torch._measurement.statistics import ImageStatistics, psf_energy, recorded_psfs
from nbadmm_torch._ops.adjoint import Filtered
from nbadmm_torch._ops.bins import repeated
from nbadmm_torch._ops.grid import Grid

FILE = Path(__file__).with_name("predictor.safetensors")  # A model file of a plain layer.
DESCRIPTORS = 42
_HIDDEN = 96
# Each scheduled quantity is piecewise linear in the iteration's number. A piece has its first iteration, its
# length, and the most by which a logarithm may change in one of its iterations, which keeps a run stable.
_PIECES = (*((first, 1, 1.2) for first in range(9)), (9, 10, 0.56), (19, 20, 0.14))
_SCHEDULED = 4  # The logit of α, and the logarithms of the three ADMM penalties.
# The runs that have a τ of their own, besides the schedule's. "converged" means under `tol`.
OTHER_RUNS = "aitv converged", "local", "local converged", "smooth", "smooth converged"
# The network's weights are stored as one vector, which has these parts in this order.
WEIGHT_SHAPES = {
    "centre": (DESCRIPTORS,),
    "spread": (DESCRIPTORS,),
    "first": (_HIDDEN, DESCRIPTORS + 1),  # The last column of each matrix is its bias.
    "second": (_HIDDEN, _HIDDEN + 1),
    "schedule": (2 + _SCHEDULED * (1 + len(_PIECES)), _HIDDEN + DESCRIPTORS + 1),
    "other_runs": (len(OTHER_RUNS), _HIDDEN + DESCRIPTORS + 1),
}

# Each Gaussian is as wide as the first number times the PSF's width, plus the second number in pixels.
_SMOOTHING_WIDTHS = (0.5, 0.5), (1.2, 1.0), (3.0, 2.0)
_LEAST_VARIANCE = 1e-3  # In counts². With it, total darkness still has a noise to measure against.
_LARGEST_RATIO = 1e6  # Of a count to the noise. Its cube then stays in range.


@functools.cache
def shipped_weights() -> Tensor:
    """Return the vector of weights that a new layer copies."""
    with torch.inference_mode(False):
        return load_file(FILE)["layer.predictor"].clone()


def split_weights(weights: Tensor) -> dict[str, Tensor]:
    """Return the parts of a vector of weights, as views of it."""
    parts = {}
    start = 0
    for name, shape in WEIGHT_SHAPES.items():
        size = shape[0] * (shape[1] if len(shape) > 1 else 1)
        parts[name] = weights[start : start + size].view(shape)
        start += size
    return parts


def predict_defaults(
    weights: Tensor, descriptors: Tensor, statistics: ImageStatistics, steps: Tensor, run: str = "aitv"
) -> Defaults:
    """Return the defaults for the iterations numbered `steps`. `run` is "aitv" or one of `OTHER_RUNS`."""
    # A copy, since distributed training overwrites buffers between the forward and the backward pass.
    parts = split_weights(weights.to(descriptors, copy=True))
    features = network_features(parts, descriptors)
    outputs = _affine(parts["schedule"], features)
    first_values = 20 * (outputs[:, 1 : 2 + _SCHEDULED] / 10).tanh()
    slopes = outputs[:, 2 + _SCHEDULED :].unflatten(1, (-1, _SCHEDULED)).tanh()
    ramps = torch.stack([rate * (steps - first).clamp(0, length) for first, length, rate in _PIECES], 1)
    changes = (ramps @ slopes).transpose(0, 1)

    log_tau, alpha_logit, data, edge, nonnegativity = first_values.unbind(1)
    alpha = (alpha_logit - 1.5 + changes[..., 0]).sigmoid()
    if run != "aitv":
        log_tau = log_tau + _affine(parts["other_runs"], features)[:, OTHER_RUNS.index(run)].clamp(-2.0, 6.0)
    if run.endswith("converged"):  # A larger α would slow the convergence.
        alpha = torch.full_like(alpha, USUAL_ALPHA)
    noise = typical_noise(statistics)
    data = data - 2 * noise.log()
    return Defaults(
        tau=(log_tau - 1).exp() * statistics.sharpness.sqrt() / noise,
        alpha=alpha,
        log_betas=torch.stack([data, data + edge - 2, data + nonnegativity - 2], 1) + changes[..., 1:],
        start_width=(3 * (outputs[:, 0] / 3).tanh()).exp(),
    )


def network_features(parts: dict[str, Tensor], descriptors: Tensor) -> Tensor:
    """Return what the outputs are linear in: the last hidden layer, and the bounded descriptors."""
    inputs = 6 * ((descriptors - parts["centre"]) / parts["spread"] / 6).tanh()
    hidden = functional.silu(_affine(parts["first"], inputs))
    hidden = hidden + functional.silu(_affine(parts["second"], hidden))
    return torch.cat([hidden, inputs], 1)


def _affine(matrix: Tensor, inputs: Tensor) -> Tensor:
    return functional.linear(inputs, matrix[:, :-1], matrix[:, -1])


def describe(measurement: Measurement, statistics: ImageStatistics, inliers: Tensor, updates: Any) -> Tensor:
    """Return the descriptors of each image, of shape (batch, DESCRIPTORS).

    `inliers` has a weight for each count, which falls to 0 around a few dominant points. Those points are
    described apart from the rest, so that a hot pixel need not set the schedule of the whole image.
    `updates` is a backend, for its `filtered` and `fused`.
    """
    width, blur = _describe_blur(measurement)
    noise = typical_noise(statistics)
    if measurement.upsample > 1:
        inliers = repeated(inliers, measurement.upsample)
    content = _describe_content(measurement, inliers, width, noise, updates)
    moments = [
        noise,
        statistics.relative_noise,
        statistics.nonconvexity,
        statistics.total_over_signal,
        statistics.correlation_area,
        (statistics.level + _LEAST_VARIANCE) / noise.square(),
    ]
    grid = [
        torch.full_like(noise, value) for value in (measurement.ndim - 2.0, min(measurement.axis_weights))
    ]
    columns = [*(value.log() for value in moments), *grid, *blur, *content.unbind(1)]
    return torch.stack([column.expand(measurement.batch) for column in columns], 1)


def typical_noise(statistics: ImageStatistics) -> Tensor:
    """Return the standard deviation of a typical count of each image, which is never zero."""
    return (statistics.noise.square() + _LEAST_VARIANCE).sqrt()


def _describe_blur(measurement: Measurement) -> tuple[Tensor, list[Tensor]]:
    """Return the σ in pixels of a Gaussian as steep as the PSF within a plane, and five descriptors."""
    ndim = measurement.ndim
    psfs = functional.pad(recorded_psfs(measurement), [2, 2] * ndim)
    power = psf_energy(psfs)
    slopes = [psf_energy(psfs.diff(dim=axis)) / power for axis in range(-ndim, 0)]
    lateral_slope = (slopes[-2] + slopes[-1]) / 2
    axial_slope = slopes[0] if ndim == 3 else lateral_slope
    curvature = (psf_energy(psfs.diff(n=2, dim=-2)) + psf_energy(psfs.diff(n=2, dim=-1))) / power
    peak = (psfs**3).flatten(2).sum(2).mean(1).abs() / power
    descriptors = [
        power,
        lateral_slope,
        axial_slope / lateral_slope,
        curvature / lateral_slope**2,
        peak / power,
    ]
    return (2 * lateral_slope).rsqrt(), [(value + 1e-12).log() for value in descriptors]


class _Content(NamedTuple):
    """The images that `_average_content` reads."""

    signal: Tensor  # The counts less the background.
    fine: Tensor  # The same under the three Gaussians.
    middle: Tensor
    wide: Tensor
    observed: Tensor
    weights: Tensor  # Of the inliers that were observed.
    background: Tensor
    phi: Tensor
    pedestal: Tensor | None


def _describe_content(
    measurement: Measurement, inliers: Tensor, psf_width: Tensor, noise: Tensor, updates: Any
) -> Tensor:
    """Return descriptors of the detail at three scales, the brightness and the outliers: (batch, 29)."""
    counts_per_pixel = measurement.upsample**measurement.ndim
    measurement = measurement.as_one_view().on_scene_grid()
    signal = measurement.counts - measurement.background
    observed = torch.ones_like(signal) if measurement.mask is None else measurement.mask.to(signal.dtype)
    weights = inliers * observed
    exposure = measurement.exposure
    sensitivity = weights if exposure is None else exposure * weights
    smoothed, noise_gains = _smooth(signal * weights, sensitivity, psf_width, measurement, updates.filtered)
    fine, middle, wide = smoothed if exposure is None else (exposure * image for image in smoothed)
    noise_gains[0] = noise_gains[0] / counts_per_pixel**0.5
    content = _Content(
        signal,
        fine,
        middle,
        wide,
        observed,
        weights,
        measurement.background,
        measurement.phi,
        measurement.pedestal,
    )
    return updates.fused(_average_content)(content, noise_gains, psf_width, noise)


def _average_content(
    content: _Content, noise_gains: list[Tensor], psf_width: Tensor, noise: Tensor
) -> Tensor:
    """Return the descriptors that `_describe_content` promises."""
    signal, fine, middle, wide, observed, weights, background, phi, pedestal = content
    total_weight = weights.flatten(1).sum(1) + 1e-6
    unit = per_image(noise, signal).reciprocal()

    def average(field: Tensor) -> Tensor:
        return (field * weights).flatten(1).sum(1) / total_weight

    light = middle.relu()
    mean_background = per_image(average(background), signal)
    mean = light + mean_background
    photons = mean
    if pedestal is not None:  # Only the light is overdispersed.
        photons = (mean - per_image(average(pedestal), signal)).relu()
    local_variance = torch.addcmul(mean + _LEAST_VARIANCE, phi * photons, photons)
    local_precision = local_variance.rsqrt()

    descriptors = []
    # How significant each band is, how strong, how skewed, how sparse, and how bright where it is strong.
    bands = signal - fine, fine - middle, middle - wide
    for band, gain in zip(bands, noise_gains, strict=True):
        band = band / gain
        squared_significance = (band * local_precision).square()
        log_power = squared_significance.log1p()
        scaled = (band * unit).clamp(-_LARGEST_RATIO, _LARGEST_RATIO)
        squares = scaled.square()
        power = average(squares) + 0.1
        descriptors += [
            (average(log_power) + 0.05).log(),
            average(log_power.square()).log1p(),
            (average(squared_significance) + 0.1).log(),
            power.log(),
            _signed_log(average(squares * scaled) / power**1.5),
            (average(squares.square()) / power.square()).log1p(),
            (average(squares * local_variance) / (power * noise.square()) + 0.1).log(),
        ]

    # How the variance and the light are distributed, and how uneven the background is.
    brightness = light * local_precision
    descriptors += [
        average((local_variance * unit.square()).log()),
        average(brightness.log1p()),
        average(brightness / (1 + brightness)),
        average((background - mean_background).abs() * unit.square()).log1p(),
    ]

    # The energy of the outliers, their height in the noise and in their own, and their area.
    excess = ((signal - wide).relu() * (observed - weights) * unit).clamp(max=_LARGEST_RATIO)
    flux, energy, cube = ((excess**power).flatten(1).sum(1) for power in (1, 2, 3))
    height = cube / (energy + 1)
    area = flux.square() / (energy + 1) / (psf_width + 0.5) ** (signal.ndim - 1)
    descriptors += [
        (energy / total_weight).log1p(),
        height.log1p(),
        (height / noise).log1p(),
        area.log1p(),
    ]
    return torch.stack(descriptors, 1)


def _smooth(
    signal: Tensor, weights: Tensor, psf_width: Tensor, measurement: Measurement, filtered: Filtered
) -> tuple[list[Tensor], list[Tensor]]:
    """Return the weighted signal under three Gaussians, and the noise gain of each band between them."""
    ndim = signal.ndim - 1
    grid = Grid.around(signal.shape[1:], (8,) * (ndim - 2) + (24, 24), measurement.boundary)
    laplacian = grid.laplacian(measurement.axis_weights, signal)
    widths = [per_image(factor * psf_width + pixels, signal) for factor, pixels in _SMOOTHING_WIDTHS]
    gaussians = [(-0.5 * width.square() * laplacian).clamp(min=-40.0).exp() for width in widths]

    totals = map(grid.crop, filtered(grid.pad(signal, 0), grid, *gaussians))
    total_weights = map(grid.crop, filtered(grid.pad(weights, 0), grid, *gaussians))
    smoothed = [total / weight.clamp(min=1e-3) for total, weight in zip(totals, total_weights, strict=True)]
    bands = zip([torch.ones_like(laplacian), *gaussians[:-1]], gaussians, strict=True)
    return smoothed, [grid.filter_norm((finer - wider).square()) + 1e-4 for finer, wider in bands]


def _signed_log(values: Tensor) -> Tensor:
    return values.sign() * values.abs().log1p()
