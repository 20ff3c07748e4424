"""Batches of simulated measurements, each of which depends on the seed and the step alone."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn import functional

from nbadmm_torch._measurement.measurement import Geometry
from nbadmm_torch._ops.blur import blur
from nbadmm_torch._ops.likelihood import sample_counts
from nbadmm_torch._training.batches import seeded
from pretraining import optics, specimens
from pretraining.chance import chance, log_uniform, one_of, uniform
from pretraining.instruments import any_mask, correlated
from pretraining.scenes import Library, Shape, random_field, softened

_WRONG_PSFS = 0.55  # The share of planes and compact volumes whose given PSF is wrong.
# The shares of each subject, in planes and in volumes.
_SUBJECTS = {2: {"specimen": 66, "sky": 22, "beads": 12}, 3: {"specimen": 82, "sky": 7, "beads": 11}}


class Layout(NamedTuple):
    """The sizes in a batch. Frames and margins add up to grids that are quick to transform."""

    size: int
    frame: Shape
    window: Shape  # Of the PSF. One pixel means no blur.
    boundary: str = "open"
    zoom: float = 1.0  # It enlarges the specimen and the PSF, as finer pixels would.
    diffraction: bool = True  # In 3-D, whether the PSF is a microscope's or a plain ellipsoid.
    hot_pixels: float = 0.0  # The share of specimens that have one.


PLANES = {
    Layout(5, (56, 72), (21, 21)): 46,
    Layout(4, (66, 66), (31, 31)): 30,
    Layout(4, (56, 72), (1, 1)): 24,
}
# A periodic volume has no margin to pay for. The open ones teach what comes from beyond the faces.
VOLUMES = {
    Layout(2, (24, 32, 32), (21, 31, 31), "periodic"): 32,
    Layout(3, (16, 32, 32), (9, 13, 13), "periodic"): 8,
    Layout(1, (20, 24, 48), (13, 25, 25)): 14,
    Layout(1, (20, 28, 44), (21, 41, 41)): 8,
    Layout(1, (28, 36, 44), (39, 41, 41)): 7,
    Layout(1, (36, 48, 48), (79, 101, 101), "periodic"): 12,
    Layout(2, (14, 26, 34), (15, 15, 15), diffraction=False): 28,
    Layout(3, (16, 32, 32), (1, 1, 1), "periodic"): 6,
}
# For the schedules, which run under a PSF of any width without binning, and mostly on open volumes.
WIDE_LAYOUTS = {
    Layout(6, (60, 76), (21, 21), hot_pixels=0.1): 34,
    Layout(5, (66, 66), (31, 31), hot_pixels=0.1): 14,
    Layout(6, (72, 88), (1, 1), hot_pixels=0.1): 14,
    Layout(4, (90, 90), (51, 51), zoom=2.1): 14,
    Layout(3, (112, 112), (81, 81), zoom=3.6): 11,
    Layout(1, (20, 36, 48), (13, 25, 25)): 4,
    Layout(1, (28, 40, 44), (21, 41, 41)): 3,
    Layout(1, (18, 34, 34), (15, 15, 15), diffraction=False): 11,
    Layout(2, (16, 32, 32), (1, 1, 1)): 4,
}


class Truth(NamedTuple):
    clean: Tensor
    variance: Tensor  # Of the counts, in the scene's units.
    mean: Tensor  # The blurred scene.
    starry: Tensor  # Which scenes have unresolved points,
    extended: Tensor  # and the scene without them.
    is_sky: Tensor  # Where the points are the subject, and do not just lie beside a specimen.
    has_hot_pixel: Tensor


class Batch(NamedTuple):
    counts: Tensor
    arguments: dict[str, Any]  # Of the layer's call.
    truth: Truth


class Scene(NamedTuple):
    """What lies in front of the detector, in counts, with a rim beyond the frame."""

    extended: Tensor
    fluxes: Tensor  # Of its unresolved points.
    background: float
    r: float
    speckled: bool = False
    is_blank: bool = True  # Whether it has next to nothing to show besides its points.


def batch_at(library: Library, seed: int, step: int, layouts: Mapping[Layout, float]) -> Batch:
    """Return the batch of one step, in one of the `layouts`, which come with their shares."""
    with seeded(seed, step):
        layout = one_of(layouts)
        ndim = len(layout.frame)
        blurred = max(layout.window) > 1
        microscope = None
        spacing = None
        if ndim == 3 and blurred:  # The voxel's shape is one for the whole batch, and so is the microscope.
            if layout.diffraction:
                error = 0.7 * _psf_error(0.6 if layout.window[0] > 30 else 0.25)
                *microscope, step_size = optics.volume_psfs(layout.window, error)
            else:
                *microscope, step_size = optics.ellipsoid_psfs(layout.window, _psf_error(_WRONG_PSFS))
            spacing = (max(step_size, 1.0), 1.0, 1.0) if chance(0.85) else None
        exposed = chance(0.08)
        read_out = chance(0.14)
        frames = [_frame(library, layout, microscope, exposed, read_out) for _ in range(layout.size)]
        fields = {name: torch.stack([frame[name] for frame in frames]) for name in frames[0]}
    counts = fields.pop("counts")
    truth = Truth(*map(fields.pop, Truth._fields))
    settings = {
        "psf": fields["psf"] if blurred else None,
        "geometry": Geometry(ndim, layout.boundary, spacing),
    }
    return Batch(counts, fields | settings, truth)


def _psf_error(probability: float) -> float:
    return uniform(-0.16, 0.16) if chance(probability) else 0.0


def _frame(
    library: Library, layout: Layout, microscope: list[Tensor] | None, exposed: bool, read_out: bool
) -> dict[str, Tensor]:
    """Return one measurement with its truth. `read_out` adds a camera's read noise."""
    frame = layout.frame
    blurred = max(layout.window) > 1
    psf = believed = torch.ones(layout.window)
    if blurred:
        error = _psf_error(_WRONG_PSFS)
        psf, believed = microscope or optics.plane_psfs(layout.window[0], error, layout.zoom)
    rim = [0 if layout.boundary == "periodic" else size // 2 for size in layout.window]
    shape = tuple(size + 2 * width for size, width in zip(frame, rim, strict=True))
    inner = tuple(slice(width, width + size) for size, width in zip(frame, rim, strict=True))

    subject = one_of(_SUBJECTS[len(frame)])
    if subject == "sky":
        scene = _sky(shape, _sharpness(psf))
    elif subject == "beads":
        scene = _beads(shape, psf)
    else:
        scene = _specimen(library, layout, shape, psf, inner)
    is_sky = scene.is_blank and len(scene.fluxes) > 0
    points, exact_points = _points(scene, layout, psf, believed)
    light = blur(scene.extended + exact_points, psf, boundary="periodic")[inner].relu()

    exposure = (uniform(0.1, 0.7) * random_field(frame, 12)).exp() if exposed else torch.ones(())
    mean = exposure * light + scene.background
    if scene.speckled:
        counts, correlation = _speckle(mean, scene.r)
    else:
        counts, correlation = _counts(mean, scene.r, 0.08 if blurred else 0.35)
    read_noise = _read_noise(frame) if read_out else torch.zeros(())
    counts = counts + read_noise * torch.randn(frame)
    variance = mean * (1 + mean / scene.r) + read_noise.square()
    clean = (scene.extended + points)[inner]
    has_hot_pixel = not is_sky and layout.hot_pixels > 0 and chance(layout.hot_pixels)
    if has_hot_pixel:  # It counts as a point beside the specimen.
        place = tuple(int(uniform(0, size)) for size in frame)
        charge = variance.max().sqrt() * log_uniform(30, 1e5)
        counts[place] += charge
        clean[place] += charge

    # As an estimate would get them wrong. Correlated noise is much harder to tell from the scene.
    gain = math.exp(uniform(-0.3, 0.3)) if chance(0.25) else 1.0
    r_factor = log_uniform(0.6, 1.6) if chance(0.2) else 1.0
    if correlation.any():
        r_factor = log_uniform(0.55, 1.8)
        correlation = (correlation + uniform(-0.08, 0.08)).relu()
    constant = torch.ones((1,) * len(frame))
    fields = {
        "counts": gain * counts,
        "clean": gain * clean,
        "mean": gain * light,
        "variance": gain**2 * variance / exposure.square(),
        "starry": torch.tensor(len(scene.fluxes) > 0 or has_hot_pixel),
        "extended": gain * scene.extended[inner],
        "is_sky": torch.tensor(is_sky),
        "has_hot_pixel": torch.tensor(has_hot_pixel),
        "psf": believed,
        "correlation": correlation,
        "mask": any_mask(frame) if chance(0.4) else torch.ones(frame, dtype=torch.bool),
        "background": constant * gain * scene.background,
        "r": constant * scene.r * r_factor,
    }
    if exposed:
        fields["exposure"] = exposure
    if read_out:
        fields["read_noise"] = gain * read_noise
    return fields


def _sharpness(psf: Tensor) -> float:
    return float(psf.norm() / psf.sum())


def _specimen(library: Library, layout: Layout, shape: Shape, psf: Tensor, inner: tuple[slice, ...]) -> Scene:
    """Return a resolved scene. A few also have two bright points."""
    thick = len(shape) == 3 and layout.window[0] > 30 and chance(0.4)
    zoom = uniform(1, 1.5 * layout.zoom) if layout.zoom > 1 else 1
    kind, light = specimens.specimen(library, tuple(round(size / zoom) for size in shape), thick)
    if zoom > 1:
        light = functional.interpolate(light[None, None], shape, mode="bicubic")[0, 0].relu()
    peak, background, r = _levels(kind == "photo")
    speckled = max(layout.window) == 1 and chance(0.42)
    if speckled:
        light = light + log_uniform(0.02, 0.5)
        if chance(0.6):
            light = specimens.with_scatterers(light)
        peak = log_uniform(300, 3e4)
        background = 0.0
        r = log_uniform(2, 30)
    light = (
        light * peak / blur(light, psf, boundary="periodic")[inner].max().clamp(min=0.01 * light.max() + 1e-6)
    )
    if kind != "photo" and chance(0.3):  # A background that was not given.
        light = light + peak * log_uniform(0.002, 0.5)
    fluxes = [peak / _sharpness(psf) ** 2 * log_uniform(0.3, 2000) for _ in range(2 * chance(0.09))]
    return Scene(light, torch.tensor(fluxes), background, r, speckled, kind == "flat" or peak < 2)


def _points(scene: Scene, layout: Layout, psf: Tensor, believed: Tensor) -> tuple[Tensor, Tensor]:
    """Return the unresolved points as the result should show them, and as they must be blurred.

    A faint star looks just like a small spot. A model paid for sharpening the one would ruin the other,
    so a star's target is as wide as its counts cannot rule out.
    """
    shape = tuple(scene.extended.shape)
    if len(scene.fluxes) == 0:
        return torch.zeros(shape), torch.zeros(shape)
    sharpness = _sharpness(psf)
    fluxes = scene.fluxes.clamp(max=3e5 / sharpness**2)
    if max(layout.window) == 1:  # Without a PSF, the target keeps whatever blur the optics had.
        width = log_uniform(0.4, 2.5)
        points, _ = specimens.stars(shape, fluxes * (1 + 3 * width**2), torch.zeros_like(fluxes))
        points = softened(points, width, axial=uniform(0.5, 1.3))
        return points, points
    ndim = len(shape)
    level = scene.background + float(scene.extended.mean())
    significance = fluxes * sharpness / (level * (1 + level / scene.r) + fluxes * sharpness**2 + 1e-6).sqrt()
    # Under a PSF wider than believed, a point looks like a spot of this squared width, in PSFs.
    broadening = max((_sharpness(believed) / sharpness) ** (4 / ndim) - 1, 0.0)
    psf_width = 0.28 * sharpness ** (-2 / ndim)
    widths = psf_width * (1 / significance + broadening).sqrt()
    widths = widths.minimum(layout.zoom * (4 / significance).clamp(0.4, 1.0))
    return specimens.stars(shape, fluxes, widths, 2 * psf_width)


def _read_noise(frame: Shape) -> Tensor:
    """Return the map of an sCMOS camera, on which a few pixels are much noisier than the rest."""
    typical = log_uniform(0.5, 8) * (uniform(0, 0.3) * torch.randn(frame[-2:])).exp()
    noisy = torch.rand(frame[-2:]) < log_uniform(0.002, 0.05) * chance(0.75)
    return (typical * torch.where(noisy, uniform(2, 10), 1.0)).expand(frame)


def _counts(mean: Tensor, r: float, probability: float) -> tuple[Tensor, Tensor]:
    """Return counts, and the correlation of neighbours, which bright ones have with this probability."""
    counts = sample_counts(mean, r)
    noise, correlation = correlated(counts - mean, probability * (mean.min().item() > 15 and r > 30))
    return (mean + noise).relu() if correlation.any() else counts, correlation


def _speckle(mean: Tensor, r: float) -> tuple[Tensor, Tensor]:
    """Return the same under speckle with grains wider than a pixel, and a contrast that varies."""
    grains, correlation = correlated(torch.randn(mean.shape), 0.85)
    variance = (uniform(0, 0.4) * random_field(mean.shape, 15)).exp() / (9 * r)
    gamma = (1 - variance + variance.sqrt() * grains).relu() ** 3  # After Wilson and Hilferty.
    return torch.poisson(mean * gamma), correlation


def _levels(photograph: bool) -> tuple[float, float, float]:
    """Return the peak of the blurred scene, the background and r."""
    peak = log_uniform(10, 300 if photograph else 2000)
    if chance(0.1 if photograph else 0.25):
        peak = log_uniform(2000, 6e4)
    elif chance(0.3):
        peak = log_uniform(0.3, 6e4) if chance(0.88) else log_uniform(0.02, 0.5)
    background = peak * log_uniform(0.002, 1) * chance(0.2 if photograph else 0.55)
    if chance(0.35 if photograph else 0.68):
        return peak, background, math.inf
    if chance(0.25 if photograph else 0.15):
        return peak, background, log_uniform(0.3, 5)
    return peak, background, log_uniform(5, 1000)


def _beads(shape: Shape, psf: Tensor) -> Scene:
    """Return one bright point or a few, on darkness or on even light, which may be given."""
    peak = log_uniform(3, 6e4)
    count = 1 if chance(0.5) else int(log_uniform(2, 40))
    brightness = log_uniform(1.5, 500) ** -torch.rand(count)
    fluxes = brightness / brightness.max() * peak * psf.sum() / psf.max()
    level = peak * log_uniform(2e-4, 0.5) * chance(0.65)
    given = level * chance(0.5)
    r = math.inf if chance(0.75) else log_uniform(1.5, 1000)
    return Scene(torch.full(shape, level - given), fluxes, given, r)


def _sky(shape: Shape, sharpness: float) -> Scene:
    """Return stars on an even sky, which may be given as the background. Some skies have galaxies."""
    level = log_uniform(3, 1e4) if chance(0.55) else log_uniform(0.003, 3) * chance(0.65)
    r = math.inf if chance(0.82) else max(level, 1) * log_uniform(0.2, 30)
    noise = math.sqrt(level * (1 + level / r) + sharpness)
    count = int(log_uniform(1, 70)) if chance(0.75) else 1
    brightest = log_uniform(8, 4000 if chance(0.7) else 80) * (log_uniform(1, 100) if level < 3 else 1)
    if 0.02 < level < 3 and chance(0.6):  # A field of X-ray or gamma-ray sources, with a few photons each.
        count = int(log_uniform(6, 40))
        brightest = log_uniform(5, 40)
    significance = 3 * (brightest / 3) ** (torch.rand(count) ** uniform(0.7, 2.5))
    if level > 3 and chance(0.3):  # Stars that are all alike, as beads or single molecules are.
        significance = log_uniform(10, 300) * (1 + uniform(0, 0.5) * torch.rand(count))
    else:
        significance[-1] = brightest
    significance[: count // 4] = significance[count - count // 4 :] * uniform(0.6, 1)  # These may form pairs.
    light = specimens.galaxies(shape, noise) if len(shape) == 2 and chance(0.4) else torch.zeros(shape)
    if chance(0.25):  # A nebula, or a sky that is not level.
        light += noise * log_uniform(0.05, 20) * (random_field(shape, log_uniform(4, 40)) + 1).relu()
    given = one_of({level: 42, 0.0: 43, max(level - noise * log_uniform(0.02, 2), 0.0) + 1e-9: 15})
    return Scene(light + max(level - given, 0.0), significance * noise / sharpness, given, r)
