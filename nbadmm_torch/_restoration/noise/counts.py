"""A frame, or a part of one, in the counts that a layer takes."""

from dataclasses import dataclass

import numpy as np
from scipy import ndimage, special

from nbadmm_torch._arrays.parts import Indices
from nbadmm_torch._restoration.noise.correlation import Correlation


@dataclass(frozen=True)
class Counts:
    """The first axis holds the views, even if there is only one. Maps broadcast against the values."""

    values: np.ndarray  # Zero where unobserved.
    observed: np.ndarray
    saturated: np.ndarray
    background: np.ndarray
    exposure: np.ndarray  # Over the mean of the whole frame's.
    r: np.ndarray
    read_variance: float
    correlation: Correlation
    indices: Indices  # Of the rows and columns, in the whole frame.

    def at(self, pixels: Indices | np.ndarray) -> "Counts":
        names = "values", "observed", "saturated", "background", "exposure", "r"
        fields = {name: np.broadcast_to(getattr(self, name), self.values.shape)[pixels] for name in names}
        return Counts(**{**vars(self), **fields})

    def light(self, unobserved: float = 0.0) -> np.ndarray:
        """What each count by itself says of the blurred scene."""
        light = np.full_like(self.values, unobserved)
        return np.divide(self.values - self.background, self.exposure, light, where=self.observed)

    def mean(self, light: np.ndarray) -> np.ndarray:
        return self.exposure * light + self.background

    def variance(self, mean: np.ndarray) -> np.ndarray:
        return mean.clip(0) * (1 + mean.clip(0) / self.r) + self.read_variance

    def finest_detail(self, image: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """The energy of `image` at the highest frequency, over that of the noise. A cap keeps stars small."""
        detail = ndimage.correlate1d(ndimage.correlate1d(image, [1, -2, 1], -1), [1, -2, 1], -2)
        return (self.observed * detail**2 / (36 * self.variance(mean).clip(1))).clip(max=25)

    def half_deviance(self, light: np.ndarray, expected: np.ndarray) -> np.ndarray:
        """The log-likelihood that `light` loses under `expected`, against its own value: about z²/2."""
        y, mean = ((self.mean(x.astype(float)) + self.read_variance).clip(1e-3) for x in (light, expected))
        r = self.r.clip(max=1e15)
        return special.xlogy(y, y / mean) - (y + r) * np.log1p((y - mean) / (mean + r))
