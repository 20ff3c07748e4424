"""How far the noise of neighbouring pixels is correlated, from the spectra of blocks."""

from typing import NamedTuple

import numpy as np
import torch
from scipy import fft

from nbadmm_torch._ops.correlation import LAG_POWER, correlation_area
from nbadmm_torch._restoration.noise.blocks import DCT, HIGH, LOW, MIDDLE, ORDER, SIDE, Spectra, band

UNEVEN_SPREAD = 0.72  # See `Spectra.spreads`. From here on, blocks differ by more than noise explains.
_NOISE_SPREAD = 0.57  # Below this, they surely differ by noise alone.
_FEWEST_BLOCKS = 64  # If they do not overlap. A frame of 48×48 has enough overlapping ones.
_FEWEST_OVERLAPPING = 400
_EMPTY_SHARE = 0.55  # Of pixels at their block's minimum, from which a frame is spots on a noiseless sky.
_STEEPEST_TEXTURE = 6.0  # The roll-off that no even texture, such as grass, has been seen to reach.
_DARK_ROLL_OFF = 0.3  # The least share of the typical roll-off that the darkest blocks must show.

_TEXTURE_SLOPE = 2.5  # A scene's spectrum falls as this power of the frequency.
_FITTED = ORDER >= 3  # Lower frequencies choose the flat blocks, so they are biased.
_WEAKEST_CORRELATION = 0.15  # Texture mimics up to 0.1.
_MOST_TEXTURE = 0.15  # Of the noise, at an axis's highest frequency. Under more, they are not told apart.
_LEAST_IMPROVEMENT = 10.0  # The fall in χ² that the two correlations must bring.
_CORRELATIONS = np.arange(0, 0.86, 0.025)
_TEXTURES = np.r_[0, np.geomspace(0.003, 10, 20)]

# These describe the logarithm of speckle, which is alike at every brightness.
_SPECKLE_ENERGY = 0.05  # The middle band of 20 looks. Anything fainter could be an even texture.
_SPECKLE_SPREAD = 1.0  # It is 0.45 on flat ground, and over 1 for a texture alone.
_SPECKLE_SLOPE = -0.5  # Of log energy against log brightness: 0 for speckle, −1 for photon noise.
_FLAT_QUANTILE, _FLAT_BY_CHANCE = 0.08, 0.64  # A quantile of the high band, and its value in pure noise.


def _at_lags(correlation: float, lags: np.ndarray) -> np.ndarray:
    return correlation ** (np.abs(lags) ** LAG_POWER)


# The energy of each cosine along an axis, in noise of unit variance with each of the correlations.
_LAGS = np.subtract.outer(np.arange(SIDE), np.arange(SIDE))
_ENERGIES = np.array([np.diag(DCT @ _at_lags(correlation, _LAGS) @ DCT.T) for correlation in _CORRELATIONS])
_NOISES = (_ENERGIES[:, None, :, None] * _ENERGIES[None, :, None, :])[..., None, _FITTED]  # Down, and across.
_FREQUENCIES = np.hypot(*np.meshgrid(*[np.sin(np.pi * np.arange(SIDE) / (2 * SIDE))] * 2))[_FITTED]
_LOG_SPECTRA = np.log(_NOISES + _TEXTURES[:, None] * _FREQUENCIES**-_TEXTURE_SLOPE)


class Correlation(NamedTuple):
    """Between neighbours along the last two axes."""

    down: float = 0.0
    across: float = 0.0

    def spectrum(self) -> np.ndarray:
        """The energy of each coefficient of a block, for unit variance.

        It is averaged over bands, as the very highest frequencies hold too little to trust the model there.
        """
        energy = np.outer(*(_ENERGIES[abs(_CORRELATIONS - own).argmin()] for own in self))
        group = np.digitize(ORDER, [1, 4, 7, 8])
        return (np.bincount(group.ravel(), energy.ravel()) / np.bincount(group.ravel()))[group]

    def area(self) -> float:
        """How many times more a wide sum of pixels varies than it would under white noise."""
        return correlation_area(torch.tensor(self, dtype=torch.float64, device="cpu")).item()

    def draw_normal(self, shape: tuple[int, ...], rng: np.random.Generator) -> np.ndarray:
        """Standard normal noise with this correlation."""
        noise = rng.standard_normal(shape)
        if not any(self):
            return noise
        lags = (fft.fftfreq(size, 1 / size) for size in shape[-2:])
        power = np.outer(*(fft.fft(_at_lags(own, lag)).real for own, lag in zip(self, lags, strict=True)))
        return fft.ifft2(fft.fft2(noise) * np.sqrt(power.clip(0))).real


