"""Batches of simulated measurements, each of which depends on the seed and the step alone."""

import math
from typing import Any, NamedTuple

import torch
from torch import Tensor

from nbadmm_torch._iteration.problem import Geometry
from nbadmm_torch._layer.instrument import Instrument
from nbadmm_torch._ops.blur import blur
from nbadmm_torch._ops.likelihood import sample_counts
from nbadmm_torch._training.batches import seeded
from pretraining.chance import chance, log_uniform, one_of, uniform
from pretraining.general import optics, specimens
from pretraining.instruments import any_mask, correlated
from pretraining.scenes import Library, Shape, random_field


class Layout(NamedTuple):
    """The sizes in a batch. Frames and margins add up to grids that are quick to transform."""

    size: int
    frame: Shape
    window: Shape
    boundary: str = "open"


PLANES = {
    Layout(5, (56, 72), (21, 21)): 67,
    Layout(4, (66, 66), (31, 31)): 22,
    Layout(4, (56, 72), (1, 1)): 11,
}
# A periodic volume has no margin to pay for. The open ones teach what comes from beyond the faces.
VOLUMES = {
    Layout(2, (24, 32, 32), (21, 31, 31), "periodic"): 40,
    Layout(3, (16, 32, 32), (9, 13, 13), "periodic"): 13,
    Layout(1, (20, 24, 48), (13, 25, 25)): 16,
    Layout(1, (20, 28, 44), (21, 41, 41)): 8,
    Layout(1, (28, 36, 44), (39, 41, 41)): 9,
    Layout(1, (36, 48, 48), (79, 101, 101), "periodic"): 17,
    Layout(3, (16, 32, 32), (1, 1, 1), "periodic"): 2,
}


class Truth(NamedTuple):
    clean: Tensor
    variance: Tensor  # Of the counts, in the scene's units.
    mean: Tensor  # The blurred scene.
    starry: Tensor  # Which scenes have unresolved points,
    extended: Tensor  # and the scene without them.


class Batch(NamedTuple):
    counts: Tensor
    arguments: dict[str, Any]  # Of the layer's call.
    truth: Truth


