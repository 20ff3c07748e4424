"""Error bars, by the equivariant bootstrap (Tachella and Pereyra 2024).

A known scene is shifted, measured again in simulation and restored, and its error is shifted back. Two
things let the errors show the bias as well as the noise. The known scene is restored with less smoothing
than the result, so that it has detail to lose. And errors alternate in sign, so that what they have in
common adds to their spread instead of cancelling in it.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
from scipy import ndimage

from nbadmm_torch._arrays.parts import sum_blocks
from nbadmm_torch._ops.blur import blur
from nbadmm_torch._restoration.noise.counts import Counts
from nbadmm_torch._restoration.settings import Settings
from nbadmm_torch._restoration.solving.layers import Fit

_SEED = 0x626F6F74  # Not a seed that people simulate with.
_LESS_SMOOTHING = 0.25  # The τ of the known scene, over that of the result.
# Light that is added to the known scene, as a share of the background's noise. Sources that faint are lost,
# so the flux in an empty place is not certain.
_UNDETECTED_LIGHT = 0.03
_LONGEST_SHIFT = 2  # Pixels of the detector, within a plane.


def simulate_errors(
    fit_counts: Callable[[Counts, float], Fit], counts: Counts, settings: Settings, seed: list[int]
) -> Iterator[np.ndarray]:
    """Yield `settings.bootstrap` plausible errors of the scene, in counts and with the scene's shape.

    `fit_counts` restores any counts, given a factor on τ.
    """
    if not settings.bootstrap:
        return
    random = np.random.default_rng([_SEED, *seed])
    background_noise = float(counts.variance(counts.background).mean()) ** 0.5
    known = fit_counts(counts, _LESS_SMOOTHING).scene
    known = known + _UNDETECTED_LIGHT * background_noise / settings.upsample**settings.ndim
    longest_shift = _LONGEST_SHIFT * settings.upsample
    mode = "grid-wrap" if settings.boundary == "periodic" else "reflect"
    for index in range(settings.bootstrap):
        shift = np.zeros(settings.ndim, int)
        shift[-2:] = random.integers(-longest_shift, longest_shift + 1, 2)
        scene = ndimage.shift(known, shift, order=0, mode=mode)
        simulated = _draw_counts(counts, _expected_counts(scene, counts, settings), random)
        error = fit_counts(simulated, 1.0).scene - scene
        yield (-1) ** index * ndimage.shift(error, -shift, order=0, mode=mode)


def _expected_counts(scene: np.ndarray, counts: Counts, settings: Settings) -> np.ndarray:
    """Return the mean counts that `scene` would give in place of `counts`, of shape (views, *detector)."""
    psf = settings.psf and settings.psf.for_part(counts.indices)
    views = np.broadcast_to(scene, (len(counts.values), *scene.shape))
    blurred = blur(views, psf, boundary=settings.boundary, ndim=settings.ndim).numpy()
    return counts.mean(np.stack([sum_blocks(view, settings.upsample) for view in blurred])).clip(0)


def _draw_counts(counts: Counts, mean: np.ndarray, random: np.random.Generator) -> Counts:
    """Return random counts with this mean and the noise of `counts`. Saturated ones stay lower bounds."""
    normal = counts.correlation.draw_normal(mean.shape, random)
    if any(counts.correlation):  # The noise is log-normal, which like speckle is never negative.
        level = (mean + counts.read_variance).clip(1e-6).astype(float)
        log_deviation = np.sqrt(np.log1p(counts.variance(mean) / level**2))
        values = mean + level * np.expm1(log_deviation * normal - log_deviation**2 / 2)
    else:
        r = counts.r.clip(max=1e12)
        photons = random.poisson(mean * random.gamma(r, 1 / r, mean.shape))
        values = photons + np.sqrt(counts.read_variance) * normal
    values = np.where(counts.saturated, np.minimum(values, counts.values), values)
    return replace(counts, values=(values * counts.observed).astype(counts.values.dtype))
