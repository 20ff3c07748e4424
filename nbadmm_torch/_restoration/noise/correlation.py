"""Noise that is correlated between neighbouring pixels, and fitting its spectrum to that of blocks."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import fft

from nbadmm_torch._ops.correlation import LAG_POWER, correlation_area
from nbadmm_torch._restoration.noise.blocks import DCT, HIGH, ORDER, SIDE, band_energy

_CORRELATIONS = np.arange(0, 0.86, 0.025)  # The values that are tried along each axis.
_WEAKEST_CORRELATION = 0.15  # A scene's own detail mimics up to 0.1.
_LEAST_IMPROVEMENT = 10.0  # The fall in χ² that the two correlations must bring.
_FITTED = ORDER >= 3  # Lower frequencies choose the flat blocks, so they are biased.

# The scene's share of a spectrum is its energy at an axis's highest frequency, over that of the noise.
_SCENE_SHARES = np.r_[0, np.geomspace(0.003, 10, 20)]
_LARGEST_SCENE_SHARE = 0.15  # Under more, scene and noise are not told apart.
_SCENE_SLOPE = 2.5  # A scene's spectrum falls as this power of the frequency.


def _correlation_at(correlation: float, lags: np.ndarray) -> np.ndarray:
    """Return the correlation of pixels that lie `lags` apart, given that of neighbours."""
    return correlation ** (np.abs(lags) ** LAG_POWER)


def _axis_energies(correlation: float) -> np.ndarray:
    """Return the energy of the 8 cosines along one axis, in noise of unit variance with this correlation."""
    lags = np.subtract.outer(np.arange(SIDE), np.arange(SIDE))
    return np.diag(DCT @ _correlation_at(correlation, lags) @ DCT.T)


def _tabulate_log_spectra() -> np.ndarray:
    """Return the log energy of noise plus scene, of shape (down, across, scene shares, coefficients)."""
    energies = np.array([_axis_energies(correlation) for correlation in _CORRELATIONS])
    noise = (energies[:, None, :, None] * energies[None, :, None, :])[..., None, _FITTED]
    along_axis = np.sin(np.pi * np.arange(SIDE) / (2 * SIDE))
    frequency = np.hypot(along_axis[:, None], along_axis)[_FITTED]
    return np.log(noise + _SCENE_SHARES[:, None] * frequency**-_SCENE_SLOPE)


_LOG_SPECTRA = _tabulate_log_spectra()


class Correlation(NamedTuple):
    """The correlation between the noise of neighbours, along the last two axes."""

    down: float = 0.0
    across: float = 0.0

    def spectrum(self) -> np.ndarray:
        """Return the energy of each coefficient of a block, for unit variance, of shape (8, 8).

        It is averaged over bands, as the very highest frequencies hold too little to trust the model there.
        """
        energy = np.outer(_axis_energies(self.down), _axis_energies(self.across))
        bands = np.digitize(ORDER, [1, 4, 7, 8])
        return (np.bincount(bands.ravel(), energy.ravel()) / np.bincount(bands.ravel()))[bands]

    def area(self) -> float:
        """Return how many times more a wide sum of pixels varies than it would under white noise."""
        return correlation_area(torch.tensor(self, dtype=torch.float64, device="cpu")).item()

    def draw_normal(self, shape: tuple[int, ...], random: np.random.Generator) -> np.ndarray:
        """Return standard normal noise with this correlation."""
        noise = random.standard_normal(shape)
        if not any(self):
            return noise
        powers = [
            fft.fft(_correlation_at(correlation, fft.fftfreq(size, 1 / size))).real
            for correlation, size in zip(self, shape[-2:], strict=True)
        ]
        return fft.ifft2(fft.fft2(noise) * np.sqrt(np.outer(*powers).clip(0))).real


def fit_correlation(energy: np.ndarray) -> Correlation:
    """Return the correlation that explains the energies of flat blocks, or none if white noise does as well.

    `energy` has the shape (blocks, 8, 8). The model is noise plus a scene whose spectrum is a power law.
    """
    measured = np.log(energy[:, _FITTED] + 1e-3 * band_energy(energy, HIGH)[:, None]).mean(0)
    misfit = (_LOG_SPECTRA - measured).var(-1)
    down, across, scene_share = np.unravel_index(misfit.argmin(), misfit.shape)
    is_evident = len(measured) * (misfit[0, 0].min() - misfit.min()) > _LEAST_IMPROVEMENT * misfit.min()
    is_strong = _CORRELATIONS[max(down, across)] >= _WEAKEST_CORRELATION
    if is_evident and is_strong and _SCENE_SHARES[scene_share] <= _LARGEST_SCENE_SHARE:
        return Correlation(*_CORRELATIONS[[down, across]].round(3).tolist())
    return Correlation()