class LogSpectra(NamedTuple):
    """Of the logarithm of blocks, in which speckle shows best and bright targets count little."""

    level: np.ndarray
    energy: np.ndarray

    @staticmethod
    def of(blocks: np.ndarray) -> "LogSpectra | None":
        """`None` if too few blocks are intensities."""
        blocks = blocks[(blocks.min((1, 2)) >= 0) & (blocks.max((1, 2)) > 0)]
        if len(blocks) < _FEWEST_BLOCKS:
            return None
        mean = blocks.mean((1, 2), keepdims=True)
        return LogSpectra(np.log(mean.ravel()), (DCT @ np.log((blocks / mean).clip(0.005)) @ DCT.T) ** 2)

    def is_speckle(self) -> bool:
        """Whether strong noise covers the whole image, and grows in proportion to its brightness."""
        middle, high = (np.log(band(self.energy, which) + 1e-300) for which in (MIDDLE, HIGH))
        lower, typical, upper = np.percentile(middle, [25, 50, 75])
        level = self.level - self.level.mean()
        proportional = level @ high > _SPECKLE_SLOPE * (level @ level)
        return bool(typical > np.log(_SPECKLE_ENERGY) and upper - lower < _SPECKLE_SPREAD and proportional)

    def squared_contrast(self, correlation: Correlation) -> float:
        """1/r, if the noise is all speckle."""
        high = band(self.energy / correlation.spectrum(), HIGH)
        variance = float(np.quantile(high, _FLAT_QUANTILE)) / _FLAT_BY_CHANCE
        return variance / (1 + variance / 2)  # The logarithm of speckle has a variance of about 1/(r − ½).


def correlation_of(spectra: Spectra, logs: LogSpectra | None) -> Correlation:
    """A smooth scene or an even texture can have the spectrum of correlated noise, so this asks for more.

    Noise has its correlation in the darkest blocks too, and is alike in all blocks of one brightness.
    """
    if sum(map(len, spectra.bins)) < (_FEWEST_BLOCKS if spectra.overlap == 1 else _FEWEST_OVERLAPPING):
        return Correlation()
    flat, pixels = spectra.flattest(2), spectra.complete
    roll_offs = spectra.roll_offs(flat)
    typical, darkest = np.median(roll_offs), np.median(roll_offs[: np.clip(len(roll_offs) // 3, 1, 3)])
    empty = (pixels == pixels.min((1, 2), keepdims=True)).sum() > _EMPTY_SHARE * pixels.size
    if empty or darkest < _DARK_ROLL_OFF * typical:
        return Correlation()
    found = _fit(spectra.energy[np.concatenate(flat)])
    if logs is not None and logs.is_speckle():  # Rough ground hides it less in the logarithm.
        flatter_half = band(logs.energy, LOW).argsort()[: len(logs.energy) // 2]
        return found if any(found) else _fit(logs.energy[flatter_half])
    spreads = spectra.spreads()
    alike = np.mean(spreads) < UNEVEN_SPREAD and (typical > _STEEPEST_TEXTURE or spreads[0] < _NOISE_SPREAD)
    return found if alike else Correlation()


def _fit(energy: np.ndarray) -> Correlation:
    """Fit correlated noise plus texture to the energies of flat blocks."""
    found = np.log(energy[:, _FITTED] + 1e-3 * band(energy, HIGH)[:, None]).mean(0)
    misfit = (_LOG_SPECTRA - found).var(-1)
    down, across, texture = np.unravel_index(misfit.argmin(), misfit.shape)
    evident = len(found) * (misfit[0, 0].min() - misfit.min()) > _LEAST_IMPROVEMENT * misfit.min()
    strong = _CORRELATIONS[max(down, across)] >= _WEAKEST_CORRELATION
    if evident and strong and _TEXTURES[texture] <= _MOST_TEXTURE:
        return Correlation(*_CORRELATIONS[[down, across]].round(3).tolist())
    return Correlation()
