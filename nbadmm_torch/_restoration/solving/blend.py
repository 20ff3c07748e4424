"""How "auto" blends the general and the deep model, as a continuous function of the data.

The deep model is best without blur, and as good and quicker on noisy pictures. The general one is best on all
else, and keeps the flux of sources. On unblurred detail far above the noise, neither improves on the counts.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from nbadmm_torch._arrays.parts import Map
from nbadmm_torch._restoration.noise.counts import Counts
from nbadmm_torch._restoration.solving.layers import Caller, Fit, first_layer

_MEAN_COUNTS = 0.02, 0.1  # The deep model's share grows over this range.
_EXCESS_PRECISIONS = 1.0, 2.5  # Without blur, it falls over this range of that statistic,
_UNDER_CORRELATION = (0.1, 0.3), (1.0, 0.6)  # and as the noise's correlation grows.
_RELATIVE_NOISES, _SPARSITIES = (0.04, 0.12), (1.0, 1.01)  # Under blur, it grows with noise and contrast,
_PEAKEDNESSES, _TOTALS_OVER_SIGNAL = (1.2, 2.2), (1.1, 1.5)  # and falls for bright tails, for a sky,
_PROMINENCES = 12.0, 30.0  # and with the peak's height over the interquartile range.
_DETAILS = 1.2, 2.0  # Over this range of the finest detail over the noise, clean counts take over.


class Blend(NamedTuple):
    first: str  # The layer that has what the deep model has not.
    deep: float = 0.0  # The most that the deep model gets,
    clean: float = 0.0  # and that the counts themselves get.
    median: float = 0.0  # Of the frame's light.
    spread: float = np.inf

    @staticmethod
    def of(sample: Counts, caller: Caller) -> "Blend":
        settings, statistics = caller.settings, caller.statistics
        if settings.regulariser != "auto" or (settings.blur and settings.ndim == 3):
            return Blend(first_layer(settings))
        deep = np.interp(statistics.level.item() * settings.upsample**settings.ndim, _MEAN_COUNTS, (0, 1))
        if not settings.blur:
            clean = np.interp(statistics.excess_precision.item(), _EXCESS_PRECISIONS, (0, 1))
            white = np.interp(max(sample.correlation), *_UNDER_CORRELATION)
            return Blend("general", deep * white * (1 - clean), clean)
        deep *= np.interp(statistics.relative_noise.item(), _RELATIVE_NOISES, (0, 1))
        deep *= np.interp(statistics.sparsity.item(), _SPARSITIES, (0, 1))
        deep *= np.interp(statistics.peakedness.item(), _PEAKEDNESSES, (1, 0))
        deep *= np.interp(statistics.total_over_signal.item(), _TOTALS_OVER_SIGNAL, (1, 0))
        low, median, high = np.quantile(_smoothed_light(sample)[sample.observed], [0.25, 0.5, 0.75])
        return Blend("general", deep, 0.0, median, max(high - low, 0.25))

    def run(self, caller: Caller, counts: Counts, strength: Map, alpha: float) -> Fit:
        """The shares follow the counts at hand, which may hold a source that the sample did not."""
        prominence = (_smoothed_light(counts).max() - self.median) / self.spread if self.deep else 0.0
        if not (share := float(self.deep * np.interp(prominence, _PROMINENCES, (1, 0)))):
            return caller.run(self.first, counts, strength, alpha)
        deep = caller.run("deep", counts, strength, alpha)
        first = deep._replace(iterations=0) if share == 1 else caller.run(self.first, counts, strength, 0)
        scene, fitted = (a + share * (b - a) for a, b in zip(first[:2], deep[:2], strict=True))
        return Fit(scene, fitted, first.iterations + deep.iterations, first.converged, share)

    def share_of_counts(self, counts: Counts) -> np.ndarray:
        if not self.clean:
            return np.zeros((), counts.values.dtype)
        counts = replace(counts, read_variance=0.0)  # Even texture can pass for it.
        detail = ndimage.gaussian_filter(counts.finest_detail(counts.values, counts.values), 3, axes=(-2, -1))
        share = self.clean * np.interp(detail, _DETAILS, (0, 1)) * counts.observed
        return share.min(0).astype(detail.dtype)

    def in_words(self, deep: float) -> str:
        shares = (self.first, 1 - deep), ("deep", deep)
        return " + ".join(f"{share:.2g} {name}" for name, share in shares if share > 1e-6)


def _smoothed_light(counts: Counts) -> np.ndarray:
    light, exposure = counts.exposure * counts.light(), counts.exposure * counts.observed
    light, exposure = (ndimage.uniform_filter(x, 3, axes=(-2, -1)) for x in (light, exposure))
    return light / exposure.clip(0.1)
