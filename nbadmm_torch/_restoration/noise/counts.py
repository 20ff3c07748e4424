"""A frame, or a part of one, in the counts that a layer takes."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from nbadmm_torch._arrays.parts import Indices
from nbadmm_torch._restoration.noise.correlation import Correlation

_MAP_NAMES = ("values", "observed", "saturated", "background", "exposure", "r", "read_variance")


@dataclass(frozen=True)
class Counts:
    """Counts of shape (views, *detector) with their noise. The other arrays broadcast against them.

    In the methods, `light` is the blurred scene, in counts at the frame's mean exposure.
    """

    values: np.ndarray  # Zero where unobserved.
    observed: np.ndarray
    saturated: np.ndarray
    background: np.ndarray
    exposure: np.ndarray  # Over the mean exposure of the whole frame.
    r: np.ndarray
    read_variance: np.ndarray  # Counts².
    correlation: Correlation
    indices: Indices  # Of the rows and columns, in the whole frame.

    @property
    def trusted(self) -> np.ndarray:
        """Where a count was observed and is not just a lower bound."""
        return self.observed & ~self.saturated

    def select(self, pixels: Indices | np.ndarray) -> "Counts":
        """Return the counts and maps of some pixels, as flat arrays."""
        maps = {name: np.broadcast_to(getattr(self, name), self.values.shape)[pixels] for name in _MAP_NAMES}
        return Counts(**{**vars(self), **maps})

    def light(self, unobserved: float = 0.0) -> np.ndarray:
        """Return the light that each count by itself implies, and `unobserved` where there is none."""
        light = np.full_like(self.values, unobserved)
        return np.divide(self.values - self.background, self.exposure, light, where=self.observed)

    def mean(self, light: np.ndarray) -> np.ndarray:
        """Return the mean counts under this light."""
        return self.exposure * light + self.background

    def variance(self, mean: np.ndarray) -> np.ndarray:
        """Return the variance of counts with this mean."""
        mean = mean.clip(0)
        return mean * (1 + mean / self.r) + self.read_variance

    def half_deviance(self, light: np.ndarray, expected_light: np.ndarray) -> np.ndarray:
        """Return how unlikely it is to measure `light` where `expected_light` falls.

        This is the log-likelihood ratio against a perfect fit: about z²/2 for z standard deviations.
        """
        count = (self.mean(light.astype(float)) + self.read_variance).clip(1e-3)
        mean = (self.mean(expected_light.astype(float)) + self.read_variance).clip(1e-3)
        r = self.r.clip(max=1e15)
        return special.xlogy(count, count / mean) - (count + r) * np.log1p((count - mean) / (mean + r))
