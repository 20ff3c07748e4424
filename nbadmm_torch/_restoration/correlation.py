"""How far the noise of neighbouring pixels is correlated, from the spectrum of 8×8 blocks."""

from typing import NamedTuple

import numpy as np

SIDE = 8
_K = np.arange(SIDE)
DCT = np.cos(np.pi * np.outer(_K, _K + 0.5) / SIDE) * np.sqrt(np.where(_K, 2, 1) / SIDE)[:, None]
ORDER = _K[:, None] + _K
LOW, MIDDLE, HIGH = (ORDER >= 1) & (ORDER <= 2), (ORDER >= 4) & (ORDER <= 6), ORDER >= 8
FEWEST_BLOCKS = 64  # To measure a correlation on.

_FALL_OFF = 1.7  # Correlation falls as ρ^(lag^1.7). A Gaussian has 2, but measured noise reaches further.
_TEXTURE_SLOPE = 2.5  # A scene's spectrum falls as this power of the frequency.
_FITTED = ORDER >= 3  # Lower frequencies choose the flat blocks, so they are biased.
_WEAKEST = 0.15  # Texture mimics a correlation of up to 0.1.
_MOST_TEXTURE = 0.15  # Of the noise, at an axis's highest frequency. Under more, they are not told apart.
_EVIDENCE = 10.0  # The fall in χ² that the two correlations must buy.

_RHOS = np.arange(0, 0.86, 0.025)
_TEXTURES = np.r_[0, np.geomspace(0.003, 10, 20)]


def band(energy: np.ndarray, cosines: np.ndarray) -> np.ndarray:
    """Each block's mean energy over some of its cosines."""
    return energy[:, cosines].mean(1)


def at_lags(rho: float, lags: np.ndarray) -> np.ndarray:
    """The correlation at each distance, if that of neighbours is `rho`."""
    return rho ** (np.abs(lags) ** _FALL_OFF)


# The energy of each cosine in noise of unit variance, for each correlation.
_ENERGIES = np.array([np.diag(DCT @ at_lags(rho, _K[:, None] - _K) @ DCT.T) for rho in _RHOS])


class Correlation(NamedTuple):
    """Between neighbours along the last two axes."""

    down: float = 0.0
    across: float = 0.0

    def spectrum(self) -> np.ndarray:
        """The energy of each coefficient of a block, for unit variance.

        It is averaged over bands, as the very highest frequencies hold too little to trust the model there.
        """
        energy = np.outer(*(_ENERGIES[abs(_RHOS - rho).argmin()] for rho in self))
        group = np.digitize(ORDER, [1, 4, 7, 8])
        return (np.bincount(group.ravel(), energy.ravel()) / np.bincount(group.ravel()))[group]


def correlation_in(energy: np.ndarray) -> Correlation:
    """Fit correlated noise plus texture to the energies of flat blocks, of shape (blocks, 8, 8)."""
    floor = 1e-3 * band(energy, HIGH)
    found = np.log(energy[:, _FITTED] + floor[:, None]).mean(0)
    noise = (_ENERGIES[:, None, :, None] * _ENERGIES[None, :, None, :])[..., None, _FITTED]
    frequency = np.hypot(*np.meshgrid(*[np.sin(np.pi * _K / (2 * SIDE))] * 2))[_FITTED]
    misfit = (found - np.log(noise + _TEXTURES[:, None] * frequency**-_TEXTURE_SLOPE)).var(-1)
    down, across, texture = np.unravel_index(misfit.argmin(), misfit.shape)
    evident = len(found) * (misfit[0, 0].min() - misfit.min()) > _EVIDENCE * misfit.min()
    if evident and _TEXTURES[texture] <= _MOST_TEXTURE and _RHOS[max(down, across)] >= _WEAKEST:
        return Correlation(round(float(_RHOS[down]), 3), round(float(_RHOS[across]), 3))
    return Correlation()