def batch_at(library: Library, seed: int, step: int, ndim: int) -> Batch:
    with seeded(seed, step, ndim):
        layout = one_of(PLANES if ndim == 2 else VOLUMES)
        # The voxel's shape is one for the whole batch, and so is the microscope.
        error, microscope, spacing = _psf_error(0.6 if layout.window[0] > 30 else 0.15), None, None
        if ndim == 3 and max(layout.window) > 1:
            *microscope, step_size = optics.volume_psfs(layout.window, error)
            spacing = (max(step_size, 1.0), 1.0, 1.0) if chance(0.85) else None
        exposed = chance(0.08)
        frames = [_frame(library, layout, microscope, exposed) for _ in range(layout.size)]
        fields = {name: torch.stack([frame[name] for frame in frames]) for name in frames[0]}
    counts, truth = fields.pop("counts"), Truth(*map(fields.pop, Truth._fields))
    psf, correlation = fields.pop("psf"), fields.pop("correlation")
    # Planes get narrower margins than usual, which saves a third of the time.
    margins = (max(layout.window[0] // 2, 12),) * 2 if ndim == 2 else None
    geometry = Geometry(layout.boundary, spacing, margins)
    instrument = Instrument(psf if max(layout.window) > 1 else None, ndim, geometry, correlation=correlation)
    return Batch(counts, fields | {"psf": instrument}, truth)


def _psf_error(probability: float) -> float:
    return uniform(-0.11, 0.11) if chance(probability) else 0.0


def _frame(
    library: Library, layout: Layout, microscope: list[Tensor] | None, exposed: bool
) -> dict[str, Tensor]:
    frame, window, ndim = layout.frame, layout.window, len(layout.frame)
    psf = believed = torch.ones(window)
    is_sky = chance(0.28 if ndim == 2 else 0.02)
    if max(window) > 1:  # If it is wrong more often, the model learns to shrink the flux of every star.
        psf, believed = microscope or optics.plane_psfs(window[0], _psf_error(0.15))
    # Under a PSF wider than believed, a point looks like a spot of this squared width, in PSFs.
    broadening = max(float(believed.norm() / believed.sum() * psf.sum() / psf.norm()) ** (4 / ndim) - 1, 0.0)
    rim = [0 if layout.boundary == "periodic" else k // 2 for k in window]
    shape = tuple(n + 2 * k for n, k in zip(frame, rim, strict=True))
    inner = tuple(slice(k, k + n) for n, k in zip(frame, rim, strict=True))

    def observe(scene: Tensor) -> Tensor:
        return blur(scene, psf, boundary="periodic")[inner]

    sharpness, speckled = float(psf.norm() / psf.sum()), max(window) == 1 and not is_sky and chance(0.35)
    if is_sky:
        scene, background, r, fluxes = _sky(shape, sharpness)
    else:
        kind, scene = specimens.specimen(library, shape, ndim == 3 and window[0] > 30 and chance(0.4))
        peak, background, r = _levels(kind == "photo")
        if speckled:
            scene, peak, background, r = (
                scene + log_uniform(0.02, 0.5),
                log_uniform(300, 3e4),
                0.0,
                log_uniform(2, 30),
            )
        scene = scene * peak / observe(scene).max().clamp(min=0.01)
        scene += peak * log_uniform(0.005, 0.5) * (kind != "photo" and chance(0.2))
        fluxes = torch.tensor([peak / sharpness**2 * log_uniform(0.3, 2000) for _ in range(2 * chance(0.06))])
    truth = exact = torch.zeros(shape)
    if len(fluxes):
        # A faint star looks just like a small spot. A model paid for sharpening the one would ruin the other,
        # so a star's target is as wide as its counts cannot rule out.
        fluxes, level = fluxes.clamp(max=3e5 / sharpness**2), background + float(scene.mean())
        significance = fluxes * sharpness / (level * (1 + level / r) + fluxes * sharpness**2 + 1e-6).sqrt()
        widths = 0.28 * sharpness ** (-2 / ndim) * (5 / significance + broadening).sqrt()
        widths = widths.minimum((7 / significance).clamp(0.65, 1.5))
        truth, exact = specimens.stars(
            shape, fluxes, widths * (max(window) > 1), 0.55 * sharpness ** (-2 / ndim)
        )
    light, clean = observe(scene + exact).relu(), (scene + truth)[inner]

    exposure = (uniform(0.1, 0.7) * random_field(frame, 12)).exp() if exposed else torch.ones(())
    mean = exposure * light + background
    counts, correlation = _speckle(mean, r) if speckled else _counts(mean, r)
    gain = math.exp(uniform(-0.3, 0.3)) if chance(0.25) else 1.0  # As an estimate would get it wrong.
    constant = torch.ones((1,) * ndim)
    return {
        "counts": gain * counts,
        "clean": gain * clean,
        "mean": gain * light,
        "variance": gain**2 * mean * (1 + mean / r) / exposure.square(),
        "starry": torch.tensor(len(fluxes) > 0),
        "extended": gain * scene[inner],
        "psf": believed,
        "correlation": correlation,
        "mask": any_mask(frame) if chance(0.4) else torch.ones(frame, dtype=torch.bool),
        "background": constant * gain * background,
        "r": constant * r * (log_uniform(0.6, 1.6) if chance(0.2) else 1),
    } | ({"exposure": exposure} if exposed else {})


def _counts(mean: Tensor, r: float) -> tuple[Tensor, Tensor]:
    """With the correlation of neighbours, which some bright ones have."""
    counts = sample_counts(mean, r)
    noise, correlation = correlated(counts - mean, 0.1 * (mean.min().item() > 30 and r > 30))
    return (mean + noise).relu() if correlation.any() else counts, correlation


def _speckle(mean: Tensor, r: float) -> tuple[Tensor, Tensor]:
    """The same under speckle with grains wider than a pixel, and a contrast that varies."""
    grains, correlation = correlated(torch.randn(mean.shape), 0.85)
    variance = (uniform(0, 0.4) * random_field(mean.shape, 15)).exp() / (9 * r)
    gamma = (1 - variance + variance.sqrt() * grains).relu() ** 3  # After Wilson and Hilferty.
    return torch.poisson(mean * gamma), correlation


def _levels(photograph: bool) -> tuple[float, float, float]:
    """The peak of the blurred scene, the background and r."""
    peak = log_uniform(10, 300 if photograph else 2000)
    if not photograph and chance(0.15):
        peak = log_uniform(2000, 6e4)
    elif chance(0.3):
        peak = log_uniform(0.3, 6e4) if chance(0.88) else log_uniform(0.02, 0.5)
    background = peak * log_uniform(0.002, 1) * chance(0.15 if photograph else 0.65)
    if chance(0.25 if photograph else 0.65):
        return peak, background, math.inf
    return (
        peak,
        background,
        log_uniform(0.3, 5) if chance(0.25 if photograph else 0.15) else log_uniform(5, 1000),
    )


def _sky(shape: Shape, sharpness: float) -> tuple[Tensor, float, float, Tensor]:
    """Its extended light, the background that is given, r, and the fluxes of its stars."""
    level = log_uniform(3, 1e4) if chance(0.8) else log_uniform(0.01, 3)
    r = math.inf if chance(0.85) else max(level, 1) * log_uniform(0.2, 30)
    noise = math.sqrt(level * (1 + level / r) + sharpness)
    count, brightest = int(log_uniform(1, 70)), log_uniform(8, 4000 if chance(0.7) else 80)
    significance = 3 * (brightest / 3) ** (torch.rand(count) ** uniform(0.7, 2.5))
    significance[: count // 4] = significance[count - count // 4 :] * uniform(0.6, 1)  # These may form pairs.
    fluxes = significance * noise / sharpness
    scene = specimens.galaxies(shape, noise) if len(shape) == 2 and chance(0.55) else torch.zeros(shape)
    if chance(0.15):  # A nebula, or a sky that is not level.
        scene += noise * log_uniform(0.05, 5) * (random_field(shape, log_uniform(4, 25)) + 1).relu()
    given = one_of({level: 42, 0.0: 43, max(level - noise * log_uniform(0.02, 2), 0.0) + 1e-9: 15})
    return scene + max(level - given, 0.0), given, r, fluxes
