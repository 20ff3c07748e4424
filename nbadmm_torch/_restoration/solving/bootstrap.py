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

from nbadmm_torch._arrays.parts import coarser
from nbadmm_torch._ops.blur import blur
from nbadmm_torch._restoration.noise.counts import Counts
from nbadmm_torch._restoration.settings import Settings

_SEED = 0x626F6F74  # Not one that people simulate with.
_LESS_SMOOTHING = 0.25  # The τ of the known scene, over that of the result.
_HIDDEN = 0.03  # Of the background's noise. Sources that faint are lost, so an empty place is not certain.
_LONGEST_SHIFT = 2  # Pixels of the detector, within a plane.


def errors(
    restore: Callable[[Counts, float], np.ndarray], counts: Counts, settings: Settings, seed: list[int]
) -> Iterator[np.ndarray]:
    """As many plausible errors of the scene as were asked for. `restore` takes counts and a factor on τ."""
    if not settings.bootstrap:
        return
    known, n, rng = restore(counts, _LESS_SMOOTHING), settings.upsample, np.random.default_rng([_SEED, *seed])
    known = known + _HIDDEN * float(counts.variance(counts.background).mean()) ** 0.5 / n**known.ndim
    psf, wraps = settings.blur and settings.blur.at(counts.indices), settings.geometry.boundary == "periodic"
    for index in range(settings.bootstrap):
        shift = np.r_[[0] * (known.ndim - 2), rng.integers(-_LONGEST_SHIFT * n, _LONGEST_SHIFT * n + 1, 2)]
        scene = ndimage.shift(known, shift, order=0, mode=(mode := "grid-wrap" if wraps else "reflect"))
        views = np.broadcast_to(scene, (len(counts.values), *scene.shape))
        blurred = blur(views, psf, boundary="periodic" if wraps else "open", ndim=known.ndim).numpy()
        mean = counts.mean(np.stack([coarser(view, n) for view in blurred])).clip(0)
        error = restore(_simulated(counts, mean, rng), 1.0) - scene
        yield (-1) ** index * ndimage.shift(error, -shift, order=0, mode=mode)


def _simulated(counts: Counts, mean: np.ndarray, rng: np.random.Generator) -> Counts:
    """Counts with this mean and the noise of the real ones. What was saturated stays a lower bound."""
    normal, r = counts.correlation.normal(mean.shape, rng), counts.r.clip(max=1e12)
    if any(counts.correlation):  # Log-normal, which like speckle is never negative.
        level = (mean + counts.read_variance).clip(1e-6).astype(float)
        spread = np.sqrt(np.log1p(counts.variance(mean) / level**2))
        values = mean + level * np.expm1(spread * normal - spread**2 / 2)
    else:
        values = rng.poisson(mean * rng.gamma(r, 1 / r, mean.shape)) + counts.read_variance**0.5 * normal
    values = np.where(counts.saturated, np.minimum(values, counts.values), values)
    return replace(counts, values=(values * counts.observed).astype(counts.values.dtype))
